"""Cox's model on simulated rows that depend on one another within groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.duration.hazard_regression import PHReg

import bregmancv as bcv
from bregmancv.survival.folds import CoxFolds


def clustered(seed, groups, size, shared):
    """Each row's own hazard is exp(sin(4 x)), and x is the same within a group."""
    generator, id_ = np.random.default_rng(seed), np.arange(groups * size) // size
    x = generator.uniform(size=groups)[id_]
    z = shared * generator.normal(size=groups)[id_] + 0.5 * generator.normal(size=len(id_))
    time = -norm.logsf(z / np.hypot(shared, 0.5)) * np.exp(-np.sin(4 * x))
    return pd.DataFrame({"id": id_, "x": x, "t": np.minimum(time, 2), "e": 1 * (time < 2)})


@pytest.mark.parametrize(("groups", "size"), [(25, 20), (100, 6), (300, 4)])
def test_a_curve_does_not_chase_the_groups(groups, size):
    curve = bcv.gam("Surv(t, e) ~ s(x) + cluster(id)", clustered(1, groups, size, 0.7)).curves()
    assert np.var(curve["estimate"] - np.sin(4 * curve["point"])) < 5 / groups


def test_the_cost_of_leaving_out_groups_is_near_that_of_refits(monkeypatch):
    data, seen, call = clustered(2, 40, 6, 0.5), [], CoxFolds.__call__

    def recording(self, *arguments):
        seen.append(call(self, *arguments))
        return seen[-1]

    monkeypatch.setattr(CoxFolds, "__call__", recording)
    # The smoothest candidate of a straight line is that line, which statsmodels can refit.
    data["t"] *= np.exp(np.sin(4 * data["x"]) - 2 * data["x"])
    bcv.gam("Surv(t, e) ~ s(x) + cluster(id)", data)

    def model(rows):
        return PHReg(rows["t"], rows[["x"]], rows["e"], ties="efron")

    whole, left_out = model(data), 0.0
    for number in range(40):
        rest = model(data[data["id"] != number])
        slope = rest.fit().params
        left_out += whole.loglike(slope) - rest.loglike(slope)
    best = whole.fit().params
    apparent = sum(
        whole.loglike(best) - model(data[data["id"] != n]).loglike(best) for n in range(40)
    )
    # One Newton step stands in for each refit. Rows taken as independent would cost about 2.
    assert_allclose(seen[-1][0], 2 * (apparent - left_out), rtol=0.15)


def test_groups_may_be_the_strata():
    data = clustered(4, 60, 8, 0.5).assign(u=np.random.default_rng(0).uniform(size=480))
    data["t"] *= np.exp(-np.sin(4 * data["u"]))
    plain, grouped = (
        bcv.gam("Surv(t, e) ~ s(u) + strata(id)", data, groups=groups).curves()
        for groups in (None, "id")
    )
    assert (abs(grouped["estimate"] - plain["estimate"]) < plain["se"]).all()


def recurrent(seed, frailty):
    generator, rows = np.random.default_rng(seed), []
    for subject, x in enumerate(generator.normal(size=200)):
        rate = np.exp(x / 2 + frailty * generator.normal()) / 2
        times = np.sort(generator.uniform(0, 2, generator.poisson(2 * rate)))
        rows += [(subject, a, b, b < 2, x) for a, b in zip([0, *times], [*times, 2], strict=True)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "x"])


def test_recurrent_events_warn_only_if_subjects_differ():
    for seed in range(10):
        bcv.gam("Surv(start, stop, event) ~ x", recurrent(seed, 0.0))
    with pytest.warns(bcv.BregmanCVWarning, match=r"share a frailty.*Add \+ \(1 \| id\)"):
        bcv.gam("Surv(start, stop, event) ~ x", recurrent(0, 0.8))
