import warnings

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv
from benchmarks.dependence import DEPENDENT, INDEPENDENT, design
from bregmancv import smooth_glm


def advice(formula, data, family="gaussian", **options):
    """Return the warning, and its `groups` as pasted."""
    with pytest.warns(bcv.BregmanCVWarning, match="dependent") as caught:
        smooth_glm(formula, data, family, **options)
    (message,) = [str(w.message) for w in caught if "dependent" in str(w.message)]
    return message, eval(message.partition("groups=")[2], {"np": np, "pd": pd, "data": data})


def is_quiet(formula, data, family="gaussian", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bcv.BregmanCVWarning)
        smooth_glm(formula, data, family, **options)
    return not any("dependent" in str(w.message) for w in caught)


def convert(table, library):
    if library == "pandas":
        return table.set_axis(table.index[::-1] * 2)
    columns = {name: table[name].to_numpy() for name in table}
    if library == "dict":
        return columns
    module = pytest.importorskip(library)
    return module.DataFrame(columns) if library == "polars" else module.table(columns)


def series(n=300, order=""):
    """Simulate AR(1) noise along `t`, with an unrelated `u`."""
    return design("y ~ 1", n=n, rho=0.6, order=order)(np.random.default_rng(0))[1][["t", "u", "y"]]


def subjects(count=80):
    """Simulate five shuffled rows for each subject, and return the subjects too."""
    rng = np.random.default_rng(0)
    who = rng.permutation(np.repeat(np.arange(count), 5))
    age, height = rng.integers(20, 60, (2, count))[:, who]
    y = rng.normal(size=count)[who] + rng.normal(size=len(who))
    return pd.DataFrame({"age": age, "height": height, "u": rng.random(len(who)), "y": y}), who


def assert_blocks(groups, time):
    """Check that the groups are ten or more stretches of time, each of many rows."""
    labels = np.asarray(groups)[np.argsort(np.asarray(time))]
    assert (np.diff(labels) >= 0).all()
    assert 10 <= len(np.unique(labels)) <= len(labels) / 15


LIBRARIES = ["pandas", "dict", "polars", "pyarrow"]


@pytest.mark.parametrize("name", [name for name in DEPENDENT if name != "AR(1) 0.3"])
def test_dependent_rows_are_noticed(name):
    assert not is_quiet(*DEPENDENT[name](np.random.default_rng(0)))


