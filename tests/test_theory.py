import dataclasses
import math

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, special, stats

from bregmancv import BregmanCVError, Family, Loss
from bregmancv.datasets._designs import DESIGNS
from bregmancv.theory import empirical_df, equivalent_kernel, kernel_constants, optimal_bandwidth

KERNELS = ["epanechnikov", "biweight", "tricube", "triangular", "uniform", "gaussian"]


def integral(function, low=0, high=1):
    return integrate.quad(function, low, high, points=[(low + high) / 2])[0]


def parabola(u):
    return 1 - 2 * u**2


def for_parabola(weight, variance, n=400):
    """Balance the local linear fit's two integrals by hand. The second derivative is -4."""
    spread = integral(lambda u: weight(parabola(u)) * variance(parabola(u)))
    return (15 * spread / (n * 16 * integral(lambda u: weight(parabola(u))))) ** 0.2


def mpec_over_mise(theta, family, **options):
    mpec, mise = (
        optimal_bandwidth(theta, family, 400, target=target, **options)
        for target in ("mpec", "mise")
    )
    return mpec / mise


@pytest.mark.parametrize(
    ("name", "mpec", "mise"),
    [
        ("poisson1", 0.0701, 0.0794),
        ("poisson2", 0.0890, 0.0989),
        ("poisson3", 0.1271, 0.1362),
        ("logistic1", 0.1065, 0.1085),
        ("logistic2", 0.1509, 0.1459),
        ("logistic3", 0.1844, 0.1878),
    ],
)
def test_table_1(name, mpec, mise):
    call = (DESIGNS[name].coefficients[0], DESIGNS[name].family, 400)
    assert round(optimal_bandwidth(*call), 4) == mpec
    assert round(optimal_bandwidth(*call, target="mise"), 4) == mise


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("target", ["mpec", "mise"])
def test_gaussian_sine_has_a_closed_form(degree, target):
    bias = (6 * math.pi) ** (2 * degree + 2) / 2
    constant = kernel_constants(degree).bandwidth_constant
    found = optimal_bandwidth(
        lambda u: math.sin(6 * math.pi * u), "gaussian", 500, target=target, degree=degree, scale=4
    )
    assert found == approx(constant * (4 / (500 * bias)) ** (1 / (2 * degree + 3)), rel=1e-8)


def bernoulli_variance(eta):
    return special.expit(eta) * special.expit(-eta)


def probit_information(eta):
    return stats.norm.pdf(eta) ** 2 / (special.ndtr(eta) * special.ndtr(-eta))


@pytest.mark.parametrize(
    ("family", "options", "weight", "information"),
    [
        ("poisson", {"loss": "quadratic"}, lambda e: np.exp(2 * e), np.exp),
        (
            "poisson",
            {"loss": Loss(lambda m: -(m**3), lambda m: -3 * m**2)},
            lambda e: np.exp(3 * e),
            np.exp,
        ),
        (
            "binomial",
            {"loss": "exponential"},
            lambda e: bernoulli_variance(e) ** 0.5,
            bernoulli_variance,
        ),
        (
            Family("exponential", "logit"),
            {},
            lambda e: bernoulli_variance(e) ** 0.5,
            bernoulli_variance,
        ),
        ("binomial", {"link": "probit"}, probit_information, probit_information),
        ("gamma", {}, lambda e: 1, lambda e: 1),
        (
            sm.families.NegativeBinomial(alpha=0.5),
            {"target": "mise"},
            lambda e: 1,
            lambda e: 1 / (np.exp(-e) + 0.5),
        ),
    ],
)
def test_other_losses_and_links(family, options, weight, information):
    expected = for_parabola(weight, lambda eta: 1 / information(eta))
    assert optimal_bandwidth(parabola, family, 400, **options) == approx(expected, rel=1e-7)


def test_density_weighs_the_bias_and_need_not_be_normalised():
    found = optimal_bandwidth(lambda u: u**3, "gaussian", 400, density=lambda u: 7 * u)
    assert found == approx((15 / (400 * 18)) ** 0.2)


