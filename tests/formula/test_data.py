from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bregmancv import BregmanCVError

FORMULA = "y ~ vc(u, center(x) + g) + I(k * 100) + C(k) + offset(log(z))"


def assert_same(found, expected):
    for ours, theirs in [
        (found.constants, expected.constants),
        (found.smooths[0].columns, expected.smooths[0].columns),
    ]:
        assert ours.names == theirs.names
        assert all(values.dtype == np.float64 for values in ours.values)
        np.testing.assert_allclose(ours.values, theirs.values, atol=1e-6)
    np.testing.assert_allclose(found.response, expected.response, atol=1e-6)
    np.testing.assert_allclose(found.offset, expected.offset, atol=1e-6)


VARIANTS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(
        g=pd.arrays.ArrowExtensionArray(pa.array(d.g.tolist()).dictionary_encode())
    ),
    "narrow": lambda d: d.astype({"x": "float32", "k": "int8"}),
    "objects": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal)),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "unused category": lambda d: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c", "d"])),
    "repeated labels": lambda d: d.set_axis([0] * len(d)),
    "multi-level": lambda d: d.set_index(["h", "g"], drop=False),
    "odd unused columns": lambda d: pd.concat([d, d.h, d.h.rename(3)], axis=1),
    "dict": lambda d: d.to_dict("list"),
    "dict of series": lambda d: d.to_dict("series"),
    "polars": pl.from_pandas,
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "c", "d"])}),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"g": pl.Categorical}),
    "arrow table": pa.Table.from_pandas,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_same_design_as_the_clean_frame(build, frame, variant):
    holed = frame.assign(x=frame.x.mask(frame.index == 3), z=frame.z.mask(frame.index == 5))
    design = build(FORMULA, VARIANTS[variant](holed))
    assert_same(design, build(FORMULA, frame.drop([3, 5])))
    assert (design.rows_given, design.rows_missing, len(design.labels)) == (24, 2, 22)


def test_the_data_is_not_modified(build, frame):
    def spoil(values):
        values[:] = 0.0
        return values

    before = frame.copy()
    design = build("y ~ 0 + spoil(x) + x", frame, {"spoil": spoil})
    pd.testing.assert_frame_equal(frame, before)
    assert design.constants.values[1].tolist() == before.x.tolist()


def test_numeric_text_is_read_with_a_note(build, frame):
    design = build("y ~ x + C(k) + I(k == '2')", frame.astype({"x": str, "k": str}))
    assert design.notes == ("'x' is text and was read as numbers.",)
    np.testing.assert_allclose(design.constants.values[1], frame.x)
    assert design.constants.values[-1].tolist() == (frame.k == 2).tolist()


@pytest.mark.parametrize(
    ("formula", "values", "message"),
    [
        ("y ~ x", ["1,5", "2", "3"], "such as '1,5'.*pd.to_numeric"),
        ("y ~ log(x)", ["1", "n/a", "3"], "such as 'n/a'"),
        ("y ~ x", [1.5, "?", 3], r"such as '\?'"),
        ("y ~ s(x)", ["2020-01-01", "2020-01-02", "2020-02-01"], "'2020-01-01'.*pd.to_datetime"),
        ("y ~ x", [1, np.inf, 2], "'x' is infinite in 1 of 3 rows"),
        ("y ~ log(x)", [1, 0, 2], "infinite in 1 of 3 rows, such as where x = 0"),
        ("y ~ sqrt(x)", [1, -4, 2], "undefined.*x = -4"),
        ("y ~ x:I(x)", [1, 1e200, 2], "overflows"),
        ("y ~ x", [1j, 2, 3], "complex"),
        ("y ~ x", [{1}, {2}, {3}], "'x' cannot be read"),
        ("y ~ x", [None] * 3, "no rows left.*'x' is missing in 3"),
        ("y ~ x", ["a", "a", None], "only one level, 'a'"),
        ("y ~ s(x)", [2, 2, 2], "'x' is constant"),
        ("y ~ s(x)", ["a", "b", "c"], "text or a factor"),
        ("y ~ s(C(x))", [1, 2, 3], "text or a factor"),
        ("y ~ offset(x)", ["a", "b", "c"], "offset must be numeric"),
        ("y ~ C(x, levels=[1, 2])", [1, 2, 3], "value 3, which is not among"),
        ("y ~ C(x, Treatment(9))", [1, 2, 3], "do not suit its levels"),
        ("y ~ x.mean()", [1, 2, 3], "one value for each row"),
        ("y ~ vc(y, decorrelate(x))", [2, 4, 6], "leaves nothing"),
        ("x ~ y", ["a", "b", "c"], "3 levels"),
        ("x ~ y", ["a", "a", "a"], "is constant"),
        ("cbind(y, x) ~ 1", [1, -1, 2], "negative count -1"),
    ],
)
def test_refusals(build, formula, values, message):
    with pytest.raises(BregmanCVError, match=message):
        build(formula, pd.DataFrame({"y": [1.0, 2.0, 3.0], "x": values}))


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["1,5", "2", "2"], ("C(x)[1,5]", "C(x)[2]")),
        ([1.0, 2.0, 2.5], ("C(x)[1]", "C(x)[2]", "C(x)[2.5]")),
        ([True, False, None], ("C(x)[False]", "C(x)[True]")),
        ([2**60, 2**60 + 1, 2**60], (f"C(x)[{2**60}]", f"C(x)[{2**60 + 1}]")),
    ],
)
def test_levels_inside_c(build, values, names):
    assert build("y ~ 0 + C(x)", {"y": [1, 2, 3], "x": values}).constants.names == names


