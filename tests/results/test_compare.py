import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bregmancv as bcv


@pytest.mark.parametrize("groups", [None, "block"])
def test_differences_are_paired_with_the_best_fit(groups, data):
    fits = [bcv.smooth_glm(formula, data, groups=groups) for formula in ("y ~ x", "y ~ s(u) + x")]
    table, errors = bcv.compare(*fits), [fit.prediction_error() for fit in fits]
    gaps = errors[0].pointwise - errors[1].pointwise
    units = gaps.groupby(data[groups]).sum() if groups else gaps
    assert list(table["formula"]) == ["y ~ x", "y ~ s(u) + x"]
    assert_allclose(table["edf"], [fit.edf for fit in fits])
    assert_allclose(table["total"], [error.total for error in errors])
    assert_allclose(table["difference"], [gaps.sum(), 0])
    assert_allclose(table["se"], [units.std() * np.sqrt(len(units)), 0])


def test_all_are_scored_by_one_criterion_and_one_loss(data):
    first = bcv.smooth_glm("yes ~ s(u)", data, "binomial", loss="exponential", bandwidth=2)
    second = bcv.smooth_glm("yes ~ x", data, "binomial", link="probit")
    for options, method, loss in (
        ({}, "alo", "exponential"),
        ({"method": "loo", "loss": "quadratic"}, "loo", "quadratic"),
    ):
        table = bcv.compare(first, second, **options)
        assert table.attrs == {"method": method, "loss": loss}
        assert table["total"][1] == second.prediction_error(method, loss).total


def test_the_deviance_must_be_the_same_loss(data):
    def fit(family):
        return bcv.smooth_glm("n ~ x", data, family)

    half, again, one = (fit(sm.families.NegativeBinomial(alpha=a)) for a in (0.5, 0.5, 1.0))
    for pair in ((half, again), (fit("poisson"), fit("quasipoisson"))):
        assert_allclose(bcv.compare(*pair)["difference"], 0, atol=1e-8)
    for pair, loss, why in (
        ((half, one), "deviance", "Leave loss= out"),
        ((fit("poisson"), fit("gaussian")), None, "probabilities and gaussian gives densities"),
        ((fit("quasipoisson"), half), None, "quasipoisson fit has no likelihood"),
    ):
        with pytest.raises(bcv.BregmanCVError, match=f"different deviances.*{why}"):
            bcv.compare(*pair, loss=loss)
        assert bcv.compare(*pair, loss="quadratic")["difference"].max() > 0


def test_families_are_ranked_by_the_likelihood_of_refits(data):
    data, alpha = data[:40].assign(n=data["n"] * data["w"]), 0.5
    families = (sm.families.Poisson(), sm.families.NegativeBinomial(alpha=alpha))
    fits = [bcv.smooth_glm("n ~ x", data, family) for family in families]
    response, design = data["n"].to_numpy(), sm.add_constant(data["x"].to_numpy())

    def left_out(family, row):
        rest = (np.delete(values, row, axis=0) for values in (response, design))
        return sm.GLM(*rest, family).fit().predict(design[[row]])[0]

    means = [np.array([left_out(family, row) for row in range(40)]) for family in families]
    expected = [-2 * f.loglike(response, mean) for f, mean in zip(families, means, strict=True)]
    table = bcv.compare(*fits, method="loo")
    assert table.attrs["loss"] == "log-likelihood"
    assert_allclose(table["total"], expected, rtol=1e-4)
    assert_allclose(bcv.compare(*fits)["total"], expected, rtol=0.01)
    assert_allclose(table["aic"], [sm.GLM(response, design, f).fit().aic for f in families], 1e-6)


def test_an_estimated_shape_pays_one_parameter_at_the_likeliest_dispersion(data):
    data["amount"] = data["n"] * np.exp(data["y"])
    table = bcv.compare(*(bcv.smooth_glm(f"amount ~ {x}", data, "tweedie") for x in "xu"))
    assert_allclose(table["aic"], table["apparent"] + 2 * (2 + 1))


def test_fits_to_other_rows_are_refused(data):
    fit = bcv.smooth_glm("y ~ x", data)
    for others, message in (
        ([bcv.smooth_glm("y ~ x", data[1:])], r"different rows from fit 1 \(79 and 80"),
        ([fit, bcv.smooth_glm("n ~ x", data)], "Fit 3 differs from fit 1 in its response"),
        ([bcv.smooth_glm("y ~ x", data, weights="w")], "in its weights"),
        ([], "two or more results"),
        (["y ~ x"], "two or more results"),
    ):
        with pytest.raises(bcv.BregmanCVError, match=message):
            bcv.compare(fit, *others)
