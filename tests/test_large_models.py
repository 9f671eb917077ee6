"""Large and awkward models keep to the work that they need, and their short cuts are right.

Nothing is timed. Work is counted in nodes, passes and bytes. The data are simulated.
"""

import pickle
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import invgauss, kstest

import bregmancv as bcv
from benchmarks.cliffs import Cell
from bregmancv import progress
from bregmancv.families.conditional import CompoundPoisson, InverseGaussian
from bregmancv.families.densities.multinomial import Multinomial
from bregmancv.inference.population import integrated
from bregmancv.inference.quantities import probability
from bregmancv.model.levels import LevelInverse
from bregmancv.model.sparse import SparseRows
from bregmancv.nodes import placement, tables
from bregmancv.nodes.level_cells import LevelCells
from bregmancv.penalised import glm, influence, laplace, newton, search
from tests.conformance.models import simulated


def nodes(fit):
    return [curves.grid.size for curves in fit._state.estimates.curves]


def megabytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def with_idle_columns(data, count):
    columns = np.random.default_rng(0).random((count, len(data)))
    terms = "".join(f" + s(x{n})" for n in range(count))
    return data.assign(**{f"x{n}": column for n, column in enumerate(columns)}), terms


def test_persistent_noise_lays_no_needless_nodes_and_a_fine_trend_gets_its_own():
    data = simulated("serial", 1000)
    assert nodes(bcv.gam("visits ~ s(x) + z + ar1(day)", data, "poisson"))[0] < 50
    wave = 3 * np.sin(data["day"] / 4)
    fit = bcv.gam("y ~ s(day) + ar1(day)", data.assign(y=wave + data["serial"] / 2 + data["z"] / 5))
    assert np.corrcoef(fit.fittedvalues, wave)[0, 1] > 0.97


def test_nodes_that_a_curve_does_not_use_are_given_back():
    """Two heaps lie off the curve. They ask for very many nodes, which a smooth prior ignores."""
    random = np.random.default_rng(0)
    x = random.random(4000)
    x[:20], x[20:40] = 0.3, 0.6
    y = np.sin(5 * x) + random.normal(0, 0.5, 4000) + np.isin(x, [0.3, 0.6])
    with warnings.catch_warnings(action="ignore"):
        fit = bcv.gam("y ~ s(x)", {"x": x, "y": y})
    assert nodes(fit)[0] < 100
    assert np.std(fit.fittedvalues - np.sin(5 * x)) < 0.03


@pytest.mark.parametrize("cov_type", ["model", "HC3"])
def test_a_banded_priors_errors_are_those_of_its_dense_factor(cov_type, monkeypatch):
    data = simulated(rows=1500).assign(y=lambda d: d["real"] + 2 * np.sin(250 * d["t"]))
    fit = bcv.gam("y ~ s(x) + s(t) + z + (1 | id)", data, cov_type=cov_type)
    assert fit._state.estimates.plans[1][0].bands is not None
    copy = pickle.loads(pickle.dumps(fit))
    banded = [fit.edf, *fit.bse, *fit.curves()["se"]]
    factored = influence.factored_priors
    monkeypatch.setattr(influence, "factored_priors", lambda *given: factored(*given[:2]))
    assert_allclose([copy.edf, *copy.bse, *copy.curves()["se"]], banded, rtol=1e-7)
    assert not copy._state.fit.influence.posterior._banded_curves


def test_cox_concordance_and_averages_of_products_take_little_memory():
    data, terms = with_idle_columns(simulated(rows=1000), 9)
    fit = bcv.gam("Surv(time, seen) ~ s(x) + z" + terms, data)
    assert megabytes(lambda: fit.concordance) < 100
    fit = bcv.gam("real ~ te(x, t, u)", data)
    assert megabytes(lambda: fit.effect("x")) < 150


