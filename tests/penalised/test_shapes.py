"""Curves that must rise, fall or bend one way."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import bregmancv as bcv

R = json.loads((Path(__file__).parents[1] / "reference/shapes_quantiles.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
SLOPES, BENDS = {"increasing": 1, "decreasing": -1}, {"convex": 1, "concave": -1}
SHAPES = [(name,) for name in SLOPES | BENDS] + [(a, b) for a in SLOPES for b in BENDS]
any_data = pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")


def assert_has_shape(values, shape):
    """Check columns of values at even steps."""
    values = np.asarray(values, dtype=float)
    rounding = 2e-8 * (np.abs(values).max() + 1)
    assert np.isfinite(values).all()
    for name in shape:
        signed = np.diff(values, 1 if name in SLOPES else 2, axis=0) * (SLOPES | BENDS)[name]
        assert signed.min() >= -rounding, name


@any_data
@given(
    st.sampled_from(SHAPES),
    st.sampled_from(["gaussian", "poisson", "binomial", "student_t", "quantiles"]),
    st.sampled_from(["even", "skewed", "doses", "gap"]),
    st.integers(0, 10**6),
)
def test_no_shape_is_broken_anywhere(tmp_path_factory, shape, family, spacing, seed):
    random = np.random.default_rng(seed)
    u = random.random(random.choice([25, 150]))
    x = {"even": u, "skewed": np.exp(5 * u), "doses": 2.0 ** (6 * u).round(), "gap": u + (u > 0.6)}
    x, eta = x[spacing], random.normal() * np.sin(random.uniform(2, 12) * u)
    y = {"poisson": random.poisson(np.exp(eta)), "binomial": eta > random.logistic(size=len(u))}
    data = {"x": x, "y": y.get(family, eta + random.normal(0, 0.3, len(u)))}
    several = family == "quantiles"
    fit = bcv.gam(f"y ~ s(x, shape={shape})", data, bcv.Quantile([0.3, 0.4]) if several else family)

    # From a whole range below the data to one above.
    grid = {"x": np.linspace(2 * x.min() - x.max(), 2 * x.max() - x.min(), 1501)}
    kind = "response" if several else "link"
    fit.save(path := tmp_path_factory.getbasetemp() / "shaped.bcv", data=False)
    for copy in (fit, bcv.load(path)):
        assert_has_shape(copy.predict(grid, kind), shape)
        drawn = copy.draws(5, grid, type=kind).to_numpy()
        assert_has_shape(drawn.reshape(1501, -1), shape)


@any_data
def test_shapes_hold_for_each_level_each_coefficient_and_a_scale():
    data = DATA.assign(g=DATA["w"] % 2 == 0, u=DATA["x"][::-1].to_numpy())
    terms = "factor(g) + s(x, by=factor(g), shape='concave') + s(u, by=z, shape='decreasing')"
    fit = bcv.gam([f"skewed ~ {terms}", "scale ~ s(x, shape='decreasing')"], data)
    curves = fit.curves({name: np.linspace(0.01, 0.99, 300) for name in "xu"})
    assert curves["term"].nunique() == 4
    for name, curve in curves.groupby("term"):
        is_level = "g" in name
        assert_has_shape(curve["estimate"], ["concave" if is_level else "decreasing"])


@any_data
def test_a_hazard_ratio_keeps_its_shape():
    random = np.random.default_rng(1)
    data = {"t": random.exponential(size=300), "arm": random.integers(2, size=300)}
    fit = bcv.gam("Surv(t) ~ vc(t, 0 + arm, shape='decreasing')", data)
    free = bcv.gam("Surv(t) ~ vc(t, 0 + arm)", data)
    at = {"t": np.linspace(0.01, 4, 200)}
    assert np.diff(free.curves(at)["estimate"]).max() > 0
    assert_has_shape(fit.curves(at)["estimate"], ["decreasing"])


def test_a_dask_frame_gives_the_shape_and_the_fit_in_memory():
    split = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    formula, grid = "rising ~ s(x, shape='increasing') + z", {"x": np.linspace(0.01, 0.99), "z": 0}
    fit, whole = bcv.gam(formula, split), bcv.gam(formula, DATA).predict_frame(grid)
    assert_has_shape(fit.predict(grid), ["increasing"])
    assert_allclose((fit.predict(grid) - whole["estimate"]) / whole["se"], 0, atol=0.2)


@pytest.mark.parametrize(
    ("name", "basis", "family"), [("rising", "mpi", "gaussian"), ("counts", "cx", "poisson")]
)
def test_a_curve_is_near_scams(name, basis, family):
    band = bcv.gam(f"{name} ~ s(x, bs='{basis}') + z", DATA, family).predict_frame(NEW, "link")
    assert_allclose((band["estimate"] - R["shapes"][name]["fit"]) / band["se"], 0, atol=1.2)


@pytest.mark.parametrize("spelling", ["bs='micx'", "bs='sc', xt=c('m+', 'c+')"])
def test_rs_spellings_mean_the_same(spelling):
    ours = bcv.gam("rising ~ s(x, shape=('increasing', 'convex'))", DATA)
    assert_allclose(bcv.gam(f"rising ~ s(x, {spelling})", DATA).predict(NEW), ours.predict(NEW))


@any_data
def test_many_rows_at_a_few_doses_give_the_isotonic_regression():
    random, doses = np.random.default_rng(2), np.array([0, 1, 2, 5, 20, 100.0])
    which = random.integers(6, size=3000)
    y = np.array([0, 1, 0.6, 2, 1.8, 3])[which] + random.normal(0, 0.2, 3000)
    fit = bcv.gam("y ~ s(x, shape='increasing')", {"x": doses[which], "y": y})
    counts = np.bincount(which)
    pooled = isotonic_regression(np.bincount(which, y) / counts, weights=counts).x
    assert_allclose(fit.predict({"x": doses}), pooled, atol=0.01)
    assert fit.edf == pytest.approx(len(set(pooled)), abs=0.2)


@any_data
def test_the_edf_and_the_left_out_error_are_those_of_refits():
    random = np.random.default_rng(3)
    data = pd.DataFrame({"x": np.linspace(0, 1, 60)})
    data["y"] = np.sin(5 * data["x"]) + random.normal(0, 0.3, 60)
    formula = "y ~ s(x, shape='decreasing')"
    fit = bcv.gam(formula, data)
    moved, missed = [], []
    for row in data.index:
        nudged = data.assign(y=data["y"] + 0.01 * (data.index == row))
        moved.append((bcv.gam(formula, nudged).fittedvalues - fit.fittedvalues)[row] / 0.01)
        missed.append(data["y"][row] - bcv.gam(formula, data.drop(row)).predict(data)[row])
    assert fit.edf == pytest.approx(sum(moved), abs=0.3)
    assert fit.edf < bcv.gam("y ~ s(x)", data).edf - 1
    error = fit.prediction_error()
    assert error.penalty == pytest.approx(np.sum(np.square(missed)) - error.apparent, rel=0.2)


def test_data_that_contradict_a_shape_are_named():
    with pytest.warns(bcv.BregmanCVWarning, match="along 'x' was made increasing, which the data"):
        bcv.gam("skewed ~ s(x, shape='increasing') + s(z, shape='increasing')", DATA)


@pytest.mark.parametrize("noise", [1e-3, 0.03, 1.0])
def test_a_true_shape_with_a_corner_is_not_called_contradicted(noise):
    random = np.random.default_rng(4)
    x = random.random(1000)
    truth = np.abs(x - 0.37)
    fit = bcv.gam("y ~ s(x, shape='convex')", {"x": x, "y": random.normal(truth, noise)})
    assert np.std(fit.fittedvalues - truth) < 0.2 * noise + 1e-3
    assert "constrained to be convex" in str(pickle.loads(pickle.dumps(fit)).summary())


def test_a_shape_does_not_make_a_flat_curve_significant():
    # A projected curve is never wrong in sign, so its own Wald test would be biased.
    formulas = "rising ~ s(x) + s(w) + z", "rising ~ s(x) + s(w, shape='increasing') + z"
    free, shaped = (bcv.gam(f, DATA).anova().set_index("term")["pvalue"] for f in formulas)
    assert shaped["s(w)"] == pytest.approx(free["s(w)"], abs=0.05)


@pytest.mark.parametrize(
    ("term", "said"),
    [
        ("s(x, period=1, shape='increasing')", "A cycle ends where it began"),
        ("te(x, z, bs=c('cc', 'mpd'))", "cannot be decreasing"),
        ("s(x, shape=('increasing', 'decreasing'))", "both increasing and decreasing"),
        ("s(x, bs='cx', shape='concave')", "both convex and concave"),
        ("s(x, z, shape='convex')", "Only a curve along one column"),
        ("s(x, bs='cv', fx=TRUE)", "fx=TRUE cannot be made concave"),
        ("s(x, shape='incresing')", "Did you mean 'increasing'"),
        ("s(x, bs='sc', xt='+')", "is no shape here"),
        ("(s(x, bs='mpi') | w)", "Random curves cannot keep a shape"),
    ],
)
def test_a_shape_that_cannot_hold_is_refused(term, said):
    with pytest.raises(bcv.BregmanCVError, match=said):
        bcv.gam(f"rising ~ {term}", DATA)


@pytest.mark.parametrize("setting", ["shape='increasing'", "bs='mpi'"])
def test_local_polynomials_refuse_a_shape(setting):
    with pytest.raises(bcv.BregmanCVError, match="gam"):
        bcv.smooth_glm(f"rising ~ s(x, {setting})", DATA)


def test_claims_give_relativities_that_rise(real_data):
    claims = pd.read_csv(real_data("car_claims.csv"))
    values = {"veh_value": np.linspace(0.5, 20, 40)}
    formula = "numclaims ~ s(veh_value{}) + factor(agecat) + offset(log(exposure))"
    free, shaped = (
        bcv.gam(formula.format(setting), claims, "poisson").curves(values)["estimate"]
        for setting in ("", ", shape='increasing'")
    )
    assert np.diff(free).min() < 0
    assert_has_shape(shaped, ["increasing"])
    assert_allclose(shaped[:8], free[:8], atol=0.02)
