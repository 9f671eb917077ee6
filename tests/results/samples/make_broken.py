"""Record three broken fits of release 6109483 to simulated data, which any check must catch.

Run it with that release on the path. `models` is also what the tests fit today.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

PATH = Path(__file__).with_name("broken.npz")


def models():
    """Return each model's formula and data."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((400, 2)), columns=["a", "b"])
    noise, data["g"] = random.normal(0, 0.3, 400), random.choice(["p", "q"], 400)
    random = np.random.default_rng(15)
    towns, town = random.random((5, 2)) * 100, random.integers(0, 5, 1500)
    offsets = random.normal(size=(1500, 2))
    clustered = pd.DataFrame(towns[town] + offsets, columns=["a", "b"])
    clustered["y"] = np.sin(1.5 * offsets[:, 0]) + 0.3 * town + random.normal(0, 0.3, 1500)
    return {
        "interpolated": ("y ~ s(a) + s(b)", data.assign(y=data.b + noise).head(25)),
        "exploded": ("y ~ te(a, b)", clustered),
        "overlapping": ("y ~ s(a) + g + s(a, by=g)", data.assign(y=np.sin(3 * data.a) + noise)),
    }


if __name__ == "__main__":
    from bregmancv import smooth_glm

    warnings.simplefilter("ignore")
    every = models()
    small = smooth_glm(*every["interpolated"], preset="accurate")
    errors = smooth_glm(*every["overlapping"])._state.inference
    np.savez_compressed(
        PATH,
        interpolated=small.linear_predictor,
        leverage=small.leverage,
        exploded=smooth_glm(*every["exploded"]).linear_predictor.astype(np.float32),
        variances=errors.predictor_variance(errors.problem),
        diagonal=np.diag(errors.covariance().matrix),
    )
