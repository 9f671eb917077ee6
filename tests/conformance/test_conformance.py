"""Every family, with every feature, through every verb: a checked number or a stated refusal."""

import copy
import pickle
import re
import warnings
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv
from tests.conformance.manual import TABLE, refuses
from tests.conformance.models import FAMILIES, FEATURES, fit_to, simulated
from tests.conformance.verbs import CHECKS, SLOPE, Case, close, faults

# The answers that a saved fit must repeat.
KEPT = {
    "predict_frame": lambda fit, data: fit.predict_frame(data[:20])[["estimate", "se"]],
    "predict": lambda fit, data: fit.predict(data[:20], "terms"),
    "cov_params": lambda fit, _: fit.cov_params(),
    "test_terms": lambda fit, _: fit.test_terms()["pvalue"],
    "llf": lambda fit, _: fit.llf,
    "quantiles": lambda fit, data: fit.quantiles(0.7, data[:20]).astype(float),
    'type="parameters"': lambda fit, data: fit.predict(data[:20], "parameters"),
    "zscores": lambda fit, data: fit.zscores(data[:20]),
    "prediction_error": lambda fit, _: fit.prediction_error().total,
    "contrast": lambda fit, _: fit.contrast({"z": 1}, {"z": 0})[["estimate", "se"]],
}
UNCENSORED = {
    "weibull": "wear",
    "lognormal, late entry": "life",
    "tobit": "real",
    "gamma, intervals": "size",
}
SURFACES = ("surface", "product", "interaction", "areas", "globe", "lags")
COUNTS = ("binomial", "poisson", "negative_binomial")
PROPERTIES = [n for n, v in vars(bcv.SmoothGLMResult).items() if isinstance(v, property)]
# The serial noise is wide enough to give a Box-Cox fit such a tail.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*above the 99th centile", "ignore:.*quantiles lie after the end of follow-up"
)
every_family = pytest.mark.parametrize("family", FAMILIES)


def on_dask(data):
    # Otherwise Dask turns the columns of arrays into text.
    with pytest.importorskip("dask").config.set({"dataframe.convert-string": False}):
        return pytest.importorskip("dask.dataframe").from_pandas(data, 2)


def fitted(family, name, terms=None):
    feature = FEATURES[name]
    data = simulated(feature.truth)
    given = on_dask(data) if name == "dask" else data
    return fit_to(given, family, terms or feature.terms, **feature.options)


def case_of(family, name):
    feature, response = FEATURES[name], FAMILIES[family][1]
    data = simulated(feature.truth)
    data = data.assign(weights=data["w"]) if name in ("weights", "frequencies", "survey") else data
    y = data[UNCENSORED.get(family, response if response in data else "time")]
    poorer = "x + z + ar1(day)" if name == "ar1" else "z"
    copies = data["w"] if name == "frequencies" else 1
    straight = re.sub(r"te\(x, t.*\)", "x + t", feature.terms.replace("s(x)", "x"))
    other = cache(partial(fitted, family, name))
    others = (partial(other, terms) for terms in (poorer, straight))
    return Case(fitted(family, name), data, y.to_numpy(), *others, copies)


def is_refused(row, family, name, *columns):
    """Look a row up in the manual, for a family with a feature."""
    column, _, distribution, *_ = FAMILIES[family]
    facts = {
        "Gaussian with the identity link": distribution == "gaussian",
        "Gaussian, or distributions": distribution == "gaussian" or column == "distribution",
        "distributions only": column in ("distribution", "censored"),
        "not distributions": column != "distribution",
        "not GLMs or quasi": column not in ("GLM", "quasi"),
        "those fitted": True,
        "not counts or hurdles": distribution not in COUNTS and "hurdle" not in family,
        "on the right alone": family == "weibull",
        "competing causes": family == "competing",
    }
    return refuses(row, column, FEATURES[name].column, *columns, facts=facts)


def refused_verbs(family, name, *columns):
    refused = {verb for verb in CHECKS if is_refused(verb, family, name, *columns)}
    # A fit has no surface unless its formula has one, and no curves unless that has one.
    has_curves = "s(x)" in FEATURES[name].terms + str(FAMILIES[family][-1])
    return refused | ({"surface"} if name not in SURFACES else set() if has_curves else {"curves"})


