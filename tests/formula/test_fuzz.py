"""Whatever the formula or the frame, the outcome is a finite design or a BregmanCVError."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bregmancv import BregmanCVError

seeded = settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

PIECES = [*"xzgu01 2+-*:/^(),~|.`'[]{}=é\\\n\0²", "s(", "vc(", "C(", "I(", "offset(", "lambda "]
SHAPES = [
    *("{} + {}", "{} - {}", "{}:{}", "{}*{}", "{}/{}", "({} + {})^2", "({})", "-{}", "{{{}}}"),
    *("s({})", "vc({}, {})", "s(u, span={})", "offset({})", "decorrelate({})", "cbind({}, {})"),
    *("C({})", "C({}, {})", "I({})", "log({})", "poly({}, {})", "scale({})", "[{}]", "{}[{}]"),
]
soup = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)
grammar = st.recursive(
    st.sampled_from(["x", "z", "u", "g", "h", "k", "0", "1", "2", "`x`", "np", "None", "'a'"]),
    lambda inner: st.builds(str.format, st.sampled_from(SHAPES), inner, inner),
    max_leaves=8,
)

FAMILIES = [
    [0, 1, 2, 3.5, None],
    [0.0, 1.0, -1.0, 1e308, -1e308, 1e-320, np.inf, np.nan],
    [True, False, pd.NA],
    ["a", "b", "", "1", "2", "1,5", "2020-01-01", None],
    [pd.Timestamp("2020"), pd.Timestamp("2021", tz="UTC"), datetime.date(1, 1, 1), pd.NaT],
    [pd.Timedelta(1), datetime.timedelta(3), pd.NaT],
    [Decimal(1), 10**400, 2**63, 1j, b"a", (1,), [1], "a", 1],
]
column = st.sampled_from(FAMILIES).flatmap(
    lambda family: st.lists(st.sampled_from(family), min_size=5, max_size=5)
)


def assert_finite(length, *vectors):
    for vector in vectors:
        assert vector.shape == (length,) and vector.dtype == np.float64
        assert np.isfinite(vector).all()


def check(build, smoother, formula, data, new, **options):
    try:
        design = build(formula, data, **options)
        assert_finite(len(design.labels), design.response, design.weights, *design.constants.values)
        for term in design.smooths:
            assert_finite(len(design.labels), *term.indexes, *term.columns.values)
            term.axes[0].from_numbers(term.indexes[0])
        design.recipe.state()
        rows = design.recipe.apply(new, {}, smoother)
        assert_finite(rows.complete.sum(), *sum(rows.indexes, ()), *rows.constants.values)
    except BregmanCVError:
        pass


@seeded
@given(left=st.just("y") | grammar, right=soup | grammar)
def test_any_formula(build, smoother, frame, left, right):
    check(build, smoother, f"{left} ~ {right}", frame, frame)


@seeded
@given(
    formula=st.sampled_from(
        ["a ~ u", "y ~ a", "y ~ s(a)", "y ~ C(a)", "y ~ log(a)", "y ~ a:u", "cbind(a, a) ~ 1"]
    ),
    fitted=column,
    new=column,
    option=st.sampled_from([{}, {}, {"weights": "a"}, {"groups": "a"}]),
)
def test_any_frame(build, smoother, formula, fitted, new, option):
    data = {"y": range(5), "u": range(5), "a": fitted}
    check(build, smoother, formula, data, {**data, "a": new}, **option)
