"""Write sample files of the current format, on simulated data, with what they must give.

Run from the repository's root: python -m tests.results.samples.make_samples

The samples of a released format stand for users' files, and are never written again.
"""

import argparse
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import bregmancv as bcv
from bregmancv.results.saving.document import FORMAT

HERE = Path(__file__).parent
KNOTS = [-0.5, 0.5]


def cube(values):
    return values**3


SQUARED = bcv.Loss(lambda m: -(m**2), lambda m: -2 * m, lambda m: -2 + 0 * m)
OWN = {"cube": cube, "loss": SQUARED, "family_loss": SQUARED}

# Between them these hold every kind of term and smoother.
SAMPLED = {
    "glm": ("n ~ x + g + offset(log(w))", {"family": "poisson"}),
    "plain": ("yes ~ vc(u, decorrelate(x))", {"family": "binomial"}),
    "semiparametric": ("y ~ s(u) + g + bs(x, knots=KNOTS, degree=1)", {"weights": "w"}),
    "additive": ("y ~ s(u) + s(x, span=0.7)", {"groups": "block"}),
    "accurate": ("y ~ vc(u, x)", {"preset": "accurate"}),
    "zoned": ("n ~ s(zoned)", {"family": sm.families.NegativeBinomial(alpha=0.5)}),
    "own": ("y ~ s(u) + cube(x)", {"family": bcv.Family(SQUARED, "identity"), "loss": SQUARED}),
    "cyclic": ("n ~ s(u, period=3) + s(zoned, period='week')", {"family": "negative_binomial"}),
    "surface": ("y ~ te(u, x)", {"bandwidth": 1}),
    "levels": ("n ~ s(u, by=g) + g", {"family": "tweedie", "bandwidth": 1}),
    "random": ("y ~ s(u) + (x || block)", {"preset": "accurate", "criterion": "acv"}),
    "correlated": ("n ~ s(u) + x + (x | block)", {"family": "poisson"}),
}
WITHOUT_ROWS = ("cyclic", "surface", "random", "correlated")
BY_GAM = ("correlated",)


def simulate(rows=80):
    rng = np.random.default_rng(0)
    u, x = rng.uniform(0, 3, rows), rng.uniform(-1, 1, rows)
    signal = np.sin(2 * u) + x
    when = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.round(u * 30), "D")
    columns = {
        "u": u,
        "x": x,
        "y": signal + rng.normal(0, 0.4, rows),
        "n": rng.poisson(np.exp(1 + signal / 2)),
        "yes": np.where(signal + rng.logistic(size=rows) > 0, "Yes", "No"),
        "g": rng.choice(["a", "b", "c"], rows),
        "w": rng.integers(1, 4, rows),
        "block": np.arange(rows) // 4,
        "when": when,
        "zoned": when.tz_localize("America/New_York"),
        "lag": when - when.min(),
    }
    return pd.DataFrame(columns, index=[f"row {number}" for number in range(rows)])


def fit_model(formula, options, data):
    """Fit from here, where the formulas' own names are."""
    by_gam = formula in (SAMPLED[name][0] for name in BY_GAM)
    return (bcv.gam if by_gam else bcv.smooth_glm)(formula, data, **options)


def new_rows():
    """Rows to predict at. They are written out, as NumPy's random streams may change."""
    zoned = pd.to_datetime(["2021-03-20", "2021-05-02"]).tz_localize("America/New_York")
    rows = {"u": [0.7, 2.1], "x": [-0.3, 0.6], "g": ["c", "a"], "w": [1, 2], "block": [3, 11]}
    return {**rows, "zoned": zoned}


def has_surface(fit):
    return any(term.is_surface for term in fit._state.terms)


def values_of(fit, with_rows=True):
    curves = fit.surface().assign(variable="") if has_surface(fit) else fit.curves()
    predicted = fit.predict_frame(new_rows())
    error = [fit.prediction_error().total] if with_rows else []
    values = {
        "bandwidths": fit.bandwidths,
        "measures": [fit.nobs, fit.edf, fit.deviance, fit.scale, *error],
        "params": [*fit.params, *fit.bse],
        "curves": curves.groupby(["variable", "term"])[["estimate", "se"]].first(),
        "predictions": predicted[["estimate", "se"]],
    }
    return {name: np.asarray(value, float).ravel().tolist() for name, value in values.items()}


def write_json(path, content):
    # One line for each list keeps a change easy to read.
    text = json.dumps(content, indent=1)
    path.write_text(re.sub(r"\[[^][]*\]", lambda m: " ".join(m[0].split()), text) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unreleased", action="store_true", help="replace this format's samples")
    folder = HERE / f"format{FORMAT}"
    if not parser.parse_args().unreleased and folder.exists():
        parser.error(f"{folder.name} exists. Raise FORMAT, or if no release has it: --unreleased")
    fits = {name: fit_model(*model, simulate()) for name, model in SAMPLED.items()}
    expected = {name: values_of(fit) for name, fit in fits.items()}
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, fit in fits.items():
        fit.save(folder / f"{name}.bcv")
    for name in WITHOUT_ROWS:
        fits[name].save(path := folder / f"{name}_rowless.bcv", data=False)
        expected[path.stem] = values_of(bcv.load(path), with_rows=False)
    write_json(folder / "expected.json", expected)


if __name__ == "__main__":
    main()
