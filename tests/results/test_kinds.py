"""Frozen files and pickles of Cox, distribution, serial and Dask fits open whole."""

import gzip
import json
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.answers import VERBS, answer, difference
from tests.results.samples.make_kinds import FOLDERS, HERE, opened

SAMPLES = sorted(
    p for f in FOLDERS for p in HERE.glob(f"format*/{f}/*") if "expected" not in p.name
)


MODEL_BASED_BASELINES = ("cox_groups", "survey_cox")
READ_THE_INFORMATION = {"aic", "bse", "edf", "edf_terms", "pvalues", "curves", "random_effects"}
READ_THE_INFORMATION |= {"whole band", "tests", "error", "contrast", "slopes of curves"}


@cache
def expected(folder):
    return json.loads(gzip.decompress((folder / "expected.json.gz").read_bytes()))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: "-".join(path.parts[-3:]))
def test_a_frozen_fit_gives_all_that_it_gave(path):
    fit, answers = opened(path), expected(path.parent)[path.name]
    assert len(answers) > 15
    for verb, before in answers.items():
        now = answer(VERBS[verb], fit)
        mixed = path.name.startswith(("ordinal", "scale_mixed"))
        if verb == "limits" and path.parts[-3] == "format3" and mixed:
            # The limits now allow for the estimated variance of the effects, so they are wider.
            ordinal = path.name.startswith("ordinal")
            old, new = (np.reshape(one["numbers"], (-1, 4 + ordinal)) for one in (before, now))
            assert_allclose(new[:, :-3], old[:, :-3], rtol=1e-4)
            assert_allclose(new[:, -3], old[:, -3], rtol=5e-3 if ordinal else 1e-4)
            assert_allclose(new, old, rtol=0.05, atol=0 if ordinal else 0.02)
            assert (new[:, -2] < old[:, -2]).all() and (new[:, -1] > old[:, -1]).all()
        elif verb == "tests" and path.name.startswith(("scale", "ordinal")):
            # The p-values now allow for the estimated variances, so that small ones are larger.
            old, new = (np.reshape(one["numbers"], (-1, 2)) for one in (before, now))
            assert_allclose(new[:, 0], old[:, 0], rtol=5e-3 if mixed else 1e-4)
            assert_allclose(new[:, 1], old[:, 1], atol=0.01)
            assert mixed or (new[:, 1] >= 0.999 * old[:, 1])[old[:, 1] < 0.05].all()
        elif verb in ("quantiles", "zscores") and "_mixed" in path.name:
            # The rows are of new levels, whose variance the quantiles and z-scores left out.
            old, new = (np.array(one["numbers"]) for one in (before, now))
            if verb == "quantiles":
                outward = (new - old).reshape(-1, 2) * [-1, 1]
                assert outward.min() >= 0 and outward.max() > 0
            else:
                assert ((new / old > 0) & (new / old < 1)).all()
        elif verb == "survival" and path.name.split(".")[0] in MODEL_BASED_BASELINES:
            # The rows are there, so the baseline's error is now the sandwich's.
            old, new = (np.reshape(one["numbers"], (-1, 5)) for one in (before, now))
            assert_allclose(new[:, :2], old[:, :2], rtol=1e-4)
            assert_allclose(new[:, 2], old[:, 2], rtol=0.5)
            assert new[:, 2].mean() > old[:, 2].mean()
        else:
            # That release overstated the information of a mixed ordinal model, and so its edf.
            corrected = path.name.startswith("ordinal") and path.parts[-3] == "format3"
            tolerance = 5e-3 if corrected and verb in READ_THE_INFORMATION else 1e-4
            assert difference(before, now, tolerance) is None, verb


@pytest.mark.parametrize("suffix", ["bcv", "pickle.gz"])
def test_a_robust_baseline_opens_whose_bins_are_called_runs(suffix):
    # These two were written by 20ba6b7.
    path = HERE / "format4" / "with_runs" / f"cox_cluster_rowless.{suffix}"
    fit, answers = opened(path), expected(HERE / "format4" / "robust")[path.name]
    assert "survival" in answers
    for verb, before in answers.items():
        assert difference(before, answer(VERBS[verb], fit), 1e-4) is None, verb
