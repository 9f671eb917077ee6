"""Record what every verb answers on every kind of model, or compare with such a record.

    python -m benchmarks.answers record before.json     in one checkout
    python -m benchmarks.answers compare before.json    in another

It shows what a change to the code has moved, warnings and refusals too. The data are simulated.
"""

import argparse
import difflib
import json
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import bregmancv as bcv


def simulate(rows: int = 240) -> pd.DataFrame:
    """Simulate a response of every kind, in subjects of eight visits."""
    random = np.random.default_rng(11)
    subject, x, z = np.arange(rows) // 8, random.random(rows), random.normal(size=rows)
    signal = np.sin(5 * x) + z / 2
    mixed = signal + random.normal(0, 0.7, rows)[subject]
    serial = lfilter([1], [1, -0.6], random.normal(0, 0.4, (rows // 8, 8))).ravel()
    mean, chance = np.exp(0.8 + signal), expit(signal)
    columns = {
        "x": x,
        "z": z,
        "u": random.random(rows),
        "g": random.choice(["a", "b", "c"], rows),
        "subject": random.permutation(rows)[subject],
        "visit": np.arange(rows) % 8,
        "w": random.integers(1, 4, rows),
        "real": signal + random.standard_t(6, rows) * np.exp(x - 1),
        "mixed": mixed + random.normal(0, 0.5, rows),
        "series": signal + serial,
        "size": random.gamma(8, mean / 8),
        "share": random.beta(10 * chance, 10 - 10 * chance),
        "event": random.binomial(1, expit(mixed + 0.5)),
        "count": random.poisson(random.gamma(3, mean / 3)),
        "visits": random.poisson(np.exp(0.8 + mixed)),
        "cases": random.poisson(mean * np.exp(serial)),
        "zeros": random.poisson(2 * mean) * random.binomial(1, 0.7, rows),
        "amount": random.gamma(2 * random.poisson(mean / 2), 1.0),
        "grade": np.digitize(2 * mixed + random.logistic(size=rows), [0, 1.5]),
        "time": random.exponential(np.exp(-mixed)),
    }
    return pd.DataFrame(columns)


# Rows to predict at. They are written out, as NumPy's random streams may change.
NEW = pd.DataFrame(
    {"x": [0.2, 0.7], "z": [-0.5, 1.0], "u": [0.4, 0.6], "g": ["c", "a"], "w": [1, 2]}
    | {"time": [0.3, 1.0], "real": [0.1, 0.9], "series": [0.1, 0.9], "mixed": [0.1, 0.9]}
    | {"size": [1.0, 3.0], "share": [0.3, 0.6], "amount": [0.0, 2.0], "event": [0, 1]}
    | {name: [1, 2] for name in ("count", "visits", "cases", "zeros", "grade")}
)
CURVE, SUBJECTS, COX = "~ s(x) + z", "+ (1 | subject)", "Surv(time, event) "
# Name: formula, family and options. "dask" and "local" say how it is fitted.
MODELS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "glm": ("count ~ x + z + g + offset(log(w))", "poisson", {}),
    "gaussian": (f"real {CURVE}", None, {"weights": "w"}),
    "surface": ("real ~ te(x, u) + z", None, {}),
    "cycle": ("size ~ s(x) + s(u, period=1) + z", "gamma", {"cov_type": "HC3"}),
    "by": ("event ~ s(x, by=g) + g + z", "binomial", {"groups": "subject"}),
    "loss": ("event ~ vc(x, z)", "binomial", {"loss": "quadratic"}),
    "tweedie": (f"amount {CURVE}", "tweedie", {}),
    "negative_binomial": (f"count {CURVE}", "negative_binomial", {}),
    "mixed": (f"mixed {CURVE} + (z | subject)", None, {}),
    "mixed_counts": (f"visits {CURVE} {SUBJECTS}", "poisson", {}),
    "mixed_events": (f"event ~ x + z {SUBJECTS}", "binomial", {}),
    "ar1": (f"series {CURVE} + ar1(visit | subject)", None, {}),
    "ar1_counts": (f"cases {CURVE} + ar1(visit | subject)", "poisson", {}),
    "cox": (f"{COX}~ x + z + g", None, {"weights": "w"}),
    "cox_curves": (f"{COX}~ s(x) + vc(time, 0 + z) + strata(g)", None, {}),
    "cox_frailty": (f"{COX}{CURVE} {SUBJECTS}", None, {}),
    "cox_cluster": (f"{COX}~ x + z + cluster(subject)", None, {}),
    "scale": ([f"real {CURVE}", "scale ~ s(x) + offset(log(w) / 9)"], None, {}),
    "scale_mixed": ([f"mixed {CURVE} {SUBJECTS}", "scale ~ u"], None, {}),
    "student_t": (f"real {CURVE}", "student_t", {"cov_type": "HC3"}),
    "beta": (f"share {CURVE}", "beta", {"groups": "subject"}),
    "box_cox": ([f"size {CURVE}", "skew ~ 1"], "box_cox", {}),
    "zeros": ([f"zeros {CURVE}", "zero ~ z"], "poisson", {"weights": "w"}),
    "zeros_glm": (["zeros ~ x + z", "zero ~ 1", "scale ~ 1"], "negative_binomial", {}),
    "ordinal": (f"grade {CURVE} {SUBJECTS}", "ordinal", {}),
    "multinomial": (f"grade {CURVE}", "multinomial", {}),
    "dask": (f"real {CURVE} + g", None, {"dask": True}),
    "dask_counts": (f"count {CURVE}", "negative_binomial", {"dask": True, "cov_type": "HC3"}),
    "dask_mixed": (f"visits {CURVE} {SUBJECTS}", "poisson", {"dask": True}),
    "dask_scale": ([f"real {CURVE}", "scale ~ s(x)"], None, {"dask": True}),
    "dask_ordinal": (f"grade {CURVE}", "ordinal", {"dask": True, "cov_type": "HC3"}),
    "probit": (f"grade {CURVE}", "ordinal", {"link": "probit"}),
    "linked": ([f"size {CURVE}", "scale ~ u"], "gamma", {"link": "sqrt"}),
    "ar1_scale": ([f"series {CURVE} + ar1(visit | subject)", "scale ~ u"], None, {}),
    "ar1_student_t": (f"series {CURVE} + ar1(visit | subject)", "student_t", {}),
    "cox_groups": (f"{COX}{CURVE} + cluster(subject)", None, {}),
    "dask_groups": (f"visits {CURVE}", "poisson", {"dask": True, "groups": "subject"}),
    "clustered": (f"mixed ~ x + z {SUBJECTS}", None, {"groups": "subject"}),
    "clustered_events": (f"event {CURVE}", "binomial", {"groups": "subject", "weights": "w"}),
    "frequencies": (f"grade {CURVE}", "ordinal", {"frequencies": "w"}),
    "survey": (f"event {CURVE}", "binomial", {"survey": ("w", "subject", "g")}),
    "survey_cox": (f"{COX}~ x + z", None, {"survey": ("w", None, "g")}),
    "years": ("mixed ~ z + (I(z + 2000) | subject)", None, {}),
    "weeks": (
        "I((series - np.sin(5 * x) - z / 2) * (-1) ** visit) ~ ar1(I(7 * visit) | subject)",
        None,
        {},
    ),
    "cox_strata": ("Surv(time) ~ z * strata(g)", None, {"weights": "w"}),
    "many_scales": ([f"real {CURVE}", "scale ~ z + u + g * x"], None, {}),
    "product": ("real ~ te(x, u, z, d=c(2, 1))", None, {}),
    "interaction": ("count ~ s(x, pc=0.5) + s(u, k=4, fx=TRUE) + ti(x, u) + z", "poisson", {}),
    "departures": (f"real {CURVE} + s(x, g, bs='sz')", None, {}),
    "areas": (
        f"event {CURVE} + s(g, neighbours={{'a': ['b'], 'b': ['a'], 'c': []}})",
        "binomial",
        {},
    ),
    "globe": ("real ~ s(I(60 * x), I(90 * u), bs='sos') + z", None, {}),
    "lags": ("real ~ s(x) + lags(z, 1)", None, {}),
    "linear_lags": (COX + "~ s(x) + lags(z, 1, linear=True)", None, {}),
    "random_curves": (f"mixed {CURVE} + (s(u) | subject)", None, {}),
    "shapes": (["real ~ s(x, shape='concave') + z", "scale ~ s(u, bs='mpd')"], None, {}),
    "shaped_counts": ("visits ~ s(x, shape=('decreasing', 'convex')) + z", "poisson", {}),
    "shaped_hazards": (COX + "~ x + vc(time, 0 + z, shape='increasing')", None, {}),
    "quantile": (f"mixed {CURVE} {SUBJECTS}", bcv.Quantile(0.7), {}),
    "quantiles": ("real ~ s(x, shape='concave') + z", bcv.Quantile([0.1, 0.8]), {"weights": "w"}),
    "linear_quantile": ("real ~ x + z", bcv.Quantile(0.5), {"groups": "subject"}),
    "competing": ("Surv(time, factor(event * (1 + (u > 0.6)))) ~ s(x) + z + strata(g)", None, {}),
    "competing_groups": (
        "Surv(time, factor(event * (1 + (u > 0.6)))) ~ s(x) + z",
        None,
        {"groups": "subject"},
    ),
    "weibull": ([f"Surv(time / 4, time, event) {CURVE}", "scale ~ u"], "weibull", {}),
    "tobit": ("Surv(pmax(real, 0), real > 0, type='left') ~ x + z", "gaussian", {"weights": "w"}),
    "intervals": (f"Surv(size // 1, size // 1 + 1, type='interval2') {CURVE}", "gamma", {}),
    "hurdle": ([f"zeros {CURVE}", "hurdle ~ z"], "poisson", {}),
    "box_cox_t": (f"size {CURVE}", "box_cox_t", {}),
    "local": ("event ~ vc(x, z)", "binomial", {"local": True}),
    "local_terms": (f"mixed {CURVE} + s(u) {SUBJECTS}", "gaussian", {"local": True}),
}


def fit_model(name: str, data: pd.DataFrame) -> bcv.SmoothGLMResult:
    """Fit one of the `MODELS`."""
    formula, family, options = MODELS[name]
    options = {**options, "control": bcv.Control(resamples=49)}
    if "survey" in options:
        options["survey"] = bcv.Survey(*options["survey"])
    if options.pop("dask", False):
        import dask.dataframe as dd

        data = dd.from_pandas(data, npartitions=2)
    return (bcv.smooth_glm if options.pop("local", False) else bcv.gam)(
        formula, data, family, **options
    )


def _figure(figure: Any) -> str:
    import matplotlib.pyplot as plt

    plt.close(figure)
    return "; ".join(f"{a.get_title()}|{a.get_xlabel()}|{a.get_ylabel()}" for a in figure.axes)


AT, SIDES, WHEN = [0.2, 0.5, 0.8], ({"z": 1}, {"z": 0}), {"time": 0.5}
Verb = Callable[[Any], Any]
PROPERTIES = (
    "aic bandwidths bse concordance converged cv_curve deviance deviance_explained edf edf_terms "
    "family_params fittedvalues leverage linear_predictor llf loo_fittedvalues nobs null_deviance "
    "params pvalues random_correlations random_effects resid_deviance resid_pearson "
    "resid_response scale variance_components"
)
VERBS: dict[str, Verb] = {
    **{name: lambda fit, name=name: getattr(fit, name) for name in PROPERTIES.split()},
    "curves": lambda fit: fit.curves({"x": AT}),
    "slopes of curves": lambda fit: fit.curves({"x": AT}, deriv=1),
    "whole band": lambda fit: fit.curves({"x": AT}, band="simultaneous"),
    "surface": lambda fit: fit.surface(at=NEW[["x", "u"]]),
    "tests": lambda fit: fit.test_terms(["zero", "constant", "linear"]),
    "error": lambda fit: [getattr(fit.prediction_error(), n) for n in ("total", "penalty", "se")],
    "other error": lambda fit: fit.prediction_error(loss="quadratic").total,
    "predict": lambda fit: fit.predict(NEW),
    "link": lambda fit: fit.predict(NEW, "link"),
    "terms": lambda fit: fit.predict(NEW, "terms"),
    "parameters": lambda fit: fit.predict(NEW, "parameters"),
    "limits": lambda fit: fit.predict_frame(NEW),
    "limits of link": lambda fit: fit.predict_frame(NEW, "link"),
    "limits less z": lambda fit: fit.predict_frame(NEW, exclude="z"),
    "limits of scale": lambda fit: fit.predict_frame(NEW, parameter="scale"),
    "new response": lambda fit: fit.predict_frame(NEW, interval="prediction"),
    "survival": lambda fit: fit.predict_frame(NEW, "survival", times=[0.2, 1.0]),
    "incidence": lambda fit: fit.predict_frame(NEW, "incidence", times=[0.2, 1.0]),
    "quantiles": lambda fit: fit.quantiles([0.1, 0.8], NEW),
    "zscores": lambda fit: fit.zscores(NEW),
    "effect": lambda fit: fit.effect("x", at=AT),
    "effect of link": lambda fit: fit.effect("x", at=AT, type="link", band="simultaneous"),
    "effect on scale": lambda fit: fit.effect("x", at=AT, parameter="scale"),
    "standardised": lambda fit: fit.effect("time", at=AT, type="survival", band="simultaneous"),
    "restricted mean": lambda fit: fit.contrast(*SIDES, at=WHEN, type="rmst"),
    "hazard ratio": lambda fit: fit.contrast(*SIDES, along="time", at=AT, type="ratio"),
    "contrast": lambda fit: fit.contrast(*SIDES),
    "ratio": lambda fit: fit.contrast(*SIDES, type="ratio"),
    "difference": lambda fit: fit.contrast(*SIDES, along="x", at=AT, type="response"),
    "slopes": lambda fit: fit.slopes("x"),
    "slopes of survival": lambda fit: fit.slopes("x", at=WHEN, type="survival"),
    "summary": lambda fit: str(fit.summary()),
    "table": lambda fit: bcv.table(fit).as_text(),
    "compare": lambda fit: bcv.compare(fit, fit),
    "repr": repr,
}
FIGURES: dict[str, Verb] = {
    "plot": lambda fit: _figure(fit.plot()),
    "plot_effect": lambda fit: _figure(fit.plot_effect("x", at=AT)),
    "plot_contrast": lambda fit: _figure(fit.plot_contrast(*SIDES, type="ratio")),
    "plot_slopes": lambda fit: _figure(fit.plot_slopes("x")),
    "plot_survival": lambda fit: _figure(fit.plot_effect("time", at=AT, type="survival")),
    "plot_diagnostics": lambda fit: _figure(fit.plot_diagnostics()),
}


def _plain(value: Any) -> dict[str, Any]:
    """Split an answer into its words and its numbers. Of many rows, a few stand for all."""
    if isinstance(value, str):
        return {"words": value, "numbers": []}
    frame = pd.DataFrame(value if np.ndim(value) else [value])
    frame = frame.iloc[:: len(frame) // 12 + 1]
    numbers = frame.select_dtypes(["number", "bool"])
    words = [*frame.columns, *frame.index, *frame.drop(columns=numbers.columns).to_numpy().ravel()]
    return {"words": " ".join(map(str, words)), "numbers": numbers.to_numpy(float).ravel().tolist()}


def answer(verb: Verb, fit: Any) -> dict[str, Any]:
    """Return what a verb gives, or its refusal, with any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = _plain(verb(fit))
        except (bcv.BregmanCVError, TypeError, AttributeError) as error:
            kind = (
                "BregmanCVError" if isinstance(error, bcv.BregmanCVError) else type(error).__name__
            )
            found = {"refused": f"{kind}: {error}"}
    return found | ({"warned": [str(one.message) for one in caught]} if caught else {})


def record(names: list[str]) -> dict[str, dict[str, Any]]:
    """Ask every verb of each model: as fitted, and after saving it with and without its rows."""
    found, fits, data = {}, {}, simulate()
    for name in names:
        found[f"{name}: fit"] = answer(lambda n: repr(fits.setdefault(n, fit_model(n, data))), name)
        with tempfile.TemporaryDirectory() as folder:
            copies = {name: fits[name]}
            for rows in (True, False):
                fits[name].save(path := Path(folder) / "fit.bcv", data=rows)
                copies[f"{name}, {'saved' if rows else 'without rows'}"] = bcv.load(path)
        for label, fit in copies.items():
            verbs = VERBS | (FIGURES if label == name else {})
            found |= {f"{label}: {verb}": answer(ask, fit) for verb, ask in verbs.items()}
    return found


def difference(old: dict[str, Any], new: dict[str, Any], tolerance: float) -> str | None:
    """Say how two answers differ, if they do. One refusal is as good as another."""
    if "refused" in old or "refused" in new:
        same = "refused" in old and new.get("refused", "").startswith("BregmanCV")
        return None if same or old == new else f"{old.get('refused')} -> {new.get('refused')}"
    if old["words"] != new["words"] or len(old["numbers"]) != len(new["numbers"]):
        lines = difflib.unified_diff(old["words"].splitlines(), new["words"].splitlines(), n=0)
        return "\n    ".join(["", *(line for line in lines if not re.match(r"@@|---|\+\+", line))])
    before, after = np.array(old["numbers"]), np.array(new["numbers"])
    if not (close := np.isclose(after, before, tolerance, tolerance / 100, equal_nan=True)).all():
        worst = np.argmax(np.nan_to_num(np.abs(after / (before + 1e-300) - 1)) * ~close)
        return f"{before[worst]:.7g} -> {after[worst]:.7g}"
    if (warned := old.get("warned")) != new.get("warned"):
        return f"warned {warned} -> {new.get('warned')}"
    return None


def main() -> None:
    """Carry out the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--models", default="", help="a pattern that their names must match")
    parser.add_argument("--tolerance", type=float, default=1e-6)
    given = parser.parse_args()
    found = record([name for name in MODELS if re.search(given.models, name)])
    if given.action == "record":
        given.file.write_text(json.dumps(found))
        return
    before = json.loads(given.file.read_text())
    # A model that the record lacks has nothing to be compared with.
    found = {key: value for key, value in found.items() if key in before}
    changed = {key: difference(before[key], found[key], given.tolerance) for key in found}
    for key, text in changed.items():
        if text:
            print(f"{key}: {text}")
    print(f"{sum(map(bool, changed.values()))} of {len(found):,} answers differ.")


if __name__ == "__main__":
    main()
