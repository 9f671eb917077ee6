"""Frozen files and pickles with bias-reduced errors, a survey or frequencies open whole."""

import gzip
import json

import pytest

from benchmarks.answers import VERBS, answer, difference
from tests.results.samples.make_kinds import HERE, opened

SAMPLES = {
    expected.parent / name: answers
    for expected in sorted(HERE.glob("format*/weights/expected.json.gz"))
    for name, answers in json.loads(gzip.decompress(expected.read_bytes())).items()
}


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_frozen_fit_gives_all_that_it_gave(path):
    fit, answers = opened(path), SAMPLES[path]
    assert len(answers) > 4
    for verb, before in answers.items():
        assert difference(before, answer(VERBS[verb], fit), 1e-4) is None, verb