@pytest.mark.parametrize(
    ("values", "level"),
    [
        ([True, False, True], "True"),
        (["Yes", "no", "Yes"], "Yes"),
        (["TRUE", "false", "TRUE"], "TRUE"),
        (["sick", "healthy", "sick"], "sick"),
        (pd.Categorical(["a", "b", "a"], ["b", "unused", "a"]), "a"),
        (pd.Categorical(["yes", "no", "yes"], ["yes", "no"]), "yes"),
        ([1, 0, 1], None),
    ],
)
def test_which_level_is_one(build, values, level):
    design = build("y ~ 1", {"y": values})
    assert (design.response.tolist(), design.positive_level) == ([1, 0, 1], level)


def test_counts_weights_and_groups_drop_rows_once(build):
    data = pd.DataFrame(
        {
            "a": [1, 0, 3, 1, 1, 2],
            "b": [1, 0, 1, 1, 1, 0],
            "x": [1, 50, 2, 50, 50, 6],
            "w": [2, 1, 1, 0, 1, 3],
            "id": ["q", "r", "p", "s", None, "q"],
        },
        index=list("ABCDEF"),
    )
    formula = "cbind(a, b) ~ 0 + center(x) + offset(x) + offset(1)"
    design = build(formula, data, weights="w", groups="id")
    assert design.response.tolist() == [0.5, 0.75, 1]
    assert (design.trials.tolist(), design.weights.tolist()) == ([2, 4, 2], [4, 4, 6])
    assert design.constants.values[0].tolist() == [-2, -1, 3]
    assert (design.offset.tolist(), design.groups.tolist()) == ([2, 3, 7], [1, 0, 1])
    assert (design.labels.tolist(), design.positions.tolist()) == (["A", "C", "F"], [0, 2, 5])
    assert (design.rows_missing, design.rows_zero_weight) == (1, 2)


def test_a_series_of_weights_is_aligned(build, frame):
    assert build("y ~ x", frame, weights=frame.z[::-1]).weights.tolist() == frame.z.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": pd.Series(1.0, index=range(1, 25))}, "index does not match"),
        ({"weights": [1, 2]}, "has 2 values, but the data has 24 rows"),
        ({"weights": 2.0}, "is a float"),
        ({"weights": [-1] * 24}, "include -1"),
        ({"weights": [np.inf] * 24}, "include inf"),
        ({"weights": [0] * 24}, "no rows left"),
        ({"weights": "g"}, "must hold numbers, but has 'a'"),
        ({"weights": "Z"}, "Did you mean 'z'"),
        ({"groups": [1] * 24}, "at least 2 groups"),
        ({"weights": [1] * 23 + [None], "na_action": "raise"}, "'weights' is missing.*row 23"),
        ({"na_action": "omit"}, "'drop', 'raise'"),
    ],
)
def test_bad_options(build, frame, options, message):
    with pytest.raises(BregmanCVError, match=message):
        build("y ~ x", frame, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 2)), "not ndarray"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns named 'x'"),
        (pd.DataFrame({"y": [1], "x": [1]}).set_index("x"), "reset_index"),
        (pd.DataFrame({"y": [], "x": []}), "has no rows"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "'x' has 2 values"),
    ],
)
def test_bad_tables(build, data, message):
    with pytest.raises(BregmanCVError, match=message):
        build("y ~ x", data)


def test_a_vector_of_the_callers_drops_rows_with_the_data(build, frame):
    data = frame.assign(y=frame.y.mask(frame.index == 0))
    design = build("y ~ 0 + v + I(v * k)", data, {"v": np.arange(24)})
    assert design.constants.values[0].tolist() == list(range(1, 24))
    assert design.notes == ("'v' is not in the data; the variable of that name was used.",)
    with pytest.raises(BregmanCVError, match="whole table"):
        build("y ~ I(x * other.z)", data, {"other": frame})
