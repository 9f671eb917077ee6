"""Every fit checks itself. The broken numbers here are those that an earlier release gave."""

from dataclasses import replace

import numpy as np
import pytest

import bregmancv as bcv
from bregmancv.api import stages
from bregmancv.checks import dependence
from bregmancv.model.covariance import Covariance
from tests.results.samples.make_broken import PATH, models

BROKEN, MODELS = np.load(PATH), models()
ENGINES = [(bcv.gam, "s(a) + s(b)"), (bcv.smooth_glm, "s(a) + s(b)"), (bcv.smooth_glm, "s(a)")]


@pytest.fixture
def engine_gives(monkeypatch):
    """Have the engine hand back other values for each row than it found."""

    def install(**values):
        def tune(*arguments, real=stages.tune):
            fit, *rest = real(*arguments)
            return replace(fit).knowing(**values), *rest

        monkeypatch.setattr(stages, "tune", tune)
        monkeypatch.setattr(dependence, "dependence_warning", lambda *_: None)

    return install


@pytest.mark.parametrize(("fitter", "terms"), ENGINES)
def test_interpolation_is_caught(fitter, terms, engine_gives):
    engine_gives(predictor=BROKEN["interpolated"], leverage=BROKEN["leverage"])
    with pytest.warns(bcv.BregmanCVWarning, match="passes through its rows, with 25.0 degrees"):
        fitter(f"y ~ {terms}", MODELS["interpolated"][1])


@pytest.mark.parametrize(("fitter", "terms"), ENGINES)
def test_an_explosion_is_caught(fitter, terms, engine_gives, recwarn):
    engine_gives(predictor=BROKEN["exploded"].astype(float))
    fitter(f"y ~ {terms.replace(')', ', k=3)')}", MODELS["exploded"][1])
    assert "worse than a constant" in str(recwarn[0].message)


def test_one_exploded_row_among_many_is_caught_without_leverages(engine_gives):
    random = np.random.default_rng(0)
    x = random.random(50_000)
    data = {"x": x, "y": x + random.normal(size=len(x))}
    assert "leverage" not in vars(bcv.gam("y ~ s(x)", data)._state.fit)
    engine_gives(predictor=np.where(np.arange(len(x)) == 7, 1e3, x))
    with pytest.warns(bcv.BregmanCVWarning, match="worse than a constant"):
        bcv.gam("y ~ s(x)", data)


def test_a_fit_that_is_not_finite_is_refused(engine_gives):
    engine_gives(predictor=np.full(25, np.nan))
    with pytest.raises(bcv.BregmanCVError, match="not finite"):
        bcv.gam(*MODELS["interpolated"])


def test_negative_variances_are_caught(monkeypatch):
    fit = bcv.gam(*MODELS["overlapping"])
    assert fit.predict_frame().se.between(0.01, 0.2).all()
    broken = replace(fit._state.inference.covariance(), matrix=np.diag(BROKEN["diagonal"]))
    monkeypatch.setitem(fit._state.inference._whole, 0, broken)
    monkeypatch.setattr(Covariance, "predictor_variance", lambda *_: BROKEN["variances"])
    with pytest.warns(bcv.BregmanCVWarning, match="variances came out negative"):
        errors = fit.predict_frame().se
    assert (errors.isna() == (BROKEN["variances"] < 0)).all()
