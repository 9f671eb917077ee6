"""Frozen files and pickles of Cox, distribution, serial and Dask fits open whole."""

import gzip
import json
from functools import cache

import pytest

from benchmarks.answers import VERBS, answer, difference
from tests.results.samples.make_kinds import HERE, opened

SAMPLES = sorted(path for path in HERE.glob("format*/kinds/*") if "expected" not in path.name)


@cache
def expected(folder):
    return json.loads(gzip.decompress((folder / "expected.json.gz").read_bytes()))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_frozen_fit_gives_all_that_it_gave(path):
    fit, answers = opened(path), expected(path.parent)[path.name]
    assert len(answers) > 15
    for verb, before in answers.items():
        assert difference(before, answer(VERBS[verb], fit), 1e-4) is None, verb