def test_a_stretch_without_rows_does_not_count():
    half = optimal_bandwidth(np.exp, "poisson", 400, density=lambda u: 1 if u < 0.5 else 0)
    assert half == approx(optimal_bandwidth(np.exp, "poisson", 400, support=(0, 0.5)))


@pytest.mark.parametrize(("start", "unit"), [(20, 40), (-5e-9, 1e-9), (1.7e12, 1e7)])
def test_bandwidth_follows_the_units_and_stays_inside_the_support(start, unit):
    def theta(x):
        assert np.all((start <= x) & (x <= start + unit))
        return np.sin(5 * (x - start) / unit)

    found = optimal_bandwidth(theta, "poisson", 400, support=(start, start + unit))
    assert found == approx(unit * optimal_bandwidth(lambda u: np.sin(5 * u), "poisson", 400))


def test_a_spline_is_smooth_enough():
    found = optimal_bandwidth(lambda u: max(u - 0.4, 0) ** 3, "gaussian", 400)
    assert found == approx((15 / (400 * 12 * 0.6**3)) ** 0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("theta", "degree"), [(lambda u: 0, 1), (lambda u: 3.1 * u - 0.7, 1), (lambda u: u**3 - u, 3)]
)
def test_a_curve_fitted_without_bias_wants_an_infinite_bandwidth(theta, degree):
    assert optimal_bandwidth(theta, "poisson", 400, degree=degree) == math.inf


@pytest.mark.parametrize("degree", [1, 3])
@given(rate=st.floats(0.5, 2))
def test_proposition_3a(degree, rate):
    # G = exp(-theta) falls in both. F rises with exp(rate u), and falls with -exp(-rate u).
    assert mpec_over_mise(lambda u: np.exp(rate * u), "poisson", degree=degree) < 1
    assert mpec_over_mise(lambda u: -np.exp(-rate * u), "poisson", degree=degree) > 1


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    ("family", "variance"), [("poisson", np.exp), ("binomial", bernoulli_variance)]
)
@given(leading=st.floats(0.5, 4), slope=st.floats(-3, 3))
def test_proposition_3b(degree, family, variance, leading, slope):
    def theta(u):
        return slope * u - leading * u ** (degree + 1)

    variances = variance(theta(np.linspace(0, 1, 1001)))
    low, high = variances.min(), variances.max()
    bound = (4 * low * high / (low + high) ** 2) ** (1 / (2 * degree + 3))
    assert bound < mpec_over_mise(theta, family, degree=degree) < 1
    assert mpec_over_mise(theta, "gaussian", degree=degree) == approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 2}, "degree=2 is even"),
        ({"degree": 0}, "degree=0 is even"),
        ({"degree": 5}, "degree=5"),
        ({"loss": "hinge"}, "hinge loss has no curvature"),
        ({"loss": "misclassification"}, "misclassification loss has no curvature"),
        ({"loss": Loss(lambda m: -abs(m - 0.5), lambda m: np.sign(0.5 - m))}, "no curvature"),
        ({"loss": Loss(np.exp, np.exp)}, "no concave q"),
        ({"family": "poisson", "loss": "exponential"}, "no concave q at the mean 2.7"),
        ({"family": "poisson", "link": "identity"}, "no usable mean"),
        ({"target": "mse"}, "Did you mean 'mise'"),
        ({"kernel": "normal"}, "kernel='normal'"),
        ({"n": 0}, "n=0"),
        ({"scale": -1}, "scale=-1"),
        ({"support": (1, 0)}, r"support=\(1, 0\)"),
        ({"support": (0, np.inf)}, "two finite numbers"),
        ({"density": lambda u: u - 0.5}, "never be negative"),
        ({"theta": 3}, "theta must be a function"),
        ({"theta": lambda u: np.log(u - 0.5)}, "theta is not finite at"),
        ({"theta": lambda u: abs(u - 0.3)}, "no stable derivative of order 2"),
    ],
)
def test_optimal_bandwidth_refuses(options, message):
    with pytest.raises(BregmanCVError, match=message):
        optimal_bandwidth(**{"theta": parabola, "family": "binomial", "n": 400, **options})


