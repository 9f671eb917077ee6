import json

import numpy as np
import pandas as pd
import pytest

from bregmancv.formula import Recipe, build_design


class LineSmoother:
    """A weighted straight line in place of the engine. It records the bandwidths asked of it."""

    def __init__(self):
        self.asked = []

    def __call__(self, index, values, weights, bandwidth):
        self.asked.append(bandwidth)
        design = np.column_stack([np.ones(len(index)), index]) * np.sqrt(weights)[:, None]
        level, slope = np.linalg.lstsq(design, values * np.sqrt(weights), rcond=None)[0]
        return bandwidth or np.inf, lambda at: level + slope * at


@pytest.fixture
def smoother():
    return LineSmoother()


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 2, 24) for name in "yuxz"}
    return pd.DataFrame(numbers).assign(
        g=list("abc") * 8, h=list("ppqq") * 6, k=np.repeat([1, 2, 3], 8)
    )


@pytest.fixture
def build(smoother):
    def build(formula, data, context=None, **options):
        return build_design(formula, data, context=context or {}, smoother=smoother, **options)

    return build


@pytest.fixture
def through_disk(tmp_path):
    def through_disk(meta, arrays):
        np.savez(tmp_path / "arrays.npz", **arrays)
        with np.load(tmp_path / "arrays.npz", allow_pickle=False) as saved:
            return json.loads(json.dumps(meta, allow_nan=False)), dict(saved)

    return through_disk


@pytest.fixture
def restore(through_disk):
    def restore(recipe, functions=None):
        return Recipe.from_state(*through_disk(*recipe.state()), functions or {})

    return restore
