"""What cannot be fitted is refused, with the cause."""

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv

ROWS = 30


def sample(**columns):
    random = np.random.default_rng(0)
    u, x = random.uniform(size=(2, ROWS))
    data = pd.DataFrame({"y": random.poisson(2, ROWS) * 1.0, "u": u, "x": x, "w": 1.0})
    return data.assign(**columns)


def spoiled(name, value):
    data = sample().astype({name: object})
    data.loc[4, name] = value
    return data


BAD_DATA = [
    (spoiled("y", np.inf), "gaussian", "'y' is infinite"),
    (spoiled("u", -np.inf), "gaussian", "'u' is infinite"),
    (spoiled("x", np.inf), "gaussian", "'x' is infinite"),
    (spoiled("w", np.inf), "gaussian", "include inf"),
    (spoiled("w", -2), "gaussian", "include -2"),
    (spoiled("y", -1), "poisson", "negative value -1"),
    (spoiled("y", 0), "gamma", "positive values only"),
    (spoiled("y", 0), "inverse_gaussian", "positive values only"),
    (spoiled("y", 40), "binomial", "value 40.*cbind"),
    (spoiled("x", "1,5"), "gaussian", "'1,5'.*to_numeric"),
    (spoiled("u", "n/a"), "gaussian", "'n/a'"),
    (spoiled("y", "1,5"), "gaussian", "'1,5'"),
    (spoiled("y", 1e200), "gaussian", "'y'.*[Rr]escale"),
    (spoiled("x", 1e200), "gaussian", "'x'.*[Rr]escale"),
    (spoiled("u", 1e200), "gaussian", "'u'.*[Rr]escale"),
    (spoiled("w", 1e200), "gaussian", "weights.*[Rr]escale"),
    (sample(y=lambda d: d.y * 1e-200), "gaussian", "'y'.*[Rr]escale"),
    (sample(u=lambda d: d.u * 1e-200), "gaussian", "'u'.*[Rr]escale"),
    (sample(w=1e-200), "gaussian", "weights.*[Rr]escale"),
    (sample(x=lambda d: d.x * 1e-200), "gaussian", "'x'.*[Rr]escale"),
    (sample(u=[f"2020-01-{day + 1:02}" for day in range(ROWS)]), "gaussian", "to_datetime"),
    (sample(u=3.0), "gaussian", "'u' is constant"),
    (sample(y=1), "binomial", "'y' is constant"),
    (sample(y=0), "poisson", "'y' is constant"),
    (sample(x=np.nan), "gaussian", "no rows left"),
    (sample(w=0), "gaussian", "no rows left"),
    (sample()[:2], "gaussian", "Too few rows"),
]


@pytest.mark.parametrize("formula", ["y ~ vc(u, x)", "y ~ s(u) + x", "y ~ s(u) + s(x)"])
@pytest.mark.parametrize(("data", "family", "message"), BAD_DATA)
def test_bad_data(formula, data, family, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.smooth_glm(formula, data, family, weights="w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"bandwidth": value}, "must be positive") for value in (0, -1, np.nan, True, [1, 0])),
        ({"bandwidth": []}, "is empty"),
        ({"bandwidth": "30D"}, "bandwidth"),
        ({"bandwidth": {"u": 0.3}}, "bandwidth"),
        ({"bandwidth": b"3"}, "bandwidth"),
        ({"span": {0.5: "u"}}, "fraction of the rows"),
        ({"bandwidth": 1, "span": 0.5}, "both a bandwidth and a span"),
        *(({"span": value}, "fraction of the rows") for value in (0, 1.5, "all", np.nan)),
        *(({"degree": value}, "0, 1, 2, 3, 'auto'") for value in (4, -1, 1.5, True, "two")),
        ({"family": "poison"}, "'poisson'"),
        ({"family": None}, "'gaussian'"),
        ({"link": "logg"}, "'log'"),
        ({"kernel": "epan"}, "'epanechnikov'"),
        ({"criterion": "gcv"}, "'acv'"),
        ({"criterion": "hybrid"}, "binomial family"),
        ({"criterion": "group"}, "needs groups"),
        ({"loss": "squared"}, "'quadratic'"),
        ({"loss": "hinge"}, "0/1 data"),
        ({"loss": bcv.Loss(lambda m: m**2, lambda m: 2 * m)}, "not concave"),
        ({"preset": "best"}, "'classic', 'accurate'"),
        ({"cov_type": "HC1"}, "'HC0'"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"na_action": "omit"}, "'drop', 'raise'"),
        ({"penalty_factor": 0}, "positive number"),
        ({"seed": -1}, "whole number"),
        ({"control": {"tol": 1e-6}}, "must be a Control"),
        ({"control": bcv.Control("lower_bound")}, "logit link"),
        ({"family": "poisson", "link": "logit"}, "does not suit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.smooth_glm("y ~ s(u)", sample(), **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("solver", "irls"),
        ("evaluation", "grid"),
        ("design", "mixed"),
        ("tol", 0),
        ("max_iter", 0),
        ("resamples", 1),
        ("n_jobs", 0),
        ("progress", "yes"),
    ],
)
def test_bad_controls(name, value):
    with pytest.raises(bcv.BregmanCVError, match=name):
        bcv.Control(**{name: value})


@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinite"), (1e200, "offset.*Rescale")])
def test_a_bad_offset(value, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.smooth_glm("y ~ s(u) + offset(x)", spoiled("x", value))


@pytest.mark.parametrize("name", "yuxw")
def test_missing_values_can_be_refused(name):
    with pytest.raises(bcv.BregmanCVError, match=f"'{name}'"):
        bcv.smooth_glm("y ~ vc(u, x)", spoiled(name, None), weights="w", na_action="raise")


def test_smoothing_options_need_a_smooth_term():
    with pytest.raises(bcv.BregmanCVError, match="no smooth term"):
        bcv.smooth_glm("y ~ x", sample(), bandwidth=0.3)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ vc(u, id)", "'id'"),
        ("y ~ s(u) + id", "'id'"),
        ("y ~ " + " + ".join(["u"] * 5000), "10,?000"),
        ("y ~ " + "(" * 50 + "u" + ")" * 50, "30"),
    ],
    ids=["varying", "constant", "length", "nesting"],
)
def test_limits(formula, message):
    rows = np.arange(5000)
    data = {"y": rows % 7, "u": rows, "id": [f"p{row}" for row in rows]}
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.smooth_glm(formula, data)