@pytest.mark.parametrize("classes", [3, 4, 13])
@pytest.mark.parametrize("rows", [1, 4])
def test_a_multinomials_population_average_is_the_integral(classes, rows):
    random = np.random.default_rng(1)
    predictors = random.normal(size=(classes - 1, 4))
    variances = random.uniform(0.2, 2, (classes - 1, rows))

    def ours(predictors, variances):
        quantity = probability(Multinomial(range(classes)), 1)
        return integrated(quantity, list(predictors), dict(enumerate(variances)))

    effects = random.normal(size=(classes - 1, 1, 50_000)) * np.sqrt(variances)[..., None]
    logs = np.pad(predictors[..., None] + effects, ((1, 0), (0, 0), (0, 0)))
    value, slopes, rates = ours(predictors, variances)
    assert_allclose(value, softmax(logs, axis=0)[1].mean(axis=1), atol=0.005)
    for number in (0, 1):
        step = 1e-6 * (np.arange(classes - 1) == number)[:, None]
        assert_allclose(
            (ours(predictors + step, variances)[0] - value) / 1e-6, slopes[number], 1e-4
        )
        wider = (ours(predictors, variances + step)[0] - value) / 1e-6
        assert_allclose(wider, rates[number], atol=0.004)


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("share", "beta")])
def test_laplace_errors_need_no_differences_where_the_priors_rule(response, family, monkeypatch):
    def errors():
        fit = bcv.gam(f"{response} ~ s(x) + z + (1 | id)", simulated("level", 400, 100), family)
        return np.append(fit.bse, fit.curves()["se"])

    whole = errors()
    monkeypatch.setattr(laplace, "SMALL_WORK", 0)
    assert_allclose(quick := errors(), whole, rtol=0.005)
    assert not np.array_equal(quick, whole)


def test_a_start_from_a_sample_saves_passes_and_changes_no_answer(monkeypatch):
    data, sums = simulated(rows=30_000), []
    data = data.assign(rare=np.arange(30_000) % 10_000 == 1, visits=data["visits"] + 0.0)
    summed = glm.GeneralisedLinear.information

    def counted(likelihood, at):
        sums.append(likelihood.problem.count == len(data))
        return summed(likelihood, at)

    def fitted(formula):
        sums.clear()
        fit = bcv.gam(formula, data, "poisson")
        return sum(sums), fit.predict_frame(data[:200], "link")

    monkeypatch.setattr(glm.GeneralisedLinear, "information", counted)
    formulas = "visits ~ s(x) + z", "visits ~ s(x) + z + rare"
    (passes, plain), (rare_passes, rare) = map(fitted, formulas)
    monkeypatch.setattr(search, "SAMPLED_FROM", 0)
    monkeypatch.setattr(search, "SAMPLE_ROWS", 4000)
    (fewer, sampled), (as_many, refused) = map(fitted, formulas)
    assert fewer < passes
    assert ((sampled["estimate"] - plain["estimate"]).abs() < 0.1 * plain["se"]).all()
    # A sample that lacks a level is no start.
    assert as_many == rare_passes and refused.equals(rare)


@given(st.integers(0, 1000), st.sampled_from([0.1, 1.0, 6.0]), st.integers(2, 3000))
def test_compiled_cells_are_those_of_a_search(seed, skew, count):
    random = np.random.default_rng(seed)
    edges = np.unique(random.lognormal(0, skew, count))
    near = [edges, np.nextafter(edges, 0), [-1e300, 1e300]]
    index = np.concatenate([random.lognormal(0, skew, tables.ROWS_AT_ONCE), *near])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "COMPILED_ROWS", 0)
        cells = tables.cells_of(edges, index)
    assert_array_equal(cells, (edges.searchsorted(index, "right") - 1).clip(0))


@given(st.integers(0, 1000))
def test_sums_by_cells_of_levels_are_the_dense_ones(seed):
    random = np.random.default_rng(seed)
    codes, sizes = random.integers([6, 2], size=(90, 2))[:, [0, 0, 0, 0, 1]], (6, 6, 6, 6, 2)
    rows = SparseRows(codes + 6 * np.arange(5), random.normal(size=(90, 5)), 26)
    cells, dense, weights = LevelCells.of(rows), rows.matrix().toarray(), random.random(90)
    information = (dense.T * weights) @ dense
    assert_allclose(cells.products(weights).toarray(), information, atol=1e-12)
    forms = np.diag(dense @ np.linalg.inv(information + np.eye(26)) @ dense.T)
    assert_allclose(cells.forms(LevelInverse(information, np.eye(5), sizes)), forms)


