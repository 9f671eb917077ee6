"""`gam` on a Dask frame, on the default schedulers. The fit in memory is the reference."""

import _thread
import pickle
import signal
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.partitions import strata
from bregmancv.partitions.passes import Passes
from bregmancv.partitions.reading import Reader
from bregmancv.partitions.sample import draw_sample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

CLAIMS = "claims ~ vc(age, sex) + z + (1 | region) + offset(log(exposure))"


def simulate(count=12_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(18, 90, count), "z": rng.normal(size=count)})
    data["sex"], data["region"] = rng.choice(["f", "m"], count), rng.integers(12, size=count)
    data["exposure"], data["w"] = rng.uniform(0.5, 2, count), rng.integers(0, 4, count)
    eta = np.sin(data.age / 12) / 2 + (data.sex == "m") * data.age / 200 + data.z / 5
    mean = np.exp(eta + rng.normal(0, 0.3, 12)[data.region])
    data["claims"] = rng.poisson(mean * data.exposure)
    data["spread"] = rng.poisson(mean * rng.gamma(3, 1 / 3, count))
    data["cost"] = rng.gamma(2 * rng.poisson(mean), 1.0)
    data["size"], data["y"] = rng.gamma(4, mean), eta + rng.normal(0, data.exposure)
    data["yes"] = rng.binomial(data.w, mean / (1 + mean))
    data["answer"] = np.where(rng.random(count) < mean / (1 + mean), "yes", "no")
    data.loc[rng.random(count) < 0.02, "z"] = np.nan
    return data


DATA = simulate()
NEW = DATA.dropna()[:300]


