"""A kind of term that the package has never met goes through every verb."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bregmancv as bcv
from bregmancv.kernels.grid import StencilGrid
from bregmancv.penalised import averaging
from bregmancv.terms.kind import Kind
from bregmancv.terms.priors import Priors
from bregmancv.terms.registry import NAMED_KINDS


class StepGrid(StencilGrid):
    """The basis: each point takes the value of its nearest node."""

    def breaks(self, axis):
        nodes = self.nodes[0]
        return np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]

    def stencil(self, points, slope=None):
        places = self.breaks(0)[1:-1].searchsorted(points[0], "right")[:, None]
        return places, np.full(places.shape, float(slope is None))


class StepPriors(Priors):
    """The priors: heights that are a random walk, or independent."""

    WALK, INDEPENDENT = (0,), (1,)

    @property
    def odds(self):
        return {self.WALK: np.log(0.75), self.INDEPENDENT: np.log(0.25)}

    def curved(self, keys):
        steps = np.arange(1.0, self.grid.size + 1)
        known = {self.WALK: np.minimum.outer(steps, steps), self.INDEPENDENT: np.eye(len(steps))}
        return np.array([known[key] for key in keys])


class Steps(Kind):
    """A step function on even nodes, which are tripled if they prove too few."""

    name, grid_type = "steps", StepGrid

    def first_grid(self, summaries, rows):
        return self.grid((np.linspace(*summaries[0].ends, 11),))

    def priors(self, grid, summaries):
        return StepPriors(grid, summaries)

    def residual_edges(self, summaries, rows):
        return np.linspace(*summaries[0].ends, 88, endpoint=False)

    def finer(self, grid, summaries, wanted):
        # Thirds keep every old step's edges, so the old fit is among the new ones.
        nodes = np.linspace(*summaries[0].ends, 3 * grid.size - 2)
        return self.grid((nodes,)) if grid.size < 50 else None


# That is all of the new kind. The rest are its tests.

STEPS = 's(x, bs="steps")'
NODES = np.linspace(0, 1, 11)
HEIGHTS = np.array([0, 0, 0, 1, 1, 1, 0.2, 0.2, 0.2, 0.8, 0.8])
NEW = pd.DataFrame({"x": [-0.3, 0.17, 0.249, 0.251, 0.5, 0.7, 1.0], "z": 0.5})


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(NAMED_KINDS, Steps.name, Steps)


def step_of(x):
    return np.rint(10 * np.clip(x, 0, 1)).astype(int)


def simulate(rows):
    random = np.random.default_rng(1)
    x, z, noise = np.r_[0, 1, random.random(rows - 2)], *random.normal(size=(2, rows))
    signal = HEIGHTS[step_of(x)] + 0.5 * z
    return pd.DataFrame({"x": x, "z": z, "u": random.random(rows)}).assign(
        y=signal + 0.5 * noise,
        count=random.poisson(np.exp(signal)),
        spread=0.5 * z + np.exp(HEIGHTS[step_of(x)]) * noise,
        time=random.exponential(np.exp(-signal)),
        event=random.random(rows) < 0.9,
        group=random.choice(["a", "b"], rows),
    )


# Each model's formula, its family, and what asks a verb about the predictor that has the steps.
MODELS = {
    "gaussian": (f"y ~ {STEPS} + z", None, {}),
    "poisson": (f"count ~ {STEPS} + z", "poisson", {}),
    "scale": (["spread ~ z", f"scale ~ {STEPS}"], None, {"parameter": "scale"}),
    "cox": (f"Surv(time, event) ~ {STEPS} + z", None, {}),
}


def fitted(model, rows=1000):
    formula, family, _ = MODELS[model]
    return bcv.gam(formula, simulate(rows), family)


def test_a_gaussian_fit_is_the_average_of_its_priors_by_dense_algebra():
    data = simulate(120)
    y, fixed = data.y.to_numpy(), np.column_stack([np.ones(120), data.z])
    basis, contrasts = np.eye(11)[step_of(data.x)], np.linalg.qr(fixed, "complete")[0][:, 2:]

    def kriged(signal):
        """Return the log evidence, the degrees of freedom and the fit under one prior."""
        covariance = np.eye(118) + contrasts.T @ signal @ contrasts
        residuals = contrasts @ np.linalg.solve(covariance, contrasts.T @ y)
        score = np.linalg.slogdet(covariance)[1] + 118 * np.log(y @ residuals)
        return -score / 2, 118 - np.trace(np.linalg.inv(covariance)), y - residuals

    walk = np.minimum.outer(np.arange(11), np.arange(11))
    priors = [
        (np.exp(averaging.STRAIGHT), np.outer(NODES, NODES)),
        (0.75, walk),
        (0.25, np.eye(11)),
    ]
    candidates = [(0.22, *kriged(np.zeros((120, 120))))]
    for weight, covariance in priors:
        signal = basis @ covariance @ basis.T
        signal /= np.linalg.eigvalsh(contrasts.T @ signal @ contrasts)[-1]
        candidates += [(weight * a / (a + 10), *kriged(a * signal)) for a in averaging.AMPLITUDES]
    weights, logs, edfs, fits = map(np.array, zip(*candidates, strict=True))
    weights *= np.exp(logs - logs.max()) * (1 - edfs / 118)
    fit = bcv.gam(MODELS["gaussian"][0], data)
    assert_allclose(fit.fittedvalues, weights @ fits / weights.sum(), atol=1e-4)


# Past about a thousand rows, they are summed in cells.
@pytest.mark.parametrize("rows", [1000, 4000])
@pytest.mark.parametrize("model", MODELS)
def test_the_curve_is_a_step_function_near_the_truth(model, rows):
    fit, at = fitted(model, rows), np.linspace(0.001, 0.999, 200)
    curve = fit.curves(at)
    assert (curve.groupby(step_of(at))[["estimate", "se"]].std() < 1e-12).all(axis=None)
    errors = curve.estimate - HEIGHTS[step_of(at)]
    assert (np.abs(errors - errors.mean()) < 3.5 * curve.se).all()
    assert curve.se.max() < 5 / rows**0.5


@pytest.mark.parametrize("model", MODELS)
def test_effects_contrasts_and_tests_see_the_steps(model):
    fit, which = fitted(model), MODELS[model][2]
    heights = fit.curves([0.249, 0.251]).estimate
    jump = fit.contrast({"x": 0.251}, {"x": 0.249}, type="link", **which).iloc[0]
    assert_allclose(jump["estimate"], heights[1] - heights[0])
    assert abs(jump["estimate"] - 1) < 3 * jump["se"] < 0.5
    effect = fit.effect("x", at=[0.16, 0.249, 0.251], type="link", **which)
    assert_allclose(np.diff(effect.estimate), [0, jump["estimate"]], atol=1e-10)
    assert (fit.test_terms(["constant", "linear"]).pvalue < 0.002).all()


def test_the_tests_find_no_steps_where_there_are_none():
    fit = bcv.gam('y ~ s(u, bs="steps") + z', simulate(1000))
    assert (fit.test_terms(["constant", "linear"]).pvalue > 0.01).all()


@pytest.mark.parametrize("model", MODELS)
def test_the_summary_and_the_plot_show_the_steps(model):
    fit = fitted(model)
    summary = str(fit.summary())
    assert re.search(r"p-value +linear\n", summary) and "does not choose a basis" not in summary
    assert fit.anova().set_index("term")["pvalue"].filter(like="s(x").item() < 1e-6
    x, drawn = fit.plot().axes[0].lines[0].get_data()
    assert_allclose(drawn, fit.curves(x).estimate)
    assert len(np.unique(drawn.round(10))) == 11


@pytest.mark.parametrize("model", MODELS)
def test_predictions_follow_the_curve_and_hold_it_beyond_the_data(model):
    fit = fitted(model)
    with pytest.warns(bcv.BregmanCVWarning, match="outside the fitted range"):
        predicted = fit.predict(NEW, "parameters" if model == "scale" else "link")
    predicted = np.log(predicted["scale"]) if model == "scale" else predicted
    assert np.ptp(predicted - fit.curves(NODES).estimate.to_numpy()[step_of(NEW.x)]) < 1e-10


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_a_saved_fit_finds_its_kind_again(model, data, tmp_path):
    fit = fitted(model)
    fit.save(tmp_path / "fit", data=data)
    loaded = bcv.load(tmp_path / "fit")
    assert_frame_equal(loaded.curves(), fit.curves())
    assert_frame_equal(loaded.predict_frame(NEW[1:]), fit.predict_frame(NEW[1:]))
    assert_frame_equal(loaded.test_terms(), fit.test_terms())


def test_it_grows_finer_where_the_residuals_ask():
    data = simulate(3000)
    truth = np.rint(30 * data.x) // 2 % 2
    fit = bcv.gam(f"y ~ {STEPS} + z", data.assign(y=data.y - HEIGHTS[step_of(data.x)] + truth))
    assert "31 nodes" in " ".join(str(fit.summary()).split())
    assert np.std(fit.fittedvalues - 0.5 * data.z - truth) < 0.1


def test_it_takes_by_and_stands_beside_other_kinds():
    fit = bcv.gam('y ~ group + s(x, by=group, bs="steps") + s(u, period=1) + s(z)', simulate(1000))
    jumps = fit.contrast({"x": 0.251}, {"x": 0.249}, along="group")
    assert ((jumps.estimate - 1).abs() < 3 * jumps.se).all()


def test_a_hazard_ratio_may_step_in_time():
    random = np.random.default_rng(2)
    z, exposure = random.integers(0, 2, 4000), random.exponential(size=4000)
    # Treatment triples the hazard from time 0.45 on, and follow-up ends at 1.
    time = np.where(z & (exposure > 0.45), 0.45 + (exposure - 0.45) / 3, exposure)
    data = pd.DataFrame({"z": z, "time": time.clip(max=1), "event": time < 1})
    curve = bcv.gam('Surv(time, event) ~ vc(time, z, bs="steps")', data).curves([0.37, 0.43, 0.5])
    assert curve.estimate[0] == curve.estimate[1]
    assert ((curve.estimate - [0, 0, np.log(3)]).abs() < 3 * curve.se).all()


def test_a_dask_frame_gives_the_fit_in_memory():
    frames = pytest.importorskip("dask.dataframe")
    fit = bcv.gam(MODELS["poisson"][0], frames.from_pandas(simulate(4000), 3), "poisson")
    assert_frame_equal(fit.curves(), fitted("poisson", 4000).curves(), atol=5e-3)


def test_smooth_glm_refuses_it_by_name():
    with pytest.raises(bcv.BregmanCVError, match="smooth_glm cannot fit bs='steps'"):
        bcv.smooth_glm(f"y ~ {STEPS}", simulate(100))


@pytest.mark.parametrize(
    ("term", "message"),
    [('te(x, u, bs="steps")', "one index, not 2"), ('s(x, bs="steps", period=1)', "a period")],
)
def test_indexes_that_it_does_not_take_are_refused(term, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(f"y ~ {term}", simulate(100))


def test_nothing_remembers_a_kind_that_is_no_longer_registered(monkeypatch, tmp_path):
    fitted("gaussian").save(tmp_path / "fit")
    monkeypatch.delitem(NAMED_KINDS, "steps")
    with pytest.raises(bcv.BregmanCVError, match="not available"):
        fitted("gaussian")
    with pytest.raises(bcv.BregmanCVError, match="steps"):
        bcv.load(tmp_path / "fit")