def follows(case, changed, truth):
    """Tell whether the location changes as the truth does, when the data are changed."""
    change = pd.DataFrame(case.fit.predict(case.data, "link") - case.fit.predict(changed, "link"))
    location = change.get("location", change.iloc[:, -1])
    return np.corrcoef(location, case.data.eval(truth))[0, 1] > 0.5


def joins_its_ends(case, _):
    ends = (case.fit.predict(case.data.assign(hour=hour)) for hour in (0.0, 24.0))
    return close(*ends) and follows(case, case.data.assign(hour=6.0), "daily")


def keeps_its_shapes(case, _):
    curves = case.fit.curves({"t": np.linspace(1.1, 1.9, 99), "u": np.linspace(-2, 2, 99)})
    for (_, variable), own in curves.groupby(["term", "variable"]):
        assert np.diff(own["estimate"], 1 + (variable == "u")).min() > -1e-10
    return follows(case, case.data.assign(t=1.1, u=0.0), FEATURES["shapes"].truth)


def takes_up_the_autocorrelation(case, _):
    """Only a share of the noise need be serial, so its correlation may be the larger."""
    seen = case.fit.resid_pearson.rank().autocorr()
    return seen - 0.15 < case.fit.random_correlations.iloc[0] < 0.99


def weights_count_rows(case, family):
    rows = case.data.loc[case.data.index.repeat(case.data["w"])]
    with pytest.warns(bcv.BregmanCVWarning, match="look dependent"):
        repeated = fit_to(rows.assign(id=rows.index), family, "s(x) + z")
    return close(((case.fit.params - repeated.params) / repeated.bse).filter(regex=SLOPE), 0, 0.3)


def is_the_fit_to_repeated_rows(case, family):
    rows = case.data.loc[case.data.index.repeat(case.data["w"])]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*look dependent")
        repeated = fit_to(rows, family, "s(x) + z")
    return close(case.fit.conf_int(), repeated.conf_int(), 1e-12)


def ignores_the_unit_of_the_weights(case, family):
    survey = replace(FEATURES["survey"].options["survey"], weights=case.data["w"] * 1e4)
    other = fit_to(case.data, family, "s(x) + z", survey=survey)
    return close(case.fit.conf_int(), other.conf_int()) and close(case.fit.edf, other.edf)


def copies_add_nothing(case, family):
    once = fit_to(case.data, family, "bs(x, 4) + z", groups="id")
    twice = fit_to(case.data.loc[case.data.index.repeat(2)], family, "bs(x, 4) + z", groups="id")
    return close((twice.bse / once.bse).filter(regex=SLOPE), 1, 0.05)


def is_the_fit_in_memory(case, family):
    ours, theirs = (f.predict_frame(case.data) for f in (case.fit, fitted(family, "curve")))
    apart = (ours["estimate"] - theirs["estimate"]) / theirs["se"]
    # The two searches for the smoothness may stop a little apart.
    return close(apart, 0, 0.2) and close(ours["se"] / theirs["se"], 1, 0.05)


# What shows that each feature did its own work.
AT_WORK = {
    "curve": lambda case, _: follows(case, case.data.assign(x=0.5), "sin(5 * x)"),
    "cycle": joins_its_ends,
    "varying": lambda case, _: follows(case, case.data.assign(u=0.0), "u * (t - 1)"),
    "surface": lambda case, _: follows(case, case.data.assign(x=0.5), "sin(5 * x)"),
    "random": lambda case, _: follows(case, case.data.assign(id=0), "level + slope * u"),
    "product": joins_its_ends,
    "interaction": lambda case, _: follows(case, case.data.assign(t=1.5), "(x - 0.5) * (t - 1.5)"),
    "areas": lambda case, _: follows(case, case.data.assign(id=0), "sin(id / 3)"),
    "globe": lambda case, _: follows(case, case.data.assign(lon=90.0), "daily"),
    "lags": lambda case, _: follows(case, case.data.assign(X=0 * case.data["X"]), "lagged"),
    "matrices": lambda case, _: follows(case, case.data.assign(L=0 * case.data["L"]), "summed"),
    "fixed": lambda case, _: follows(case, case.data.assign(u=0.0), "u"),
    "curves": lambda case, _: follows(case, case.data.assign(id=0), "level * t"),
    "shapes": keeps_its_shapes,
    "ar1": takes_up_the_autocorrelation,
    "weights": weights_count_rows,
    "groups": copies_add_nothing,
    "frequencies": is_the_fit_to_repeated_rows,
    "survey": ignores_the_unit_of_the_weights,
    "dask": is_the_fit_in_memory,
}