@pytest.mark.parametrize(
    ("kernel", "at_zero", "roughness", "moment"),
    [
        ("epanechnikov", 3 / 4, 3 / 5, 1 / 5),
        ("biweight", 15 / 16, 5 / 7, 1 / 7),
        ("tricube", 70 / 81, 175 / 247, 35 / 243),
        ("triangular", 1, 2 / 3, 1 / 6),
        ("uniform", 1 / 2, 1 / 2, 1 / 3),
        ("gaussian", (2 * math.pi) ** -0.5, (4 * math.pi) ** -0.5, 1),
    ],
)
def test_constants_of_degrees_0_and_1(kernel, at_zero, roughness, moment):
    shared = (at_zero, roughness, moment)
    constant = (roughness / moment**2) ** 0.2
    assert dataclasses.astuple(kernel_constants(1, kernel)) == approx((*shared, constant))
    assert dataclasses.astuple(kernel_constants(0, kernel)) == approx((*shared, None))


def test_epanechnikov_of_degrees_2_and_3():
    t = np.linspace(-1, 1, 9)
    for degree, constant in ((2, None), (3, 39690 ** (1 / 9))):
        assert equivalent_kernel(t, degree) == approx(15 / 32 * (3 - 10 * t**2 + 7 * t**4))
        expected = (45 / 32, 5 / 4, -1 / 21, constant)
        assert dataclasses.astuple(kernel_constants(degree)) == approx(expected)


@pytest.mark.parametrize("kernel", KERNELS)
def test_equivalent_kernel_reproduces_cubics(kernel):
    reach = 8 if kernel == "gaussian" else 1
    t = np.linspace(-reach, reach, 4001)
    weights = equivalent_kernel(t, 3, kernel)
    moments = [integrate.simpson(t**power * weights, x=t) for power in range(4)]
    assert moments == approx([1, 0, 0, 0], abs=1e-8)


def test_equivalent_kernel_keeps_the_shape_of_its_input():
    assert equivalent_kernel(0.5).shape == ()
    assert equivalent_kernel([[0, 2, -np.inf]]) == approx(np.array([[0.75, 0, 0]]))


@pytest.mark.parametrize(
    ("design", "degree", "deduction", "multiplier"),
    [
        ("fixed", 0, 0.55, 1),
        ("fixed", 1, 0.55, 1),
        ("fixed", 2, 1.55, 1),
        ("fixed", 3, 1.55, 1),
        ("random", 0, 0.30, 0.99),
        ("random", 1, 0.70, 1.03),
        ("random", 2, 1.30, 0.99),
        ("random", 3, 1.70, 1.03),
    ],
)
def test_table_2(design, degree, deduction, multiplier):
    at_zero = 3 / 4 if degree < 2 else 45 / 32
    expected = degree + 1 - deduction + multiplier * 400 / 399 * at_zero / 0.1
    assert empirical_df(0.1, 400, degree=degree, design=design) == approx(expected)


def test_empirical_df_of_a_varying_logistic_model():
    found = empirical_df([10, np.inf], 199, coefficients=3, support=(22, 60), binary=True)
    assert found == approx([3 * (1.3 + 1.09 * 199 / 196 * 0.75 * 3.8), 3.9])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": [0.1, -1]}, "bandwidth=-1"),
        ({"bandwidth": "wide"}, "bandwidth='wide' is not numeric"),
        ({"n": 3, "coefficients": 3}, "too few rows"),
        ({"coefficients": 1.5}, "coefficients=1.5"),
        ({"design": "regular"}, "'fixed', 'random'"),
    ],
)
def test_empirical_df_refuses(options, message):
    with pytest.raises(BregmanCVError, match=message):
        empirical_df(**{"bandwidth": 0.1, "n": 400, **options})
