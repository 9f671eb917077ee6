"""The approximate criteria against leaving each row out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv
from bregmancv.datasets._designs import DESIGNS
from bregmancv.selection.criteria import CRITERIA
from tests.reference import dense


def left_out_predictors(data, family, width, weights):
    columns, found = np.column_stack([np.ones(len(data)), data.x1]), []
    for row, at in enumerate(data.u):
        others = weights * (np.arange(len(data)) != row)
        local = dense.local_fit(data.u, columns, data.y, at, width, family=family, weights=others)
        found.append(columns[row] @ local.coefficients[:2])
    return np.array(found)


@pytest.mark.parametrize("digits", [1, 9])
def test_gaussian_acv_is_exact(digits):
    data = bcv.datasets.simulate("varying_poisson1", 60, seed=0).round({"u": digits})
    weights = 1.0 + np.arange(60) % 3
    fit = bcv.smooth_glm("y ~ vc(u, x1)", data, weights=weights, bandwidth=0.4)
    expected = weights @ (data.y - left_out_predictors(data, "gaussian", 0.4, weights)) ** 2
    for method in ("acv", "loo"):
        assert fit.prediction_error(method).total == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["varying_poisson1", "varying_logistic1"])
def test_loo_is_brute_force(name):
    data = bcv.datasets.simulate(name, 80, seed=1).round({"u": 2})
    family, weights = dense.FAMILIES[data.attrs["family"]], 1.0 + np.arange(80) % 3
    fit = bcv.smooth_glm(data=data, weights=weights, bandwidth=0.6, **data.attrs)
    mean = family.link.inverse(left_out_predictors(data, family, 0.6, weights))
    expected = family.resid_dev(data.y, mean, weights) ** 2
    assert_allclose(fit.prediction_error("loo").pointwise, expected, rtol=1e-5, atol=1e-7)


def assert_near_loo(fit):
    approximate, exact = (fit.prediction_error(method).total for method in ("acv", "loo"))
    assert approximate == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("name", DESIGNS)
def test_acv_is_near_loo_on_the_papers_designs(name):
    data = bcv.datasets.simulate(name, seed=0)
    assert_near_loo(bcv.smooth_glm(data=data, **data.attrs))


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "link": "probit"},
        {"family": "gamma"},
        {"family": bcv.Family("exponential", "logit")},
    ],
    ids=["probit", "gamma", "exponential"],
)
def test_acv_is_near_loo_for_other_fits(options):
    data = bcv.datasets.simulate("logistic2", seed=0)
    if options["family"] == "gamma":
        data["y"] = np.random.default_rng(0).gamma(3, np.exp(data.eta) / 3)
    assert_near_loo(bcv.smooth_glm("y ~ s(u)", data, **options))


# Each loss of a 0/1 response in closed form, and the second derivative of its q.
LOSSES = {
    "deviance": (lambda y, m: -2 * np.log(np.where(y, m, 1 - m)), lambda m: -2 / (m * (1 - m))),
    "quadratic": (lambda y, m: (y - m) ** 2, lambda m: -2.0),
    "exponential": (
        lambda y, m: (m / (1 - m)) ** (0.5 - y),
        lambda m: -0.5 * (m * (1 - m)) ** -1.5,
    ),
    "misclassification": (lambda y, m: 1.0 * (y != (m > 0.5)), None),
    "hinge": (lambda y, m: 2.0 * (y != (m > 0.5)), None),
}


@pytest.fixture(scope="module")
def binary():
    data = bcv.datasets.simulate("logistic2", 100, seed=3)
    rows = dense.smooth(data.u, None, data.y, 0.35, family="binomial")
    least_squares = dense.smooth(data.u, None, data.y, 0.35).leverage
    acv = rows.leverage / (1 - rows.leverage)
    bound = 4 * rows.mean * (1 - rows.mean) * least_squares / (1 - least_squares)
    return data, rows, {"acv": acv, "lb": bound, "hybrid": (acv + bound) / 2}


@pytest.mark.parametrize("loss", LOSSES)
def test_named_losses_follow_the_formula(binary, loss):
    data, rows, factors = binary
    fit = bcv.smooth_glm("y ~ s(u)", data, "binomial", bandwidth=0.35)
    (value, bend), y, mean = LOSSES[loss], data.y.to_numpy(), rows.mean
    for method, factor in factors.items():
        if bend is None:
            moved = rows.linear_predictor - factor * (y - mean) / (mean * (1 - mean))
            expected = value(y, expit(moved))
        else:
            expected = value(y, mean) - bend(mean) * (y - mean) ** 2 * ((1 + factor) ** 2 - 1) / 2
        assert_allclose(fit.prediction_error(method, loss).pointwise, expected, atol=1e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_loss_under_every_criterion(binary, criterion):
    def scores(loss):
        fit = bcv.smooth_glm(
            "y ~ s(u)",
            binary[0].round({"u": 1}),
            "binomial",
            bandwidth=[0.35, 5.0],
            criterion=criterion,
            loss=loss,
            groups=np.arange(100) % 5,
            control=bcv.Control(resamples=3),
        )
        table = fit.cv_curve
        assert fit.bandwidth == table["bandwidth"][table["score"][::-1].idxmin()]
        return table["score"]

    named = {loss: scores(loss) for loss in LOSSES}
    square = (lambda m: -(m**2), lambda m: -2 * m)
    assert_allclose(scores(bcv.Loss(*square, lambda m: -2 + 0 * m)), named["quadratic"], rtol=1e-6)
    assert_allclose(scores(bcv.Loss(*square)), named["quadratic"], rtol=0.02)
    assert_allclose(named["hinge"], 2 * named["misclassification"])


@pytest.mark.parametrize(("terms", "preset"), [("s(u, period=1)", "classic"), ("s(u)", "accurate")])
def test_a_model_without_empirical_degrees_of_freedom_says_so(terms, preset):
    u, noise = np.random.default_rng(0).random((2, 100))
    data = {"u": u, "y": np.sin(2 * np.pi * u) + noise}
    with pytest.warns(bcv.BregmanCVWarning, match="empirical degrees of freedom"):
        fit = bcv.smooth_glm(f"y ~ {terms}", data, preset=preset, criterion="ecv")
    with pytest.warns(bcv.BregmanCVWarning, match="empirical degrees of freedom"):
        found = fit.prediction_error("ecv")
    assert found.total == pytest.approx(fit.deviance / (1 - fit.edf / 100) ** 2)
