"""Adjusted means and contrasts, on simulated data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bregmancv as bcv
from bregmancv.inference import averages

BAND = ["estimate", "se", "lower", "upper"]


def simulate(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((rows, 3)), columns=["u", "v", "x"]).assign(
        f=rng.integers(0, 2, rows),
        g=rng.choice(list("abc"), rows),
        id=rng.integers(0, 12, rows),
        w=rng.integers(1, 4, rows),
        when=pd.Timestamp("2020-01-01", tz="Europe/Paris")
        + pd.to_timedelta(rng.integers(0, 20000, rows), "h"),
    )
    signal = np.sin(4 * data.u) + data.f * data.u + data.x + np.sin(data.id) / 2 - 1
    return data.assign(
        signal=signal,
        y=signal + rng.normal(0, 0.5, rows),
        n=rng.poisson(data.w * np.exp(signal)),
        won=rng.binomial(1, expit(signal)),
    )


DATA = simulate()


@pytest.mark.parametrize("cov_type", ["model", "HC0"])
def test_a_glm_agrees_with_get_margeff(cov_type):
    formula, theirs_type = "won ~ f + x + u", "nonrobust" if cov_type == "model" else cov_type
    fit = bcv.smooth_glm(formula, DATA, "binomial", cov_type=cov_type)
    theirs = smf.logit(formula, DATA).fit(disp=0, cov_type=theirs_type)
    row = theirs.get_margeff(dummy=True).summary_frame().loc["f"].to_numpy()
    found = fit.contrast({"f": 1}, {"f": 0}, type="response").iloc[0]
    assert_allclose(found[[*BAND, "pvalue"]], row[[0, 1, 4, 5, 3]], rtol=1e-5)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("n", "poisson")])
def test_a_glm_agrees_with_t_test(response, family):
    formula = f"{response} ~ f * x + g + np.log(u)"
    fit = bcv.smooth_glm(formula, DATA, family)
    model = smf.glm(formula, DATA, family=getattr(sm.families, family.title())())
    theirs = model.fit(use_t=family == "gaussian", tol=1e-12)
    test = theirs.t_test("f + 0.25 * f:x + g[T.c] - g[T.b], f + 0.5 * f:x + g[T.c] - g[T.b]")
    asked = ({"f": 1, "g": "c"}, {"f": 0, "g": "b"})
    found = fit.contrast(*asked, along="x", at=[0.25, 0.5])
    assert list(found) == ["x", *BAND, "pvalue"]
    expected = np.column_stack([test.effect, test.sd, test.conf_int(), test.pvalue])
    assert_allclose(found.iloc[:, 1:], expected, rtol=1e-5)
    if family == "poisson":
        ratio = fit.contrast(*asked, along="x", at=[0.25, 0.5], type="ratio")
        assert_allclose(ratio[["estimate", "lower", "upper"]], np.exp(expected[:, [0, 2, 3]]), 1e-5)


MODELS = {
    "local": ("won ~ vc(u, f + decorrelate(x))", {"family": "binomial"}),
    "profile": ("n ~ s(u) + f * g + x + offset(log(w))", {"family": "poisson", "groups": "id"}),
    "shared": ("won ~ vc(u, f) + vc(v, f + x) + u:v:g", {"family": "binomial", "weights": "w"}),
    "accurate": ("n ~ s(u, by=g) + g + s(x) + f", {"family": "poisson", "preset": "accurate"}),
    "surface": ("y ~ te(u, v) + bs(x, df=4) + C(f)", {"cov_type": "HC3"}),
    "random": ("n ~ s(u) + x + f + (f || id) + s(when, period='year')", {"family": "poisson"}),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    formula, options = MODELS[request.param]
    weights = DATA["w"] if "weights" in options else None
    return bcv.smooth_glm(formula, DATA, **options), weights


def test_they_are_averages_of_predictions(case):
    fit, weights = case

    def mean(scale, **values):
        rows, variances = DATA.assign(**values), fit.variance_components.to_numpy()
        if not len(variances):
            return np.average(fit.predict(rows, scale), weights=weights)
        # Over all levels, a log link's effects multiply the mean by that of a lognormal.
        link = fit.predict(rows.drop(columns="id"), "link")
        lognormal = np.exp(link + (variances[0] + variances[1] * rows.f) / 2)
        return np.mean(link if scale == "link" else lognormal)

    table = fit.effect("u", by="f", at=[0.2, 0.7])
    assert list(table) == ["u", "f", *BAND] and len(table) == 4
    expected = [mean("response", u=u, f=f) for u, f in zip(table.u, table.f, strict=True)]
    assert_allclose(table["estimate"], expected, rtol=1e-5)
    for scale in ("link", "response"):
        found = fit.contrast({"x": [0.3, 0.6], "f": 1}, {"x": 0.5}, type=scale)
        expected = [mean(scale, x=x, f=1) - mean(scale, x=0.5) for x in (0.3, 0.6)]
        assert_allclose(found["estimate"], expected, rtol=1e-4, atol=1e-6)


def test_with_every_column_set_an_effect_is_a_prediction(case):
    fit, row = case[0], DATA.iloc[[7]]
    used = {name for name in ("v", "x", "f", "g", "w", "id", "when") if name in _words(fit)}
    found = fit.effect("u", at={name: row[name] for name in ("u", *used)})
    assert_allclose(found[["estimate", "se"]], fit.predict_frame(row).iloc[:, :2], rtol=1e-5)


def _words(fit):
    return "".join(c if c.isalpha() else " " for c in fit._state.formula).split()


def test_a_loaded_fit_gives_the_same_answers(case, tmp_path):
    case[0].save(tmp_path / "fit.bcv")
    fits = (case[0], bcv.load(tmp_path / "fit.bcv"))
    assert_allclose(*(fit.effect("u", "f", at=[0.2, 0.7], band="corrected") for fit in fits), 1e-5)


def test_the_terms_add_up_to_the_linear_predictor(case):
    parts = case[0].predict(DATA[:20], "terms")
    assert_allclose(parts.sum(axis=1), case[0].linear_predictor[:20], atol=1e-6)
    assert ("offset" in parts) == ("offset" in _words(case[0]))


@pytest.mark.parametrize("scale", ["link", "response"])
def test_a_contrast_with_itself_is_exactly_zero(case, scale):
    table = case[0].contrast({"u": [0.2, 0.5]}, {"u": 0.5}, type=scale, band="simultaneous")
    assert table.iloc[1].tolist() == [0.5, 0, 0, 0, 0, 1] and table["se"][0] > 0


def test_a_sample_of_rows_stands_for_all(case, monkeypatch):
    formula, options = next(one for one in MODELS.values() if one[0] == case[0]._state.formula)
    data = simulate(20_000)
    data.loc[30:, "g"] = data["g"][30:].replace("c", "a")
    options = {**options, "groups": None, "bandwidth": 0.3} if "when" not in formula else options
    fit = bcv.smooth_glm(formula.replace("s(u, by=g)", "s(u)"), data, **options)

    def ask():
        at, sides = np.linspace(0.1, 0.9, 7), ({"f": 1}, {"f": 0})
        gaps = fit.contrast(*sides, along="u", at=at, type="response")
        return pd.concat([fit.effect("u", at=at), gaps, fit.contrast(*sides)])

    exact = ask()
    monkeypatch.setattr(averages, "EXACT_ROWS", 0)
    monkeypatch.setattr(averages, "MOST_ROWS", 3000)
    monkeypatch.setattr(averages, "ROWS_PER_NODE", 1)
    sampled = ask()
    assert not sampled.equals(exact)
    assert (abs(sampled["estimate"] - exact["estimate"]) < 0.08 * exact["se"]).all()
    assert_allclose(sampled["se"], exact["se"], rtol=0.04)


@pytest.mark.parametrize("band", ["pointwise", "corrected"])
@pytest.mark.parametrize("formula", ["won ~ vc(u, f)", "won ~ vc(u, f) + s(x)"])
def test_the_contrast_of_a_dummy_is_its_curve(formula, band):
    fit, at = bcv.smooth_glm(formula, DATA, "binomial", bandwidth=0.4), [0.1, 0.5, 0.8]
    curve = fit.curves({"u": at}, band=band).query("term == 'f'")
    found = fit.contrast({"f": 1}, {"f": 0}, along="u", at=at, band=band)
    assert_allclose(found[BAND], curve[BAND], rtol=1e-6)


@pytest.mark.parametrize("rows", [{}, {"data": DATA[:60]}, {"data": DATA, "within": "won"}])
@pytest.mark.parametrize("band", ["corrected", "simultaneous"])
def test_a_wider_band_is_centred_on_the_effect_of_one_more_degree(band, rows):
    fit, higher = (
        bcv.smooth_glm("won ~ vc(u, f) + s(x)", DATA, "binomial", bandwidth=0.6, degree=degree)
        for degree in (1, 2)
    )
    found = fit.effect("f", band=band, **rows)
    assert_allclose(found["estimate"], higher.effect("f", **rows)["estimate"], rtol=1e-4)


def test_a_simultaneous_band_about_a_line_is_nearly_scheffes():
    fit = bcv.smooth_glm("n ~ x", DATA, "poisson")
    table = fit.effect("x", type="link", band="simultaneous")
    critical = (table["upper"] - table["estimate"]) / table["se"]
    design = np.column_stack([np.ones(len(table)), table["x"]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], fit.cov_params(), 40_000)
    largest = np.abs(draws @ design.T / table["se"].to_numpy()).max(axis=1)
    assert_allclose(critical, np.quantile(largest, 0.95), rtol=0.01)
    assert critical.max() < np.sqrt(stats.chi2.ppf(0.95, 2))


@pytest.mark.parametrize("formula", ["won ~ vc(u, f)", "won ~ vc(u, f) + s(x)"])
def test_errors_agree_with_a_bootstrap(formula):
    # Few distinct values make few local fits.
    data, rng = simulate(600).round({"u": 1, "x": 1}), np.random.default_rng(1)

    def fitted(frame):
        return bcv.smooth_glm(formula, frame, "binomial", bandwidth=0.5)

    settings = pd.concat(
        [data.assign(f=1), data.assign(f=0), data.assign(u=0.3), data.assign(u=0.7)]
    )

    def by_hand(refit):
        link = refit.predict(settings, "link").to_numpy().reshape(4, -1)
        means = expit(link).mean(axis=1)
        return means[0] - means[1], (link[2] - link[3]).mean(), means[2]

    fit = fitted(data)
    gap = fit.contrast({"f": 1}, {"f": 0}, type="response")
    found = pd.concat([gap, fit.contrast({"u": 0.3}, {"u": 0.7}), fit.effect("u", at=0.3)])
    draws = (data.assign(won=rng.binomial(1, fit.fittedvalues)) for _ in range(100))
    spread = np.std([by_hand(fitted(frame)) for frame in draws], axis=0)
    assert_allclose(found["se"], spread, rtol=0.2)


def test_an_adjusted_probability_stays_inside_its_range():
    data = DATA.assign(won=(DATA["x"] + DATA["v"] / 4 > 0.9) * 1)
    table = bcv.smooth_glm("won ~ x + g", data, "binomial").effect("x", by="g", level=0.999)
    assert (table["estimate"] < 3 * table["se"]).any() and len(table) == 150
    assert table["lower"].min() >= 0 and table["upper"].max() <= 1


def test_dates_cycles_and_offsets():
    fit = bcv.smooth_glm("n ~ s(when) + s(u, period=1) + offset(log(w))", DATA, "poisson")
    table = fit.effect("when")
    assert table["when"].iloc[[0, -1]].tolist() == [DATA["when"].min(), DATA["when"].max()]
    by_text = fit.contrast({"when": "2021-06-01"}, {"when": pd.Timestamp("2020-06-01")})
    curve = fit.curves({"when": ["2020-06-01", "2021-06-01"]})["estimate"]
    assert by_text["estimate"][0] == pytest.approx(curve[1] - curve[0])
    assert fit.effect("u")["u"].iloc[[0, -1]].tolist() == [0, 1]
    assert fit.contrast({"u": 1.25}, {"u": 0.25}).iloc[0].tolist() == [0, 0, 0, 0, 1]
    assert_allclose(fit.contrast({"w": 10}, {"w": 1}, type="ratio"), [[10, 0, 10, 10, 0]])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effect("U"), "along names 'U'.*Did you mean 'u'"),
        (lambda fit: fit.effect("u", by="y"), "by names 'y'"),
        (lambda fit: fit.effect("u", by="u"), "both name 'u'"),
        (lambda fit: fit.effect("u", at=[0.5, np.nan]), "'u' needs finite values"),
        (lambda fit: fit.effect("u", at=["low"]), "'u' must hold numbers"),
        (lambda fit: fit.effect("u", at={"g": ["a", "b"]}), "at must give 'g' one value"),
        (lambda fit: fit.effect("u", at=np.linspace(0.1, 0.9, 6000)), "6,000 rows"),
        (lambda fit: fit.effect("u", band="wide"), "band='wide'"),
        (lambda fit: fit.contrast({"g": "z"}, {"g": "a"}), "'g' has the level 'z'"),
        (lambda fit: fit.contrast({"id": 99}, {"id": 1}), "'id' has the level 99"),
        (lambda fit: fit.contrast({"g": "b"}, {"g": ["a", "c"]}), "reference must give 'g' one"),
        (lambda fit: fit.contrast("g", {}), "change must be a dict"),
        (lambda fit: fit.contrast({"u": 0.5}, {"u": 0.2}, along="u"), "'u' is set by along"),
        (lambda fit: fit.contrast({"u": 0.5}, {"u": 0.2}, at=[1]), "at gives the values of along"),
        (lambda fit: fit.contrast({"u": 0.5}, {"u": 0.2}, type="ratio"), "the identity link"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(bcv.BregmanCVError, match=message):
        ask(bcv.smooth_glm("y ~ u + g + (1 | id)", DATA))


def test_a_correction_that_spans_a_constant_term_is_refused():
    fit = bcv.smooth_glm("y ~ te(u, v) + u:v", DATA)
    with pytest.raises(bcv.BregmanCVError, match="span the constant term 'u:v'"):
        fit.contrast({"u": 0.2}, {"u": 0.5}, band="corrected")


def test_values_beyond_the_data_warn():
    with pytest.warns(bcv.BregmanCVWarning, match="1 of the values of 'x' lie outside"):
        bcv.smooth_glm("y ~ x", DATA).contrast({"x": [0.5, 2]}, {"x": 0.5})
    corner = DATA.query("u + v < 1")
    with pytest.warns(bcv.BregmanCVWarning, match=r"far from the data of te\(u, v\)"):
        bcv.smooth_glm("y ~ te(u, v)", corner).effect("u")
