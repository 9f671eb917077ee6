"""The unit of `weights=`, and the warning that they are of another kind. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

random, ROWS = np.random.default_rng(0), 300
DATA = pd.DataFrame(
    {"x": random.random(ROWS), "g": random.integers(0, 3, ROWS), "id": np.arange(ROWS) % 50}
).assign(
    sampling=random.integers(500, 9000, ROWS),
    exposure=random.uniform(0.2, 6, ROWS),
    trials=random.integers(20, 90, ROWS),
    few=random.integers(1, 4, ROWS),
    event=lambda d: random.binomial(1, 0.5 + 0.4 * np.sin(5 * d["x"])),
    count=lambda d: random.poisson(np.exp(np.sin(5 * d["x"]))),
    rate=lambda d: random.poisson(2 * d["exposure"]) / d["exposure"],
    share=lambda d: random.binomial(d["trials"], 0.5 + 0.2 * np.sin(5 * d["x"])) / d["trials"],
    mean=lambda d: random.normal(d["g"], d["trials"] ** -0.5),
    score=lambda d: random.binomial(4, 0.3 + d["g"] / 5),
)
TABLE = DATA.assign(h=DATA["id"] % 2).value_counts(["g", "h", "event"]).reset_index(name="n")
SCORES = DATA.value_counts(["g", "score"]).reset_index(name="n")


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("event", "binomial", {"groups": "id"}),
        ("count", "poisson", {"cov_type": "HC3"}),
        ("share", "binomial", {"cov_type": "HC0"}),
        ("count", "negative_binomial", {"cov_type": "HC0"}),
        ("mean", "student_t", {"groups": "id"}),
        ("score", "ordinal", {"cov_type": "HC3"}),
    ],
)
def test_robust_errors_and_smoothness_do_not_depend_on_the_unit(response, family, options):
    fit, other = (
        bcv.gam(f"{response} ~ s(x)", DATA, family, weights=DATA["trials"] * unit, **options)
        for unit in (1, 1e-4)
    )
    assert fit.edf == pytest.approx(other.edf, rel=1e-4)
    assert_allclose(fit.predict_frame(DATA[:9]), other.predict_frame(DATA[:9]), rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "data", "family", "weights", "advice"),
    [
        ("event ~ x", DATA, "binomial", "sampling", "survey="),
        ("event ~ g", DATA, "binomial", "sampling", "survey="),
        ("Surv(exposure) ~ g", DATA, "cox", "sampling", "survey="),
        ("count ~ x", DATA, "poisson", "exposure", "survey="),
        ("score ~ g", DATA, "ordinal", "exposure", "survey="),
        (["mean ~ g", "scale ~ 1"], DATA, "gaussian", "exposure", "offset(-log(w) / 2)"),
        ("score ~ g", SCORES, "gaussian", "n", "frequencies="),
        ("event ~ g + h", TABLE, "quasibinomial", "n", "frequencies="),
    ],
)
def test_the_fit_says_which_argument_to_use(formula, data, family, weights, advice, warnings_of):
    assert advice in warnings_of(formula, data, family, weights=weights)


@pytest.mark.parametrize(
    ("formula", "data", "family", "weights"),
    [
        ("share ~ x", DATA, "binomial", "trials"),
        ("rate ~ x", DATA, "poisson", "exposure"),
        ("mean ~ g", DATA, "gaussian", "trials"),
        ("mean ~ 1", DATA[:12], "gaussian", "trials"),
        ("score ~ g", DATA, "gaussian", "few"),
        ("event ~ x", DATA, "binomial", "few"),
        ("event ~ g", TABLE.eval("n = 100 * n"), "binomial", "n"),
        ("score ~ g", SCORES.eval("n = 100 * n"), "ordinal", "n"),
        ("Surv(exposure) ~ g", DATA, "cox", "exposure"),
    ],
)
def test_the_usual_weights_raise_no_alarm(formula, data, family, weights, warnings_of):
    assert "weight" not in warnings_of(formula, data, family, weights=weights)
