import pytest
from matplotlib import pyplot

from tests.results.samples.make_samples import simulate


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(autouse=True)
def no_window_opens(monkeypatch):
    def show(*args, **kwargs):
        pytest.fail("show() was called")

    monkeypatch.setattr(pyplot, "show", show)
    monkeypatch.setattr(pyplot.Figure, "show", show)
    yield
    pyplot.close("all")
