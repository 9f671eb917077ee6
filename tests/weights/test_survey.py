"""Fits to a survey, beside R's survey package. The data are simulated."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference" / "clusters.json").read_text())
DATA, DESIGN = pd.DataFrame(R["data"]), bcv.Survey("w", "psu", "stratum")


@pytest.mark.parametrize("case", R["surveyed"], ids=lambda case: case["formula"])
def test_errors_and_degrees_of_freedom_are_those_of_r(case):
    options = {"link": case["link"], "survey": bcv.Survey(*case["design"])}
    fit = bcv.gam(case["formula"], DATA, case["family"], **options)
    # svyolr's Hessian is numerical.
    tolerance = 1e-3 if case["family"] == "ordinal" else 1e-6
    assert_allclose(fit.params, case["params"], rtol=tolerance)
    assert_allclose(fit.bse, case["bse"], rtol=tolerance)
    assert_allclose((fit.conf_int()[1] - fit.params) / fit.bse, stats.t.ppf(0.975, case["dof"]))


def test_a_weight_of_zero_marks_a_subpopulation():
    inside = bcv.Survey(DATA["w"] * DATA["part"].notna(), "psu", "stratum")
    fit, again = bcv.gam("y ~ x", DATA, survey=inside), bcv.gam("part ~ x", DATA, survey=DESIGN)
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), again.conf_int())


def test_the_summary_states_the_design_and_clusters_are_left_out():
    fit = bcv.gam("y ~ s(x)", DATA, survey=DESIGN)
    assert "12 clusters in 4 strata" in str(fit.summary())
    assert "AIC" not in str(fit.summary()) + bcv.table(fit).as_text()
    grouped = bcv.gam("y ~ s(x)", DATA, weights="w", groups="id")
    assert_allclose(fit.loo_fittedvalues, grouped.loo_fittedvalues, atol=1e-6)


def test_more_terms_than_degrees_of_freedom_keep_those_of_the_design(warnings_of):
    pairs = bcv.Survey("w", DATA.index % 2, DATA.index // 2 % 12)
    assert warnings_of("y ~ x", DATA, survey=pairs) == ""
    assert "use those 12" in warnings_of("y ~ bs(x, df=12)", DATA, survey=pairs)
    assert "too few, with 8 degrees" in warnings_of("y ~ x", DATA, survey=DESIGN)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        (
            "y ~ x",
            {"survey": bcv.Survey("w", "id", np.where(DATA["id"] == 3, "far", "near"))},
            "one cluster in the stratum 'far'",
        ),
        ("y ~ x", {"survey": bcv.Survey(clusters=0 * DATA["id"])}, "has one cluster"),
        ("y ~ x", {"survey": bcv.Survey("x")}, "weights 'x' include -"),
        ("y ~ x", {"survey": bcv.Survey(strata="part"), "na_action": "raise"}, "'part' is missing"),
        ("y ~ x", {"survey": "w"}, "must be a Survey"),
        ("y ~ x", {"survey": DESIGN, "weights": "w"}, "survey= does not go with weights="),
        ("y ~ x", {"survey": DESIGN, "frequencies": "id"}, "with frequencies="),
        ("y ~ x", {"survey": DESIGN, "groups": "id"}, "with groups="),
        ("y ~ x", {"survey": DESIGN, "cov_type": "HC3"}, "with cov_type="),
        ("y ~ x + cluster(id)", {"survey": DESIGN}, r"with cluster\(\)"),
    ],
)
def test_a_design_that_cannot_be_used_is_refused_by_name(formula, options, match):
    with pytest.raises(bcv.BregmanCVError, match=match):
        bcv.gam(formula, DATA, **options)
