import copy
import io
import json
import os
import pickle
import re
from dataclasses import fields, is_dataclass

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import bregmancv as bcv
from bregmancv import engines
from bregmancv.results.saving.document import FORMAT
from tests.results.samples.archives import members, rewrite
from tests.results.samples.make_samples import (
    OWN,
    SAMPLED,
    SQUARED,
    fit_model,
    has_surface,
    simulate,
)

FEW = bcv.Control(resamples=20)
MESH = bcv.Control(evaluation="mesh", resamples=20)
ONE_STEP = bcv.Control(solver="one_step", resamples=20)
MODELS = {
    **SAMPLED,
    "span": ("y ~ s(u)", {"span": "auto", "degree": "auto", "kernel": "gaussian"}),
    "infinite": ("y ~ s(u)", {"bandwidth": [1, np.inf], "cov_type": "HC3"}),
    "mesh": ("y ~ vc(u, 0 + x)", {"control": MESH}),
    "mesh and constants": ("n ~ vc(u, x) + g", {"family": "poisson", "control": MESH}),
    "one step": ("n ~ s(u)", {"family": "poisson", "control": ONE_STEP}),
    "map": ("y ~ vc((u, x), w)", {"span": 0.8}),
    "dates": ("y ~ s(when)", {"bandwidth": "20D"}),
    "durations": ("y ~ s(lag)", {"bandwidth": 20}),
    "trials": ("cbind(n, w) ~ s(u)", {"family": "binomial", "link": "probit", "bandwidth": 1}),
    "tweedie": ("n ~ s(u)", {"family": sm.families.Tweedie(var_power=1.5), "bandwidth": 1}),
    "power": ("w ~ x", {"family": sm.families.Tweedie(sm.families.links.Power(0.25), 2)}),
    "bregman": ("yes ~ s(u)", {"family": bcv.Family("exponential", "logit"), "bandwidth": 2}),
    "hinge": ("yes ~ s(u)", {"family": "binomial", "loss": "hinge", "bandwidth": [1, 2]}),
    "seeded": ("y ~ s(u)", {"criterion": "bootstrap", "bandwidth": 1, "seed": 2**70}),
}
NUMBERS = ["bandwidth", "edf", "nobs", "deviance", "null_deviance", "scale", "aic", "converged"]
SERIES = ["bandwidths", "fittedvalues", "leverage", "resid_deviance", "params", "pvalues"]


def assert_same(found, fit, data):
    np.testing.assert_equal(*([getattr(one, name) for name in NUMBERS] for one in (found, fit)))
    for name in SERIES:
        assert_series_equal(getattr(found, name), getattr(fit, name), rtol=1e-9)
    for table in (
        lambda one: one.cv_curve,
        lambda one: one.surface() if has_surface(one) else one.curves(band="simultaneous"),
        lambda one: one.predict_frame(data[::9]),
    ):
        assert_frame_equal(table(found), table(fit), rtol=1e-9)
    assert str(found.summary()) == str(fit.summary())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bcv"


@pytest.fixture(scope="module")
def fit():
    return bcv.smooth_glm("y ~ s(u) + g", simulate(), bandwidth=[0.5, 1], control=FEW)


@pytest.mark.parametrize("name", MODELS)
def test_a_file_restores_the_whole_result_without_a_search(name, data, path, monkeypatch):
    formula, options = MODELS[name]
    data.loc["row 3", "u"] = np.nan
    fit = fit_model(formula, {"control": FEW, **options}, data)
    fit.save(path)
    monkeypatch.setattr(engines, "_search", lambda *a, **k: pytest.fail("searched again"))
    loaded = bcv.load(path, OWN)
    assert_series_equal(loaded.predict(data), fit.predict(data))
    assert_same(loaded, fit, data)
    assert_same_records(loaded._state, fit._state)


def assert_same_records(found, expected, where="state"):
    """A field that is added to a record, and not to the document, shows here."""
    if isinstance(expected, tuple):
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_same_records(*pair, f"{where}[{number}]")
    elif isinstance(expected, type) or not is_dataclass(expected):
        assert callable(expected) or np.array_equal(found, expected), where
    elif where != "state.recipe":
        for name in (field.name for field in fields(expected) if field.name != "_derived"):
            assert_same_records(getattr(found, name), getattr(expected, name), f"{where}.{name}")


