"""A column means the same whichever library holds it."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bregmancv as bcv

ROWS = 60
LEVELS = ["low", "mid", "high"]
NOON = datetime.datetime(2021, 3, 27, 12)

# For each kind of column: the value for a small integer, and its dtype in pandas, polars and Arrow.
KINDS = {
    "float": (lambda i: i / 7, "float64", pl.Float64, pa.float64()),
    "integer": (int, "Int16", pl.Int16, pa.int16()),
    "long": (lambda i: 10**17 + i, "Int64", pl.Int64, pa.int64()),
    "unsigned": (lambda i: 2**63 + i, "UInt64", pl.UInt64, pa.uint64()),
    "decimal": (
        lambda i: Decimal(f"1.{i:020}"),
        object,
        pl.Decimal(30, 20),
        pa.decimal128(30, 20),
    ),
    "boolean": (lambda i: i % 2 == 0, "boolean", pl.Boolean, pa.bool_()),
    "text": (lambda i: "éba"[i % 3], "string", pl.String, pa.large_string()),
    "date": (lambda i: datetime.date(2020, 2, 27) + datetime.timedelta(i), object, pl.Date, None),
    "zoned": (
        lambda i: pd.Timestamp(NOON, tz="Europe/Paris") + pd.Timedelta(hours=7 * i),
        "datetime64[us, Europe/Paris]",
        pl.Datetime("us", "Europe/Paris"),
        pa.timestamp("us", "Europe/Paris"),
    ),
    "duration": (lambda i: datetime.timedelta(hours=i), "timedelta64[us]", pl.Duration, None),
}
INDEXES = ["float", "integer", "date", "zoned", "duration"]


def holders(columns):
    """Put `name: (kind, values)` in each library's own table."""
    items = [(name, values, *KINDS[kind][1:]) for name, (kind, values) in columns.items()]
    arrow = pa.table({name: pa.array(values, dtype) for name, values, _, _, dtype in items})
    return [
        pd.DataFrame({name: pd.Series(values, dtype=dtype) for name, values, dtype, *_ in items}),
        pl.DataFrame([pl.Series(name, values, dtype) for name, values, _, dtype, _ in items]),
        pa.concat_tables([arrow.slice(0, 7), arrow.slice(7)]),
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        {name: values for name, values, *_ in items},
        {name: arrow[name].combine_chunks() for name in columns},
    ]


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    index=st.sampled_from(INDEXES),
    factor=st.sampled_from(list(KINDS)),
    group=st.sampled_from(["long", "unsigned", "decimal", "integer", "date"]),
    gaps=st.sampled_from([0, 0.04]),
    seed=st.integers(0, 1000),
)
def test_the_same_table_gives_the_same_fit(index, factor, group, gaps, seed):
    random = np.random.default_rng(seed)

    def column(kind, count):
        values = [KINDS[kind][0](i) for i in random.integers(0, count, ROWS).tolist()]
        return kind, [None if random.random() < gaps else value for value in values]

    columns = {"y": column("float", 99), "u": column(index, 40), "x": column("integer", 9)}
    tables = holders({**columns, "g": column(factor, 3), "id": column(group, 12)})
    formula = "y ~ s(u, span=0.7) + x + C(g)"
    first, *others = (bcv.smooth_glm(formula, table, groups="id") for table in tables)
    assert len(first.params) == (2 if factor == "boolean" else 3)
    for fit, table in zip(others, tables[1:], strict=True):
        assert fit.params.index.equals(first.params.index)
        assert_allclose([fit.params, fit.bse], [first.params, first.bse], rtol=1e-9)
        assert_allclose(fit.fittedvalues, first.fittedvalues, rtol=1e-9)
        assert_allclose(first.predict(table).iloc[first.fittedvalues.index], fit.fittedvalues)


@pytest.mark.parametrize("kind", ["long", "unsigned", "decimal"])
def test_long_labels_with_a_gap_stay_apart(build, kind):
    ids = [None] + [KINDS[kind][0](i // 10) for i in range(1, 300)]
    for table in holders({"y": ("integer", list(range(300))), "id": (kind, ids)}):
        design = build("y ~ (1 | id)", table, groups="id")
        assert_array_equal([design.groups, design.randoms[0].codes], [np.arange(1, 300) // 10] * 2)


@pytest.mark.parametrize("ordered", [True, False])
def test_the_order_of_levels_is_kept(build, ordered):
    g = pd.Categorical(["high", "low", None, "low", "high"], LEVELS, ordered=ordered)
    frame = pd.DataFrame({"g": g, "u": range(5)})
    enum = pl.DataFrame(
        {"g": pl.Series("g", ["high", "low", None, "low", "high"], pl.Enum(LEVELS))}
    )
    for table in [pa.Table.from_pandas(frame), enum]:
        design = build("g ~ g", table)
        assert (design.positive_level, design.constants.names[1]) == ("high", "g[T.high]")
    if ordered:
        for table in [pa.Table.from_pandas(frame), enum]:
            assert build("I(g > 'mid') ~ 1", table).response.tolist() == [1, 0, 0, 1]


QUARTERS = pd.period_range("2020Q1", periods=8, freq="Q-MAR")


@pytest.mark.parametrize(
    "hold",
    [
        pd.DataFrame,
        lambda d: pa.Table.from_pandas(pd.DataFrame(d)),
        lambda d: {**d, "q": [*d["q"]]},
    ],
)
def test_a_period_stays_a_period(build, smoother, restore, hold):
    data = hold({"y": range(8), "q": QUARTERS})
    days = "I((q - pd.Timestamp('2020-01-01')) / pd.Timedelta('1D'))"
    design = build(f"y ~ 0 + q.dt.quarter + q.dt.qyear + {days}", data)
    expected = [QUARTERS.quarter, QUARTERS.qyear, (QUARTERS.start_time - pd.Timestamp("2020")).days]
    assert_array_equal(design.constants.values, expected)
    rows = restore(design.recipe).apply({"q": "2019-05-17"}, {}, smoother)
    assert np.ravel(rows.constants.values)[:2].tolist() == [1, 2020]


def test_an_attribute_of_a_column_needs_no_wrapper(build, smoother, restore):
    times = pd.date_range("2020", periods=9, freq="5h")
    data = {"y": range(9), "t": times, "t.day": np.arange(9) ** 2}
    design = build("y ~ s(t.dt.hour) + s(t.day) + (1 | t.dt.day)", data)
    rows = restore(design.recipe).apply(data, {}, smoother)
    assert_array_equal(rows.indexes, [[times.hour], [data["t.day"]]])
    assert design.randoms[0].levels == (1, 2)
    with pytest.raises(bcv.BregmanCVError, match=r"no column 't\.dax'\. Did you mean 't\.day'"):
        build("y ~ t.dax", data)


@pytest.mark.parametrize("hold", [pa.array, lambda v: pa.chunked_array([v]), pl.Series])
def test_vectors_from_outside_the_data(build, frame, hold):
    values = hold(frame.k.tolist())
    design = build("y ~ 0 + v", frame, {"v": values}, weights=values, groups=values)
    assert_array_equal([design.weights, design.groups + 1, *design.constants.values], [frame.k] * 3)
