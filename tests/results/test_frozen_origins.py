"""Frozen fits with shifted slopes, negative correlations and strata open whole."""

import pytest

from benchmarks.answers import VERBS, answer, difference
from tests.results.samples.make_kinds import opened
from tests.results.samples.make_origins import FOLDER
from tests.results.test_kinds import expected


@pytest.mark.parametrize("name", expected(FOLDER))
def test_a_frozen_fit_gives_all_that_it_gave(name):
    fit = opened(FOLDER / name)
    for verb, before in expected(FOLDER)[name].items():
        assert difference(before, answer(VERBS[verb], fit), 1e-4) is None, verb
