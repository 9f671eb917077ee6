"""Cox fits through files and pickles."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv

FORMULAS = [
    "Surv(time, status) ~ vc(time, trt) + s(age) + strata(site)",
    "Surv(time / 3, time, status) ~ trt + offset(age / 40) + (1 | site) + cluster(id)",
    "Surv(days, status) ~ te(days, age) + trt",
    "Surv(time, status) ~ 1",
]


@pytest.fixture(scope="module")
def data(make_trial):
    rows = make_trial(120)
    return rows.assign(days=pd.to_timedelta(100 * rows["time"], "D"))


@pytest.fixture(params=FORMULAS, scope="module")
def fit(request, data):
    return bcv.gam(request.param, data)


def curves(fit, data):
    times = pd.to_timedelta([30, 200], "D") if "days" in repr(fit) else [0.3, 2]
    return fit.predict_frame(data[:4], "survival", times=times)


def test_with_rows_nothing_changes(fit, data, tmp_path):
    fit.save(tmp_path / "fit")
    for other in (bcv.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)), copy.copy(fit)):
        assert type(other) is type(fit)
        pd.testing.assert_frame_equal(curves(other, data), curves(fit, data))
    assert str(other.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(*(one.effect("time", type="rmst") for one in (other, fit)))


def test_without_rows_predictions_keep_their_errors(fit, data, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit", data=False)
    bcv.load(tmp_path / "fit").save(tmp_path / "again", data=False)
    bare = pickle.loads(pickle.dumps(bcv.load(tmp_path / "again")))
    assert str(bare.summary()) == str(fit.summary())
    for name in ("concordance", "llf", "null_deviance", "aic", "edf"):
        assert getattr(bare, name) == pytest.approx(getattr(fit, name))
    assert bare.test_terms().equals(fit.test_terms())
    ours, theirs = curves(bare, data), curves(fit, data)
    assert_allclose(ours["estimate"], theirs["estimate"], 1e-3)
    assert_allclose(ours["se"], theirs["se"], 0.1)
    monkeypatch.setattr("bregmancv.results.saving.rowless.POOLED_EVENTS", 1)
    fit.save(tmp_path / "unpooled", data=False)
    assert_allclose(curves(bcv.load(tmp_path / "unpooled"), data)["se"], theirs["se"], 0.005)
    for ask in (
        lambda: bare.resid_response,
        bare.prediction_error,
        lambda: bare.predict(type="survival"),
    ):
        with pytest.raises(bcv.BregmanCVError, match="saved without them"):
            ask()
    with pytest.raises(bcv.BregmanCVError, match="saved without them"):
        bare.effect("time", type="survival")


def test_a_file_without_rows_holds_no_covariate_or_censored_time(data, tmp_path):
    bcv.gam(FORMULAS[0], data).save(tmp_path / "fit", data=False)
    with np.load(tmp_path / "fit", allow_pickle=False) as archive:
        arrays = [archive[name] for name in archive.files if not name.endswith("json")]
    held = np.concatenate([one.ravel() for one in arrays if one.dtype == float])
    assert np.isin(data["time"][data["status"] == 1], held).all()
    # The ends of each range are kept.
    assert np.isin(data["age"], held).sum() <= 2
    assert np.isin(data["time"][data["status"] == 0], held).sum() <= 1
