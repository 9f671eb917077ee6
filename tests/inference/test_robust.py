"""Robust errors against statsmodels, and against the sandwich written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod import families

import bregmancv as bcv
from tests.reference import dense

ROWS = 120
AT = np.array([0.15, 0.5, 0.8])
FAMILIES = {
    "gaussian": families.Gaussian(),
    "poisson": families.Poisson(),
    "logit": families.Binomial(),
    "probit": families.Binomial(families.links.Probit()),
    "gamma": families.Gamma(families.links.Log()),
}
# Each formula, and the columns of the GLM that it becomes at an infinite bandwidth.
MODELS = {
    "u + x + z": ["one", "u", "x", "z"],
    "vc(u, x)": ["one", "u", "x", "ux"],
    "vc(u, x) + z": ["one", "u", "x", "ux", "z"],
    "vc(u, x) + s(v) + z": ["one", "u", "x", "ux", "v", "z"],
}


def sample(family):
    random = np.random.default_rng(7)
    group = random.integers(0, 24, ROWS)
    u, v = random.uniform(size=(2, ROWS))
    x, z = random.normal(1, 1, (2, ROWS))
    signal = u + 0.3 * x - 0.4 * z + 0.4 * random.normal(size=24)[group]
    y = {
        "gaussian": signal + (0.3 + u) * random.normal(size=ROWS),
        "poisson": random.poisson(np.exp(signal)),
        "gamma": random.gamma(3, np.exp(signal) / 3),
    }.get(family, random.binomial(1, expit(signal)))
    columns = {"y": y, "one": 1.0, "u": u, "v": v, "x": x, "z": z, "ux": u * x, "id": group}
    return pd.DataFrame(columns)


def fit(terms, data, family, cov_type, bandwidth=np.inf):
    groups = "id" if cov_type == "cluster" else None
    return bcv.smooth_glm(
        f"y ~ {terms}", data, family, bandwidth=bandwidth, cov_type=cov_type, groups=groups
    )


def errors_of(rows, covariance):
    return np.sqrt(np.einsum("ni,ij,nj->n", rows, covariance, rows))


@pytest.mark.parametrize("terms", MODELS)
@pytest.mark.parametrize(
    ("family", "cov_type"),
    [*((name, kind) for name in FAMILIES for kind in ("HC0", "cluster")), ("gaussian", "HC3")],
)
def test_an_infinite_bandwidth_gives_statsmodels_errors(terms, family, cov_type):
    data = sample(family)
    design = data[MODELS[terms]]
    if cov_type == "HC3":
        theirs = sm.OLS(data.y, design).fit(cov_type="HC3")
    else:
        extra = {"groups": data.id} if cov_type == "cluster" else None
        model = sm.GLM(data.y, design, FAMILIES[family])
        theirs = model.fit(tol=1e-12, tol_criterion="params", cov_type=cov_type, cov_kwds=extra)
    ours, covariance = fit(terms, data, FAMILIES[family], cov_type), theirs.cov_params()

    shared = [name for name in ours.params.index if name != "Intercept"]
    assert ("z" in shared) == ("z" in terms)
    expected = covariance.loc[shared, shared]
    assert_allclose(ours.cov_params().loc[shared, shared], expected, rtol=1e-5, atol=1e-9)
    expected = errors_of(design, covariance)
    assert_allclose(ours.predict_frame(type="link")["se"], expected, rtol=1e-5)
    assert_allclose(ours.predict_frame(data[:9], type="link")["se"], expected[:9], rtol=1e-5)

    lines = {"x": ["x", "ux"]} if "vc" in terms else {}
    if lines and "s(v)" not in terms:
        lines["Intercept"] = ["one", "u"]
    for term, pair in lines.items():
        for deriv, rows in enumerate((np.column_stack([AT**0, AT]), np.tile([0, 1], (3, 1)))):
            curve = ours.curves({"u": AT}, deriv=deriv).set_index("term").loc[term]
            assert_allclose(curve["estimate"], rows @ theirs.params[pair], rtol=1e-5, atol=1e-6)
            assert_allclose(curve["se"], errors_of(rows, covariance.loc[pair, pair]), rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "cluster"])
def test_a_finite_bandwidth_gives_the_sandwich_of_the_residuals(cov_type):
    data = sample("gaussian")
    found = fit("vc(u, x)", data, "gaussian", cov_type, bandwidth=0.3)
    residuals = found.resid_response / (1 - found.leverage * (cov_type == "HC3"))
    expected = []
    for at in AT:
        distance = (data.u - at).to_numpy()
        design = np.column_stack([data.one, data.x, distance, distance * data.x])
        weighted = design.T * dense.KERNELS["epanechnikov"](distance / 0.3)
        shocks = pd.DataFrame(np.linalg.solve(weighted @ design, weighted)[:2].T)
        shocks = shocks.mul(residuals, axis=0)
        if cov_type == "cluster":
            shocks = shocks.groupby(data.id).sum()
            shocks *= np.sqrt(len(shocks) / (len(shocks) - 1) * (ROWS - 1) / (ROWS - found.edf))
        expected.append(np.linalg.norm(shocks, axis=0))
    assert_allclose(found.curves(AT)["se"], np.transpose(expected).ravel(), rtol=1e-6)


@pytest.mark.parametrize("terms", MODELS)
def test_copies_within_a_cluster_add_no_information(terms):
    data, width = sample("poisson"), 0.5 if "vc" in terms else None
    once, thrice = (
        fit(terms, rows, "poisson", "cluster", width).predict_frame(data)
        for rows in (data, pd.concat([data] * 3))
    )
    # Only the small-sample factor differs.
    ratio = thrice["se"] / once["se"]
    assert_allclose(ratio, ratio.mean(), rtol=0.01)
    assert 0.95 < ratio.mean() < 1


def test_clustered_intervals_use_the_number_of_groups():
    data = sample("poisson")
    ours = fit("u + x + z", data, "poisson", "cluster")
    model = sm.GLM(data.y, data[MODELS["u + x + z"]], families.Poisson())
    theirs = model.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": data.id}, use_t=True)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-4)
