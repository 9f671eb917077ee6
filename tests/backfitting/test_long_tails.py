"""Several terms on simulated indexes whose tails hold a few scattered rows."""

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv
from bregmancv.backfitting import scoring
from bregmancv.kernels.grid import Grid
from bregmancv.terms.spacing import graded


def sample(seed):
    random = np.random.default_rng([78, seed])
    rows, spread = int(200 * 8 ** random.random()), random.uniform(0.5, 1.2)
    a, b = np.exp(spread * random.normal(size=(2, rows)))
    truth = 0.7 * np.sin(3 * np.arcsinh(a)) + 0.5 * np.tanh(b)
    if seed % 2:
        return pd.DataFrame({"a": a, "b": b, "y": random.gamma(4, np.exp(truth) / 4)}), truth
    return pd.DataFrame({"a": a, "b": b, "y": truth + 0.5 * random.normal(size=rows)}), truth


def fit(seed, **options):
    family = "gamma" if seed % 2 else "gaussian"
    return bcv.smooth_glm("y ~ s(a) + s(b)", sample(seed)[0], family, **options)


# Without a guard on the higher powers, each of these misses some row by over 2.5.
@pytest.mark.parametrize(("seed", "degree"), [(11, 2), (59, 2), (46, 3), (56, 3)])
def test_higher_degrees_stay_near_the_truth(seed, degree):
    assert np.abs(fit(seed, degree=degree).linear_predictor - sample(seed)[1]).max() < 2


@pytest.mark.parametrize("seed", [34, 41, 59])
def test_corrected_bands_are_of_the_size_of_the_data(seed):
    table = fit(seed).curves(sample(seed)[0][["a", "b"]].to_dict("list"), band="corrected")
    assert table[["lower", "upper"]].abs().max().max() < 4


@pytest.mark.parametrize("side", [1, -1])
def test_the_cubic_in_a_long_last_interval_hardly_swings(side):
    nodes = graded(np.sort(side * np.array([0, 1, 2, 3, 4, 6.9])), None)
    weights = Grid((nodes,)).matrix((np.linspace(nodes[0], nodes[-1], 200),))
    assert weights.min() > -0.65


def test_a_ruinous_step_is_cut_until_it_does_no_harm():
    found = fit(1)._state.fit
    start = scoring.first_iterate(found.design)
    uphill = -1e6 * scoring.step_of(start, found.expected)[0]
    reached = scoring.advance(start, found.expected, uphill)
    assert start.deviance < reached.deviance < start.deviance + 2 * start.scale