@pytest.fixture(autouse=True, scope="module")
def small_sample():
    """Make the sample a small part of the rows, so that only the sums can give the answer."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(strata, "SAMPLE_ROWS", 1000)
        patch.setattr(strata, "TAIL_VALUES", 16)
        yield


def split(data, cuts=(5000,)):
    ends = [0, *cuts, len(data)]
    return dd.from_map(lambda at: data.iloc[ends[at] : ends[at + 1]], range(len(ends) - 1))


def apart(fit, reference, rows=NEW):
    found, wanted = (one.predict_frame(rows, type="link") for one in (fit, reference))
    return np.abs(found.estimate - wanted.estimate) / wanted.se, found.se / wanted.se


@pytest.fixture(scope="module")
def claims():
    return bcv.gam(CLAIMS, split(DATA), "poisson"), bcv.gam(CLAIMS, DATA, "poisson")


def test_the_measures_are_those_of_all_rows(claims):
    fit, whole = claims
    gaps, ratios = apart(fit, whole)
    assert gaps.max() < 0.1
    assert_allclose(ratios, 1, atol=0.03)
    assert fit.converged
    assert fit.nobs == whole.nobs
    assert_allclose(fit.null_deviance, whole.null_deviance, rtol=1e-8)
    assert_allclose(
        [fit.deviance, fit.aic, fit.edf], [whole.deviance, whole.aic, whole.edf], atol=0.5
    )
    ours, theirs = fit.prediction_error(), whole.prediction_error()
    assert_allclose([ours.total, ours.penalty], [theirs.total, theirs.penalty], atol=0.7)
    assert_allclose(ours.se, theirs.se, rtol=1e-3)
    assert_allclose(fit.variance_components, whole.variance_components, rtol=0.02)
    # So the curves are centred over all rows, and not over the sample.
    assert_allclose(fit.params, whole.params, atol=2e-3)
    text = " ".join(str(fit.summary()).split())
    assert f"{whole.nobs:,} used, {DATA.z.isna().sum()} dropped for missing values" in text
    assert "passes over 2 partitions" in text
    assert "joint mode" in text


def test_the_result_reports_and_is_saved_without_rows(claims, tmp_path):
    fit, whole = claims
    tests = fit.test_terms(["zero", "constant", "linear"]).set_index(["term", "null"]).pvalue
    assert tests["Intercept", "linear"] < 1e-10 and tests["sex[T.m]", "constant"] < 1e-4
    assert tests["sex[T.m]", "linear"] > 0.05
    assert bcv.table(fit).as_frame().loc["Rows"].squeeze() == whole.nobs
    assert_allclose(fit.predict(NEW, exclude="z"), whole.predict(NEW, exclude="z"), rtol=0.01)
    assert len(fit.plot().axes) == 3
    fit.save(tmp_path / "fit.bcv")
    for again in (bcv.load(tmp_path / "fit.bcv"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.predict_frame(NEW), fit.predict_frame(NEW))
        assert str(again.summary()) == str(fit.summary())
    for needs_rows in (lambda: fit.fittedvalues, fit.predict, lambda: bcv.compare(fit, fit)):
        with pytest.raises(bcv.BregmanCVError, match="Dask frame"):
            needs_rows()


def test_averages_come_from_the_sample_and_allow_for_it(claims):
    fit, whole = claims
    for ask in (lambda one: one.effect("sex"), lambda one: one.slopes("z")):
        ours, theirs = ask(fit), ask(whole)
        assert (ours.se > 0.99 * theirs.se).all()
        assert (abs(ours.estimate - theirs.estimate) < theirs.se).all()
    # On the link's scale, a slope is the same in every row.
    assert_allclose(fit.slopes("z", type="link").se, fit.bse["z"], rtol=1e-4)
    data = DATA.assign(y=DATA.age + DATA.exposure + DATA.y / 100)
    mean = bcv.gam("y ~ age + exposure", split(data)).effect("exposure", at=[1.0]).iloc[0]
    assert_allclose(mean.se, data.age.std() * np.sqrt(1 / 1000 - 1 / len(data)), rtol=0.15)
    assert mean.lower < data.age.mean() + 1 < mean.upper


def test_predictions_for_a_dask_frame_are_lazy(claims):
    read = []
    frame = dd.from_map(lambda at: read.append(at) or DATA[at : at + 50], [0, 50], meta=DATA[:0])
    lazy, limits = claims[0].predict(frame), claims[1].predict_frame(frame)
    assert not read
    pd.testing.assert_series_equal(lazy.compute(), claims[0].predict(DATA[:100]))
    pd.testing.assert_frame_equal(limits.compute(), claims[1].predict_frame(DATA[:100]))
    with pytest.raises(bcv.BregmanCVError, match="no column 'age'"):
        claims[0].predict(frame.drop(columns="age"))


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ s(age, by=sex) + sex + scale(z)", "gaussian", {"weights": "w", "cov_type": "HC3"}),
        ("y ~ te(age, exposure) + (z | region)", "gaussian", {}),
        ("answer ~ s(age, period=100) + z", "binomial", {"link": "probit", "cov_type": "HC0"}),
        ("cbind(yes, w - yes) ~ s(age)", "binomial", {}),
        ("size ~ s(age) + z", "gamma", {"link": "log"}),
        ("spread ~ s(age) + C(region)", "negative_binomial", {}),
        ("cost ~ s(age)", "tweedie", {}),
    ],
)
def test_families_and_terms_agree_with_the_fit_in_memory(formula, family, options):
    fit, whole = (bcv.gam(formula, data, family, **options) for data in (split(DATA), DATA))
    gaps, ratios = apart(fit, whole)
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    assert_allclose(np.median(ratios), 1, atol=0.02)
    assert fit.converged
    assert fit.nobs == whole.nobs
    assert (abs(fit.params - whole.params) < 0.1 * whole.bse).all()
    assert_allclose(fit.bse, whole.bse, rtol=0.02)
    assert_allclose([fit.scale, fit.deviance], [whole.scale, whole.deviance], rtol=3e-3)
    assert_allclose(fit.aic, whole.aic, atol=2.0)
    assert_allclose([*fit.family_params.values()], [*whole.family_params.values()], rtol=0.01)


def test_a_glm_is_statsmodels_though_its_rows_repeat_and_one_level_is_rare():
    data = DATA[["claims", "region", "sex"]].assign(kind="usual")
    data.loc[:2, ["kind", "claims"]] = [["rare", 0], ["rare", 9], ["rare", 0]]
    formula = "claims ~ C(region) + sex + kind"
    fit = bcv.gam(formula, split(data), "poisson", cov_type="HC0")
    wanted = smf.glm(formula, data, family=sm.families.Poisson()).fit(cov_type="HC0")
    assert_allclose(fit.params[wanted.params.index], wanted.params, atol=1e-4)
    assert_allclose(fit.bse[wanted.params.index], wanted.bse, rtol=0.01)
    assert_allclose([fit.deviance, fit.aic], [wanted.deviance, wanted.aic], atol=0.01)


def test_the_answer_does_not_depend_on_the_partitions(claims):
    # Sorted, skewed and empty; each level is in few of them, and one has only missing values.
    ordered = DATA.sort_values(
        ["z", "sex"], key=lambda own: own.notna() if own.name == "z" else own
    )
    ordered = pd.concat([ordered[:100], ordered[100:].sort_values(["region", "age"])])
    cuts = (0, 100, 101, 104, 104, 700, 900, 1500, 3000, 11_990, 12_000)
    gaps, ratios = apart(bcv.gam(CLAIMS, split(ordered, cuts), "poisson"), claims[0])
    assert gaps.max() < 1e-5
    assert_allclose(ratios, 1, rtol=1e-5)


def test_categories_that_differ_between_partitions_stay_a_factor():
    frame = split(DATA.sort_values("region", ascending=False)).astype({"region": "category"})
    wanted = smf.ols("y ~ C(region)", DATA).fit()
    assert_allclose(bcv.gam("y ~ region", frame).params, wanted.params, atol=1e-8)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 4000), max_size=10), st.integers(0, 5), st.sampled_from([0, 3]))
def test_the_sample_is_the_same_for_any_partitions(cuts, seed, decimals):
    data = DATA[:4000].round(decimals)
    reader = Reader.of("claims ~ s(age) + sex:log(1 + exposure)", data[:0], {}, None, "drop")
    frames = split(data, ()), split(data.sample(frac=1, random_state=seed), sorted(cuts))
    one, other = (draw_sample(Passes(f[[*reader.columns]], False), reader, seed, 0) for f in frames)
    pd.testing.assert_frame_equal(one[0].frame, other[0].frame)
    assert_allclose(one[1], other[1])
    assert_allclose(one[1].sum(), len(data), rtol=0.2)


def test_nodes_are_enough_for_detail_that_the_sample_cannot_see():
    rng = np.random.default_rng(1)
    x = rng.random(40_000)
    truth = x + 0.12 * np.sin(2 * np.pi * 30 * x)
    data = pd.DataFrame({"x": x, "y": truth + rng.normal(size=len(x))})
    fit = bcv.gam("y ~ s(x)", split(data))
    assert fit.edf > 50
    assert np.std(fit.predict(data) - truth) < 0.055


def test_levels_with_few_events_get_a_warning():
    data = DATA[:1500].assign(id=np.arange(1500) // 3)
    with pytest.warns(bcv.BregmanCVWarning, match="levels of 'id' have few rows"):
        bcv.gam("claims ~ (1 | id)", split(data, (700,)), "poisson")


def running_total(values):
    return np.add.accumulate(values.to_numpy())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(age, w > 1) ~ z", {}, "Cox's model needs the rows in order"),
        ("y ~ z + ar1(age)", {}, r"ar1\(\) needs"),
        ("y ~ z", {"groups": np.ones(12_000)}, "groups must be the name"),
        ("y ~ z + cluster(region)", {}, "as groups="),
        ("y ~ z", {"loss": "quadratic"}, "loss="),
        ("y ~ z", {"weights": np.ones(12_000)}, "name of one of its columns"),
        ("y ~ z", {"na_action": "raise"}, r"In partition \d: 'z' is missing"),
        ("y ~ s(agee)", {}, "no column 'agee'"),
        ("y ~ age.shift(1)", {}, r"age.shift\(1\) depends on the other rows"),
        ("y ~ I(age - age.mean())", {}, "depends on the other rows"),
        ("y ~ z.fillna(z.mean())", {}, "depends on the other rows"),
        ("y ~ running_total(age)", {}, "depends on the other rows"),
        ("scale(y) ~ age", {}, "The response"),
        ("y ~ age", {"family": "poisson"}, "'y' has the negative value"),
    ],
)
def test_what_cannot_be_summed_is_refused_by_name(formula, options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(formula, split(DATA), **options)


def test_other_refusals():
    spoilt = DATA.assign(age=DATA.age.mask(DATA.index == 7000, np.inf))
    with pytest.raises(bcv.BregmanCVError, match="In partition 1: 'age' is infinite"):
        bcv.gam("y ~ s(age)", split(spoilt))
    with pytest.raises(bcv.BregmanCVError, match=r"call gam\("):
        bcv.smooth_glm("y ~ s(age)", split(DATA))
    with pytest.raises(bcv.BregmanCVError, match="no rows left"):
        bcv.gam("y ~ z", split(DATA.assign(z=np.nan)))
    lengths = iter(range(3000, 4000))
    shifting = dd.from_map(lambda _: DATA[: next(lengths)], [0], meta=DATA[:0])
    with pytest.raises(bcv.BregmanCVError, match="rows changed"):
        bcv.gam("y ~ age", shifting)


def test_progress_shows_by_pass(capsys):
    bcv.gam("y ~ age", split(DATA), control=bcv.Control(progress=True))
    assert "Passes over the rows" in capsys.readouterr().err


def test_an_interrupt_stops_the_work(request):
    # A shell's background jobs start with interrupts ignored.
    before, read = signal.signal(signal.SIGINT, signal.default_int_handler), []
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def rows(at):
        read.append(at)
        if len(read) == 3:
            _thread.interrupt_main()
        return DATA[:200]

    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        bcv.gam("y ~ age", dd.from_map(rows, range(200), meta=DATA[:0]))
    time.sleep(0.1)
    assert len(read) < 20


def test_other_kinds_of_fit_predict_a_dask_frame_too():
    for formula, options in (
        ("Surv(age, w > 1) ~ z", {"type": "survival", "times": [30, 50]}),
        (["y ~ z", "scale ~ z"], {"type": "parameters"}),
    ):
        fit = bcv.gam(formula, NEW)
        found = fit.predict(split(NEW, (0, 100)), **options).compute()
        pd.testing.assert_frame_equal(found, fit.predict(NEW, **options))
