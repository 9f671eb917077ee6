import warnings

import pytest

import bregmancv as bcv


@pytest.fixture
def warnings_of():
    """Fit a model, and return all that it warns of as one text."""

    def fit(*arguments, by=bcv.gam, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            by(*arguments, **options)
        return " ".join(str(one.message) for one in caught)

    return fit
