import re
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bregmancv as bcv
from bregmancv.results.summary.numerals import aligned

ACCURATE = {"preset": "accurate", "bandwidth": [1, 3], "degree": 1}
ODD = r"<b>a&b_c$d$%#"


def line(summary, start):
    return next(row for row in str(summary).splitlines() if row.strip().startswith(start))


def numbers(text):
    return [float(found) for found in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


def prose(fit):
    return " ".join(str(fit.summary()).split())


def test_a_glm_reads_like_rs(data):
    summary, theirs = bcv.smooth_glm("y ~ x + u", data).summary(), smf.ols("y ~ x + u", data).fit()
    assert "Estimate Std. Error t value Pr(>|t|)" in " ".join(str(summary).split())
    row = [theirs.params["x"], theirs.bse["x"], theirs.tvalues["x"], theirs.pvalues["x"]]
    assert numbers(line(summary, "x ")) == pytest.approx(row, rel=2e-3, abs=1e-8)
    assert line(summary, "x ").endswith("***") and "Signif. codes" in str(summary)
    assert line(summary, "Residual deviance").endswith(f"{theirs.ssr:.2f} on 77 df")
    assert line(summary, "Null deviance").endswith(f"{theirs.centered_tss:.2f} on 79 df")
    assert "Smooth term" not in str(summary) and repr(summary) == str(summary)


def test_a_smooth_fit_gives_its_facts_and_five_points(data):
    data.loc[["row 1", "row 2"], "x"], data.loc["row 5", "w"] = np.nan, 0
    fit = bcv.smooth_glm("yes ~ vc(u, x) + g", data, "binomial", weights="w", bandwidth=[2, 3])
    for fact in (
        "Formula: yes ~ vc(u, x) + g Family: binomial, logit link Response: yes is 1 for Yes",
        "77 used, 2 dropped for missing values, 1 dropped for zero weight",
        f"Bandwidth: {fit.bandwidth:g}, degree 1, epanechnikov kernel",
        "the hybrid criterion under deviance loss, among 2 candidates",
        f"Effective df (edf): {fit.edf:.2f}",
        f"Prediction error: {fit.prediction_error().total:.2f} (hybrid, deviance loss)",
        f"Left-out error: {fit.prediction_error('alo').total:.2f} (alo, deviance loss)",
        "minimum is at an end",
    ):
        assert fact in prose(fit)
    lines = str(fit.summary()).splitlines()
    top = lines.index(line(fit.summary(), "at u ="))
    curve = fit.curves(numbers(lines[top])).query("term == 'x'")
    assert len(curve) == 5 and max(map(len, lines)) <= 88
    assert numbers(lines[top + 3]) == pytest.approx(list(curve["estimate"]), abs=0.01)
    assert numbers(lines[top + 4]) == pytest.approx(list(curve["se"]), abs=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "pattern"),
    [
        ("y ~ s(zoned)", {"bandwidth": "20D"}, r"Bandwidth: 20 days.*at zoned = 2021-03-\d\d"),
        ("y ~ s(u)", {"span": 0.4}, r"Span: 0.4,.*the caller \(fixed\).*Values of s\(u\)"),
        ("y ~ s(u)", {"groups": "block"}, r"Groups: 20 Covariance: robust \(cluster\).*group crit"),
        ("y ~ vc(u, x)", ACCURATE, r"average of smoothers.*Intercept: \d+%.*x: \d+%"),
        ("y ~ s(u) + s(x)", {"bandwidth": 1}, r"term s\(u\).*term s\(x\).*Terms: edf"),
        ("I(n * w * 5) ~ x", {"family": "poisson"}, "overdispersion.*quasipoisson.*negative_bin"),
        ("y ~ I(u == u.max())", {}, r"near 1 at 1 row \(labelled row \d+\)"),
    ],
)
def test_each_kind_of_fit_says_what_is_special(formula, options, pattern, data):
    assert re.search(pattern, prose(bcv.smooth_glm(formula, data, **options)))


@pytest.mark.parametrize("rows", [None, 20])
def test_a_row_that_dominates_the_error_is_named(data, rows):
    data = data[:rows].copy()
    assert "dominated" not in prose(bcv.smooth_glm("y ~ x", data))
    data.loc["row 7", "y"] = 50
    assert "dominated by 1 row (labelled row 7)" in prose(bcv.smooth_glm("y ~ x", data))


def test_five_terms_fit_on_a_screen_and_a_half():
    columns = np.random.default_rng(0).random((6, 300))
    data = dict(zip("abcdey", columns, strict=True))
    summary = bcv.smooth_glm("y ~ s(a) + s(b) + s(c) + s(d) + s(e)", data).summary()
    assert len(str(summary).splitlines()) <= 50 and "Deviance explained" in str(summary)


@pytest.mark.parametrize(
    ("values", "errors", "expected"),
    [
        ([-4.35, 0.05], [0.49, 0.009], (["-4.35000", "0.05000"], ["0.49000", "0.00900"])),
        ([-1e-9], [20.0], (["0.0"], ["20.0"])),
        ([2e-9], [1e-10], (["2.000e-09"], ["1.000e-10"])),
        ([3.0], [0.0], (["3.000"], ["0"])),
    ],
)
def test_columns_share_their_decimals_where_that_is_short(values, errors, expected):
    assert aligned(np.array(values), np.array(errors), 3) == expected


@pytest.fixture
def odd_summary(data):
    data = data.assign(g=data["g"].replace("b", ODD)).rename(columns={"u": ODD})
    return bcv.smooth_glm(f"y ~ vc(`{ODD}`, x) + g", data, bandwidth=[5, 9]).summary()


def test_names_stay_text_in_html(odd_summary):
    root = ElementTree.fromstring(odd_summary._repr_html_())
    assert root.find(".//b") is None
    assert "".join(root.itertext()).count(ODD) == str(odd_summary).count(ODD) >= 5
    # A notebook would typeset what lies between two dollar signs.
    assert all(text.count("$") < 2 for text in root.itertext())


def test_names_stay_text_in_latex(odd_summary):
    latex, escaped = odd_summary.as_latex(), r"\textless{}b\textgreater{}a\&b\_c\$d\$\%\#"
    assert latex.count(escaped) == str(odd_summary).count(ODD) and "$-$" in latex
    assert not re.search(r"(?<!\\)[_$%#<>~^]", latex.replace("$-$", ""))
    assert latex.count("{") == latex.count("}")


def test_latex_rows_fill_their_tables(odd_summary):
    tables = re.findall(r"tabular}{(lr+)}(.*?)\\end", odd_summary.as_latex(), re.DOTALL)
    assert len(tables) == 3
    for columns, body in tables:
        rows = [row for row in body.splitlines() if " & " in row]
        assert {row.count(" & ") for row in rows} == {len(columns) - 1}
