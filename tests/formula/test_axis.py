import dataclasses
import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bregmancv import BregmanCVError
from bregmancv.formula import Axis

DAYS = pd.Series(pd.to_datetime(["2021-01-01", "2021-01-03", "2021-02-01"]))
PARIS = DAYS.dt.tz_localize("Europe/Paris")


@pytest.fixture
def smooth(build):
    return lambda values: build("y ~ s(t)", {"y": [1, 2, 3], "t": values}).smooths[0]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (DAYS, DAYS),
        (DAYS.dt.date, DAYS),
        (DAYS.dt.to_period("D"), DAYS),
        (DAYS.to_numpy().astype("M8[D]"), DAYS),
        (DAYS.dt.date.astype(pd.ArrowDtype(pa.date32())), DAYS),
        (pl.Series(DAYS.dt.date.tolist()), DAYS),
        (PARIS, PARIS),
        (PARIS.astype(object), PARIS),
        (PARIS.convert_dtypes(dtype_backend="pyarrow"), PARIS),
        (pl.from_pandas(PARIS), PARIS),
        (DAYS.dt.tz_localize("+05:30"), DAYS.dt.tz_localize("+05:30")),
        (DAYS - DAYS[0], DAYS - DAYS[0]),
    ],
)
def test_times_become_days_and_come_back(smooth, values, expected):
    term = smooth(values)
    axis = Axis(**json.loads(json.dumps(dataclasses.asdict(term.axes[0]))))
    assert term.indexes[0].tolist() == axis.to_numbers(values, "t").tolist() == [0, 2, 31]
    assert list(map(str, axis.from_numbers(term.indexes[0]))) == list(map(str, expected))


def test_nanoseconds_survive(smooth):
    times = pd.to_datetime([1_700_000_000_123_456_789 + step for step in (0, 1, 7)])
    term = smooth(times)
    assert term.axes[0].from_numbers(term.indexes[0]).tolist() == times.tolist()


def test_text_and_single_values(smooth):
    axis = smooth(PARIS).axes[0]
    assert axis.to_numbers("2021-01-02", "at").tolist() == [1]
    assert axis.to_numbers(pd.Timestamp("2021-01-01 23:00", tz="UTC"), "at").tolist() == [1]
    np.testing.assert_equal(axis.to_numbers(["2021-01-01 12:00", None], "at"), [0.5, np.nan])
    assert Axis().to_numbers(3, "at").tolist() == [3]


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("datetime", [1.0], "holds numbers, but the model was fitted on dates"),
        ("datetime", "01/02/2020", "has '01/02/2020'"),
        ("datetime", PARIS, "has a time zone"),
        ("timedelta", DAYS, "fitted on durations"),
        ("number", DAYS, "numbers are needed"),
        ("number", "old", "has 'old'"),
    ],
)
def test_mismatches(kind, values, message):
    with pytest.raises(BregmanCVError, match=message):
        Axis(kind).to_numbers(values, "at")


@pytest.mark.parametrize(
    "value",
    [2, "2D", "2d", "48h", pd.Timedelta(days=2), datetime.timedelta(2), np.timedelta64(2, "D")],
)
def test_lengths_are_days(value):
    assert Axis("datetime").length(value) == 2


@pytest.mark.parametrize(
    ("kind", "value"),
    [("number", "2D"), ("number", True), ("datetime", "1M"), ("datetime", "30"), ("datetime", {})],
)
def test_bad_lengths(kind, value):
    with pytest.raises(BregmanCVError, match="The bandwidth"):
        Axis(kind).length(value)
