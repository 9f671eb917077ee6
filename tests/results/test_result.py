import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import bregmancv as bcv

families, LOG = sm.families, sm.families.links.Log()
SHARED = [
    *("aic", "deviance", "null_deviance", "scale", "params", "bse", "fittedvalues"),
    *("resid_response", "resid_pearson", "resid_deviance"),
]


@pytest.mark.parametrize(
    ("response", "family", "weighted"),
    [
        ("y", families.Gaussian(), False),
        ("y", families.Gaussian(), True),
        ("won", families.Binomial(), False),
        ("n", families.Poisson(), True),
        ("n", families.NegativeBinomial(alpha=0.5), False),
        ("n", families.Tweedie(var_power=1.5), False),
        ("size", families.Gamma(LOG), True),
        ("size", families.InverseGaussian(LOG), False),
    ],
)
def test_a_glm_agrees_with_statsmodels(response, family, weighted, data):
    data = data.assign(won=(data["yes"] == "Yes") * 1.0, size=np.exp(data["y"]))
    formula, weights = f"{response} ~ x + g", data["w"] if weighted else None
    fit = bcv.smooth_glm(formula, data, family, weights=weights)
    theirs = smf.glm(formula, data, family=family, var_weights=weights).fit(tol=1e-13)
    for name in SHARED:
        found, expected = getattr(fit, name), getattr(theirs, name)
        expected = expected[found.index] if name in ("params", "bse") else expected
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_the_aic_of_trials_counts_their_orderings(data):
    fit = bcv.smooth_glm("cbind(n, w) ~ x", data, "binomial")
    theirs = smf.glm("n + w ~ x", data, family=families.Binomial()).fit()
    assert fit.aic == pytest.approx(theirs.aic)
    assert_allclose(fit.conf_int(0.1), theirs.conf_int(0.1), atol=1e-6)
    assert_allclose(fit.pvalues, theirs.pvalues, atol=1e-6)


def test_a_smooth_fit_pays_for_its_edf_and_a_quasi_fit_has_no_aic(data):
    fit = bcv.smooth_glm("n ~ s(u)", data, "poisson", bandwidth=1)
    likelihood = families.Poisson().loglike(data["n"], fit.fittedvalues)
    assert fit.aic == pytest.approx(2 * fit.leverage.sum() - 2 * likelihood)
    assert np.isnan(bcv.smooth_glm("n ~ x", data, "quasipoisson").aic)


def test_members_cannot_be_set_or_deleted(data):
    fit = bcv.smooth_glm("y ~ x", data)
    for name in ("edf", "params", "anything"):
        with pytest.raises(AttributeError):
            setattr(fit, name, 1)
        with pytest.raises(AttributeError):
            delattr(fit, name)


def tables_of(fit):
    names = ["fittedvalues", "linear_predictor", "leverage", "resid_pearson", "resid_response"]
    members = [getattr(fit, name) for name in [*names, "params", "bandwidths", "cv_curve"]]
    made = [fit.curves(), fit.cov_params(), fit.test_terms(), fit.predict(), fit.predict_frame()]
    return [*members, *made, fit.prediction_error().pointwise]


def test_editing_what_it_gave_or_was_given_changes_nothing(data):
    columns = {name: data[name].to_numpy(float, copy=True) for name in ("y", "u", "x", "w")}
    fit = bcv.smooth_glm("y ~ s(u) + x", columns, weights=columns["w"])
    before = [table.to_csv() for table in tables_of(fit)]
    for table in tables_of(fit):
        table.iloc[:] = table.iloc[::-1].to_numpy()
        table.index.name = "edited"
    for values in columns.values():
        values[:] = 1.0
    assert [table.to_csv() for table in tables_of(fit)] == before


@pytest.mark.parametrize(("formula", "groups"), [("y ~ s(u)", None), ("y ~ x + u", "block")])
def test_left_out_values_are_those_of_refits(formula, groups, data):
    options = {"bandwidth": 2} if "s(" in formula else {}
    fit = bcv.smooth_glm(formula, data, groups=groups, **options)
    row = data["u"].sort_values().index[40]
    out = data[groups] == data[groups][row] if groups else data.index == row
    refit = bcv.smooth_glm(formula, data[~out], **options)
    assert_allclose(fit.loo_fittedvalues[out], refit.predict(data[out]), rtol=1e-6)


def test_the_edf_of_terms_add_up_and_deviance_explained_is_r_squared(data):
    fit = bcv.smooth_glm("y ~ vc(u, w) + s(x) + g", data, bandwidth=2)
    assert list(fit.edf_terms.index) == ["Intercept in vc(u, w)", "w in vc(u, w)", "s(x)"]
    assert fit.edf_terms.sum() + len(fit.params) == pytest.approx(fit.edf)
    explained = bcv.smooth_glm("y ~ x + g", data).deviance_explained
    assert explained == pytest.approx(smf.ols("y ~ x + g", data).fit().rsquared)
    assert fit.family_params == {} and fit.random_effects.empty and fit.variance_components.empty