def test_threads_are_the_loading_machines_unless_they_were_given(data, path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(7), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    for n_jobs, threads in ((None, 5), (3, 3)):
        bcv.smooth_glm("y ~ x", data, control=bcv.Control(n_jobs=n_jobs)).save(path)
        with monkeypatch.context() as other:
            other.setattr(os, "sched_getaffinity", lambda _: range(5))
            assert bcv.load(path)._state.problem.settings.threads == threads


def through_joblib(fit, path):
    joblib.dump(fit, path)
    return joblib.load(path, mmap_mode="r")


@pytest.mark.parametrize(
    "carry",
    [lambda f, _: pickle.loads(pickle.dumps(f)), lambda f, _: copy.deepcopy(f), through_joblib],
    ids=["pickle", "deepcopy", "joblib"],
)
def test_copies_keep_the_result_and_named_functions(carry, data, path):
    fit = fit_model("y ~ s(u) + cube(x)", {"control": FEW}, data)
    assert_same(carry(fit, path), fit, data)


def test_a_pickle_names_no_class_of_the_engine(fit):
    content = pickle.dumps(fit)
    named = set(re.findall(rb"bregmancv\.[a-z_.]+", content))
    assert named == {b"bregmancv.results.storage", b"bregmancv.results.user_code"}


LABELS = {
    "range": pd.RangeIndex(500, 340, -2, name="n"),
    "repeated": pd.Index(np.arange(80) // 2),
    "floats": pd.Index([np.nan, np.inf, *range(78)]),
    "nullable": pd.Index([None, *range(79)], dtype="Int64"),
    "mixed": pd.Index([None, "é", (1, 2), 2.5, *range(76)], dtype=object, name=("a", 1)),
    "levels": pd.MultiIndex.from_product([list("ab"), range(40)], names=["k", None]),
    "category": pd.CategoricalIndex(list("ba") * 40, list("cba"), ordered=True),
    "zoned": pd.date_range("2020-10-24", periods=80, freq="h", tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=80, freq="M"),
    "intervals": pd.interval_range(0, 80),
}


@pytest.mark.parametrize("name", LABELS)
def test_row_labels_come_back(name, data, path):
    bcv.smooth_glm("y ~ x", data.set_axis(LABELS[name])).save(path)
    found = bcv.load(path).fittedvalues.index
    assert found.dtype == LABELS[name].dtype
    assert_index_equal(found.astype(object), LABELS[name].astype(object))


def test_a_function_is_needed_only_to_predict(data, path):
    fit = fit_model("y ~ s(u) + cube(x)", {"bandwidth": 1}, data)
    fit.save(path)
    loaded = bcv.load(path)
    assert str(loaded.summary()) == str(fit.summary())
    with pytest.raises(bcv.BregmanCVError, match='"cube": cube'):
        loaded.predict(data)
    cube = OWN["cube"]  # noqa: F841  (predict finds it here)
    assert_series_equal(loaded.predict(data), fit.predict(data))


def test_a_scoring_loss_is_needed_only_to_score(data, path):
    fit = bcv.smooth_glm("y ~ s(u)", data, loss=SQUARED)
    fit.save(path)
    # Its functions are lambdas, which pickle cannot carry either.
    for loaded in (bcv.load(path), pickle.loads(pickle.dumps(fit))):
        assert_series_equal(loaded.predict(data), fit.predict(data))
        assert "custom loss was not supplied" in " ".join(str(loaded.summary()).split())
        with pytest.raises(bcv.BregmanCVError, match='"loss": Loss'):
            loaded.prediction_error()
    with pytest.raises(bcv.BregmanCVError, match="must be the Loss"):
        bcv.load(path, {"loss": abs})


def test_a_familys_loss_is_asked_for_by_its_own_name(data, path):
    fit = bcv.smooth_glm("y ~ s(u)", data, bcv.Family(SQUARED, "identity"), bandwidth=1)
    fit.save(path)
    assert_series_equal(bcv.load(path).fittedvalues, fit.fittedvalues)
    with pytest.raises(bcv.BregmanCVError, match='"family_loss": Loss'):
        bcv.load(path).summary()
    assert_same(bcv.load(path, {"family_loss": SQUARED}), fit, data)


def test_the_file_is_strict_json_and_plain_arrays_of_the_columns_used(fit, path):
    fit.save(path)
    content = members(path)
    text = content.pop("fit.json")
    assert json.loads(text, parse_constant=pytest.fail)["format"] == FORMAT
    kinds = {np.load(io.BytesIO(one), allow_pickle=False).dtype.kind for one in content.values()}
    assert kinds <= set("biuf")
    assert b"New_York" not in text and b"Yes" not in text


def test_a_pickled_array_is_refused(fit, path):
    fit.save(path)
    np.save(stream := io.BytesIO(), np.array([{}]), allow_pickle=True)
    rewrite(path, {**members(path), "arrays/0.npy": stream.getvalue()})
    with pytest.raises(bcv.BregmanCVError, match="is damaged"):
        bcv.load(path)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(failure, fit, path, monkeypatch):
    def fail(*args, **kwargs):
        raise failure

    path.write_text("old")
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(type(failure)):
        fit.save(path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(fit, path):
    path.touch(0o600)
    fit.save(str(path))
    assert path.stat().st_mode & 0o777 == 0o600 and bcv.load(path).nobs == 80


def test_bad_arguments_are_named(fit, path):
    with pytest.raises(FileNotFoundError, match=r"fit\.bcv.inner"):
        fit.save(path / "inner")
    with pytest.raises(FileNotFoundError):
        bcv.load(path)
    with pytest.raises(bcv.BregmanCVError, match="path must be"):
        fit.save(io.BytesIO())
    with pytest.raises(bcv.BregmanCVError, match="must map names"):
        bcv.load(path, [abs])


def test_a_truncated_file_is_called_damaged(fit, path):
    fit.save(path)
    whole = path.read_bytes()
    for size in (40, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(bcv.BregmanCVError, match="is damaged"):
            bcv.load(path)


def test_a_changed_byte_is_refused_or_harmless(fit, path):
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), len(whole) // 150):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = bcv.load(path)
        except bcv.BregmanCVError as error:
            assert "is damaged" in str(error)
            refused += 1
        else:
            assert loaded.predict_frame().equals(fit.predict_frame())
    assert refused > 75


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps([1])),
        lambda path: rewrite(path, {"other.npy": b""}),
        lambda path: rewrite(path, {"fit.json": b"[1]"}),
    ],
)
def test_a_foreign_file_is_called_so(write, path):
    write(path)
    with pytest.raises(bcv.BregmanCVError, match="is not a saved bregmancv fit"):
        bcv.load(path)
