"""What a message advises can be followed.

A case is a call with a gap, a mistake to put there, and then each piece of advice, which must be in
the message and must run in the gap. A pair is the advice's words, and what following them gives.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import bregmancv as bcv


def simulate(count=60):
    rng, rows = np.random.default_rng(0), np.arange(count)
    data = pd.DataFrame({name: rng.uniform(1, 2, count) for name in "abcuxzw"})
    data = data.assign(id=rows % 12, g=rows % 3, f=rows % 2, time=rows // 12 + 1.0, hour=rows % 24)
    data["y"] = data.x + rng.normal(size=12)[data.id] / 3 + rng.normal(size=count) / 2
    data["yes"], data["no"] = rng.poisson(2, count), rng.poisson(2, count) + 1
    data["event"], data["share"] = rng.integers(2, size=count), data.yes / (data.yes + data.no)
    data["grade"] = rng.choice(["low", "mid", "high"], count)
    data["day"] = pd.date_range("2020", periods=count, freq="17D")
    data["t"], data["spread"] = data.day.astype(str), rng.negative_binomial(1, 0.1, count)
    return data.astype({"g": "category", "f": "category"})


NAMES = {**vars(families), **vars(bcv), "np": np, "pd": pd, "data": simulate()}
NAMES["split"] = lambda data: pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
NAMES["estimators"] = lambda: pytest.importorskip("bregmancv.sklearn")
NAMES["fit"] = lambda formula, *args, **options: bcv.gam(formula, NAMES["data"], *args, **options)

TERM, RESPONSE = 'FIT("y ~ @", data)', 'FIT("@ ~ x", data, "binomial")'
SPLINE = "ns(x, df=4)"
# Each of these runs with `gam` and with `smooth_glm` in the place of FIT.
BOTH = [
    ('FIT("y ~ s(x, @)", data)', "sp=1", "k=5", ("Leave it out", "k=-1")),
    ('FIT("y ~ s(x, @)", data)', "5", "k=5"),
    (TERM, "s(x, bs='tr')", ("Leave bs= out", "s(x)")),
    (TERM, "s(a, b, bs='so')", ("te(east, north)", "te(a, b)")),
    (TERM, "s(a, day)", "te(a, day)"),
    ('FIT("y ~ s(hour, @)", data)', "period='day'", "period=24"),
    (TERM, "s(a, b, period=24)", "te(a, b, period=(24, None))"),
    ("FIT('y ~ @', data)", 's(x, z, g, bs="re")', 's(g, bs="re")', 's(x, g, bs="re")'),
    (TERM, "s(a, b, c, u, x)", "vc((a, b), c)"),
    (TERM, "s(a + b)", "s(a) + s(b)", "te(a, b)", "s(I(a + b))"),
    (TERM, "s(x, x)", "s(x)"),
    (TERM, "lo(x)", "s(x)", "vc(u, x)"),
    (TERM, "vc(u, x, by=g)", "vc(u, x + g)"),
    (TERM, "s(grade)", "vc(u, g)", "s(u, by=g)"),
    (TERM, "s(u):x", "vc(u, x)"),
    ('FIT("y ~ s(u, by=@)", data)', "a:b", "I(a * b)", ("interaction(a, b)", "interaction(f, f)")),
    (TERM, "s(u, by=poly(x, 2))", "vc(u, 0 + poly(x, 2))"),
    (TERM, "(1 | g):x", "(0 + x | g)"),
    (TERM, "(0 | g)", "(1 | g)", "(0 + x | g)"),
    (TERM, "frailty(g)", "(1 | g)"),
    (TERM, "x^2", "I(x^2)"),
    (TERM, "a - b", "I(a - b)"),
    (TERM, "2 * x", "I(2 * x)"),
    (TERM, "a % b", "I(a % b)"),
    ('FIT("y ~ z @", data)', "- offset(x)", "+ offset(-x)"),
    (TERM, "splines::ns(x)", "ns(x)"),
    (TERM, "rcs(x, 5)", SPLINE),
    (TERM, "I(x - mean(x))", "center(x)", "scale(x)"),
    (TERM, "as.integer(x)", "as.numeric(x)", ("np.trunc(x)", "np.trunc(3 * x)")),
    (TERM, "as.character(g)", "factor(g)", "g.astype(float)"),
    (TERM, "as.ordered(g)", "ordered(g)"),
    (TERM, "as.logical(yes)", ("I(x != 0)", "I(yes != 0)")),
    (TERM, "as.Date(t)", "pd.to_datetime(t)"),
    (TERM, "ceiling(x)", ("np.ceil(x)", "np.ceil(3 * x)")),
    (TERM, "min(a, b)", "pmin(a, b)"),
    (TERM, "poly(a, b, degree=2)", "poly(a, 2) * poly(b, 2)"),
    (TERM, "paste(f, g)", ("interaction(a, b)", "interaction(f, g)")),
    ('FIT("y ~ I(hour %in% @)", data)', "1:3", "c(1, 2, 3)", "range(1, 4)"),
    ('FIT("y ~ relevel(grade, @)", data)', "ref='top'", "ref='mid'"),
    (TERM, "s(t)", ("pd.to_datetime", "s(pd.to_datetime(t))")),
    (RESPONSE, "yes + no", "cbind(yes, no)"),
    (
        RESPONSE,
        "yes",
        ("cbind(successes, failures)", "cbind(yes, no)"),
        ("I(y >= k)", "I(yes >= 2)"),
    ),
    (RESPONSE, "grade", "I(grade == 'mid')"),
    ('FIT("cbind(yes, no) ~ x", data, @)', "'poisson'", "family='binomial'"),
    ('FIT("I(y - 2) ~ x", data, @)', "'poisson'", "family='gaussian'"),
    ('FIT("yes ~ x", data, @)', "'gamma'", "family='quasipoisson'", "'tweedie'"),
    ('FIT("I(y - 5) ~ x", data, @)', "link='log'", "link='identity'"),
    ('FIT("yes ~ x", data, "poisson", @)', "link='logit'", "link='log'"),
    ('FIT("yes ~ x", data, @)', "Family('deviance', 'log')", "family='poisson'"),
    (
        'FIT("event ~ s(x)", data, @)',
        "Family('hinge', 'logit')",
        ("family='binomial' and pass loss='hinge'", "'binomial', loss='hinge'"),
    ),
    (
        'FIT("y ~ s(x)", data, @)',
        "loss='hinge'",
        "loss='deviance'",
        ("'quadratic'", "loss='quadratic'"),
    ),
    ('FIT("y ~ s(x)", data, penalty_factor=@)', "0", "1.4"),
    ('FIT("y ~ x", data, control=@)', "{}", "Control(tol=1e-6)"),
    ('FIT("y ~ x", data, cov_type="cluster", @)', "", ("groups=", "groups='id'")),
    ('FIT("y ~ x", data, @).prediction_error("group")', "", ("Fit with groups=", "groups='id'")),
    ('FIT("y ~ s(x)", data).prediction_error(@)', "'lb'", "'acv'"),
    ('FIT("y ~ x", data.shift(), @)', "na_action='raise'", "na_action='drop'"),
    (
        'FIT("y ~ x", @)',
        "data.set_index('x')",
        ("data.reset_index()", "data.set_index('x').reset_index()"),
    ),
    ('FIT("y ~ x", data).@', "plot()", "params", "plot_diagnostics()"),
    ('FIT("y ~ x", data).@', "plot_cv()", "prediction_error()"),
    ('FIT("y ~ s(x)", data).@', "surface()", "curves()", "params"),
    ('FIT("y ~ te(a, b)", data).@', "curves()", "surface()"),
    ('FIT("y ~ x", data).contrast({"x": 2}, {"x": 1}, @)', "type='ratio'", "type='response'"),
    (
        'FIT("y ~ x", data).predict_frame(data, @, interval="prediction")',
        "type='link'",
        "type='response'",
    ),
    (
        'FIT("yes ~ x", data, "quasipoisson").@',
        "quantiles(0.5)",
        "predict_frame(interval='prediction')",
    ),
    ('FIT("y ~ x", data).quantiles(@)', "95", "[0.03, 0.5, 0.97]"),
    (
        'FIT("y ~ x + g", data).@',
        "plot_quantiles('g')",
        ("at={'g': ...}", "plot_quantiles('x', at={'g': 1})"),
    ),
    (
        'compare(FIT("no ~ x", data, "poisson"), FIT("no ~ x", data), @)',
        "loss='deviance'",
        "loss='quadratic'",
    ),
    ('(lambda fits: @)([FIT("y ~ x", data)])', "table(fits)", "table(*fits)"),
]
COX, HAZARDS = 'fit("Surv(w, event) ~ @")', 'fit("Surv(w, event) ~ x + strata(f)").@'
SERIAL = 'fit("yes ~ x + ar1(time | id)", "poisson").@'
OTHERS = [
    ('fit("y ~ s(x, @)")', "df=4", "k=5, fx=TRUE", ("leave it out", "k=5")),
    ('fit("y ~ s(x, @)")', "sp=1", "k=5, fx=TRUE"),
    ('fit("y ~ @")', "te(a, b, ord=2)", "ti(a, b)"),
    (
        'fit("y ~ @")',
        "s(id, bs='mrf')",
        ("s(area, neighbours=nb)", "s(g, neighbours={0: [1], 1: [0], 2: []})"),
    ),
    ('fit("y ~ @")', "s(grade)", ("(s(u) | g)", "(s(u) | g)")),
    ('fit("y ~ s(hour, @)', 'bs=\'cc\')", knots={"hour": [0, 24]}', ("period=12", 'period=24)"')),
    ('fit("y ~ s(x)", @)', "method='REML'", ("Leave it out", "")),
    ('fit("y ~ s(x)", @)', "gamma=1.4", ("penalty_factor=", "penalty_factor=1.4")),
    *(
        (f'@("y ~ {term}", data)', "smooth_glm", "gam")
        for term in (
            "ti(a, b)",
            "s(a, b, c)",
            "s(x, fx=TRUE)",
            "s(x, pc=1.5)",
            "(s(u) | id)",
            "lags(x, 2)",
        )
    ),
    ('fit("y ~ s(x)", @)', "bandwidth=1", ("penalty_factor=", "penalty_factor=2")),
    ('@("y ~ s(x, span=0.5)", data)', "gam", "smooth_glm"),
    ('@("y ~ s(x)", data, control=Control(evaluation="mesh"))', "gam", "smooth_glm"),
    ('@("y ~ (x | id)", data)', "smooth_glm", "gam"),
    ('@("y ~ ar1(time | id)", data)', "smooth_glm", "gam"),
    ('@("Surv(w, event) ~ x", data)', "smooth_glm", "gam"),
    ('@("y ~ x", data, "student_t")', "smooth_glm", "gam"),
    ('@(["y ~ x", "scale ~ x"], data)', "smooth_glm", "gam"),
    ('smooth_glm("y ~ @", data)', "(x | id)", "(x || id)"),
    ('smooth_glm("y ~ @", data)', "(0 + f | g)", "(1 | g:f)"),
    ('smooth_glm("y ~ s(x)", data, bandwidth=1, @).curves(deriv=2)', "", "degree=2"),
    ('smooth_glm("y ~ s(x)", data, control=Control(@))', "solver='lower_bound'", "solver='newton'"),
    ('smooth_glm("y ~ te(a, b, @)", data)', "bandwidth=(1, 2, 3)", "bandwidth=(1, 20)"),
    ('fit("grade ~ x", @)', "", "'multinomial'"),
    ('fit("grade ~ x", @)', "'ordinal'", "family='multinomial'"),
    (
        'fit("@ ~ x", "ordinal")',
        "grade",
        ("ordered(y, levels=[...])", "ordered(grade, levels=['low', 'mid', 'high'])"),
    ),
    ('fit("share ~ x", @)', "'beta'", "family='quasibinomial'"),
    ('fit("yes ~ x", @)', "'box_cox'", "family='gaussian'", "'student_t'"),
    ('fit(["no ~ x", "scale ~ x"], @)', "NegativeBinomial(alpha=1)", "family='negative_binomial'"),
    (
        'fit("grade ~ x", "multinomial", @)',
        "loss='hinge'",
        "loss='deviance'",
        ("'misclassification'", "loss='misclassification'"),
    ),
    (
        'fit("yes ~ x", "ordinal", link=@)',
        "'log'",
        "'cloglog'",
        ("LogLog()", "links.LogLog()"),
        ("Cauchy()", "links.Cauchy()"),
    ),
    (
        'fit(["y ~ x + ar1(time | id)", "scale ~ 1 @)',
        '"], weights="w"',
        ("offset(-log(w) / 2)", '+ offset(-log(w) / 2)"]'),
    ),
    ('fit(["yes ~ x + @", "zero ~ 1"], "poisson")', "ar1(time | id)", "(1 | id)"),
    ('fit("y ~ @")', "ar1(time)", "ar1(time | id)"),
    ('fit("y ~ s(x)").curves(@)', "deriv=4", "deriv=3"),
    ('fit("y ~ x + cluster(id)@', '", groups="id")', ("Keep one", '")')),
    ('@("y ~ x", split(data))', "smooth_glm", "gam"),
    ('gam("y ~ x @', '+ cluster(id)", split(data))', ("groups=", '", split(data), groups="id")')),
    ('gam("Surv(w, event) ~ x", split(data)@)', "", (".compute()", ".sample(frac=0.9).compute()")),
    ('estimators().@("x", "ordinal").fit(data, data.yes)', "GAMRegressor", "GAMClassifier"),
    ('estimators().@("x").fit(data, data.y)', "GAMClassifier", "GAMRegressor"),
    ('estimators().@("x").fit(data, data.grade)', "SmoothGLMClassifier", "GAMClassifier"),
    (
        'estimators().GAMClassifier("x", @).fit(data, data.yes)',
        "'binomial'",
        "'multinomial'",
        "'ordinal'",
    ),
    ('estimators().GAMRegressor("x").fit(@, data.y)', "data.x", "data[['x']]"),
    ("fit('y ~ @')", 's(x, bs="sc")', 's(x, shape="increasing")'),
    ('fit("y ~ @")', "s(x, z, shape='convex')", "s(x, shape='convex')"),
    ('fit("y ~ @")', "s(x, bs='mpiBy')", ("by=z", "s(x, shape='increasing', by=z)")),
    ('fit("y ~ @")', "s(x, bs='miso')", ("pc=0", "s(I(x - 1.5), shape='increasing', pc=0)")),
    ('fit("y ~ x", @)', "'quantile'", "Quantile(0.9)"),
    ('fit("y ~ x", @).zscores()', "Quantile(0.5)", "'student_t'"),
    (
        'fit("y ~ x @',
        '+ ar1(time | id)", Quantile(0.5))',
        ("groups=", '", Quantile(0.5), groups="id")'),
    ),
    ('fit("cbind(yes, no) ~ x", @)', "Quantile(0.5)", "family='binomial'"),
    (SERIAL, "quantiles(0.5)", "predict_frame(interval='prediction')"),
    (SERIAL, "prediction_error('lb')", ("'alo'", "prediction_error('alo')")),
    ('fit("@ ~ x", "cox")', "w", "Surv(w, event)"),
    (
        """fit("Surv(w, event, type='left') ~ x", @)""",
        "",
        "family='weibull'",
        "'lognormal'",
        "'gaussian'",
    ),
    ('fit("Surv(w, event) ~ x", @)', "'tweedie'", ("Leave family out", ""), "'gamma'"),
    ('fit("Surv(w, @) ~ x")', "yes", ("factor(yes)", "factor(pmin(yes, 2))")),
    (
        'fit("Surv(w, @) ~ x")',
        "grade",
        "factor(grade, levels=['censored', 'high', 'low', 'mid'])",
        "grade == 'mid'",
    ),
    ('fit("Surv(w, g) ~ x", @)', "'weibull'", ("Leave out family=", "")),
    (
        'fit(["Surv(w, event) ~ x@"], "weibull")',
        " + strata(g)",
        ("'scale ~ g'", '", "scale ~ g'),
    ),
    ('fit("@ ~ x", "weibull").predict(type="survival", times=1)', "w", "Surv(w)"),
    ('fit("Surv(time, event) ~ @")', "tt(x)", "vc(time, x)"),
    ('fit("Surv(time, event) ~ z + @")', "s(time)", "vc(time, x)"),
    (COX, "pspline(x)", "s(x)"),
    (COX, "x + frailty(g)", "(1 | g)"),
    (COX, "x + ar1(time | id)", ("cluster(id)", "x + cluster(id)")),
    ('fit("Surv(w, event) ~ x @", cov_type="cluster")', "", ("cluster(id)", "+ cluster(id)")),
    (HAZARDS, "quantiles(0.5)", "predict(type='survival')"),
    (
        'fit("Surv(w, event) ~ x + strata(f)").contrast({"f": 1}, {"f": 0}, at={"w": 1.5}, @)',
        "type='ratio'",
        "type='survival'",
        ("'rmst'", "type='rmst'"),
    ),
    (
        'fit("Surv(w, event) ~ x").effect("x", type="survival", @)',
        "",
        ("at={'w': 365}", "at={'w': 1.5}"),
    ),
]
# Warnings, and notes in the summary. Following the advice ends them.
DOUBTS = [
    ('fit("y ~ s(hour, @)")', "bs='cc'", "period=24"),
    (
        'FIT("spread ~ x", data, @)',
        "'poisson'",
        "family='quasipoisson'",
        "'negative_binomial'",
        "'tweedie'",
        ("cov_type='HC3'", "'poisson', cov_type='HC3'"),
    ),
    ('FIT("cbind(spread, no) ~ x", data, @)', "'binomial'", "family='quasibinomial'"),
    ('fit(["spread ~ x", "zero ~ 1"], @)', "'poisson'", "family='negative_binomial'"),
    ('FIT("y ~ @", data.assign(b=1000 * data.b))', "s(a, b)", "te(a, b)"),
    (
        'FIT("y ~ @", data).predict(data[:9])',
        "I(x - x.mean())",
        ("center()", "center(x)"),
        ("scale()", "scale(x)"),
    ),
    ('FIT("y ~ @", data).predict({"x": [3]})', "bs(x, df=4)", ("ns()", SPLINE)),
    (TERM, "s(x) - 1", ("write vc(u, 0 + x)", "vc(u, 0 + x) - 1")),
    (
        'FIT("y ~ ns(x, @)", data.assign(y=data.y.shift()))',
        "df=3",
        ("knots= and Boundary.knots=", "knots=1.5, Boundary.knots=c(1, 2)"),
    ),
    (
        'FIT("y ~ x", data, weights=@).predict_frame(data, interval="prediction")',
        "data.w.to_numpy()",
        ("weights='column'", "'w'"),
    ),
    (
        'fit("y ~ x", "student_t", control=Control(@))',
        "max_iter=1",
        ("Control(max_iter=)", "max_iter=200"),
    ),
    ('fit("I(y + 3 * x) ~ s(x@)")', ", shape='decreasing'", ("without shape=", "")),
    ('fit("y ~ x", Quantile(@))', "0.99", ("a less extreme quantile", "0.8")),
    ('fit("yes ~ x", @)', "Quantile(0.5)", "'negative_binomial'", "'ordinal'"),
    ('fit("y ~ s(x)").prediction_error(@)', "'ecv'", "'alo'"),
]


def each(cases):
    """Run a test on each case, with either function in the place of FIT."""
    cases = [
        (
            call.replace("FIT", fitter),
            mistake,
            [c if isinstance(c, tuple) else (c, c) for c in cures],
        )
        for call, mistake, *cures in cases
        for fitter in (("gam", "smooth_glm") if "FIT" in call else ("",))
    ]
    names = [call.replace("@", mistake) for call, mistake, _ in cases]
    return pytest.mark.parametrize(("call", "mistake", "cures"), cases, ids=names)


def run(call, filling, notes=False):
    """Return the warnings of a call, and with `notes` the summary of its fit."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", bcv.BregmanCVWarning)
        answer = eval(call.replace("@", filling), NAMES)
    summary = answer.summary() if notes and isinstance(answer, bcv.SmoothGLMResult) else ""
    said = " ".join(
        [*(str(warning.message) for warning in heard), str(summary).partition("Notes:")[2]]
    )
    return " ".join(said.split())


@each(BOTH + OTHERS)
def test_the_advice_of_an_error_runs(call, mistake, cures):
    with pytest.raises(bcv.BregmanCVError) as refusal:
        run(call, mistake)
    for words, filling in cures:
        assert words in str(refusal.value)
        run(call, filling)


@each(DOUBTS)
def test_the_advice_of_a_warning_ends_it(call, mistake, cures):
    said = run(call, mistake, notes=True)
    for words, filling in cures:
        assert words in said
        assert words not in run(call, filling, notes=True)
