import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import bregmancv as bcv
from bregmancv.sklearn import GAMClassifier, GAMRegressor, SmoothGLMClassifier, SmoothGLMRegressor

# A held-out fold reaches a little beyond the range of the others.
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted range")

rng = np.random.default_rng(0)
X = pd.DataFrame({"u": rng.uniform(0, 3, 200), "x": rng.normal(size=200)}, rng.permutation(200))
SIGNAL = 2 * np.sin(2 * X["u"]) + X["x"]
Y = (SIGNAL + rng.normal(0, 0.3, 200)).rename("out")
LABELS = np.where(SIGNAL + rng.logistic(size=200) > 0, "stay", "leave")


def cube(values):
    return values**3


WEIGHTS_ARE_NOT_REPEATS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "The search leaves out a whole row whatever its weight, but one repeat at a time."
    )
}
NO_CLASS_WITHOUT_INPUT = {
    "check_estimators_pickle": "It predicts rows with a missing input, which have no class."
}


# The checks' tiny samples raise every kind of doubt.
@pytest.mark.filterwarnings("ignore::bregmancv.BregmanCVWarning")
@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (SmoothGLMRegressor, WEIGHTS_ARE_NOT_REPEATS),
        (SmoothGLMClassifier, WEIGHTS_ARE_NOT_REPEATS | NO_CLASS_WITHOUT_INPUT),
        (GAMRegressor, WEIGHTS_ARE_NOT_REPEATS),
        (GAMClassifier, WEIGHTS_ARE_NOT_REPEATS | NO_CLASS_WITHOUT_INPUT),
    ],
)
def test_scikit_learns_own_checks(kind, expected):
    found = check_estimator(kind("s(x0)"), expected_failed_checks=expected, on_skip=None)
    assert {check["check_name"] for check in found if check["status"] == "xfail"} == set(expected)


@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_at_a_given_bandwidth_a_weight_is_a_number_of_repeats():
    counts = np.arange(200) % 3 + 1
    rows, model = np.repeat(np.arange(200), counts), SmoothGLMRegressor("s(u)", bandwidth=1)
    repeated = clone(model).fit(X.iloc[rows], Y.iloc[rows])
    assert_allclose(model.fit(X, Y, counts).predict(X), repeated.predict(X), atol=1e-6)


def test_the_gam_regressor_takes_further_formulas():
    model = GAMRegressor(["s(u) + x", "scale ~ u"], "student_t").fit(X, Y)
    fit = bcv.gam(["out ~ s(u) + x", "scale ~ u"], X.assign(out=Y), "student_t")
    assert_allclose(model.predict(X), fit.predict(X))
    assert_allclose(model.predict_quantiles(X, [0.1, 0.9]), fit.quantiles([0.1, 0.9], X))
    with pytest.raises(bcv.BregmanCVError, match="GAMClassifier"):
        GAMRegressor("x", "ordinal").fit(X, Y > 0)


@pytest.mark.filterwarnings("ignore:The order of y's classes")
@pytest.mark.parametrize("family", [None, "ordinal"])
def test_the_gam_classifier_gives_its_columns_in_the_order_of_its_classes(family):
    noisy = SIGNAL + np.random.default_rng(1).logistic(size=200)
    sizes = pd.cut(noisy, [-np.inf, -1, 1, np.inf], labels=["small", "medium", "large"])
    model = GAMClassifier("s(u) + x", family).fit(X, sizes)
    fit = bcv.gam("y ~ s(u) + x", X.assign(y=sizes), family or "multinomial")
    assert list(model.classes_) == ["large", "medium", "small"]
    assert_allclose(model.predict_proba(X), fit.predict(X)[model.classes_])
    assert (model.predict(X) == fit.predict(X).idxmax(axis=1)).all()
    with pytest.raises(bcv.BregmanCVError, match="no stated order"):
        GAMClassifier("x", "ordinal").fit(X, sizes.astype(str))


