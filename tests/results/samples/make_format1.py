"""Write further files and pickles of format 1, on simulated data, with what they gave.

Only bregmancv 0.1.0 writes that format. With a copy of it in RELEASE, run from the repository's
root: PYTHONPATH=RELEASE python tests/results/samples/make_format1.py
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import erf

import bregmancv as bcv

FOLDER = Path(__file__).parent / "format1" / "further"
MESH, ACCURATE = {"control": bcv.Control(evaluation="mesh")}, {"preset": "accurate"}
ONE_STEP = bcv.Control(solver="one_step")
# Formula, rows, options.
MODELS = {
    "poisson_terms": ("n ~ s(u) + s(x) + g + offset(log(w))", 120, {"family": "poisson"}),
    "binomial_terms": ("yes ~ s(u) + s(dose)", 200, {"family": "binomial", "cov_type": "HC0"}),
    "gamma_terms": ("cost ~ s(u) + s(x)", 120, {"family": "gamma", "cov_type": "HC3"}),
    "mesh_terms": ("y ~ vc(u, x) + s(tail, span=0.5)", 200, {"groups": "block", **MESH}),
    "span_terms": ("y ~ s(when) + s(x)", 120, {"span": "auto", "degree": 2, "weights": "w"}),
    "vc_constants": ("n ~ vc(u, x) + g * dose + erf(tail)", 120, {"family": "poisson"}),
    "span": ("y ~ s(tail)", 100, {"span": 0.3, "cov_type": "HC3", "kernel": "gaussian"}),
    "mesh": ("yes ~ vc(u, x) + g", 300, {"family": "binomial", "groups": "block", **MESH}),
    "one_step": (
        "n ~ s(u)",
        100,
        {"family": "poisson", "bandwidth": [0.5, 1], "control": ONE_STEP},
    ),
    "accurate_curve": ("y ~ s(u)", 120, ACCURATE),
    "accurate_terms": ("n ~ s(u) + s(x) + s(dose) + g", 200, {"family": "poisson", **ACCURATE}),
    "accurate_tail": ("yes ~ s(tail) + s(u)", 200, {"family": "binomial", **ACCURATE}),
    "accurate_dates": ("y ~ vc(when, x)", 150, {"groups": "block", **ACCURATE}),
    "accurate_spans": ("cost ~ s(u)", 120, {"family": "gamma", "span": "auto", **ACCURATE}),
}
OWN = {"erf": erf}
PICKLED = ("poisson_terms", "vc_constants", "accurate_dates")
# As shares of each index's range. The first and last are beyond its ends.
PLACES = np.array([-0.05, 0, 0.013, 0.11, 0.27, 0.43, 0.58, 0.76, 0.91, 0.99, 1, 1.05])


def simulate(rows, seed=1):
    rng = np.random.default_rng(seed)
    u, x, tail = rng.uniform(0, 3, rows), rng.uniform(-1, 1, rows), rng.lognormal(0, 0.8, rows)
    dose = rng.integers(0, 7, rows)
    signal = np.sin(2 * u) + x * np.cos(u) + np.log(tail) / 2 + np.sqrt(dose) / 3
    columns = {
        "u": u,
        "x": x,
        "tail": tail,
        "dose": dose,
        "when": pd.Timestamp("2021-03-01") + pd.to_timedelta(np.round(u * 100), "D"),
        "g": rng.choice(["a", "b", "c"], rows),
        "w": rng.integers(1, 4, rows),
        "block": np.arange(rows) // 4,
        "y": signal + rng.normal(0, 0.4, rows),
        "n": rng.poisson(np.exp(0.5 + signal / 2)),
        "cost": rng.gamma(4, np.exp(signal / 2)),
        "yes": (signal + rng.logistic(size=rows) > 0.5).astype(int),
    }
    return pd.DataFrame(columns)


def new_rows(data):
    """Rows between the nodes, at the ends and beyond them, as plain lists."""
    rows = {"g": list("abc") * 4, "w": [1, 2] * 6}
    for name in ("u", "x", "tail", "dose", "when"):
        at = pd.Series(data[name].min() + PLACES * (data[name].max() - data[name].min()))
        rows[name] = (at.dt.floor("s").astype(str) if name == "when" else at).tolist()
    return rows


def values_of(fit, rows):
    """Return what must stay as it was, and the errors, which must stay close."""
    rows = pd.DataFrame(rows).astype({"when": "datetime64[s]"})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (outside the fitted range|in such a gap)")
        at = rows[fit.curves()["variable"].unique()]
        curves, slopes = fit.curves(at), fit.curves(at, deriv=1)
        predicted = fit.predict_frame(rows, type="link")
    values = {
        "params": fit.params,
        "curves": curves["estimate"],
        "slopes": slopes["estimate"],
        "predictions": predicted["estimate"],
        "fitted": fit.linear_predictor[:10],
        "leverage": fit.leverage[:10],
        "bandwidths": fit.bandwidths,
        "measures": [fit.nobs, fit.edf, fit.deviance],
        "scores": fit.cv_curve[["bandwidth", "edf", "score"]].sum(),
        "errors of params": fit.bse,
        "errors of curves": curves["se"],
        "errors of slopes": slopes["se"],
        "errors of predictions": predicted["se"],
        "errors of responses": [fit.scale**0.5],
    }
    return {name: np.asarray(value, float).tolist() for name, value in values.items()}


def write(folder, models, seed=1):
    folder.mkdir()
    lines = []
    for name, (formula, count, options) in models.items():
        data = simulate(count, seed)
        fit, rows = bcv.smooth_glm(formula, data, **options), new_rows(data)
        fit.save(folder / f"{name}.bcv")
        if name in PICKLED:
            (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(fit), mtime=0))
        lines.append(f'"{name}": ' + json.dumps({"rows": rows, "values": values_of(fit, rows)}))
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    if not hasattr(bcv, "engine"):
        sys.exit("This bregmancv does not write format 1.")
    write(FOLDER, MODELS)
