"""The same properties, held by every loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.genmod import families

from bregmancv import BregmanCVError, Loss
from bregmancv.families import resolve_family
from bregmancv.families.losses import NAMED_LOSSES

REAL, POSITIVE, UNIT = (-50.0, 50.0), (0.01, 200.0), (0.001, 0.999)


@dataclass(frozen=True)
class Case:
    loss: Loss
    textbook: Callable
    means: tuple[float, float]
    # Responses on the edge of the means, which data can take and a fit cannot.
    edges: tuple[float, ...] = ()
    # The paper gives its margin losses for 0/1 data only.
    margin: bool = False

    def grid(self):
        low, high = self.means
        return (np.geomspace if self.means == POSITIVE else np.linspace)(low, high, 24)

    def pairs(self, edges_only=False):
        responses = self.edges if edges_only else [*self.edges, *self.grid()]
        return (values.ravel() for values in np.meshgrid(responses, self.grid()))


def deviance(family, means, edges=()):
    def textbook(y, m):
        # statsmodels takes log(0) in a branch that it then discards.
        with np.errstate(divide="ignore", invalid="ignore"):
            return family.resid_dev(y, m) ** 2

    return Case(resolve_family(family, None).loss, textbook, means, edges)


def margin(loss, textbook):
    return Case(loss, textbook, UNIT, (0.0, 1.0), margin=True)


def linex(y, m):
    return np.exp(y / 10) - np.exp(m / 10) * (1 + (y - m) / 10)


CASES = {
    "quadratic": Case(NAMED_LOSSES["quadratic"], lambda y, m: (y - m) ** 2, REAL),
    "exponential": margin(
        NAMED_LOSSES["exponential"], lambda y, m: np.exp(-(y - 0.5) * np.log(m / (1 - m)))
    ),
    "misclassification": margin(NAMED_LOSSES["misclassification"], lambda y, m: y != (m > 0.5)),
    "hinge": margin(
        NAMED_LOSSES["hinge"], lambda y, m: np.maximum(1 - (2 * y - 1) * np.sign(m - 0.5), 0)
    ),
    "bernoulli": margin(
        resolve_family("binomial", None).loss,
        lambda y, m: -2 * (y * np.log(m) + (1 - y) * np.log(1 - m)),
    ),
    "gaussian": deviance(families.Gaussian(), REAL),
    "binomial": deviance(families.Binomial(), UNIT, (0.0, 1.0)),
    "poisson": deviance(families.Poisson(), POSITIVE, (0.0,)),
    "gamma": deviance(families.Gamma(families.links.Log()), POSITIVE),
    "inverse_gaussian": deviance(families.InverseGaussian(), POSITIVE),
    **{
        f"negative_binomial_{alpha}": deviance(
            families.NegativeBinomial(alpha=alpha), POSITIVE, (0.0,)
        )
        for alpha in (0.05, 2.0)
    },
    **{
        f"tweedie_{power}": deviance(
            families.Tweedie(var_power=power), POSITIVE, (0.0,) if power < 2 else ()
        )
        for power in (1, 1.5, 2, 2.5)
    },
    "own_with_d2q": Case(
        Loss(
            lambda m: -np.exp(m / 10),
            lambda m: -np.exp(m / 10) / 10,
            lambda m: -np.exp(m / 10) / 100,
        ),
        linex,
        REAL,
    ),
    # As a user would write it: q(0) is NaN, and only its limit is 0.
    "own_without_d2q": Case(
        Loss(lambda m: 2 * (m - m * np.log(m)), lambda m: -2 * np.log(m)),
        lambda y, m: families.Poisson().resid_dev(y, m) ** 2,
        POSITIVE,
        (0.0,),
    ),
}


@pytest.fixture(params=CASES, scope="module")
def case(request):
    return CASES[request.param]


@given(data=st.data())
def test_never_negative(case, data):
    inside = st.floats(*case.means)
    y = data.draw(st.one_of(inside, *map(st.just, case.edges)))
    m = data.draw(inside)
    assert 0 <= case.loss(y, m) < np.inf
    # The call clips at zero, so also ask whether the tangent really lies above q.
    y = np.clip(np.array(y), *case.means)
    assert case.loss.q(m) + case.loss.dq(m) * (y - m) >= case.loss.q(y) - 1e-9


def test_zero_at_a_perfect_prediction(case):
    y = np.array([*case.edges, *case.grid()])
    assert_allclose(case.loss(y, y), 0, atol=1e-14)


def test_equals_the_textbook(case):
    y, m = case.pairs(edges_only=case.margin)
    assert_allclose(case.loss(y, m), case.textbook(y, m), rtol=1e-9, atol=1e-10)


def test_equals_the_general_formula(case):
    y, m = case.pairs()
    assert_allclose(case.loss(y, m), Loss(case.loss.q, case.loss.dq)(y, m), rtol=1e-9, atol=1e-10)


def test_derivatives_equal_numerical_ones(case):
    loss, m = case.loss, case.grid()
    step = 1e-4 * (np.minimum(m, 1 - m) if case.means == UNIT else np.abs(m))
    for function, derivative in ((loss.q, loss.dq), (loss.dq, loss.d2q)):
        if derivative is not None:
            numerical = (function(m + step) - function(m - step)) / (2 * step)
            assert_allclose(derivative(m), numerical, rtol=1e-6, atol=1e-9)


def test_takes_numbers_and_lists_and_broadcasts(case):
    y, m = case.grid()[:3], case.grid()[-2:]
    table = case.loss(y[:, None].tolist(), m.tolist())
    assert table.shape == (3, 2)
    assert float(case.loss(float(y[1]), float(m[0]))) == pytest.approx(table[1, 0])


@pytest.mark.parametrize("name", ["misclassification", "hinge", "exponential"])
def test_an_even_chance_is_scored_as_in_the_paper(name):
    y, m = np.array([0.0, 1.0]), np.full(2, 0.5)
    assert_allclose(CASES[name].loss(y, m), CASES[name].textbook(y, m))


def test_a_loss_needs_functions():
    with pytest.raises(BregmanCVError, match="function of the mean for dq, not 2"):
        Loss(np.sqrt, 2)
