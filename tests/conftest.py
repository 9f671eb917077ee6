import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Set before NumPy loads: the tests run side by side, and their threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]


def pytest_collection_finish():
    """Spare the garbage collector from searching all the modules and tests again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    """An open figure would be taken for its own by whichever test ran next in this process."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def real_data():
    """Find a real table, which is other people's and so is kept outside the repository."""
    folder = Path(os.environ.get("BREGMANCV_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in $BREGMANCV_DATA; see data/README.md")
        return folder / name

    return find
