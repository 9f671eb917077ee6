"""Is a coefficient zero? Is it constant?"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv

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


@every_model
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


def rejections(draw, **options):
    """Return how often the two true nulls about x are rejected at 10%, in 30 samples."""
    pvalues = []
    for seed in range(30):
        data, control = draw(np.random.default_rng(seed)), bcv.Control(resamples=99)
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
    assert rejections(draw) > 0.4
    assert 0 < rejections(draw, **options) < 0.25


def test_data_sets_do_not_share_one_error_of_resampling():
    # If all shared nine draws, the gaps between those would make some p-values rare.
    pvalues, u = [], np.linspace(0, 1, 40)
    for seed in range(150):
        data = {"u": u, "y": np.random.default_rng(seed).normal(size=40)}
        fit = bcv.smooth_glm("y ~ s(u)", data, bandwidth=1, control=bcv.Control(resamples=9))
        pvalues.append(fit.test_terms()["pvalue"].iloc[1])
    counts = np.bincount(np.rint(10 * np.array(pvalues)).astype(int), minlength=11)[2:]
    assert 3 < counts.min() <= counts.max() < 40