@pytest.mark.parametrize("labels", [["low", "medium", "high"], [2, 3, 1]])
def test_an_order_that_meta_estimators_would_lose_is_warned_of_and_codes_keep_it(labels):
    noisy = pd.Series(SIGNAL + np.random.default_rng(1).logistic(size=200))
    y, model = pd.cut(noisy, [-np.inf, -1, 1, np.inf], labels=labels), GAMClassifier("x", "ordinal")
    with pytest.warns(bcv.BregmanCVWarning, match="not their sorted one.*y.cat.codes"):
        wanted = model.fit(X, y).result_.predict(X)
    voting = VotingClassifier([("gam", model)], voting="soft")
    assert_allclose(voting.fit(X, y.cat.codes).predict_proba(X), wanted)
    # Neither a sorted order nor a family without an order warns.
    model.fit(X, y.cat.rename_categories(["a", "b", "c"]))
    GAMClassifier("x").fit(X, y)


def test_a_module_among_the_functions_is_cloned_and_pickled():
    model = SmoothGLMRegressor("s(u) + sp.expit(x)", bandwidth=1, functions={"sp": scipy.special})
    expected = clone(model).fit(X, Y).predict(X)
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(X, Y).predict(X), expected)
    assert_allclose(pickle.loads(pickle.dumps(model.fit(X, Y))).predict(X), expected)
    assert model.functions == {"sp": scipy.special} and not hasattr(clone(model), "result_")


@pytest.mark.parametrize(
    ("formula", "family", "preset"),
    [
        ("s(u, period=3) + (x || g)", "tweedie", "accurate"),
        ("te(u, x)", "negative_binomial", "accurate"),
        ("s(u, k=4) + s(u, by=x) + (1 | g)", "negative_binomial", "classic"),
        ("s(u, x) + s(g, bs='re')", "binomial", "classic"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*far from the data")
def test_every_kind_of_term_and_family_is_that_of_smooth_glm(formula, family, preset):
    random, data = np.random.default_rng(1), X.assign(g=np.arange(200) % 10)
    y = random.poisson(random.gamma(2, np.exp(SIGNAL / 2) / 2))
    kind, y = (SmoothGLMClassifier, y > 0) if family == "binomial" else (SmoothGLMRegressor, y)
    model = pickle.loads(pickle.dumps(clone(kind(formula, family, preset=preset)).fit(data, y)))
    fit = bcv.smooth_glm(f"y ~ {formula}", data.assign(y=y), family, preset=preset)
    found = model.predict_proba(data)[:, 1] if family == "binomial" else model.predict(data)
    assert_allclose(found, fit.predict(data), rtol=1e-9)
    assert model.result_.family_params == fit.family_params


def test_the_regressor_is_smooth_glm():
    model = bcv.sklearn.SmoothGLMRegressor("vc(u, x)", degree=2, kernel="tricube").fit(X, Y)
    fit = bcv.smooth_glm("out ~ vc(u, x)", X.assign(out=Y), degree=2, kernel="tricube")
    assert_allclose(model.predict(X), fit.fittedvalues)
    assert str(model.result_.summary()) == str(fit.summary())
    assert (model.n_features_in_, list(model.feature_names_in_)) == (2, ["u", "x"])
    assert is_regressor(model) and list(X.columns) == ["u", "x"]


def test_every_option_of_smooth_glm_is_a_parameter_with_the_same_default():
    defaults = {**bcv.smooth_glm.__kwdefaults__, "formula": "x", "family": None, "functions": None}
    del defaults["weights"]
    assert SmoothGLMRegressor("x").get_params() == defaults


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (LABELS, ["leave", "stay"]),
        (list(LABELS), ["leave", "stay"]),
        (pd.Series(pd.Categorical(LABELS, ["stay", "unused", "leave"])), ["leave", "stay"]),
        (pl.Series(LABELS), ["leave", "stay"]),
        (LABELS == "stay", [False, True]),
        (np.where(LABELS == "stay", 7, -1), [-1, 7]),
    ],
)
def test_the_classifier_models_the_second_sorted_label(y, classes):
    model = SmoothGLMClassifier("s(u) + x", bandwidth=1).fit(X, y)
    fit = bcv.smooth_glm("y ~ s(u) + x", X.assign(y=LABELS == "stay"), "binomial", bandwidth=1)
    chance = fit.fittedvalues.to_numpy()
    assert is_classifier(model) and list(model.classes_) == classes
    assert_allclose(model.predict_proba(X), np.column_stack([1 - chance, chance]), atol=1e-8)
    assert_array_equal(model.predict(X), np.where(chance > 0.5, classes[1], classes[0]))


def test_responses_and_weights_are_matched_by_position():
    weights = np.linspace(0, 2, 200)
    model = SmoothGLMRegressor("s(u)", bandwidth=1)
    model.fit(X, Y.reset_index(drop=True), sample_weight=pd.Series(weights))
    fit = bcv.smooth_glm("y ~ s(u)", X.assign(y=Y), bandwidth=1, weights=weights)
    assert_allclose(model.predict(X), fit.predict(X))


def test_other_kinds_of_x_give_the_same_fit():
    expected = SmoothGLMRegressor("vc(u, x)", bandwidth=1).fit(X, Y).predict(X)
    columns = {name: X[name].to_numpy() for name in X}
    renamed = X.rename(columns={"x": "out", "u": "a~b"})
    for formula, data in [
        ("vc(u, x)", pl.DataFrame(columns)),
        ("~ vc(u, x)", columns),
        ("vc(x0, x1)", X.to_numpy()),
        ("vc(x0, x1)", X.set_axis([7, 0], axis=1)),
        ("vc(`7`, `0`)", X.set_axis([7, 0], axis=1)),
        ("vc(`a~b`, out)", renamed),
    ]:
        model = SmoothGLMRegressor(formula, bandwidth=1).fit(data, Y.to_frame().squeeze())
        assert_allclose(model.predict(data), expected)


def test_clone_forgets_the_fit_and_pickle_keeps_it():
    model = SmoothGLMClassifier("s(u)", link="probit", control=bcv.Control(tol=1e-6)).fit(X, LABELS)
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))


