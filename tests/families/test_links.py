"""Links, the derivatives of the families made from them, and what the families refuse."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from bregmancv import BregmanCVError, BregmanCVWarning, Family, Loss
from bregmancv.families import resolve_family, resolve_loss, with_shape
from bregmancv.families.catalogue import describe_family, restore_family
from bregmancv.families.checks import check_loss, check_response
from bregmancv.families.links import LINKS, resolve_link
from bregmancv.families.losses import NAMED_LOSSES
from bregmancv.families.quasi import IMPOSSIBLE

THEIR_LINKS = {
    "identity": links.Identity(),
    "log": links.Log(),
    "logit": links.Logit(),
    "probit": links.Probit(),
    "cloglog": links.CLogLog(),
    "inverse": links.InversePower(),
    "sqrt": links.Sqrt(),
    "power(-2)": links.InverseSquared(),
    "power(0.25)": links.Power(0.25),
    "loglog": links.LogLog(),
    "cauchy": links.Cauchy(),
}
UNIT_LINKS = {"logit", "probit", "cloglog", "loglog", "cauchy"}
# Every family and link can have these.
MEANS = np.linspace(0.05, 0.95, 10)
RESPONSES = np.roll(MEANS, 3)

CUBIC = Loss(lambda m: -(m**3), lambda m: -3 * m**2, lambda m: -6 * m)
ENTROPY = Loss(lambda m: -m * np.log(m), lambda m: -1 - np.log(m))


def theirs(kind, **shape):
    def make(link):
        # statsmodels warns of links that can leave the family's range.
        with warnings.catch_warnings(action="ignore"):
            return resolve_family(kind(link, check_link=False, **shape), None)

    return make


def named(name):
    return lambda link: resolve_family(name, link)


def bregman(loss):
    return lambda link: resolve_family(Family(loss, link), None)


# Name: how to make it from a link, its variance function, and whether it takes UNIT_LINKS.
FAMILIES = {
    "gaussian": (named("gaussian"), np.ones_like, True),
    "binomial": (named("binomial"), lambda m: m * (1 - m), True),
    "quasibinomial": (named("quasibinomial"), lambda m: m * (1 - m), True),
    "poisson": (named("poisson"), lambda m: m, False),
    "quasipoisson": (named("quasipoisson"), lambda m: m, False),
    "gamma": (named("gamma"), lambda m: m**2, False),
    "inverse_gaussian": (named("inverse_gaussian"), lambda m: m**3, False),
    "negative_binomial": (
        theirs(families.NegativeBinomial, alpha=2),
        lambda m: m + 2 * m**2,
        False,
    ),
    "tweedie": (theirs(families.Tweedie, var_power=1.5), lambda m: m**1.5, False),
    "quadratic": (bregman("quadratic"), np.ones_like, True),
    "exponential": (bregman("exponential"), lambda m: 4 * (m * (1 - m)) ** 1.5, True),
    "own_with_d2q": (bregman(CUBIC), lambda m: 1 / (3 * m), True),
    "own_without_d2q": (bregman(ENTROPY), lambda m: 2 * m, True),
}
PAIRS = [
    (family, link)
    for family, (_, _, takes_unit_links) in FAMILIES.items()
    for link in THEIR_LINKS
    if takes_unit_links or link not in UNIT_LINKS
]


def numerical_derivative(function, at):
    step = 1e-5 * np.maximum(np.abs(at), 0.05)
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.mark.parametrize("name", THEIR_LINKS)
def test_link_equals_statsmodels_and_numerical_derivatives(name):
    reference = THEIR_LINKS[name]
    link, predictor = resolve_link(reference), reference(MEANS)
    assert link.name == name
    assert name not in LINKS or link is resolve_link(name)
    assert_allclose(link.forward(MEANS), predictor, rtol=1e-12)
    assert_allclose(link.mean(predictor), MEANS, rtol=1e-12)
    assert_allclose(link.slope(predictor), reference.inverse_deriv(predictor), rtol=1e-12)
    assert_allclose(link.slope(predictor), numerical_derivative(link.mean, predictor), rtol=1e-7)
    assert_allclose(link.bend(predictor), numerical_derivative(link.slope, predictor), rtol=1e-6)


@pytest.mark.parametrize("name", sorted(UNIT_LINKS))
def test_a_probability_never_rounds_to_0_or_1(name):
    family, predictor = resolve_family("binomial", THEIR_LINKS[name]), np.array([-1e300, 1e300])
    low, high = family.mean(predictor)
    assert 0 < low < 1e-12 and 1 - 1e-12 < high < 1
    assert (family.slope(predictor) > 0).all()


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_derivatives_are_those_of_the_loss(name, link):
    make, variance, _ = FAMILIES[name]
    family, predictor = make(THEIR_LINKS[link]), THEIR_LINKS[link](MEANS)

    def half_loss(at):
        return family.loss(RESPONSES, family.mean(at)) / 2

    def part(place):
        return lambda at: family.derivatives(RESPONSES, at)[place]

    _, score, observed = family.derivatives(RESPONSES, predictor, observed=True)
    assert_allclose(score, -numerical_derivative(half_loss, predictor), rtol=1e-6)
    assert_allclose(score, -numerical_derivative(part(0), predictor), rtol=1e-6)
    expected = THEIR_LINKS[link].inverse_deriv(predictor) ** 2 / variance(MEANS)
    assert_allclose(part(2)(predictor), expected, rtol=1e-6)
    assert_allclose(family.score_variance(predictor), expected, rtol=1e-6)
    # Without d2q, both sides are differences of differences.
    tolerance = 1e-5 if family.loss.d2q else 1e-2
    gap = observed + numerical_derivative(part(1), predictor)
    assert (np.abs(gap) < tolerance * (expected + np.abs(observed))).all()


@pytest.mark.parametrize(("name", "link"), PAIRS)
def test_derivatives_are_finite_everywhere_and_leave_their_input_alone(name, link):
    family = FAMILIES[name][0](THEIR_LINKS[link])
    predictor = np.array([-1e6, -800, -40, -1, 0, 1e-200, 1, 40, 800, 1e6])
    response = RESPONSES.copy()
    predictor.flags.writeable = response.flags.writeable = False
    for observed in (False, True):
        assert np.isfinite(family.derivatives(response, predictor, observed)).all()
    for some in (predictor, predictor[2:8]):
        pair = family.score_and_information(response[: len(some)], some)
        assert_allclose(pair, family.derivatives(response[: len(some)], some)[1:], rtol=1e-12)


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "tweedie", "negative_binomial"])
def test_closed_forms_equal_those_of_the_same_loss_as_a_users_own(name):
    family = resolve_family(name, None)
    own = resolve_family(Family(Loss(family.loss.q, family.loss.dq, family.loss.d2q), "log"), None)
    predictor = np.linspace(-6, 6, 10)
    for observed, tolerance in ((False, 1e-11), (True, 1e-4)):
        expected = own.derivatives(RESPONSES, predictor, observed)
        assert_allclose(family.derivatives(RESPONSES, predictor, observed), expected, tolerance)


def test_an_impossible_mean_has_a_huge_loss_and_no_pull():
    found = resolve_family("poisson", "identity").derivatives(np.ones(1), np.array([-0.5]))
    assert np.ravel(found).tolist() == [IMPOSSIBLE, 0, 0]


@pytest.mark.parametrize(
    ("name", "link", "fixed_scale"),
    [
        ("gaussian", "identity", False),
        ("binomial", "logit", True),
        ("poisson", "log", True),
        ("gamma", "log", False),
        ("inverse_gaussian", "log", False),
        ("quasibinomial", "logit", False),
        ("quasipoisson", "log", False),
        ("negative_binomial", "log", True),
        ("tweedie", "log", False),
    ],
)
def test_defaults(name, link, fixed_scale):
    family = resolve_family(name, None)
    assert (family.link.name, family.fixed_scale) == (link, fixed_scale)
    assert resolve_loss("deviance", family) is family.loss


@pytest.mark.parametrize(("name", "link"), [pair for pair in PAIRS if "own" not in pair[0]])
def test_a_pickled_family_has_the_very_same_loss_and_link(name, link):
    family = FAMILIES[name][0](THEIR_LINKS[link])
    family.derivatives(RESPONSES, family.link.forward(MEANS))
    copy, loss = (pickle.loads(pickle.dumps(part)) for part in (family, family.loss))
    assert copy == family and copy.form == family.form
    assert copy.loss is loss is family.loss and copy.link is family.link


def test_scoring_losses_pickle():
    assert all(pickle.loads(pickle.dumps(loss)) is loss for loss in NAMED_LOSSES.values())


def test_a_family_pickled_by_the_first_release_opens():
    saved = b"cbregmancv.families.family\nFamily\n)\x81(Vloss\nVexponential\nVlink\nVlogit\ndb."
    assert pickle.loads(saved) == Family("exponential", "logit")


def test_only_a_family_given_by_name_estimates_its_shape():
    family = with_shape(resolve_family("negative_binomial", "sqrt"), 0.25)
    assert family.estimated and family.link.name == "sqrt"
    assert family.variance(np.array(4.0)) == pytest.approx(8)
    described = describe_family(family)
    assert restore_family(described, None) == family
    del described["estimated"]
    fixed = FAMILIES["negative_binomial"][0](links.Sqrt())
    assert restore_family(described, None) == with_shape(fixed, 0.25) != family


def changed(given, **parts):
    vars(given).update(parts)
    return given


class Renamed(families.NegativeBinomial):
    def __init__(self):
        super().__init__(alpha=0.5)


class OwnDeviance(families.Poisson):
    def _resid_dev(self, endog, mu):
        return (endog - mu) ** 2


class Capped(links.Log):
    def inverse(self, z):
        return np.minimum(np.exp(z), 1e6)


def test_what_a_statsmodels_object_changes_is_honoured():
    assert resolve_family(Renamed(), None).shape == 0.5
    assert resolve_link(changed(links.Sqrt(), power=0.25)).name == "power(0.25)"
    assert resolve_link(links.Probit(dbn=stats.norm(0, 1))).name == "probit"
    with pytest.warns(BregmanCVWarning, match="exact Tweedie density"):
        resolve_family(families.Tweedie(var_power=1.5, eql=True), None)


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("poison", None, "Did you mean 'poisson'"),
        (None, None, "family=None is not one of"),
        ("binomial", "logti", "Did you mean 'logit'"),
        (families.Poisson, None, "the class Poisson. Call it"),
        (families.Poisson(), "sqrt", "contradicts the family object's own link, 'log'"),
        (Family("exponential", "logit"), "probit", "contradicts"),
        (families.NegativeBinomial(alpha=-1.0), None, "positive alpha, not -1"),
        (families.Tweedie(var_power=0.5), None, "0, or 1 or more, not 0.5"),
        ("poisson", "logit", "keeps the mean below 1"),
        ("binomial", links.LogC(), "link LogC is not supported"),
        (families.Binomial(links.Probit(dbn=stats.t(3))), None, "dbn of its own"),
        ("binomial", changed(links.Cauchy(), dbn=stats.norm), "dbn of its own"),
        (changed(families.Poisson(), variance=np.square), None, "does not match its deviance"),
        (changed(families.NegativeBinomial(alpha=1), alpha=2), None, "does not match"),
        (changed(families.Tweedie(), var_power=1.5), None, "does not match"),
        (changed(families.Binomial(), n=10), None, "n=10"),
        (changed(families.Gaussian(), weights=np.sqrt), None, "replaces 'weights'"),
        (OwnDeviance(), None, "OwnDeviance replaces '_resid_dev'"),
        ("poisson", Capped(), "Capped replaces 'inverse'"),
    ],
)
def test_families_refused(family, link, message):
    with pytest.raises(BregmanCVError, match=message):
        resolve_family(family, link)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("hinge", "no curvature"),
        ("misclassification", "no curvature"),
        ("deviance", "whose deviance"),
        ("exponental", "Did you mean 'exponential'"),
    ],
)
def test_losses_that_cannot_be_fitted(loss, message):
    with pytest.raises(BregmanCVError, match=message):
        Family(loss, "logit")


def test_a_misspelt_loss():
    with pytest.raises(BregmanCVError, match="Did you mean 'hinge'"):
        resolve_loss("hinj", resolve_family("binomial", None))


KINKED = Loss(lambda m: np.minimum(m, 1 - m), lambda m: np.where(m > 0.5, -1.0, 1.0))


@pytest.mark.parametrize(
    ("family", "link", "response", "message"),
    [
        ("binomial", None, [0, 2], "'y' has the value 2.*cbind"),
        ("binomial", None, [-1, 1], "the value -1"),
        ("poisson", None, [-3, 2], "negative value -3"),
        ("gamma", None, [0, 2], "positive values only"),
        ("inverse_gaussian", None, [0, 2], "positive values only"),
        (families.Tweedie(var_power=2.5), None, [0, 2], "positive values only"),
        ("binomial", None, [1, 1], "constant: it is 1"),
        ("poisson", None, [0, 0], "constant: it is 0"),
        ("gaussian", "log", [-3, 1], "mean -1, which the log link cannot reach"),
        ("gaussian", "inverse", [-1, 1], "mean 0, which the inverse link cannot reach"),
        (Family(KINKED, "logit"), None, [0, 1], "strictly concave"),
    ],
)
def test_responses_refused(family, link, response, message):
    with pytest.raises(BregmanCVError, match=message):
        check_response("y", np.array(response, float), resolve_family(family, link))


@pytest.mark.parametrize(
    ("loss", "family", "response", "message"),
    [
        ("hinge", "poisson", [0, 3], "0/1 data or proportions, but 'y' has the value 3"),
        ("exponential", "gaussian", [0, 1], "needs fitted means between 0 and 1"),
        (Loss(np.square, lambda m: 2 * m), "gaussian", [0, 3], "q is not concave"),
        (Loss(lambda m: -(m**2), np.negative), "gaussian", [0, 3], "dq is not the derivative"),
        (Loss(CUBIC.q, CUBIC.dq, np.negative), "poisson", [0, 3], "d2q is not the derivative"),
        (Loss(np.positive, np.ones_like), "gaussian", [0, 3], "straight line"),
        (Loss(np.log, np.reciprocal), "poisson", [0, 3], "not finite at 0"),
        (ENTROPY, "gaussian", [-2, 3], "not finite at -2"),
        (Loss(lambda m: min(m, 1), np.sign), "gaussian", [0, 3], "NumPy arrays"),
    ],
)
def test_losses_refused_for_a_response(loss, family, response, message):
    model = resolve_family(family, None)
    with pytest.raises(BregmanCVError, match=message):
        check_loss(resolve_loss(loss, model), "y", np.array(response, float), model)


@pytest.mark.parametrize(
    ("family", "loss", "response"),
    [
        ("binomial", "exponential", [0, 0.5, 1]),
        ("binomial", KINKED, [0, 1]),
        ("gaussian", "misclassification", [0, 1]),
        ("poisson", ENTROPY, [0, 1e6]),
        (families.Tweedie(var_power=1.5), CUBIC, [0, 2.5]),
        (families.NegativeBinomial(alpha=1.0), "quadratic", [0, 7]),
        (Family(ENTROPY, "log"), "deviance", [0, 7]),
    ],
)
def test_sound_models_are_not_refused(family, loss, response):
    model, response = resolve_family(family, None), np.array(response, float)
    check_response("y", response, model)
    check_loss(resolve_loss(loss, model), "y", response, model)
