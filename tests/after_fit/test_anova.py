"""Joint tests of one fit's terms, and of nested fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bregmancv as bcv
from benchmarks.joint_tests import simulate
from bregmancv.inference.tails import falling_weights, tukey_quantile, tukey_tail, weighted_squares
from tests.results.samples.make_kinds import HERE

VARIANCES = json.loads((Path(__file__).parents[1] / "reference/variance_tests.json").read_text())


def by_term(fit):
    return fit.anova().set_index("term")


@pytest.mark.parametrize(
    ("name", "formula", "family", "tolerance"),
    [
        ("linear", "y ~ x + f * h", None, 1e-7),
        ("logistic", "event ~ x + f * h", "binomial", 1e-5),
        ("mixed", "y ~ x + arm + f * h + (1 | id)", None, 0.03),
    ],
)
def test_terms_equal_rs(data, r, name, formula, family, tolerance):
    table = bcv.gam(formula, data, family).anova()
    assert list(table) == ["term", "df", "statistic", "pvalue"]
    assert_allclose(np.log(table["pvalue"]), np.log(r["terms"][name]), tolerance)


def test_levels_of_a_response_are_tested_together_and_surveys_as_svyglm_does(data, r):
    table = by_term(bcv.gam("grade ~ x + f", data, "multinomial"))
    assert table["df"].to_dict() == {"x": 2, "f": 4}
    assert table["statistic"]["x"] == pytest.approx(r["terms"]["multinomial"], rel=1e-3)
    surveyed = bcv.gam("y ~ x + f", data, survey=bcv.Survey("w", "id"))
    assert by_term(surveyed)["pvalue"]["f"] == pytest.approx(r["terms"]["survey"], rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": "id"}, {"cov_type": "HC3"}])
@pytest.mark.parametrize("terms", ["f * h + f * x", "f + s(x, by=f) + h", "vc(x, f)"])
@pytest.mark.filterwarnings("ignore:.*too few")
def test_no_reference_level_matters(data, terms, options):
    other = data.assign(
        f=pd.Categorical(data["f"], list("rpq")), h=pd.Categorical(data["h"], ["v", "u"])
    )
    one, two = (bcv.gam(f"y ~ {terms}", rows, **options).anova() for rows in (data, other))
    # The priors of vc() belong to its columns, so its dispersion moves a little.
    assert_allclose(one["statistic"], two["statistic"], rtol=0.1 if "vc" in terms else 5e-3)


def test_nested_fits_equal_rs(data, r):
    def statistic(family, *formulas):
        return bcv.anova(*(bcv.gam(one, data, family) for one in formulas))["statistic"].item()

    fits = [bcv.gam(f"y ~ {terms}", data) for terms in ("x", "x + f", "x + f * h")]
    assert_allclose(bcv.anova(*fits)["pvalue"], r["nested"]["linear"], rtol=1e-7)
    assert_allclose(bcv.anova(*fits[::-1])["pvalue"], r["nested"]["linear"][::-1], rtol=1e-7)
    slopes = "y ~ x + (1 + x | id)"
    found = {
        "counts": statistic("negative_binomial", "count ~ x", "count ~ x + f"),
        "glmer": statistic("binomial", "event ~ x + (1 | id)", "event ~ x + f + (1 | id)"),
        "intercepts": statistic("binomial", "event ~ x", "event ~ x + (1 | id)"),
        "slopes": statistic(None, "y ~ x + (1 | id)", slopes),
        "correlation": statistic(None, "y ~ x + (1 + x || id)", slopes),
    }
    assert found == pytest.approx({name: r["nested"][name] for name in found}, abs=2e-3)


@pytest.mark.parametrize("family", ["gamma", "negative_binomial", "tweedie", "beta", "student_t"])
def test_a_random_effect_has_about_glmmtmbs_likelihood_ratio(family):
    table = by_term(bcv.gam(f"{family} ~ x + (1 | id)", VARIANCES["data"], family))
    # Our dispersion is Pearson's, and a shape is estimated given the effects.
    assert table["statistic"]["(1 | id)"] == pytest.approx(VARIANCES["ratios"][family], rel=0.05)


def test_serial_noise_is_estimated_again_without_the_random_effect_as_in_nlme():
    table = by_term(bcv.gam("serial ~ x + (1 | id) + ar1(day | id)", VARIANCES["data"]))
    assert table["statistic"]["(1 | id)"] == pytest.approx(VARIANCES["serial"], rel=1e-3)


def test_a_survey_gets_no_likelihood_ratio_of_a_variance(data):
    small, large = (
        bcv.gam(f"y ~ x{more}", data, survey=bcv.Survey("w")) for more in ("", " + (1 | id)")
    )
    with pytest.warns(bcv.BregmanCVWarning, match="sampling weights .* make them a factor"):
        assert by_term(large)["pvalue"].isna().to_dict() == {"x": False, "(1 | id)": True}
    with pytest.raises(bcv.BregmanCVError, match="to a survey"):
        bcv.anova(small, large)


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "quasipoisson"])
def test_a_random_effects_test_does_not_depend_on_the_responses_unit(data, family):
    fits = (
        bcv.gam("size ~ x + (1 | id)", data.assign(size=unit * np.exp(data["y"] / 4)), family)
        for unit in (0.01, 100)
    )
    one, other = (by_term(fit)["statistic"]["(1 | id)"] for fit in fits)
    assert one == pytest.approx(other, rel=1e-2) and one > 5


def test_a_variance_is_on_the_boundary_and_a_correlation_is_not(data):
    one, apart, joined = (
        bcv.gam(f"y ~ x + {term}", data) for term in ("(1 | id)", "(x || id)", "(x | id)")
    )
    for pair, dfs in (((one, apart), [0, 1]), ((one, joined), [1, 2]), ((apart, joined), [1])):
        _, statistic, pvalue = bcv.anova(*pair).iloc[0]
        assert pvalue == pytest.approx(np.mean([df and stats.chi2.sf(statistic, df) for df in dfs]))
    assert by_term(joined)["df"].to_dict() == {"x": 1, "(1 + x | id)": 3}


def test_mixed_models_with_other_constants_get_the_f_test_of_the_larger(data):
    small, large = (bcv.gam(f"y ~ x + (1 | id){more}", data) for more in ("", " + arm"))
    assert_allclose(bcv.anova(small, large).iloc[0], by_term(large).loc["arm"], rtol=1e-8)


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
def test_a_lone_curve_is_tested_by_its_name_and_for_its_effect(fitter):
    frame = simulate("0 * a + 50", "gaussian", 150, 1)
    flat = fitter("y ~ s(a)", frame)
    assert by_term(flat)["pvalue"]["s(a)"] > 0.1
    assert flat.test_terms("zero").iloc[0].tolist()[::3] == ["Intercept", 0.001]
    assert "Intercept" not in str(flat.summary()) and "0.001" not in str(flat.summary())
    curved = fitter("y ~ s(a)", frame.assign(y=frame["y"] + np.sin(6 * frame["a"])))
    assert by_term(curved)["pvalue"]["s(a)"] < 1e-6
    assert "<0.001" in str(curved.summary())


def test_a_curve_on_a_few_values_has_the_score_of_its_polynomials():
    """With three values, the directions are a factor's linear and quadratic contrasts."""
    x = np.arange(60) % 3
    y = np.random.default_rng(0).normal(0.3 * x)
    fit = bcv.gam("y ~ s(x)", {"x": x, "y": y})
    contrasts = np.array([x - 1, 3 * (x - 1) ** 2 - 2])
    scores = contrasts @ y / np.linalg.norm(contrasts, axis=1) / fit.scale**0.5
    wanted = weighted_squares(scores, 60 - fit.edf)[1]
    assert by_term(fit)["pvalue"]["s(x)"] == pytest.approx(wanted, rel=1e-3)


