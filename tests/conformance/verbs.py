"""For each verb, a check of its answer against the data, or against other verbs."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import bregmancv as bcv

SLOPE = r"^([\d.]+: |relapse: |death: )?z$"
TIMES = [0.2, 0.6]


@dataclass(frozen=True)
class Case:
    """A fit with a slope in z and a smooth term in x, its rows, and a fit that lacks the curve."""

    fit: bcv.SmoothGLMResult
    data: pd.DataFrame
    response: np.ndarray
    without_x: Callable
    # The fit with a straight line in place of the smooth term in x, and all else the same.
    nested: Callable
    # How many rows each stands for.
    copies: np.ndarray | int = 1

    @property
    def weights(self):
        return self.data.get("weights", np.ones(len(self.data)))

    def average(self, values):
        return np.average(values, axis=0, weights=self.weights)


def finite(values):
    return bool(np.size(values)) and np.isfinite(np.asarray(values, float)).all()


def close(one, other, tolerance=1e-6):
    assert_allclose(np.asarray(one, float), np.asarray(other, float), tolerance, tolerance)
    return True


def is_quantile(fit):
    return ": quantile," in repr(fit)


def is_band(frame):
    inside = (frame["lower"] <= frame["estimate"]) & (frame["estimate"] <= frame["upper"])
    return finite(frame[["se", "lower", "upper"]]) and (frame["se"] > 0).all() and inside.all()


def draws(figure):
    drawn = all(ax.lines or ax.collections for ax in figure.axes) and figure.axes[0].get_ylabel()
    plt.close(figure)
    return bool(drawn)


def of_one_level(ask, case, **options):
    """Ask about all rows. With random effects that means a population, so ask about one level."""
    if case.fit.random_effects.empty:
        return ask("z", **options), case.data
    found = ask("z", by="id", **options)
    level = found["id"].iloc[0]
    return found[found["id"] == level], case.data.assign(id=level)


def effect_is_the_average_prediction(fit, case):
    found, data = of_one_level(fit.effect, case, at=[0.5])
    return is_band(found) and close(
        found["estimate"], case.average(fit.predict(data.assign(z=0.5)))
    )


def contrast_follows_the_slope(fit, _):
    # Where the mean is not the location, other parameters move it too.
    others = re.search(
        "zero: z|skew: z|hurdle", " ".join([*fit.params.index, *fit.edf_terms.index])
    )
    found = fit.contrast({"z": 1}, {"z": 0}, parameter="location" if others else None)
    return is_band(found) and close(found["estimate"], fit.params.filter(regex=SLOPE))


def slopes_are_small_contrasts(fit, case):
    found, data = of_one_level(fit.slopes, case)
    rise = fit.predict(data.assign(z=data["z"] + 1e-5)) - fit.predict(data)
    return is_band(found) and close(found["estimate"], case.average(rise) * 1e5, 1e-3)


def terms_add_up(fit, case):
    link, parts = pd.DataFrame(fit.predict(case.data, "link")), fit.predict(case.data, "terms")
    # A parameter that cannot have terms has a column, and no linear predictor.
    fixed = [f"{name}: Intercept" for name in fit.family_params]
    return close(parts.drop(columns=fixed, errors="ignore").sum(axis=1), link.sum(axis=1))


def predictions_have_limits(fit, case):
    found = fit.predict_frame(case.data)
    return is_band(found) and close(found["estimate"], np.ravel(fit.predict(case.data)))


def quantiles_hold(fit, case):
    if is_quantile(fit):
        return abs(np.mean(case.response < fit.quantiles(0.7, case.data)[0.7]) - 0.7) < 0.1
    low, high = fit.quantiles([0.2, 0.8], case.data).astype(float).to_numpy().T
    y = case.response
    return (low <= high).all() and np.mean(y < low) < 0.3 and np.mean(y > high) < 0.3


def centiles_are_drawn(fit, _):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*for a response of weight 1")
        return draws(
            fit.plot_quantiles("x", None if is_quantile(fit) else [0.1, 0.9], at=[0.2, 0.8])
        )


def zscores_are_normal(fit, case):
    scores = np.sort(ndtr(fit.zscores(case.data)))
    return np.abs(scores - np.linspace(0, 1, len(scores))).max() < 0.15


def intervals_hold(fit, case):
    limits, y = fit.predict_frame(case.data, level=0.8, interval="prediction"), case.response
    return np.mean((limits["lower"] <= y) & (y <= limits["upper"])) > 0.72


def left_out_error_is_larger(fit, _):
    error = fit.prediction_error()
    total = error.total if error.pointwise is None else error.pointwise.sum()
    return error.penalty > 0 and close(error.apparent + error.penalty, total)


def left_out_rows_are_near(fit, _):
    fitted = np.ravel(fit.fittedvalues)
    moved = np.abs(np.ravel(fit.loo_fittedvalues) - fitted)
    return 0 < moved.mean() < fitted.std() / 3


def parameters_are_possible(fit, case):
    found = fit.predict(case.data, "parameters")
    return finite(found) and (found.filter(["scale", "zero"]) > 0).all(axis=None)


def compare_prefers_the_truth(fit, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BregmanCVWarning)
        poorer = case.without_x()
    table = bcv.compare(fit, poorer)
    return table["difference"].iloc[0] == 0 < table["difference"].iloc[1]


def concordance_is_near_the_fitted_rows(fit, case):
    found, data = np.ravel(fit.concordance)[-1], case.data
    risks, time = pd.DataFrame(fit.predict(data, "link")), data["time"].to_numpy()
    risk, seen = (
        risks.iloc[:, -1].to_numpy(),
        data["cause"] == "death" if "death" in risks else data["seen"],
    )
    ranked = (time[:, None] < time) & seen.to_numpy()[:, None]
    return -0.01 < np.mean((risk[:, None] > risk)[ranked]) - found < 0.1


def edfs_add_up(fit, _):
    rest = fit.edf - fit.edf_terms.sum() - len(fit.params)
    return close(rest, 0, 0.03 * fit.edf) if fit.random_effects.empty else rest > 1


def residuals_are_centred(fit, _):
    if is_quantile(fit):
        return abs((pd.DataFrame(fit.resid_response).iloc[:, -1] < 0).mean() - 0.7) < 0.1
    return np.all(abs(fit.resid_response.mean()) < fit.resid_response.std() / 4)


def same_signs(residuals, fit):
    return np.all(residuals * fit.resid_response >= 0) and np.all(residuals.std() > 0)


def about(column, fit):
    return any(column in name for name in fit.variance_components.index)


def anova_finds_the_terms(fit, _):
    table = fit.anova().set_index("term")
    real = [
        name for name in table.index if re.match(r"(0\.7: |relapse: )?(s|te)\(x|\(1 .*\| id", name)
    ]
    slope = fit.pvalues.filter(regex=SLOPE)
    same = len(slope) > 1 or close(table["pvalue"]["z"], slope)
    return finite(table) and same and table["pvalue"][real].max() < 0.05


def nested_fits_differ_in_the_curve(fit, case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BregmanCVWarning)
        table = bcv.anova(case.nested(), fit)
    # Twenty clusters give little power.
    level = 0.15 if re.search("Survey:|Groups:", str(fit.summary())) else 0.05
    return finite(table) and table["pvalue"].item() < level


def pairs_are_contrasts(fit, case):
    if "g" not in fit.anova()["term"].tolist():
        with pytest.raises(bcv.BregmanCVError, match="levels of a factor"):
            fit.pairwise("z", data=case.data)
        return is_band(fit.contrast({"z": 1}, {"z": 0}, within=[]))
    found, wanted = fit.pairwise("g"), fit.contrast({"g": "b"}, {"g": "a"})
    return close(
        found[["estimate", "lower", "pvalue"]], wanted[["estimate", "lower", "pvalue"]], 1e-4
    )


def groups_average_their_own_rows(fit, case):
    data = case.data.assign(id=0)
    found = fit.effect("z", at=[0.5], within=["id", "g"], data=data.assign(w=1))
    wanted = pd.DataFrame(fit.predict(data.assign(z=0.5))).groupby(data["g"]).mean()
    return is_band(found) and close(found["estimate"], np.ravel(wanted))


def measures_have_limits(table, steepest=1.4):
    inside = (table["lower"] <= table["estimate"]) & (table["estimate"] < table["upper"])
    if "pinball" in table["measure"].tolist():
        return inside.all() and abs(table["estimate"].iloc[-1] - 0.7) < 0.1
    # Those who have not relapsed by a late time have mostly died, so are at no less risk.
    ranked = ["concordance"] if "cause" in table else ["auc", "concordance"]
    ranks = table[table["measure"].isin(ranked)]
    slopes = table["estimate"][table["measure"] == "calibration_slope"]
    return inside.all() and (ranks["lower"] > 0.5).all() and slopes.between(0.6, steepest).all()


def the_fitted_rows_have_the_apparent_error(fit, case):
    found = fit.prediction_error(data=case.data)
    whole = "ar1" in repr(fit) or np.ndim(case.copies) or "weights" in case.data
    # Shrunk estimates vary less than their own rows ask.
    return measures_have_limits(fit.validate(case.data), 2.5) and (
        found.se > 0 if whole else close(found.total, fit.deviance, 2e-3)
    )


def draws_have_the_limits(fit, case):
    data = case.data[:6]
    drawn, limits = fit.draws(1500, data, type="link"), fit.predict_frame(data, "link")
    lower, upper = limits[["lower", "upper"]].to_numpy().T[..., None]
    return 0.92 < np.mean((lower < drawn.to_numpy()) & (drawn.to_numpy() < upper)) < 0.975


def simulations_have_the_mean(fit, case):
    drawn, means = fit.simulate(60, case.data), fit.predict(case.data)
    if means.ndim == 2:
        drawn, means = drawn == means.columns[0], means.iloc[:, 0]
    middle = drawn.mean(axis=1)
    if "box_cox" in repr(fit):
        middle, means = drawn.median(axis=1), fit.quantiles(0.5, case.data).squeeze()
    return np.corrcoef(middle, means)[0, 1] > 0.9 and close((middle / means).median(), 1, 0.08)


def survival_falls(fit, case):
    found = fit.predict_frame(case.data[:3], "survival", times=TIMES)
    curves = found["estimate"].to_numpy().reshape(3, -1)
    return is_band(found) and (np.diff(curves) < 0).all() and (found["upper"] <= 1).all()


def risks_and_survival_add_to_one(fit, case):
    rows = case.data[:3]
    risks = fit.predict_frame(rows, "incidence", times=TIMES)
    alive = fit.predict(rows, "survival", times=TIMES)
    total = risks["estimate"].to_numpy().reshape(3, 2, -1).sum(axis=1) + alive
    return is_band(risks) and close(total, 1)


def standardised_curves_average_the_rows(fit, case):
    """The area under a falling curve lies between those of two rectangles."""
    time = TIMES[-1]
    area = fit.effect("time", at=[time], type="rmst")
    kind = "incidence" if "relapse" in str(fit.params.index) else "survival"
    found = fit.effect("time", at=[time], type=kind)
    each = fit.predict(case.data, kind, times=time)[time].to_numpy()
    alive = 1 - found["estimate"].sum() if kind == "incidence" else found["estimate"].item()
    return (
        is_band(found)
        and close(found["estimate"], case.average(each.reshape(len(case.data), -1)), 0.01)
        and alive * time < area["estimate"].item() < time
    )


def first_surface(fit):
    names = fit.edf_terms.index
    return next((n for n in names if re.search(r"t[ei]\(|lags\(|s\((id|lat)", n)), names[0])


CHECKS = {
    "anova": anova_finds_the_terms,
    "bregmancv.anova": nested_fits_differ_in_the_curve,
    "concurvity": lambda fit, _: (
        fit.concurvity().between(0, 1).all() and fit.concurvity().min() < 0.5
    ),
    "data=": lambda fit, case: (
        groups_average_their_own_rows(fit, case)
        and the_fitted_rows_have_the_apparent_error(fit, case)
    ),
    "draws": draws_have_the_limits,
    "pairwise": pairs_are_contrasts,
    "plot_calibration": lambda fit, _: draws(fit.plot_calibration()),
    "simulate": simulations_have_the_mean,
    "validate": lambda fit, _: measures_have_limits(fit.validate()),
    "aic": lambda fit, _: np.isnan(fit.aic) or close(fit.aic + 2 * fit.llf, 2 * fit.edf, 0.5),
    "bandwidth": lambda fit, _: fit.bandwidth is None or fit.bandwidth > 0,
    "bandwidths": lambda fit, _: len(fit.bandwidths) >= 1 and np.all(fit.bandwidths.explode() > 0),
    "bse": lambda fit, _: finite(fit.bse) and (fit.bse > 0).all(),
    "compare": compare_prefers_the_truth,
    "concordance": concordance_is_near_the_fitted_rows,
    "conf_int": lambda fit, _: close(fit.conf_int().mean(axis=1), fit.params),
    "contrast": contrast_follows_the_slope,
    "converged": lambda fit, _: fit.converged,
    "cov_params": lambda fit, _: close(np.diag(fit.cov_params()), fit.bse**2),
    "curves": lambda fit, _: is_band(fit.curves()) and is_band(fit.curves(band="simultaneous")),
    "cv_curve": lambda fit, _: finite(fit.cv_curve["score"]),
    "deviance": lambda fit, _: fit.deviance < fit.null_deviance,
    "deviance_explained": lambda fit, _: 0 < fit.deviance_explained < 1,
    "edf": lambda fit, case: 2 < fit.edf < len(case.data) / 2,
    "edf_terms": edfs_add_up,
    "effect": effect_is_the_average_prediction,
    "family_params": lambda fit, _: finite([0, *fit.family_params.values()]),
    "fittedvalues": lambda fit, case: (
        fit.fittedvalues.index.equals(case.data.index)
        and close(fit.fittedvalues, fit.predict(case.data))
    ),
    "interval=": intervals_hold,
    "leverage": lambda fit, case: close((fit.leverage * case.copies).sum(), fit.edf, 0.02),
    "linear_predictor": lambda fit, case: close(
        fit.linear_predictor, fit.predict(case.data, "link")
    ),
    "llf": lambda fit, _: finite(fit.llf),
    "loo_fittedvalues": left_out_rows_are_near,
    "nobs": lambda fit, case: fit.nobs == np.sum(case.copies * np.ones(len(case.data))),
    "null_deviance": lambda fit, _: finite(fit.null_deviance),
    'type="parameters"': parameters_are_possible,
    'type="survival"': survival_falls,
    'type="incidence"': risks_and_survival_add_to_one,
    'type="rmst"': standardised_curves_average_the_rows,
    "params": lambda fit, _: fit.params.filter(regex=SLOPE).iloc[-1] > 0,
    "plot": lambda fit, _: draws(fit.plot()),
    "plot_contrast": lambda fit, _: draws(
        fit.plot_contrast({"z": 1}, {"z": 0}, along="x", at=[0.2, 0.8])
    ),
    "plot_cv": lambda fit, _: draws(fit.plot_cv()),
    "plot_diagnostics": lambda fit, _: draws(fit.plot_diagnostics()),
    "plot_effect": lambda fit, _: draws(fit.plot_effect("x", at=[0.2, 0.5, 0.8])),
    "plot_quantiles": centiles_are_drawn,
    "plot_slopes": lambda fit, _: draws(fit.plot_slopes("z")),
    "predict": terms_add_up,
    "predict_frame": predictions_have_limits,
    "prediction_error": left_out_error_is_larger,
    "pvalues": lambda fit, _: fit.pvalues.between(0, 1).all(),
    "quantiles": quantiles_hold,
    "random_correlations": lambda fit, _: (fit.random_correlations.abs() <= 1).all(),
    "random_effects": lambda fit, _: fit.random_effects.empty != about("| id", fit),
    "resid_deviance": lambda fit, _: same_signs(fit.resid_deviance, fit),
    "resid_pearson": lambda fit, _: same_signs(fit.resid_pearson, fit),
    "resid_response": residuals_are_centred,
    "scale": lambda fit, _: fit.scale > 0,
    "slopes": slopes_are_small_contrasts,
    "summary": lambda fit, _: "(x" in fit.summary().as_html() and "nan" not in str(fit.summary()),
    "surface": lambda fit, _: is_band(fit.surface(first_surface(fit))),
    "table": lambda fit, _: "z" in bcv.table(fit).as_text(),
    "test_terms": lambda fit, _: fit.test_terms()["pvalue"].min() < 0.05,
    "variance_components": lambda fit, _: (fit.variance_components >= 0).all(),
    "zscores": zscores_are_normal,
}


def faults(case, refused, verbs=CHECKS):
    """List the verbs that fail their check, or that answer or refuse against expectation."""
    found = {}
    plt.close("all")
    for verb in verbs:
        try:
            holds = CHECKS[verb](case.fit, case)
        except bcv.BregmanCVError as error:
            if verb not in refused:
                found[verb] = f"refuses: {error}"
            elif plt.get_fignums():
                found[verb] = "leaves an empty figure"
        except Exception as error:
            found[verb] = repr(error)
        else:
            if verb in refused or not holds:
                found[verb] = "answers" if holds else "is wrong"
    return found
