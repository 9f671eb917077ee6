"""Frozen files and pickles with bias-reduced errors, a survey or frequencies open whole."""

import gzip
import json

import pytest

from benchmarks.answers import VERBS, answer, difference
from tests.results.samples.make_kinds import HERE, opened

SAMPLES = sorted(path for path in HERE.glob("format*/weights/*") if "expected" not in path.name)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_frozen_fit_gives_all_that_it_gave(path):
    fit, expected = opened(path), (path.parent / "expected.json.gz").read_bytes()
    answers = json.loads(gzip.decompress(expected))[path.name]
    assert len(answers) > 4
    for verb, before in answers.items():
        assert difference(before, answer(VERBS[verb], fit), 1e-4) is None, verb
