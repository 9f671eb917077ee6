"""Small hostile frames give finite, coherent results. Every call is valid, so a refusal fails."""

import os
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import bregmancv as bcv

# A longer run: BREGMANCV_FUZZ=2000 pytest tests/test_messy_fuzz.py
SEEDS = range(int(os.environ.get("BREGMANCV_FUZZ", "21")))
FORMULAS = (
    "s(u)",
    "s(u)",
    "vc(u, x)",
    "vc(u, x + g)",
    "vc(u, 0 + x)",
    "s(u) + x",
    "vc(u, x) + z + g",
    "s(u) + s(z)",
    "vc(u, x) + s(z)",
    "x + z + g",
    "vc(u, decorrelate(x))",
    "s(u) + offset(o)",
)
FAMILIES = (
    ("real", "gaussian", (None, None, None, "log", "inverse")),
    ("binary", "binomial", (None, None, None, "probit", "cloglog", "log", "identity")),
    ("binary", "binomial", (None,)),
    ("count", "poisson", (None, None, None, "sqrt", "identity")),
    ("count", "quasipoisson", (None,)),
    ("share", "quasibinomial", (None, "probit")),
    ("positive", "gamma", (None, None, "inverse", "identity")),
    ("positive", "inverse_gaussian", (None,)),
    ("count", families.NegativeBinomial(alpha=0.7), (None,)),
    ("count", families.Tweedie(var_power=1.5), (None,)),
    ("binary", bcv.Family("exponential", "logit"), (None,)),
)
OPTIONS = {
    "degree": (0, 2, 3, "auto"),
    "kernel": ("biweight", "tricube", "triangular", "uniform", "gaussian"),
    "criterion": ("acv", "ecv", "lb", "hybrid_ecv"),
    "loss": ("quadratic", "quadratic", "misclassification", "exponential"),
    "preset": ("accurate",),
    "cov_type": ("HC0", "HC3"),
    "weights": ("w",),
    "groups": ("id",),
    "span": (0.05, 0.5, 1.0, "auto"),
}


def pick(random, choices):
    return choices[random.integers(len(choices))]


def hostile_column(random, rows):
    normal, first = random.normal(size=rows), np.arange(rows) == 0
    shapes = (
        normal,
        normal,
        random.uniform(size=rows),
        random.integers(0, 3, rows),
        random.integers(0, 2, rows),
        np.round(3 * normal),
        np.where(first, 1e6, normal),
        np.exp(3 * normal),
        normal + 100 * (np.arange(rows) % 2),
        first,
        np.maximum(normal - 0.5, 0),
    )
    shift, unit = pick(random, ((0, 1),) * 5 + ((1.7e12, 1e3), (0, 1e-9), (0, 1e9)))
    return shift + unit * np.asarray(pick(random, shapes), float)


def hostile_response(random, kind, index):
    rank = index.argsort().argsort() / len(index) - 0.5
    signal = pick(random, (0 * rank, np.sin(6 * rank), 2 * rank, 12 * rank, 0 * rank - 2.5))
    noise = pick(random, (1, 1, 1, 1e-3, 0)) * random.logistic(size=len(index))
    unit = pick(random, (1, 1, 1, 1e-6, 1e6))
    if kind == "real":
        return unit * (signal + noise + pick(random, (0, 5, 1e6)))
    if kind == "binary":
        return 1.0 * (signal + noise > 0)
    if kind == "count":
        return random.poisson(max(unit, 1) * np.exp(signal))
    if kind == "share":
        return random.binomial(5, 1 / (1 + np.exp(-signal))) / 5
    return unit * np.exp(signal + 0.4 * noise)


def hostile_options(random, formula, frame, kind, is_logistic):
    options = {
        name: pick(random, values) for name, values in OPTIONS.items() if random.random() < 0.16
    }
    if "span" not in options and random.random() < 0.25:
        options["bandwidth"] = np.ptp(frame["u"]) * pick(random, (1e-6, 0.05, 0.3, np.inf, 2))
    unfit = set()
    if "(u" not in formula:
        unfit |= {"degree", "kernel", "span", "bandwidth", "preset"}
    if not is_logistic and options.get("criterion") in ("lb", "hybrid_ecv"):
        unfit.add("criterion")
    if kind != "binary" and options.get("loss") != "quadratic":
        unfit.add("loss")
    return {name: value for name, value in options.items() if name not in unfit}


def hostile_call(random):
    rows = pick(random, (3, 5, 8, 12, 20, 20, 40, 40, 70))
    frame = pd.DataFrame({name: hostile_column(random, rows) for name in "uxz"})
    kind, family, links = pick(random, FAMILIES)
    frame["y"] = hostile_response(random, kind, frame["u"].to_numpy())
    frame["g"] = random.choice(list("abc"), rows, p=[0.6, 0.35, 0.05])
    frame["w"] = np.exp(pick(random, (0.3, 2)) * random.normal(size=rows))
    frame["o"] = pick(random, (0.1, 1)) * random.normal(size=rows)
    frame["id"] = random.integers(0, pick(random, (2, 5, 20)), rows)
    formula, link = pick(random, FORMULAS), pick(random, links)
    options = hostile_options(random, formula, frame, kind, (family, link) == ("binomial", None))
    solver = pick(random, ("newton",) * 8 + ("one_step",))
    evaluation = pick(random, ("auto",) * 5 + ("mesh",))
    options["control"] = bcv.Control(solver, evaluation, resamples=19)
    options |= {"family": family, "link": link}
    return f"y ~ {formula}", frame, options


def is_estimable(formula, frame, options):
    """Tell, without the package, whether the rows hold enough to fit."""
    used = frame[[name for name in frame if re.search(rf"\b{name}\b", formula)]]
    if options["link"] == "log" and frame["y"].mean() <= 0:
        return False
    if "groups" in options and "g" in used and frame.groupby("g")["id"].nunique().min() < 2:
        return False
    return used.nunique().min() > 1 and len(frame) > used.shape[1] + ("g" in used)


def valid_call(seed):
    random = np.random.default_rng(seed)
    while not is_estimable(*(call := hostile_call(random))):
        pass
    return call


def assert_finite(what, values):
    assert np.isfinite(np.asarray(values, float)).all(), f"{what} is not finite"


def check_result(fit, frame):
    assert_finite("a total", [fit.edf, fit.deviance, fit.null_deviance, fit.scale])
    assert_finite("a constant term", [fit.params, fit.bse, fit.pvalues])
    assert_finite("a row's value", [fit.fittedvalues, fit.resid_pearson, fit.resid_deviance])
    assert_finite("the prediction error", fit.prediction_error().total)
    assert fit.leverage.between(0, 1).all()
    for band in ("pointwise", "corrected", "simultaneous"):
        curves = fit.curves(band=band)
        assert_finite(f"the {band} band", curves[["estimate", "se", "lower", "upper"]])
        assert (curves["lower"] <= curves["upper"]).all()
    assert_finite("a prediction", fit.predict_frame(frame))
    link = fit.linear_predictor
    gap = np.abs(fit.predict(frame, type="link") - link).max()
    assert gap <= 1e-3 * (np.abs(link).max() + 1e-12), "predict disagrees with the fit"
    assert fit.test_terms()["pvalue"].between(0, 1).all(), "a p-value is not a probability"
    assert " nan" not in str(fit.summary()).lower()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_hostile_frame_is_fitted(seed):
    formula, frame, options = valid_call(seed)
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        check_result(bcv.smooth_glm(formula, frame, **options), frame)