@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_rows_are_left_alone(name):
    assert is_quiet(*INDEPENDENT[name](np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("where", "library"),
    [
        *((where, "pandas") for where in ("index", "date index", "table")),
        *(("unused date", library) for library in LIBRARIES),
        *(("expression", library) for library in ("pandas", "dict", "pyarrow")),
        ("date index", "pyarrow"),
        ("table", "polars"),
    ],
)
def test_the_suggested_blocks_work_as_pasted(library, where):
    table = series(order="t" if where == "table" else "")
    time = table["t"].to_numpy()
    table.loc[5, "y"] = np.nan
    if "date" in where:
        table["t"] = pd.Timestamp("2020") + pd.to_timedelta((time * 1e8).round(), "s")
    index = {"expression": "log(t + 1)", "unused date": "u", "table": "u"}.get(where, "t")
    formula, data = f"y ~ s({index})", convert(table, library)
    message, groups = advice(formula, data)
    assert ("table's order" if where == "table" else "along") in message
    assert_blocks(groups, time)
    assert smooth_glm(formula, data, groups=groups).nobs == len(table) - 1


def test_an_index_made_of_two_columns_is_computed():
    table = series().assign(end=lambda d: d["t"] + d["u"])
    assert_blocks(advice("y ~ s(I(end - u))", table)[1], table["t"])


@pytest.mark.parametrize("kind", ["zone", "object", "period", "arrow"])
def test_dates_of_any_type_are_found_and_missing_ones_lose_no_row(kind):
    table = series()
    days = pd.Timestamp("2020") + pd.to_timedelta(table.pop("t").rank(), "D")
    days[:3] = pd.NaT
    days = days[::-1].reset_index(drop=True)
    table = table[::-1].reset_index(drop=True)
    if kind == "arrow":
        pytest.importorskip("pyarrow")
    table["when"] = {
        "zone": lambda: days.dt.tz_localize("Asia/Tokyo"),
        "object": lambda: days.dt.date,
        "period": lambda: days.dt.to_period("D"),
        "arrow": lambda: days.astype("timestamp[s][pyarrow]"),
    }[kind]()
    message, groups = advice("y ~ s(u)", table)
    assert "'when'" in message
    assert smooth_glm("y ~ s(u)", table, groups=groups).nobs == len(table)


@pytest.mark.parametrize("library", LIBRARIES)
def test_rows_with_the_same_covariates_are_grouped(library):
    table, who = subjects()
    formula, data = "y ~ s(age) + log(height)", convert(table, library)
    message, groups = advice(formula, data)
    assert "same covariates" in message
    assert (pd.Series(np.asarray(groups)).groupby(who).nunique() == 1).all()
    assert len(np.unique(np.asarray(groups))) == table.groupby(["age", "height"]).ngroups
    assert smooth_glm(formula, data, groups=groups).nobs == len(table)


@pytest.mark.parametrize("library", LIBRARIES)
def test_an_identifier_is_named(library):
    table, who = subjects()
    table["patient_id"] = [f"p{number}" for number in who]
    assert advice("y ~ s(u)", convert(table, library))[1] == "patient_id"


def test_a_column_whose_runs_hold_the_dependence_is_named():
    rng = np.random.default_rng(0)
    tree, age = np.divmod(np.arange(1200), 8)
    height = 3 * age + rng.normal(0, 2, 150)[tree] + rng.normal(size=1200)
    table = pd.DataFrame({"half": age // 4, "tree": tree, "age": age, "height": height})
    assert advice("height ~ s(age)", table)[1] == "tree"


@pytest.mark.parametrize("rho", [0, 0.5])
def test_a_large_shuffled_table_is_read_among_true_neighbours(rho):
    data = design(n=100_000, rho=rho, curve="doppler", order="")(np.random.default_rng(0))[1]
    assert is_quiet("y ~ s(t, bandwidth=0.1)", data) == (rho == 0)


def test_many_rows_on_each_day_are_compared():
    rng = np.random.default_rng(0)
    day = rng.integers(300, size=30_000)
    data = {"day": day, "y": 0.8 * rng.normal(size=300)[day] + rng.normal(size=len(day))}
    message, groups = advice("y ~ s(day)", data)
    assert "same 'day'" in message
    labels = day if isinstance(groups, str) else groups
    assert (pd.Series(labels).groupby(day).nunique() == 1).all()


def test_the_warning_is_a_note_and_groups_or_random_effects_silence_it():
    table, who = subjects()
    table["id"] = who
    with pytest.warns(bcv.BregmanCVWarning, match="dependent"):
        fit = smooth_glm("y ~ s(u)", table)
    assert "groups='id'" in str(fit.summary())
    assert is_quiet("y ~ s(u)", table, groups="id")
    assert is_quiet("y ~ s(u) + (1 | id)", table)


@pytest.mark.parametrize("terms", ["te(t, u)", "s(t, period=1)", "s(t, k=4) + s(u)"])
@pytest.mark.parametrize("preset", ["classic", "accurate"])
def test_every_kind_of_term_is_checked(terms, preset):
    assert_blocks(advice(f"y ~ {terms}", series(), preset=preset)[1], series()["t"])


def test_odd_columns_do_no_harm():
    table = series(order="t")
    odd = {"id": [[1]] * 300, "date": pd.NaT, 7: None, "span": pd.Timedelta(1), "z": 1j}
    odd["mixed"] = [pd.Timestamp("2020"), *["soon"] * 299]
    table = pd.concat([table, pd.DataFrame(odd), table[["t"]]], axis=1)
    assert_blocks(advice("y ~ s(u)", table)[1], np.arange(300))
    data = {"u": table["u"], "y": table["y"], "id": 3, "short": [], "map": {}, "date": None}
    assert_blocks(advice("y ~ s(u)", data)[1], np.arange(300))


@pytest.mark.parametrize("n", [8, 50, 1601])
@pytest.mark.parametrize("formula", ["y ~ s(t)", "y ~ t", "y ~ 1"])
@pytest.mark.parametrize("slope", [0, 1e-25, 1e25])
def test_an_exact_fit_is_quiet(n, formula, slope):
    t = np.linspace(0, 1, n)
    assert is_quiet(formula, {"t": t, "y": slope * (1 + t)})


def test_doctor_visits_repeat_their_patients():
    import statsmodels.api as sm

    formula = "mdvis ~ s(disea) + lncoins + idp + physlm + hlthg + hlthf + hlthp"
    message, _ = advice(formula, sm.datasets.randhie.load_pandas().data, "quasipoisson")
    assert "same covariates" in message


def test_hourly_rentals_are_dependent(real_data):
    bike = pd.read_csv(real_data("bike_hour.csv"))
    formula = "cnt ~ vc(hr, workingday) + s(temp)"
    assert_blocks(advice(formula, bike, "quasipoisson")[1], bike["instant"])
    dates = pd.to_datetime(bike["dteday"], format="%m/%d/%y")
    bike["day"] = (dates - dates.min()).dt.days
    bike["week"] = bike["day"] // 7
    kept = bike[bike["week"] % 4 != 1]
    assert advice(f"{formula} + s(hum) + s(day)", kept, "quasipoisson")[1] == "week"


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("saheart", "chd ~ vc(age, famhist) + ldl + tobacco", "binomial"),
        ("mcycle", "accel ~ s(times)", "gaussian"),
        ("ethanol", "NOx ~ vc(E, C)", "gaussian"),
    ],
)
def test_real_independent_rows_are_left_alone(real_data, name, formula, family):
    assert is_quiet(formula, pd.read_csv(real_data(f"{name}.csv")), family)
