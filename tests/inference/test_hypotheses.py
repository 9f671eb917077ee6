"""Is a coefficient zero? Is it constant?"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import bregmancv as bcv
from benchmarks.hypotheses import KINDS, simulate
from bregmancv.inference.hypotheses import draws, nulls, series

ROWS = 300
MODELS = ["vc(u, wavy + flat + idle)", "vc(u, wavy + idle) + flat", "vc(u, wavy + idle) + s(flat)"]
every_model = pytest.mark.parametrize("terms", MODELS)


def sample(family):
    random = np.random.default_rng(11)
    u, (wavy, flat, idle) = random.uniform(size=ROWS).round(2), random.normal(size=(3, ROWS))
    signal = 0.5 + np.cos(6 * u) * wavy + 0.7 * flat
    y = {
        "gaussian": signal + random.normal(size=ROWS),
        "binomial": random.binomial(1, expit(1.5 * signal)),
        "poisson": random.poisson(np.exp(0.6 * signal)),
    }[family]
    columns = {"y": y, "u": u, "wavy": wavy, "flat": flat, "idle": idle}
    return pd.DataFrame(columns).assign(id=random.integers(0, 60, ROWS))


def verdicts(terms, data, family, **options):
    options = {"bandwidth": np.ptp(data.u) / 3, **options}
    terms = terms.replace("s(flat)", f"s(flat, bandwidth={np.ptp(data.flat)})")
    return bcv.smooth_glm(f"y ~ {terms}", data, family, **options).test_terms()


@cache
def clean(terms, family, **options):
    return verdicts(terms, sample(family), family, **options)


@every_model
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_strong_effects_are_found_and_absent_ones_are_not(terms, family):
    table = clean(terms, family)
    assert list(table.columns.drop("variable", errors="ignore")) == [
        "term",
        "null",
        "statistic",
        "pvalue",
    ]
    pvalues = table.groupby(["term", "null"])["pvalue"].min()
    assert (pvalues["wavy"] == 0.001).all()
    assert (pvalues["idle"] > 0.02).all()
    if "flat" in pvalues:
        assert pvalues["flat", "zero"] == 0.001
        assert pvalues["flat", "constant"] > 0.02
    if "variable" in table:
        assert (table.query("variable == 'flat'")["pvalue"] == 0.001).all()


def test_the_seed_alone_decides_the_draws():
    terms, data = MODELS[0], sample("binomial")
    one, again, other = (verdicts(terms, data, "binomial", seed=seed) for seed in (1, 1, 2))
    assert one.equals(again)
    assert not one.equals(other)
    assert_allclose(one["pvalue"], other["pvalue"], atol=0.08)
    assert verdicts(terms, data, "binomial").equals(clean(terms, "binomial"))


def test_changing_the_table_does_not_change_the_fit():
    fit = bcv.smooth_glm("y ~ s(u)", sample("gaussian"), bandwidth=0.3)
    table = fit.test_terms()
    table["pvalue"] = -1.0
    assert (fit.test_terms()["pvalue"] > 0).all()


def test_resamples_set_the_smallest_pvalue():
    table = verdicts(MODELS[0], sample("gaussian"), "gaussian", control=bcv.Control(resamples=49))
    assert table["pvalue"].min() == 1 / 50


CHANGES = {
    "order": lambda d: d.sample(frac=1, random_state=0),
    "units": lambda d: d.assign(u=1.7e12 + 1e6 * d.u, wavy=1e-9 * d.wavy, flat=1e6 * d.flat),
}


@pytest.mark.parametrize("terms", MODELS[::2])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("family", "options"),
    [("binomial", {}), ("gaussian", {"cov_type": "HC3"}), ("poisson", {"groups": "id"})],
    ids=["model", "HC3", "cluster"],
)
def test_row_order_and_units_do_not_matter(terms, change, family, options):
    found = verdicts(terms, CHANGES[change](sample(family)), family, **options)
    expected = clean(terms, family, **options)
    assert_allclose(found["statistic"], expected["statistic"], atol=1e-3)
    assert_allclose(found["pvalue"], expected["pvalue"], atol=0.002)


def rejections(draw, samples, **options):
    """Return how often the two true nulls about x are rejected at 10%."""
    pvalues = []
    for seed in range(samples):
        data, control = draw(np.random.default_rng(seed)), bcv.Control(resamples=39)
        fit = bcv.smooth_glm("y ~ vc(u, x)", data, bandwidth=0.5, control=control, **options)
        pvalues += list(fit.test_terms().query("term == 'x'")["pvalue"])
    return np.mean(np.array(pvalues) <= 0.1)


def unequal_variances(random):
    u, (x, noise) = np.arange(200) % 20 / 20, random.normal(size=(2, 200))
    return {"y": u + x**2 * noise, "u": u, "x": x}


def repeated_subjects(random):
    group = np.arange(200) % 40
    u, (x, noise) = group % 20 / 20, random.normal(size=(2, 40))[:, group]
    return {"y": u + noise + 0.3 * random.normal(size=200), "u": u, "x": x}


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (unequal_variances, {"cov_type": "HC3"}),
        (repeated_subjects, {"groups": np.arange(200) % 40}),
    ],
    ids=["HC3", "cluster"],
)
@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_robust_tests_keep_their_size_where_the_model_does_not(draw, options):
    assert rejections(draw, 20) > 0.4
    # The Monte Carlo error is 0.018, so a size of 5% or of 15% is out of bounds.
    assert rejections(draw, 240, **options) == pytest.approx(0.1, abs=0.045)


def test_data_sets_do_not_share_one_error_of_resampling():
    # If all shared nine draws, the gaps between those would make some p-values rare.
    pvalues, u = [], np.linspace(0, 1, 40)
    for seed in range(150):
        data = {"u": u, "y": np.random.default_rng(seed).normal(size=40)}
        fit = bcv.smooth_glm("y ~ s(u)", data, bandwidth=1, control=bcv.Control(resamples=9))
        pvalues.append(fit.test_terms()["pvalue"].iloc[1])
    counts = np.bincount(np.rint(10 * np.array(pvalues)).astype(int), minlength=11)[2:]
    assert 3 < counts.min() <= counts.max() < 40


def last_pvalue(name, size, seed=0, **options):
    kind = KINDS[name]
    data = simulate(kind, size, np.random.default_rng(seed))
    fit = bcv.smooth_glm(f"y ~ {kind.terms}", data, kind.family, **kind.options, **options)
    return fit.test_terms().query(f"null == {kind.null!r}")["pvalue"].iloc[-1]


@pytest.mark.parametrize(
    "name",
    [
        *("cyclic", "beside a sharp peak", "k=4", "surface", "interaction", "main effect"),
        *("slope on a map", "by a factor", "by an ordered factor", "a level's own curve"),
        *("an index of groups", "random slopes", "random effects, groups", "Tweedie"),
    ],
)
def test_each_kind_of_curve_is_found_only_if_it_is_there(name):
    assert last_pvalue(name, 0.0, preset="accurate") > 0.01
    assert last_pvalue(name, 1.5, preset="accurate") <= 0.002


def two_times(seed=3):
    """With two values of the index a curve is one contrast, which other packages can test."""
    random, g = np.random.default_rng(seed), np.arange(600) % 100
    data = pd.DataFrame({"g": g, "u": g % 2, "x": random.normal(size=600), "w": 1 + g % 3})
    data["y"] = 0.12 * data.u + data.x + random.normal(size=600) / np.sqrt(data.w)
    data["shared"] = data.y + 0.1 * data.u + 0.5 * random.normal(size=100)[g]
    return data.assign(n=random.poisson(np.exp(0.2 * data.u + 0.3 * data.x) * data.w))


@pytest.mark.parametrize(
    ("formula", "options", "peer"),
    [
        ("y ~ s(u) + x", {"weights": "w"}, lambda d: smf.wls("y ~ u + x", d, weights=d.w).fit()),
        (
            "y ~ s(u) + x",
            {"cov_type": "HC0"},
            lambda d: smf.ols("y ~ u + x", d).fit(cov_type="HC0"),
        ),
        (
            "n ~ s(u) + x + offset(log(w))",
            {"family": "poisson"},
            lambda d: smf.poisson("n ~ u + x", d, exposure=d.w).fit(disp=0),
        ),
        (
            "shared ~ s(u) + x + (1 | g)",
            {},
            lambda d: smf.mixedlm("shared ~ u + x", d, groups=d.g).fit(),
        ),
    ],
    ids=["weights", "HC0", "offset", "random"],
)
def test_one_contrast_has_the_pvalue_of_statsmodels(formula, options, peer):
    data, control = two_times(), bcv.Control(resamples=9999)
    tests = bcv.smooth_glm(formula, data, bandwidth=5, control=control, **options).test_terms()
    assert 0.005 < (expected := peer(data).pvalues["u"]) < 0.6
    assert tests["pvalue"].iloc[1] == pytest.approx(expected, rel=0.1, abs=0.006)


@pytest.mark.parametrize("name", ["random slopes", "interaction", "HC3", "groups"])
def test_the_sums_for_many_rows_give_what_the_rows_give(name, monkeypatch):
    options = {"bandwidth": 0.4, "control": bcv.Control(resamples=2999)}
    expected = last_pvalue(name, 0.15, **options)
    monkeypatch.setattr(series, "EXACT_ROWS", 0)
    monkeypatch.setattr(series, "CELLS", {1: 128, 2: 32})
    monkeypatch.setattr(nulls, "REFITTED_ROWS", 0)
    monkeypatch.setattr(draws, "RESAMPLED_UNITS", 50)
    found = last_pvalue(name, 0.15, **options)
    assert abs(norm.ppf(found) - norm.ppf(expected)) < 0.4


@pytest.mark.parametrize("preset", ["classic", "accurate"])
def test_another_curve_does_not_supply_a_levels_height(preset):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"a": random.random(400), "v": random.random(400), "g": ["f", "m"] * 200})
    data["y"] = 20 * (data.g == "f") + random.normal(0, 0.2, 400)
    tests = bcv.smooth_glm("y ~ vc(a, 0 + g) + s(v)", data, preset=preset).test_terms()
    assert tests["pvalue"][0] == 0.001 and (tests["pvalue"][1:] > 0.02).all()


def test_curves_of_high_leverage_are_still_found_by_hc3():
    data = pd.DataFrame({"t": [0, 1, 2, 4, 6, 12, 24.0] * 7, "id": np.repeat(list("abcdefg"), 7)})
    data["y"] = 5 + 3 * np.exp(-data.t / 5) + np.random.default_rng(0).normal(0, 0.3, 49)
    tests = bcv.smooth_glm("y ~ vc(t, 0 + id)", data, bandwidth=3, cov_type="HC3").test_terms()
    # Seven signs can fall no more rarely than twice in 128.
    assert (tests.query("null == 'zero'")["pvalue"] < 0.03).all()


def test_a_curve_that_uses_up_the_groups_residuals_is_allowed_for():
    options = {"bandwidth": 0.2, "control": bcv.Control(resamples=99)}
    pvalues = [last_pvalue("two indexes of groups", 0.0, seed, **options) for seed in range(40)]
    assert np.mean(np.array(pvalues) <= 0.2) < 0.3