def test_a_pipeline_keeps_names_only_when_asked():
    pipeline = make_pipeline(StandardScaler(), SmoothGLMRegressor("vc(u, x)", span=0.4))
    with pytest.raises(bcv.BregmanCVError, match="set_output"):
        pipeline.fit(X, Y)
    pipeline.set_output(transform="pandas").fit(X, Y)
    assert_allclose(pipeline.predict(X), clone(pipeline[-1]).fit(X, Y).predict(X), atol=1e-6)


def test_cross_val_score_is_the_loop_it_stands_for():
    weights, expected = np.linspace(1, 2, 200), []
    for train, test in KFold(3).split(X):
        data = X.assign(y=Y, w=weights).iloc[train]
        fit = bcv.smooth_glm("y ~ s(u) + x", data, weights="w")
        expected.append(r2_score(Y.iloc[test], fit.predict(X.iloc[test])))
    model = SmoothGLMRegressor("s(u) + x")
    assert_allclose(cross_val_score(model, X, Y, cv=3, params={"sample_weight": weights}), expected)


def test_grid_search_finds_the_true_model():
    grid = {"formula": ["s(u)", "s(u) + x"], "bandwidth": [0.8, 50]}
    search = GridSearchCV(SmoothGLMClassifier("1"), grid, cv=3, scoring="neg_log_loss")
    assert search.fit(X, LABELS).best_params_ == {"formula": "s(u) + x", "bandwidth": 0.8}


def test_more_classes_go_through_one_vs_rest():
    y = pd.cut(Y, [-99, -1, 1, 99], labels=["low", "mid", "top"]).astype(str)
    model = OneVsRestClassifier(SmoothGLMClassifier("s(u)", bandwidth=1)).fit(X, y)
    assert model.score(X, y) > 0.6


