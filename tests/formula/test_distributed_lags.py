"""Distributed lags and sums over matrices, on simulated data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bregmancv as bcv
from bregmancv.formula.tables.histories import read_history
from bregmancv.formula.tables.sources import open_table
from bregmancv.formula.tables.variables import read_variable
from bregmancv.formula.text.expressions import History


def simulate(days=150):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"city": np.repeat(["a", "b"], days), "x": random.uniform(1, 4, 2 * days)})
    data["day"] = np.tile(pd.date_range("2021-03-01", periods=days), 2)
    earlier = [data.groupby("city")["x"].shift(lag).fillna(2.5) for lag in range(4)]
    signal = np.log(np.column_stack(earlier)) @ [1.0, 0.6, 0.3, 0.0]
    return data.assign(y=signal + random.normal(0, 0.2, 2 * days))


DATA, TERM = simulate(), "lags(x, 3, time=day, by=city)"


def history_of(data, *spec):
    return read_history(
        open_table(data), read_variable(data["x"], "x"), History(*spec), None
    ).values


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sets(st.integers(0, 59), max_size=12), st.sampled_from(["D", "MS", "h"]), st.randoms())
def test_a_history_is_what_a_lookup_by_time_finds(lost, step, random):
    times = pd.date_range("2021-03-01", periods=30, freq=step, tz="America/New_York")
    data = pd.DataFrame({"t": [*times, *times], "id": np.arange(60) // 30, "x": np.arange(60.0)})
    kept = [row for row in range(60) if row not in lost]
    random.shuffle(kept)
    found = history_of(data.iloc[kept], 3, "t", ("id",))
    for row, own in zip(kept, found, strict=True):
        whole = row % 30 >= 3 and not lost & {row - 1, row - 2, row - 3}
        assert np.isnan(own).any() != whole
        assert not whole or own.tolist() == [row, row - 1, row - 2, row - 3]


def test_rows_that_are_lost_are_counted():
    data = DATA.drop(index=40).assign(x=lambda rows: rows.x.mask(rows.index == 200))
    fit = bcv.gam(f"y ~ {TERM}", data.sample(frac=1, random_state=0))
    assert fit.nobs == len(data) - 13
    assert "12 rows were left out for want of the 3 earlier values of 'x'" in str(fit.summary())
    with pytest.warns(bcv.BregmanCVWarning, match="3 of the 5 rows lack the 3 earlier values"):
        found = fit.predict(DATA[10:15])
    assert found[:3].isna().all()
    assert_allclose(found[3:], fit.fittedvalues[[13, 14]])


def test_new_rows_keep_the_step_of_the_fit():
    with pytest.warns(bcv.BregmanCVWarning, match="10 of the 10 rows lack"):
        assert bcv.gam(f"y ~ {TERM}", DATA).predict(DATA[:20:2]).isna().all()


def test_the_cumulative_effect_is_the_sum_over_the_lags_and_a_constant_history():
    fit = bcv.gam(f"y ~ {TERM}", DATA)
    whole, parts = (fit.contrast({"x": 3.5}, {"x": 1.5}, along=one) for one in (None, "lag"))
    assert_array_equal(parts["lag"], range(4))
    assert parts["estimate"].sum() == pytest.approx(whole["estimate"].item())
    truth = np.log(3.5 / 1.5) * np.array([1.0, 0.6, 0.3, 0.0])
    assert (np.abs(parts["estimate"] - truth) < 3 * parts["se"]).all()
    steady = fit.predict_frame({"x": np.full((1, 4), 3.5)})
    assert_allclose(fit.effect("x", at=[3.5])[list(steady)], steady)


def test_a_linear_lag_of_a_transform_is_near_least_squares_and_opens_again(tmp_path):
    fit = bcv.gam("y ~ lags(log(x), 3, time=day, by=city, linear=True)", DATA)
    history = np.log(history_of(DATA, 3, "day", ("city",)))
    plain, ours = bcv.gam("y ~ H", {"y": DATA.y, "H": history}), fit.curves(at=[0, 1, 2, 3])
    assert (np.abs(ours["estimate"] - plain.params.to_numpy()[1:]) < plain.bse.to_numpy()[1:]).all()
    slopes = fit.slopes("x", along="lag", at={"x": 2.0})
    assert_allclose(slopes["estimate"], ours["estimate"] / 2, rtol=1e-5)
    fit.save(tmp_path / "fit", data=False)
    with pytest.warns(bcv.BregmanCVWarning, match="6 of the 300 rows lack"):
        assert_allclose(bcv.load(tmp_path / "fit").predict(DATA).dropna(), fit.fittedvalues)


def test_a_plain_term_in_the_exposure_moves_only_at_lag_zero():
    fit = bcv.gam(f"y ~ I(x > 3) + {TERM}", DATA)
    whole, parts = (fit.contrast({"x": 3.5}, {"x": 1.5}, along=one) for one in (None, "lag"))
    assert parts["estimate"].sum() == pytest.approx(whole["estimate"].item())


def test_a_sum_over_a_matrix_adds_up_its_curve():
    random = np.random.default_rng(1)
    points, loads = random.random((2, 200, 5))
    data = {"X": points, "L": loads, "y": (np.cos(4 * points) * loads).sum(axis=1)}
    data["y"] += random.normal(0, 0.1, 200)
    fit = bcv.gam("y ~ s(X, by=L)", data)
    curve = fit.curves(at=points[0])["estimate"]
    assert fit.fittedvalues[0] == pytest.approx(fit.params["Intercept"] + curve @ loads[0])
    assert_allclose(curve, np.cos(4 * points[0]), atol=0.06)
    framed = pd.DataFrame({name: list(values) for name, values in data.items()})
    for other in (framed, pytest.importorskip("polars").DataFrame(data)):
        assert_array_equal(bcv.gam("y ~ s(X, by=L)", other).fittedvalues, fit.fittedvalues)


@pytest.mark.filterwarnings("ignore:The lags of")
@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("lags(x, 3, time=day)", {}, "same 'day' in one series.*by=city"),
        ("lags(x, 3, time=uneven, by=city)", {}, "needs equal steps"),
        ("lags(x, 200, by=city)", {}, "No row has all 200 earlier values"),
        ("lags(I(x + 1e5), 3, by=city, linear=True)", {}, "Subtract a typical value"),
        ("lags(x, 2.5)", {}, "whole number"),
        ("lags(x, 3, time=when)", {}, "no column 'when'"),
        ("lags(x, 3, lin=True)", {}, "no setting 'lin'"),
        ("lags(x, 3)", {"frequencies": "two"}, r"does not go with lags\(\)"),
        ("s(X, by=L)", {}, "X has 3 and L has 2"),
        ("vc(X, x)", {}, "A matrix can stand only"),
        ("s(x) + offset(X)", {}, "X is a matrix"),
        ("s(ragged)", {}, "arrays of 1 to 2 values"),
    ],
)
def test_refusals(terms, options, message):
    random = np.random.default_rng(0)
    data = {**DATA, "X": random.random((300, 3)), "L": random.random((300, 2)), "two": 2}
    data |= {"uneven": random.random(300), "ragged": [[1.0], [1.0, 2.0]] * 150}
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"y ~ {terms}", data, **options)


def test_a_lag_at_which_nothing_is_set_is_refused():
    with pytest.raises(bcv.BregmanCVError, match="'x' must be set too"):
        bcv.gam(f"y ~ {TERM}", DATA).effect("lag")


def test_dates_that_disagree_with_the_order_of_the_rows_are_warned_of():
    with pytest.warns(bcv.BregmanCVWarning, match="Write time=day"):
        bcv.gam("y ~ lags(x, 3)", DATA)
    assert bcv.gam("y ~ lags(x, 3, by=city)", DATA).nobs == 294


def test_the_origin_of_an_exposure_changes_no_test():
    term, nulls = "lags(x, 3, by=city, linear=True)", ["zero", "constant", "linear"]
    near, far = (bcv.gam(f"y ~ {term}", DATA.assign(x=DATA.x + origin)) for origin in (0, 1000))
    assert_allclose(near.anova()["statistic"], far.anova()["statistic"], rtol=1e-3)
    assert_allclose(*(fit.test_terms(nulls)["statistic"] for fit in (near, far)), rtol=1e-2)
    # The true slopes lie almost on a line.
    assert far.test_terms(nulls)["pvalue"].round(2).tolist()[:2] == [0, 0]
    assert far.test_terms("linear")["pvalue"].item() > 0.05