def test_the_levels_of_a_by_factor_are_summed_apart():
    random = np.random.default_rng(0)
    columns, weights = 1.0 * (random.integers(8, size=5000) == np.c_[:8]), random.random(5000)
    own = placement.Placement(
        5000, random.integers(9, size=5000), 9, random.random((9, 6)), columns
    )
    dense, matrix = own.dense(slice(0, 5000)), random.random((48, 48))
    assert placement._is_tabled(own, own, len(pairs := placement._column_pairs(own, own)))
    assert pairs == [(n, n) for n in range(8)]
    assert_allclose(placement.cross(own, own, weights), (dense.T * weights) @ dense)
    assert_allclose(placement.forms(own, own, matrix), ((dense @ matrix) * dense).sum(axis=1))


def test_direct_draws_and_searched_quantiles_have_their_distribution():
    mean, random = np.full(20_000, 2.0), np.random.default_rng(0)
    shares = np.array([1e-6, 0.1, 0.9, 1 - 1e-6])
    found = InverseGaussian(mean[:4], np.full(4, 0.3)).ppf(shares)
    assert_allclose(found, invgauss.ppf(shares, 0.6, scale=1 / 0.3), 1e-7)
    drawn = InverseGaussian(mean, mean / 5).draw(random)
    assert kstest(drawn, invgauss(0.8, scale=2.5).cdf).pvalue > 0.01
    drawn, at = CompoundPoisson(mean, mean, 1.4).draw(random), np.array([0.0, 1.0, 3.0, 8.0])
    below = CompoundPoisson(mean[:4], mean[:4], 1.4).cdf(at)
    assert_allclose((drawn[:, None] <= at).mean(axis=0), below, atol=0.01)


def test_a_model_too_large_to_hold_is_refused_at_once():
    data, terms = with_idle_columns(simulated(rows=600), 20)
    with pytest.raises(bcv.BregmanCVError, match=r"needs \d\d,\d\d\d coefficients.*'x\d*'.*merge"):
        bcv.gam("y ~ z" + terms, data.assign(y=np.arange(600) % 50), "multinomial")
    first, second = np.random.default_rng(0).integers(26_000, size=(2, 150_000))
    data = pd.DataFrame(
        {"a": first, "b": second, "y": np.sin(first) + np.sin(np.r_[:150_000] ** 2)}
    )
    with pytest.raises(
        bcv.BregmanCVError, match=r"\(1 \| [ab]\) is crossed with 25,\d\d\d effects"
    ):
        bcv.gam("y ~ (1 | a) + (1 | b)", data)


def test_nested_factors_have_no_limit(monkeypatch):
    monkeypatch.setattr("bregmancv.assembly.randoms.MAX_CROSSED", 5)
    data = simulated("level").assign(site=lambda data: data["id"] // 2)
    assert len(bcv.gam("real ~ z + (1 | site) + (1 | id)", data).random_effects) == 30
    with pytest.raises(bcv.BregmanCVError, match="crossed"):
        bcv.gam("real ~ z + (1 | site) + (1 | id)", data.assign(site=data["day"] // 16))


@pytest.mark.parametrize("show", [True, False])
def test_a_slow_verb_shows_a_clock_which_an_interrupt_stops(show, monkeypatch, capsys):
    fit = bcv.gam("real ~ s(x)", simulated(), control=bcv.Control(progress=show))
    capsys.readouterr()
    seen = []

    def slow(_):
        for _ in range(500 if show else 10):
            time.sleep(0.01)
            seen.append(capsys.readouterr().err)
            if "concurvity: " in "".join(seen):
                break
        raise KeyboardInterrupt

    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr("bregmancv.results.result.concurvity", slow)
    with pytest.raises(KeyboardInterrupt):
        fit.concurvity()
    assert ("concurvity: " in "".join(seen)) == show
    assert not progress._CLOCK.locked()


def test_a_descent_stops_where_rounding_hides_its_progress(monkeypatch):
    # The null model has thousands of degrees of freedom, where the t's log density is noisy.
    cell = Cell("box_cox_t", "weights", 10_000)
    fit, passes, evaluate = cell.call(cell.frame())(), [], newton.evaluate
    monkeypatch.setattr(newton, "evaluate", lambda *given: passes.append(1) or evaluate(*given))
    assert fit.null_deviance > fit.deviance
    assert 0 < len(passes) < 100
