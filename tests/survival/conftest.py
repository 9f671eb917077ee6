"""Simulated trials."""

import numpy as np
import pandas as pd
import pytest

import bregmancv as bcv


def simulate(rows, seed=0, early=-1.5):
    """The treatment's log hazard ratio is `early` until time 1, and 0 after that."""
    random = np.random.default_rng(seed)
    trt, age = random.integers(2, size=rows), random.uniform(40, 80, rows)
    rate = 0.5 * np.exp(0.6 * np.sin(age / 8))
    first, left = rate * np.exp(early * trt), random.exponential(size=rows)
    time = np.where(left < first, left / first, 1 + (left - first) / rate)
    censored = random.uniform(1, 6, rows)
    return pd.DataFrame(
        {
            "time": np.minimum(time, censored),
            "status": (time < censored).astype(int),
            "trt": trt,
            "age": age,
            "site": random.choice(["a", "b", "c"], rows),
            "id": np.arange(rows),
            "cause": pd.Categorical.from_codes(
                (time < censored) * (1 + (random.uniform(20, 120, rows) < age)),
                ["censored", "relapse", "death"],
            ),
        }
    )


@pytest.fixture(scope="session")
def make_trial():
    return simulate


@pytest.fixture(scope="session")
def trial():
    return simulate(400)


@pytest.fixture(scope="session")
def waning(trial):
    return bcv.gam("Surv(time, status) ~ vc(time, trt) + s(age) + strata(site)", trial)