def test_own_functions_are_found_through_scikit_learn():
    def shift(values):
        return values + 1

    own = make_pipeline(SmoothGLMRegressor("s(u) + cube(shift(x))", bandwidth=1))
    plain = SmoothGLMRegressor("s(u) + I((x + 1) ** 3)", bandwidth=1)
    assert_allclose(cross_val_score(own, X, Y, cv=2), cross_val_score(plain, X, Y, cv=2))
    grid = GridSearchCV(plain, {"formula": ["cube(x)", "s(u) + shift(x)"]}, cv=2)
    assert grid.set_params(estimator__bandwidth=None).fit(X, Y).best_index_ == 1


def test_a_worker_is_given_own_functions():
    model = SmoothGLMRegressor("s(u) + cube(x)", bandwidth=1)
    expected = cross_val_score(model, X, Y, cv=2)
    with parallel_config("threading", n_jobs=2):
        with pytest.raises(bcv.BregmanCVError, match="functions="):
            cross_val_score(model, X, Y, cv=2, error_score="raise")
        model.set_params(functions={"cube": cube})
        assert_allclose(cross_val_score(model, X, Y, cv=2), expected)


def test_groups_name_a_column():
    data = X.assign(subject=np.arange(200) // 5)
    model = SmoothGLMRegressor("s(u)", groups="subject", bandwidth=1).fit(data, Y)
    assert model.result_.prediction_error().method == "group"


def test_a_missing_input_has_no_mean_and_no_class():
    model = SmoothGLMClassifier("s(u)", bandwidth=1).fit(X, LABELS)
    new = pd.DataFrame({"u": [1.0, np.nan]})
    assert np.isnan(model.predict_proba(new)).tolist() == [[False, False], [True, True]]
    with pytest.raises(bcv.BregmanCVError, match="missing in 1 of the rows"):
        model.predict(new)


@pytest.mark.parametrize(
    ("model", "data", "y", "message"),
    [
        (SmoothGLMRegressor("y ~ s(u)"), X, Y, "right-hand side"),
        (SmoothGLMRegressor(None), X, Y, "right-hand side"),
        (SmoothGLMRegressor("s(u) + out"), X, Y, "no column 'out'"),
        (SmoothGLMRegressor("s(u)"), X["u"], Y, r"data\[\['x'\]\]"),
        (SmoothGLMRegressor("s(u)"), X, Y[:50], "200 rows, but y has 50"),
        (SmoothGLMRegressor("s(u)"), X, None, "the target y is None"),
        (SmoothGLMRegressor("s(u)"), X, X, "one value for each row"),
        (SmoothGLMRegressor("s(u)"), X, Y.where(Y.max() > Y), "missing in 1 of"),
        (SmoothGLMRegressor("s(u)", kernel="tricub"), X, Y, "Did you mean 'tricube'"),
        (SmoothGLMRegressor("s(u)", groups=np.arange(200)), X, Y, "name a column"),
        (SmoothGLMRegressor("s(u)", functions=[cube]), X, Y, "must map names"),
        (SmoothGLMClassifier("s(u)"), X, np.arange(200) % 3, "two classes, but has 3"),
        (SmoothGLMClassifier("s(u)"), X, np.ones(200), "two classes, but has 1"),
        (SmoothGLMClassifier("s(u)"), X, pd.Series([1, "a"] * 100), "mixes text and numbers"),
        (SmoothGLMClassifier("s(u)", "poisson"), X, LABELS, "not probabilities"),
    ],
)
def test_bad_input_is_named(model, data, y, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        model.fit(data, y)


def test_an_array_must_keep_its_width():
    model = SmoothGLMRegressor("x0").fit(X.to_numpy(), Y)
    with pytest.raises(bcv.BregmanCVError, match=r"1 features, but .* is expecting 2"):
        model.predict(np.ones((3, 1)))


def test_without_scikit_learn_only_the_estimators_are_missing(pytestconfig):
    code = "import sys; sys.modules['sklearn'] = None; import bregmancv as b; print(1); b.sklearn"
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.stdout == "1\n"
    assert "pip install scikit-learn" in done.stderr.splitlines()[-1]