def test_every_verb_has_a_check_and_every_row_of_the_manual_is_tried():
    assert {name for name in dir(bcv.SmoothGLMResult) if name[0] != "_"} <= {*CHECKS, "save"}
    features = {row for feature in FEATURES.values() for row in feature.rows}
    assert set(TABLE) == {*CHECKS, *features, "link="}


@pytest.mark.parametrize(
    ("family", "name"), [(f, n) for n in FEATURES for f in FEATURES[n].families]
)
def test_each_verb_answers_or_refuses(family, name, tmp_path):
    if any(is_refused(row, family, name) for row in FEATURES[name].rows):
        with pytest.raises(bcv.BregmanCVError, match=FEATURES[name].rows[0].strip("()")):
            fitted(family, name)
        return
    case, refused = case_of(family, name), refused_verbs(family, name)
    assert faults(case, refused) == {}
    assert AT_WORK[name](case, family)

    fit, path = case.fit, tmp_path / "fit"
    fit.save(path, data=False)
    bare, lost = bcv.load(path), refused_verbs(family, name, "saved without rows")
    assert faults(replace(case, fit=bare), lost, lost - refused) == {}
    # The notes of a file without rows name none.
    assert str(bare.summary()).split("Notes:")[0] == str(fit.summary()).split("Notes:")[0]
    whole = pickle.loads(pickle.dumps(fit))
    for verb in KEPT.keys() - refused:
        expected = KEPT[verb](fit, case.data)
        assert close(KEPT[verb](whole, case.data), expected), verb
        # Without rows, the answers are read from tables.
        assert verb in lost or close(KEPT[verb](bare, case.data), expected, 0.01), verb
    for one, lacking in (copy.deepcopy(fit), refused), (whole, refused), (bare, lost):
        assert {n for n in PROPERTIES if not hasattr(one, n)} == lacking & set(PROPERTIES)


@pytest.mark.parametrize("name", ["ar1", "dask"])
@pytest.mark.parametrize("other", [name for name in FEATURES if name not in ("curve", "dask")])
@pytest.mark.parametrize("family", ["poisson", "gaussian, scale"])
def test_features_go_with_serial_noise_and_with_dask(family, other, name):
    feature = FEATURES[other]
    data = simulated(feature.truth)
    terms = feature.terms + " + ar1(day)" * (name == "ar1" != other)
    fit = partial(fit_to, on_dask(data) if name == "dask" else data, family, terms)
    if is_refused(feature.rows[0], family, name):
        with pytest.raises(bcv.BregmanCVError, match=r"ar1|Dask"):
            fit(**feature.options)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*On a Dask frame the scale is corrected")
        both, alone = fit(**feature.options), fitted(family, other)
    assert abs(both.params["z"] - alone.params["z"]) < alone.bse["z"] / 2
    assert close(both.bse["z"] / alone.bse["z"], 1, 0.1)


@every_family
def test_another_link_is_fitted_or_refused(family):
    # The square root needs means that are well above zero.
    data, column = simulated("2.5 - sin(5 * x) / 2"), FAMILIES[family][0]
    link = "probit" if FAMILIES[family][1] in ("event", "share", "grade") else "sqrt"
    data = simulated() if link == "probit" else data.assign(real=(data["real"] + 5) ** 2)
    if refuses("link=", column):
        with pytest.raises(bcv.BregmanCVError, match="link"):
            fit_to(data, family, "s(x) + z", link=link)
        return
    data = data.assign(amount=data["amount"] * data["seen"]) if "hurdle" in family else data
    usual, other = (fit_to(data, family, "s(x) + z", link=one) for one in (None, link))
    assert f"{link} link" in str(other.summary())
    assert not np.allclose(usual.params, other.params, rtol=0.05)
    assert np.corrcoef(np.ravel(usual.fittedvalues), np.ravel(other.fittedvalues))[0, 1] > 0.9
