"""R's answers on a simulated table, which tests/reference/after_fit.R made."""

import json
from pathlib import Path

import pandas as pd
import pytest

IN_R = json.loads((Path(__file__).parents[1] / "reference/after_fit.json").read_text())


@pytest.fixture
def r():
    return IN_R


@pytest.fixture
def data():
    return pd.DataFrame(IN_R["data"])


def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            # Many fit the table without the random effects that it was drawn with.
            item.add_marker(pytest.mark.filterwarnings("ignore:The rows look dependent"))
