"""Terms of every kind, left-out errors, the places where these models fail, and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bregmancv as bcv

BOTH = ["y ~ s(x)", "scale ~ s(x)"]


def sample(rows=300, seed=0):
    generator = np.random.default_rng(seed)
    data = pd.DataFrame(generator.random((rows, 2)), columns=["x", "u"])
    data["z"], data["e"] = generator.normal(size=(2, rows))
    data["f"], data["id"] = generator.choice(list("abc"), rows), np.arange(rows) // 6
    data["y"] = np.sin(5 * data["x"]) + np.exp(data["x"] - 1.5) * data["e"]
    data["count"] = generator.poisson(np.exp(1 + np.sin(5 * data["x"])))
    data["zeros"] = data["count"] * (generator.random(rows) > expit(data["z"] - 1))
    data["grade"] = np.digitize(3 * data["x"] + generator.logistic(size=rows), [0, 1.5, 3])
    return data


DATA = sample()


@pytest.mark.parametrize(
    ("term", "truth"),
    [
        ("s(u)", "sin(6 * u) / 2"),
        ("s(u, period=1)", "sin(6.283 * u) / 2"),
        ("vc(u, z)", "z * (u - 0.5)"),
        ("f + s(u, by=f)", "(f == 'a') * sin(6 * u) / 2"),
        ("te(x, u)", "4 * (x - 0.5) * (u - 0.5)"),
        ("(1 | g)", "sin(g * g) / 2"),
        ("z + (z | g)", "sin(g * g) / 2 + z * cos(g * g * g) / 4"),
        ("C(g)", "sin(g * g) / 2"),
        ("offset(z)", "z"),
    ],
)
def test_a_further_formula_takes_every_kind_of_term(term, truth):
    data = sample(1500).assign(g=np.arange(1500) % 30)
    logs = data.eval(truth, engine="python")
    data["y"] = np.sin(5 * data["x"]) + np.exp(logs) * data["e"]
    fit = bcv.gam([f"y ~ s(x) + {'C(g)' if term == 'C(g)' else 'z'}", f"scale ~ {term}"], data)
    band = fit.predict_frame(data, "link", parameter="scale")
    assert np.mean((band["estimate"] - logs) ** 2) < 0.12 * logs.var()
    assert 0.3 < np.mean(((band["estimate"] - logs) / band["se"]) ** 2) + (term == "offset(z)") < 3
    parts = fit.predict(data, "terms")
    assert_allclose(parts.filter(like="scale: ").sum(axis=1), band["estimate"], atol=1e-9)


def test_each_parameter_has_its_own_smoothness_and_labels():
    fit = bcv.gam(["y ~ s(x) + z", "scale ~ s(x) + z"], sample(800))
    assert list(fit.params.index) == ["z", "scale: z"]
    assert fit.edf_terms["s(x)"] > 5 > 3.5 > fit.edf_terms["scale: s(x)"]
    assert fit.edf == pytest.approx(fit.edf_terms.sum() + 2) == pytest.approx(fit.leverage.sum())
    assert [ax.get_title() for ax in fit.plot().axes] == ["s(x)", "scale: s(x)"]
    curve = fit.curves(at=[0.5]).set_index("term")["estimate"]
    assert curve["scale: Intercept"] == pytest.approx(-1, abs=0.1)


def test_the_scale_allows_for_random_effects_as_reml_does():
    data = sample(600).assign(pair=np.arange(600) // 2)
    data["y"] = data["z"].to_numpy()[data["pair"]] + data["e"]
    fit, mixed = (
        bcv.gam(["y ~ x + (1 | pair)", "scale ~ 1"], data),
        bcv.gam("y ~ x + (1 | pair)", data),
    )
    assert np.exp(2 * fit.params["scale: Intercept"]) == pytest.approx(mixed.scale, rel=0.01)
    assert_allclose(fit.variance_components, mixed.variance_components, rtol=0.02)
    assert_allclose(fit.random_effects["se"], mixed.random_effects["se"], rtol=0.02)
    new = pd.DataFrame({"x": [0.5]})
    half = np.ptp(fit.predict_frame(new, interval="prediction")[["lower", "upper"]]) / 2
    assert half == pytest.approx(
        1.96 * (mixed.scale + mixed.variance_components.iloc[0]) ** 0.5, 0.02
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_responses_unit_does_not_matter(unit):
    fit = bcv.gam(BOTH, DATA, "student_t")
    other = bcv.gam(BOTH, DATA.assign(y=unit * (DATA["y"] + 1000)), "student_t")
    assert_allclose(other.quantiles(0.9) / unit - 1000, fit.quantiles(0.9), atol=1e-3)


def test_a_weight_is_so_many_copies_of_a_row():
    copies, formulas = DATA["id"] % 3, ["zeros ~ x + f", "zero ~ z"]
    weighted = bcv.gam(formulas, DATA, "poisson", weights=copies)
    with pytest.warns(bcv.BregmanCVWarning, match="rows look dependent"):
        repeated = bcv.gam(formulas, DATA.loc[DATA.index.repeat(copies)], "poisson")
    assert_allclose(weighted.cov_params(), repeated.cov_params(), atol=1e-8)
    assert weighted.llf == pytest.approx(repeated.llf)


def test_two_levels_give_the_binomial_fit():
    data = DATA.assign(high=DATA["grade"] > 1, year=2000 + DATA["z"])
    binomial = bcv.gam("high ~ year + f", data, "binomial")
    ordinal = bcv.gam("high ~ year + f", data, "ordinal")
    assert_allclose(ordinal.params, [*binomial.params[1:], -binomial.params.iloc[0]], rtol=1e-6)
    assert_allclose(ordinal.bse, np.roll(binomial.bse, -1), rtol=1e-5)
    ours, theirs = ordinal.effect("f"), binomial.effect("f")
    assert_allclose(ours[3:][["estimate", "se"]], theirs[["estimate", "se"]], rtol=1e-5)
    for loss in ("deviance", "quadratic", "misclassification"):
        table = bcv.compare(ordinal, binomial, loss=None if loss == "deviance" else loss)
        assert table["difference"].max() < 1e-3


def test_a_row_that_any_formula_lacks_is_dropped_from_all():
    holes = DATA.assign(z=DATA["z"].mask(DATA.index < 5), x=DATA["x"].mask(DATA.index > 296))
    formulas = ["y ~ x", "scale ~ center(z)"]
    fit = bcv.gam(formulas, holes)
    assert_allclose(fit.params, bcv.gam(formulas, holes.dropna()).params)
    assert "292 used, 8 dropped for missing values" in str(fit.summary())
    assert fit.predict(holes).isna().sum() == fit.zscores(holes).isna().sum() == 8
    with pytest.raises(bcv.BregmanCVError, match="is missing in"):
        bcv.gam(formulas, holes, na_action="raise")


@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (BOTH, "gaussian"),
        ("y ~ s(x)", "student_t"),
        (["exp(y) ~ s(x)", "scale ~ x"], "box_cox"),
        (["zeros ~ s(x)", "zero ~ z"], "poisson"),
        ("grade ~ s(x) + (1 | f)", "ordinal"),
        ("grade ~ x", "multinomial"),
    ],
)
def test_one_step_comes_near_to_refitting(formulas, family):
    fit = bcv.gam(formulas, sample(100, 1), family)
    step, refits = fit.prediction_error("alo"), fit.prediction_error("loo")
    # The refits hold the priors, and the step counts what choosing them has cost too.
    assert 0.9 < step.penalty / refits.penalty < 1.3
    assert np.corrcoef(step.pointwise, refits.pointwise)[0, 1] > 0.99


@pytest.mark.parametrize("formulas", [["y ~ x", "scale ~ x"], ["y ~ x + (1 | f)", "scale ~ x"]])
def test_leaving_out_groups_comes_near_to_refitting(formulas):
    data = DATA.assign(g=DATA["id"] // 4, y=DATA["y"] + (DATA["f"] == "a"))
    fit = bcv.gam(formulas, data, groups="g")
    refits = [bcv.gam(formulas, data.drop(own.index)).predict(own) for _, own in data.groupby("g")]
    shift = pd.concat(refits) - fit.fittedvalues
    assert np.std(fit.loo_fittedvalues - fit.fittedvalues - shift) < 0.2 * np.std(shift)


def test_groups_and_another_loss_choose_the_smoothness():
    copies = pd.concat([DATA] * 4).reset_index()
    assert bcv.gam(BOTH, copies, groups="index").edf == pytest.approx(
        bcv.gam(BOTH, DATA).edf, abs=2
    )
    fit = bcv.gam("grade ~ s(x)", DATA, "ordinal", loss="quadratic")
    assert fit.prediction_error().loss == "quadratic"
    assert fit.prediction_error().total == pytest.approx(
        ((fit.loo_fittedvalues - pd.get_dummies(DATA["grade"])) ** 2).sum().sum() / 2
    )


def test_compare_ranks_models_of_counts():
    fits = [bcv.gam("zeros ~ s(x)", DATA, family) for family in ("poisson", "negative_binomial")]
    table = bcv.compare(*fits, bcv.gam(["zeros ~ s(x)", "zero ~ z"], DATA, "poisson"))
    assert table["total"].is_monotonic_decreasing
    assert_allclose(table["total"], table["aic"], rtol=0.02)
    with pytest.raises(bcv.BregmanCVError, match="densities"):
        bcv.compare(fits[0], bcv.gam("zeros ~ x", DATA, "student_t"))


def test_an_effect_on_many_rows_is_the_average_prediction():
    data = sample(60_000)
    fit = bcv.gam(["zeros ~ x", "zero ~ z"], data, "poisson")
    found = fit.effect("x").iloc[[0, 30]]
    expected = [fit.predict(data.assign(x=x)).mean() for x in found["x"]]
    assert (np.abs(found["estimate"] - expected) < 0.1 * found["se"]).all()


def is_sound(fit):
    return np.isfinite([*fit.params, *fit.bse, fit.llf, fit.prediction_error().total]).all()


@pytest.mark.parametrize("family", ["gaussian", "student_t", "gamma", "box_cox"])
def test_a_scale_is_held_above_zero_at_one_row_and_on_ties(family):
    data = DATA.assign(y=np.exp(DATA["y"]), lone=DATA.index == 0, low=DATA["x"] < 0.2)
    with pytest.warns(bcv.BregmanCVWarning, match="In 1 of the rows the scale runs to zero"):
        fit = bcv.gam(["y ~ x + lone", "scale ~ lone"], data, family)
    assert is_sound(fit)
    assert fit.params["x"] == pytest.approx(
        bcv.gam(["y ~ x", "scale ~ 1"], data[1:], family).params["x"], abs=0.02
    )
    with pytest.warns(bcv.BregmanCVWarning, match="scale runs to zero"):
        fit = bcv.gam(
            ["y ~ low", "scale ~ low"], data.assign(y=data["y"].mask(data["low"], 1)), family
        )
    assert is_sound(fit)


def test_a_heap_of_ties_under_curves_keeps_its_degrees_of_freedom():
    data = DATA.assign(y=DATA["y"].mask(DATA["x"] < 0.2, 0.0))
    with pytest.warns(bcv.BregmanCVWarning, match="scale runs to zero"):
        assert 8 < bcv.gam(BOTH, data).edf < 40


def test_a_scale_does_not_hide_a_curve_from_its_test():
    data = DATA.assign(y=DATA["y"] - 0.9 * np.exp(DATA["x"] - 1.5) * DATA["e"], z=DATA["z"] + 3)
    fit = bcv.gam(["y ~ vc(x, z)", "scale ~ s(x)"], data)
    pvalues = fit.test_terms().set_index(["term", "null"])["pvalue"]
    assert pvalues["Intercept"].max() < 1e-100
    assert pvalues["z"].min() > 0.01


@pytest.mark.parametrize("rows", [15, 30])
def test_a_small_sample_keeps_its_scale(rows):
    for seed in range(3):
        data = sample(rows, seed)
        fit = bcv.gam(["y ~ s(x) + s(u)", "scale ~ s(x)"], data)
        assert (fit.predict(type="parameters")["scale"] > 0.1 * np.exp(data["x"] - 1.5)).all()


@pytest.mark.parametrize("zero", ["1", "s(x)"])
def test_no_extra_zeros_gives_the_poisson_fit(zero):
    data = DATA.assign(count=DATA["count"].mask((DATA["count"] == 0) & (DATA["u"] < 0.7), 1))
    with pytest.warns(bcv.BregmanCVWarning, match="no extra zeros"):
        fit = bcv.gam(["count ~ s(x)", f"zero ~ {zero}"], data, "poisson")
    assert is_sound(fit)
    assert_allclose(fit.fittedvalues, bcv.gam("count ~ s(x)", data, "poisson").fittedvalues, 0.02)


def test_light_tails_and_no_overdispersion_are_harmless():
    assert bcv.gam("u ~ x", DATA, "student_t").family_params["df"] > 100
    fit = bcv.gam(["grade ~ x", "scale ~ 1"], DATA, "negative_binomial")
    assert fit.llf == pytest.approx(bcv.gam("grade ~ x", DATA, "poisson").llf, abs=0.5)


@pytest.mark.filterwarnings("ignore:Some rows are separated")
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
@pytest.mark.parametrize("level", [-1, 1.5, 9])
def test_a_level_with_one_row(family, level):
    fit = bcv.gam(
        "grade ~ s(x)", DATA.assign(grade=DATA["grade"].mask(DATA.index == 7, level)), family
    )
    assert is_sound(fit)
    assert fit.fittedvalues[level].sum() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
@pytest.mark.parametrize("term", ["x", "s(x)"])
def test_separation_is_finite_and_warns(family, term):
    data = DATA.assign(third=(3 * DATA["x"]).astype(int))
    with pytest.warns(bcv.BregmanCVWarning, match="separated"):
        fit = bcv.gam(f"third ~ {term}", data, family)
    assert is_sound(fit)
    assert (fit.predict().idxmax(axis=1) == data["third"]).mean() > 0.97


def test_a_start_far_from_the_answer():
    data = DATA.assign(y=1e3 * DATA["z"] + np.exp(12 * DATA["x"] - 6) * DATA["e"])
    fit = bcv.gam(["y ~ z", "scale ~ x"], data)
    assert fit.converged
    assert_allclose(fit.params, [0, 1e3, -6, 12], atol=0.4)


WORDS = DATA.assign(word=np.array(["low", "mid", "high", "top"])[DATA["grade"]])


@pytest.mark.parametrize(
    "response",
    ["ranked", *(f"{f}(word, levels=['low', 'mid', 'high', 'top'])" for f in ("ordered", "C"))],
)
def test_levels_keep_their_stated_order(response):
    ranked = pd.Categorical(WORDS["word"], ["low", "mid", "unseen", "high", "top"], ordered=True)
    data = WORDS.assign(ranked=ranked)
    fit = bcv.gam(f"{response} ~ x", data, "ordinal")
    assert list(fit.predict(data).columns) == ["low", "mid", "high", "top"]
    assert_allclose(fit.params, bcv.gam("grade ~ x", data, "ordinal").params)
    assert ("unseen" in str(fit.summary())) == (response == "ranked")
    assert fit.quantiles(0.99, data[:2])[0.99].tolist() == ["top", "top"]
    assert_allclose(fit.zscores(data), fit.zscores())


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("I(u * (u > 0.1)) ~ x", "beta", {}, "has the value 0, but the beta"),
        ("I(u.clip(0, 0.5) * 2) ~ x", "beta", {}, "has the value 1, but the beta"),
        ("count ~ x", "box_cox", {}, "'count' has the value 0, but the box_cox"),
        (["y ~ x", "scale ~ x"], "gamma", {}, "positive values only"),
        (["u ~ x", "zero ~ x"], "poisson", {}, "whole numbers"),
        (["I(0 * y) ~ x", "scale ~ x"], None, {}, "is constant"),
        (["y ~ x", "skew ~ x"], None, {}, "gaussian family has no formula for 'skew'.*box_cox"),
        (["count ~ x", "scale ~ x"], "poisson", {}, "no formula for 'scale'"),
        (["y ~ x", "df ~ x"], "student_t", {}, "no formula for 'df'"),
        (["grade ~ x", "scale ~ x"], "ordinal", {}, "It takes one formula"),
        (["count ~ x", "scale ~ x"], "quasipoisson", {}, "It takes one formula"),
        (["y ~ x", "~ x"], None, {}, "must name a parameter"),
        (["y ~ x", "scale ~ x", "scale ~ z"], None, {}, "two formulas"),
        ([], None, {}, "must be text"),
        (["y ~ x", "scale ~ nope"], None, {}, "nope"),
        (["y ~ x", "scale ~ s(x, bandwidth=1)"], None, {}, "gam has none"),
        (["Surv(u, z > 0) ~ x", "scale ~ x"], "cox", {}, "one formula for Cox's model"),
        (["Surv(u, z > 0) ~ x", "scale ~ x"], None, {}, "one formula for Cox's model"),
        (["y ~ x", "scale ~ x"], None, {"loss": "hinge"}, "levels or proportions"),
        ("word ~ x", "ordinal", {}, "no stated order"),
        ("ordered(word) ~ x", "ordinal", {}, "no stated order"),
        ("I(word.astype('category')) ~ x", "ordinal", {}, "no stated order"),
        ("grade ~ 0 + f", "ordinal", {}, "thresholds"),
        ("y ~ x", "multinomial", {}, "300 different values"),
        ("word ~ x", "binomial", {}, "family='ordinal' or 'multinomial'"),
    ],
)
def test_bad_input_is_refused_by_name(formula, family, options, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.gam(formula, WORDS, family, **options)


def test_bad_questions_are_refused_by_name():
    fit = bcv.gam(["exp(y) ~ x", "scale ~ x"], DATA, "gamma")
    scaled, counts = bcv.gam("scale(y) ~ x", DATA), bcv.gam("count ~ x", DATA, "poisson")
    for ask, message in [
        (lambda: fit.quantiles([3, 50]), "between 0 and 1"),
        (lambda: fit.effect("x", parameter="skew"), "parameter='skew' is not one of"),
        (lambda: fit.prediction_error("acv"), "'alo', 'loo', 'group'"),
        (lambda: fit.zscores(DATA[["x"]]), "'y'"),
        (lambda: scaled.zscores(DATA), "depends on the other rows"),
        (lambda: counts.zscores(DATA.assign(count=-1)), "has the value -1"),
        (lambda: bcv.smooth_glm("y ~ x", DATA, "beta"), "gam"),
        (lambda: bcv.smooth_glm(BOTH, DATA), "gam"),
    ]:
        with pytest.raises(bcv.BregmanCVError, match=message):
            ask()