def test_a_curve_too_rough_for_polynomials_is_found():
    frame = simulate("sin(120 * a)", "gaussian", 1500, 2)
    assert by_term(bcv.gam("y ~ s(a)", frame))["pvalue"]["s(a)"] < 1e-20


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}])
def test_many_nodes_do_not_hide_a_clear_wave(options):
    # An F test on these two waves gives 9e-25. A narrow window lays hundreds of nodes.
    frame = simulate("0.4 * sin(60 * a)", "gaussian", 1500, 2)
    fit = bcv.smooth_glm("y ~ s(a) + s(b)", frame, bandwidth=[0.02, 0.3], **options)
    assert by_term(fit)["pvalue"]["s(a)"] < 1e-6
    assert by_term(fit)["pvalue"]["s(b)"] > 0.05


@pytest.mark.parametrize("fitter", [bcv.gam, bcv.smooth_glm])
@pytest.mark.parametrize(
    ("small", "large", "shape"),
    [
        ("a", "s(a)", "sin(6 * a)"),
        ("s(a)", "s(a) + f", "(f == 'q')"),
        ("s(a) + x", "vc(a, x)", "x * sin(6 * a)"),
        ("s(a) + s(b)", "te(a, b)", "2 * sin(6 * a) * cos(4 * b)"),
        ("s(a) + b", "s(a) + s(b)", "cos(7 * b)"),
    ],
)
def test_nested_curves_are_tested_for_what_the_larger_adds(fitter, small, large, shape):
    for size, holds in ((0, lambda p: p > 0.02), (1, lambda p: p < 1e-3)):
        frame = simulate(f"3 * a + {size} * {shape}", "gaussian", 250, 3)
        fits = (fitter(f"y ~ {terms}", frame) for terms in (small, large))
        assert holds(bcv.anova(*fits)["pvalue"].item())


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.integers(0, 99))
def test_no_unit_origin_or_order_of_rows_matters(power, origin, seed):
    frame = simulate("sin(6 * a) / 3 + level", "gaussian", 120, 4)
    moved = frame.assign(y=(frame["y"] + origin) * 10**power, x=frame["x"] / 10**power)
    fits = (
        bcv.gam("y ~ vc(a, x) + f + (1 | g)", one)
        for one in (frame, moved.sample(frac=1, random_state=seed))
    )
    assert_allclose(*(fit.anova()["statistic"] for fit in fits), rtol=2e-3)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (
            {"formula": "y ~ x + f"},
            {"formula": "y ~ x + h"},
            "only the first has f.*second h.*compare",
        ),
        ({"formula": "y ~ s(x)"}, {"formula": "y ~ x + f"}, r"only the first has s\(x\).*compare"),
        ({"formula": "y ~ (1 | id)"}, {"formula": "y ~ (1 | f)"}, r"\(1 \| id\).*compare"),
        ({"formula": "y ~ f"}, {"formula": "y ~ 0 + f"}, "nothing to test.*compare"),
        ({"formula": "y ~ x"}, {"formula": "y ~ x + f + (1 | id)"}, "a fit between them"),
        ({"formula": "y ~ x"}, {"formula": "count ~ x + f"}, "its response.*compare"),
        ({"formula": "y ~ x"}, {"formula": "y ~ x + w.shift()"}, "different rows.*compare"),
        ({"formula": "y ~ x"}, {"formula": "y ~ x + f", "cov_type": "HC3"}, "kind of errors"),
        ({"formula": "y ~ x"}, {"formula": ["y ~ x", "scale ~ x"]}, "'scale ~ 1'"),
        ({"formula": "y ~ x"}, {"formula": "y ~ x + f + offset(w)"}, "offset.*compare"),
        ({"formula": "count ~ x"}, {"formula": "count ~ x + f", "family": "poisson"}, "family"),
    ],
)
def test_fits_that_cannot_be_tested_are_refused(data, first, second, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        bcv.anova(bcv.gam(data=data, **first), bcv.gam(data=data, **second))


def test_a_curve_in_other_values_is_another_term(data):
    small, large = bcv.gam("y ~ s(x)", data), bcv.gam("y ~ s(x) + f", data.assign(x=data["x"] ** 2))
    with pytest.raises(bcv.BregmanCVError, match=r"not nested.*values in s\(x\)"):
        bcv.anova(small, large)


@pytest.mark.filterwarnings("ignore:.*too few to be sure")
def test_a_term_that_cannot_be_tested_says_why(data):
    fit = bcv.gam("y ~ x + factor(w)", data.assign(id=data["id"] % 6), groups="id")
    with pytest.warns(bcv.BregmanCVWarning, match=r"no test of 'factor\(w\)'.*too few"):
        assert fit.anova()["pvalue"].isna().tolist() == [False, True]
    assert "no test of" in str(fit.summary())


def test_separation_sends_to_the_likelihood_ratio(data):
    data["event"] = data["event"].where(data["f"] != "q", 1)
    with pytest.warns(bcv.BregmanCVWarning, match="separated"):
        fit = bcv.gam("event ~ f", data, "binomial")
    with pytest.warns(bcv.BregmanCVWarning, match="bregmancv.anova"):
        fit.anova()
    assert bcv.anova(bcv.gam("event ~ 1", data, "binomial"), fit)["pvalue"].item() < 1e-6


def test_an_earlier_file_without_rows_joins_the_tests_that_it_holds():
    fit = bcv.load(HERE / "format3/kinds/scale_rowless.bcv")
    table, held = by_term(fit), fit.test_terms("constant")
    assert_allclose(table["pvalue"].filter(like="s("), held["pvalue"])
    with pytest.warns(bcv.BregmanCVWarning, match="holds no test of random effects"):
        bcv.load(HERE / "format3/kinds/cox_frailty_rowless.bcv").anova()


@pytest.mark.parametrize(("count", "dof"), [(3, 2.0), (4, 11.5), (12, 80.0), (5, np.inf)])
def test_tukeys_distribution_is_scipys(count, dof):
    ratios, exact = np.array([0.3, 2.0, 4.0]), stats.studentized_range(count, dof)
    assert_allclose(tukey_tail(ratios, count, np.full(3, dof)), exact.sf(2**0.5 * ratios), 1e-4)
    assert exact.cdf(2**0.5 * tukey_quantile(0.9, count, np.array([dof]))) == pytest.approx(
        0.9, 1e-5
    )


def test_weighted_squares_allow_for_an_estimated_scale():
    random = np.random.default_rng(0)
    scores = random.normal(size=(100_000, 6)) / np.sqrt(random.chisquare(12, (100_000, 1)) / 12)
    order = np.argsort(scores**2 @ falling_weights(6))
    for tail in (0.5, 0.05, 0.005):
        assert weighted_squares(scores[order[-int(tail * 1e5)]], 12)[1] == pytest.approx(tail, 0.1)


def test_nested_fits_of_two_unordered_levels_are_tested_as_binomial_ones():
    random = np.random.default_rng(0)
    x, z = random.random((2, 300))
    rows = {"x": x, "z": z, "y": (np.sin(6 * x) > random.logistic(size=300)).astype(int)}
    levels, binary = (
        bcv.anova(*(bcv.gam(f"y ~ s(z){more}", rows, family) for more in ("", " + s(x)")))
        for family in ("multinomial", "binomial")
    )
    assert levels["statistic"].iloc[-1] == pytest.approx(binary["statistic"].iloc[-1], rel=0.05)
