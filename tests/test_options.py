"""Every option of both fitting functions either changes what comes back, or is refused."""

import inspect
import re
import warnings
from dataclasses import fields
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv

RANDOM = np.random.default_rng(3)
DATA = pd.DataFrame(RANDOM.random((150, 3)), columns=["a", "b", "w"]).assign(id=np.arange(150) % 15)
PREDICTOR = 2 * np.sin(6 * DATA.a) + DATA.b + RANDOM.normal(size=15)[DATA.id]
DATA["y"] = RANDOM.random(150) < 1 / (1 + np.exp(-PREDICTOR))
DATA.loc[0, "b"] = np.nan

MODELS = {
    "glm": (bcv.smooth_glm, "y ~ a + b"),
    "curve": (bcv.smooth_glm, "y ~ s(a) + b"),
    "curves": (bcv.smooth_glm, "y ~ s(a) + s(b, bandwidth=1)"),
    "mixed": (bcv.smooth_glm, "y ~ b + (1 | id)"),
    "gam glm": (bcv.gam, "y ~ a + b"),
    "gam curves": (bcv.gam, "y ~ s(a) + s(b)"),
    "gam mixed": (bcv.gam, "y ~ b + (1 | id)"),
}
# For each option, a value that is not its default.
ARGUMENTS = {
    "family": "poisson",
    "link": "probit",
    "weights": "w",
    "frequencies": 1 + DATA.id % 2,
    "survey": bcv.Survey("w"),
    "bandwidth": 0.5,
    "span": 0.6,
    "degree": 2,
    "kernel": "uniform",
    "criterion": "ecv",
    "loss": "quadratic",
    "penalty_factor": 8.0,
    "preset": "accurate",
    "cov_type": "HC3",
    "groups": "id",
    "na_action": "raise",
    "seed": 5,
}
CONTROLS = {
    "solver": "lower_bound",
    "evaluation": "exact",
    "design": "fixed",
    "tol": 0.9,
    "max_iter": 1,
    "resamples": 3,
}
# They promise to change no result: see the tests of resampling and of progress bars.
ABOUT_THE_WORK = {"n_jobs", "progress"}
# What to ask of a fit in order to see an option, where the estimates do not show it.
SEEN_IN = {
    "seed": lambda fit: fit.prediction_error("bootstrap").total,
    "resamples": lambda fit: fit.prediction_error("bootstrap").total,
    "design": lambda fit: fit.prediction_error("ecv").total,
}


def reported(fit):
    return [*fit.fittedvalues, *fit.predict_frame().se, fit.prediction_error().total]


@cache
def fitted(model, option=None):
    fitter, formula = MODELS[model]
    arguments, controls = {"family": "binomial"}, {"resamples": 2}
    if (model, option) == ("curve", "evaluation"):
        # On so few rows a lone curve is exact already.
        controls[option] = "mesh"
    elif option in CONTROLS:
        controls[option] = CONTROLS[option]
    elif option:
        arguments[option] = ARGUMENTS[option]
    return fitter(formula, DATA, **arguments, control=bcv.Control(**controls))


def test_no_option_is_left_out():
    taken = {name for f in (bcv.smooth_glm, bcv.gam) for name in inspect.signature(f).parameters}
    assert taken == {*ARGUMENTS, "formula", "data", "control", "refused"}
    assert {field.name for field in fields(bcv.Control)} == {*CONTROLS, *ABOUT_THE_WORK}


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (model, option)
        for model, option in product(MODELS, [*ARGUMENTS, *CONTROLS])
        # smooth_glm has no such arguments.
        if model.startswith("gam") or option not in ("frequencies", "survey")
    ],
)
def test_an_option_acts_or_is_refused(model, option):
    look = SEEN_IN.get(option, reported)
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        plain = fitted(model)
        try:
            changed = look(fitted(model, option))
        except bcv.BregmanCVError as error:
            assert option in str(error) or "ecv" in str(error)
        else:
            assert changed != look(plain) or _is_explained(fitted(model, option), model, option)


def _is_explained(fit, model, option):
    """Without a smooth term both presets are one fit, and released options get a note."""
    if (model, option) == ("mixed", "preset"):
        return reported(fit) == reported(fitted("gam mixed"))
    notes = " ".join(str(fit.summary()).split())
    return re.search(rf"{option}\S* has no effect on the fit", notes)
