"""Every family goes through every verb, and gives a checked number or a stated refusal."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import bregmancv as bcv

ROWS = 120


def simulated():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"x": random.random(ROWS), "z": random.normal(size=ROWS)})
    signal = 1.5 * np.sin(5 * data["x"]) + data["z"] / 2
    mean, chance = np.exp(1 + signal), expit(signal)
    return data.assign(
        t=random.uniform(1, 2, ROWS),
        real=signal + random.standard_t(5, ROWS) / 2,
        size=random.gamma(8, mean / 8),
        share=random.beta(10 * chance, 10 - 10 * chance),
        event=random.binomial(1, chance),
        count=random.poisson(random.gamma(4, mean / 4)),
        zeros=random.poisson(2 * mean) * random.binomial(1, 0.7, ROWS),
        amount=random.gamma(2 * random.poisson(mean / 2), 1.0),
        grade=np.digitize(2 * signal + random.logistic(size=ROWS), [0, 1.5]),
        visits=random.poisson(mean),
        time=random.exponential(1 / mean),
    ).set_axis(np.arange(ROWS) + 100)


DATA = simulated()
# Name: response, family and further formulas.
MODELS = {
    "gaussian": ("real", "gaussian"),
    "binomial": ("event", "binomial"),
    "poisson": ("visits", "poisson"),
    "gamma": ("size", "gamma"),
    "inverse_gaussian": ("size", "inverse_gaussian"),
    "negative_binomial": ("count", "negative_binomial"),
    "tweedie": ("amount", "tweedie"),
    "quasipoisson": ("count", "quasipoisson"),
    "quasibinomial": ("share", "quasibinomial"),
    "cox": ("Surv(time, event)", "cox"),
    "gaussian, scale": ("real", "gaussian", "scale ~ z + offset(log(t))"),
    "student_t": ("real", "student_t"),
    "gamma, scale": ("size", "gamma", "scale ~ z"),
    "beta": ("share", "beta", "scale ~ s(x)"),
    "box_cox": ("size", "box_cox", "skew ~ z"),
    "poisson, zero": ("zeros", "poisson", "zero ~ z"),
    "negative_binomial, scale": ("count", "negative_binomial", "scale ~ 1"),
    "negative_binomial, zero": ("I(count * (t < 1.7))", "negative_binomial", "zero ~ 1"),
    "ordinal": ("grade", "ordinal"),
    "multinomial": ("grade", "multinomial"),
}
SEVERAL, LEVELS = set(list(MODELS)[10:]), {"ordinal", "multinomial"}
QUASI, COX = {"quasipoisson", "quasibinomial"}, {"cox"}
UNORDERED = QUASI | COX | {"multinomial"}
# The families that must refuse each verb. All others must answer it.
REFUSED = {
    "deviance_explained": COX | SEVERAL - LEVELS,
    "leverage": COX,
    "llf": QUASI,
    "loo_fittedvalues": COX,
    "parameters": QUASI | COX,
    "plot_diagnostics": COX,
    "plot_quantiles": UNORDERED,
    "prediction_interval": COX | LEVELS,
    "quantiles": UNORDERED,
    "resid_deviance": SEVERAL,
    "resid_pearson": COX | LEVELS,
    "resid_response": LEVELS,
    "scale": SEVERAL,
    "surface": set(MODELS),
    "zscores": UNORDERED,
}


@cache
def fitted(name, terms="s(x) + z"):
    response, family, *further = MODELS[name]
    return bcv.gam([f"{response} ~ {terms}", *further], DATA, family)


def finite(values):
    return bool(np.size(values)) and np.isfinite(np.asarray(values, float)).all()


def close(one, other, tolerance=1e-6):
    assert_allclose(np.asarray(one, float), np.asarray(other, float), tolerance, tolerance)
    return True


def is_band(frame):
    inside = (frame["lower"] <= frame["estimate"]) & (frame["estimate"] <= frame["upper"])
    return finite(frame[["se", "lower", "upper"]]) and (frame["se"] > 0).all() and inside.all()


def draws(figure):
    drawn = all(ax.lines or ax.collections for ax in figure.axes) and figure.axes[0].get_ylabel()
    plt.close(figure)
    return bool(drawn)


def response(fit):
    return fit._state.problem.response


def effect_is_the_average_prediction(fit):
    found = fit.effect("z", at=[0.5])
    return is_band(found) and close(found["estimate"], fit.predict(DATA.assign(z=0.5)).mean(axis=0))


def contrast_follows_the_slope(fit):
    found, slopes = fit.contrast({"z": 1}, {"z": 0}), fit.params.filter(regex=r"^(\d: )?z$")
    # Where the mean is not the location, other parameters move it too.
    exact = not any(name.endswith(("zero: z", "skew: z")) for name in fit.params.index)
    return is_band(found) and close(found["estimate"], slopes, 1e-6 if exact else 0.15)


def slopes_are_small_contrasts(fit):
    found, rise = fit.slopes("z"), fit.predict(DATA.assign(z=DATA["z"] + 1e-5)) - fit.predict(DATA)
    return is_band(found) and close(found["estimate"], rise.mean(axis=0) * 1e5, 1e-3)


def terms_add_up(fit):
    link, parts = pd.DataFrame(fit.predict(DATA, "link")), fit.predict(DATA, "terms")
    # A parameter that cannot have terms has a column, and no linear predictor.
    parts = parts.drop(
        columns=[f"{name}: Intercept" for name in fit.family_params], errors="ignore"
    )
    return close(parts.sum(axis=1), link.sum(axis=1))


def quantiles_hold(fit):
    low, high = fit.quantiles([0.2, 0.8], DATA).astype(float).to_numpy().T
    y = response(fit)
    return (low <= high).all() and np.mean(y < low) < 0.3 and np.mean(y > high) < 0.3


def zscores_are_normal(fit):
    scores = fit.zscores()
    apart = np.sort(ndtr(scores)) - np.linspace(0, 1, ROWS)
    return close(fit.zscores(DATA), scores) and np.abs(apart).max() < 0.15


def intervals_hold(fit):
    limits, y = fit.predict_frame(DATA, level=0.8, interval="prediction"), response(fit)
    return np.mean((limits["lower"] <= y) & (y <= limits["upper"])) > 0.72


def left_out_error_is_larger(fit):
    error = fit.prediction_error()
    return error.penalty > 0 and close(error.pointwise.sum(), error.total)


def parameters_are_possible(fit):
    found = fit.predict(DATA, "parameters")
    return finite(found) and (found.filter(["scale", "zero"]) > 0).all(axis=None)


def compare_prefers_the_truth(fit):
    name = next(name for name in MODELS if fitted(name) is fit)
    table = bcv.compare(fit, fitted(name, "z"))
    return table["difference"].iloc[0] == 0 < table["difference"].iloc[1]


CHECKS = {
    "aic": lambda fit: np.isnan(fit.aic) or close(fit.aic + 2 * fit.llf, 2 * fit.edf, 0.5),
    "bandwidth": lambda fit: fit.bandwidth is None or fit.bandwidth > 0,
    "bandwidths": lambda fit: len(fit.bandwidths) == len(fit.edf_terms),
    "bse": lambda fit: finite(fit.bse) and (fit.bse > 0).all(),
    "compare": compare_prefers_the_truth,
    "conf_int": lambda fit: close(fit.conf_int().mean(axis=1), fit.params),
    "contrast": contrast_follows_the_slope,
    "converged": lambda fit: fit.converged,
    "cov_params": lambda fit: close(np.diag(fit.cov_params()), fit.bse**2),
    "curves": lambda fit: is_band(fit.curves()) and is_band(fit.curves(band="simultaneous")),
    "cv_curve": lambda fit: finite(fit.cv_curve["score"]),
    "deviance": lambda fit: fit.deviance < fit.null_deviance,
    "deviance_explained": lambda fit: 0 < fit.deviance_explained < 1,
    "edf": lambda fit: 2 < fit.edf < 15,
    "edf_terms": lambda fit: close(fit.edf_terms.sum() + len(fit.params), fit.edf, 0.02),
    "effect": effect_is_the_average_prediction,
    "family_params": lambda fit: finite([0, *fit.family_params.values()]),
    "fittedvalues": lambda fit: fit.fittedvalues.index.equals(DATA.index),
    "leverage": lambda fit: close(fit.leverage.sum(), fit.edf, 0.02),
    "linear_predictor": lambda fit: close(fit.linear_predictor, fit.predict(DATA, "link")),
    "llf": lambda fit: finite(fit.llf),
    "loo_fittedvalues": lambda fit: close(fit.loo_fittedvalues, fit.fittedvalues, 0.3),
    "nobs": lambda fit: fit.nobs == ROWS,
    "null_deviance": lambda fit: finite(fit.null_deviance),
    "parameters": parameters_are_possible,
    "params": lambda fit: (fit.params.filter(regex=r"^(\d: )?z$") > 0).all(),
    "plot": lambda fit: draws(fit.plot()),
    "plot_contrast": lambda fit: draws(fit.plot_contrast({"z": 1}, {"z": 0}, along="x")),
    "plot_cv": lambda fit: draws(fit.plot_cv()),
    "plot_diagnostics": lambda fit: draws(fit.plot_diagnostics()),
    "plot_effect": lambda fit: draws(fit.plot_effect("x", at=[0.2, 0.5, 0.8])),
    "plot_quantiles": lambda fit: draws(fit.plot_quantiles("x", [0.1, 0.9], at=[0.2, 0.8])),
    "plot_slopes": lambda fit: draws(fit.plot_slopes("z")),
    "predict": lambda fit: close(fit.predict(DATA), fit.fittedvalues) and terms_add_up(fit),
    "predict_frame": lambda fit: (
        is_band(found := fit.predict_frame(DATA))
        and close(found["estimate"], np.ravel(fit.fittedvalues))
    ),
    "prediction_error": left_out_error_is_larger,
    "prediction_interval": intervals_hold,
    "pvalues": lambda fit: fit.pvalues.between(0, 1).all(),
    "quantiles": quantiles_hold,
    "random_correlations": lambda fit: fit.random_correlations.empty,
    "random_effects": lambda fit: fit.random_effects.empty,
    "resid_deviance": lambda fit: (fit.resid_deviance * fit.resid_response >= 0).all(),
    "resid_pearson": lambda fit: (fit.resid_pearson * fit.resid_response >= 0).all(),
    "resid_response": lambda fit: abs(fit.resid_response.mean()) < fit.resid_response.std() / 4,
    "scale": lambda fit: fit.scale > 0,
    "slopes": slopes_are_small_contrasts,
    "summary": lambda fit: "s(x)" in fit.summary().as_html() and "nan" not in str(fit.summary()),
    "surface": lambda fit: is_band(fit.surface()),
    "table": lambda fit: "z" in bcv.table(fit).as_text(),
    "test_terms": lambda fit: fit.test_terms()["pvalue"].min() < 0.05,
    "variance_components": lambda fit: fit.variance_components.empty,
    "zscores": zscores_are_normal,
}
# What a file without rows must still answer, to within its tables' error.
KEPT = {
    "predict": lambda fit: fit.predict(DATA),
    "predict_frame": lambda fit: fit.predict_frame(DATA)[["estimate", "se"]],
    "terms": lambda fit: fit.predict(DATA, "terms"),
    "curves": lambda fit: fit.curves(at=[0.3, 0.6])[["estimate", "se"]],
    "cov_params": lambda fit: fit.cov_params(),
    "test_terms": lambda fit: fit.test_terms()["pvalue"],
    "llf": lambda fit: fit.llf,
    "quantiles": lambda fit: fit.quantiles(0.7, DATA).astype(float),
    "parameters": lambda fit: fit.predict(DATA, "parameters"),
    "zscores": lambda fit: fit.zscores(DATA),
}
every_family = pytest.mark.parametrize("name", MODELS)


def test_every_verb_has_a_check():
    assert {name for name in dir(bcv.SmoothGLMResult) if name[0] != "_"} <= {
        *CHECKS,
        "save",
        "concordance",
    }


@every_family
def test_each_verb_answers_or_refuses(name):
    for verb, check in CHECKS.items():
        if name in REFUSED.get(verb, ()):
            with pytest.raises(bcv.BregmanCVError):
                check(fitted(name))
        else:
            assert check(fitted(name)), verb


@every_family
def test_a_saved_fit_answers_the_same(name, tmp_path):
    fit, path = fitted(name), tmp_path / "fit"
    fit.save(path, data=False)
    bare = pickle.loads(pickle.dumps(bcv.load(path)))
    fit.save(path)
    for verb, ask in KEPT.items():
        if name not in REFUSED.get(verb, ()):
            assert close(ask(bare), ask(fit), 0.01), verb
    # The notes of a file without rows name none.
    assert str(bare.summary()).split("Notes:")[0] == str(fit.summary()).split("Notes:")[0]
    for verb in ("fittedvalues", "prediction_error", "effect", "zscores", "loo_fittedvalues"):
        with pytest.raises(bcv.BregmanCVError):
            CHECKS[verb](bare)
    for whole in (bcv.load(path), pickle.loads(pickle.dumps(fit))):
        assert type(whole) is type(fit)
        assert close(KEPT["predict_frame"](whole), KEPT["predict_frame"](fit))
        assert close(whole.prediction_error().total, fit.prediction_error().total)
