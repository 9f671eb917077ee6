import formulaic
import numpy as np
import pandas as pd
import pytest

from bregmancv import BregmanCVError
from bregmancv.arrays import is_uniform


@pytest.mark.parametrize(
    ("formula", "constants", "smooths"),
    [
        ("y ~ 1", "Intercept", {}),
        ("y ~ x + z - 1", "x z", {}),
        ("y ~ x + -1", "x", {}),
        ("y ~ x*z - x:z", "Intercept x z", {}),
        ("y ~ s(u)", "", {"s(u)": "Intercept"}),
        ("y ~ 0 + s(u) + g", "g[T.b] g[T.c]", {"s(u)": "Intercept"}),
        ("y~vc( u,x+z ,degree=2,)", "", {"vc(u, x + z)": "Intercept x z"}),
        ("y ~ vc(u, 0 + x)", "Intercept", {"vc(u, 0 + x)": "x"}),
        ("y ~ vc(u, x - 1) - 1", "", {"vc(u, 0 + x)": "x"}),
        ("y ~ vc(u, 0 + h) + 0", "", {"vc(u, 0 + h)": "h[p] h[q]"}),
        ("y ~ vc(u, (x + z)^2)", "", {"vc(u, x + z + x:z)": "Intercept x z x:z"}),
        ("y ~ s(u) +\n s(np.log( x ))", "", {"s(u)": "Intercept", "s(np.log(x))": "Intercept"}),
        ("y ~ vc(u, h) + s(u)", "", {"vc(u, h)": "h[T.q]", "s(u)": "Intercept"}),
        ("y ~ s(u) + vc(u, 0 + h)", "", {"s(u)": "Intercept", "vc(u, 0 + h)": "h[T.q]"}),
        ("y ~ vc(u, x) + vc(u, z)", "", {"vc(u, x)": "Intercept x", "vc(u, z)": "z"}),
        ("y ~ vc(u, decorrelate(x))", "", {"vc(u, decorrelate(x))": "Intercept decorrelate(x)"}),
    ],
)
def test_columns_of_each_part(build, frame, formula, constants, smooths):
    design = build(formula, frame)
    assert " ".join(design.constants.names) == constants
    assert {term.label: " ".join(term.columns.names) for term in design.smooths} == smooths


@pytest.mark.parametrize(
    "right",
    [
        "g*h + x",
        "0 + g:h",
        "g:h",
        "x:g + h/z",
        "(g + h + x)^3",
        "C(k)*x",
        "C(g, Treatment('b')) + C(k, contr.sum) + C(h, levels=['q', 'p'])",
        "C(k, contr.poly) + C(g, Helmert)",
        "center(x):scale(z) + poly(u, 3) + poly(x, 2, raw=True)",
        "bs(x, df=5):h + cr(z, df=4, constraints='center') + bs(u, df=5, include_intercept=True)",
        "np.log(x) + I(x**2) + {x + z}",
    ],
)
def test_agrees_with_formulaic(build, frame, right):
    expected = formulaic.model_matrix(right, frame.astype({"g": object, "h": object}))
    found = build(f"y ~ {right}", frame).constants
    assert list(found.names) == list(expected.columns)
    np.testing.assert_allclose(np.column_stack(found.values), expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "carets", "message"),
    [
        ("y ~ x +", "       ^", "term is missing"),
        ("y ~ vc(u, x + * z)", "              ^", "Expected a column"),
        ("y ~ s(u", "     ^", "never closed"),
        ("y ~ x)", "     ^", "no bracket to close"),
        ("y ~ `x", "    ^", "quote is never closed"),
        ("y ~ x z", "      ^", "backticks"),
        ("y ~ x ~ z", "      ^", "only one '~'"),
        ("y ~ x | g", "      ^", "(1 | g)"),
        ("y ~ .", "    ^", "not supported"),
        ("y ~ I(`x` +* 2)", "           ^", "not a valid expression"),
        ("y ~ x + x^2", "         ^", "I(x^2)"),
        ("y ~ 2*x", "    ^", "I(2 * x)"),
        ("y ~ x - z", "        ^", "I(a - b)"),
        ("y ~ (0 + x)", "     ^", "outside the brackets"),
        ("y ~ (x + 1)^2", "         ^", "outside the brackets"),
        ("y ~ (x - x)/z", "    ^^^^^^^^^", "cannot be expanded"),
        ("y ~ s(uu)", "      ^^", "Did you mean 'u'?"),
        ("y ~ seq(g)", "    ^^^^^^", "Write np.linspace"),
        ("y ~ s(u):x", "    ^^^^", "write vc(u, x)"),
        ("y ~ x - s(u)", "        ^^^^", "cannot be subtracted"),
        ("y ~ x - offset(u)", "        ^^^^^^^^^", "offset(-x)"),
        ("y ~ vc(u, s(x))", "          ^^^^", "cannot be inside vc()"),
        ("y ~ log(s(x))", "    ^^^^^^^^^", "term of its own"),
        ("y ~ s(u, 2)", "         ^", "Settings need their names"),
        ("y ~ s(u + x)", "      ^^^^^", "s(I(a + b))"),
        ("y ~ vc(u)", "    ^^^^^", "takes an index and the terms"),
        ("y ~ s(u, spam=1)", "         ^^^^^^", "Did you mean 'span'?"),
        ("y ~ s(u, kernel=box)", "                ^^^", "quote it"),
        ("y ~ decorrelate(x)", "    ^^^^^^^^^^^^^^", "only among the terms of a vc()"),
        ("y ~ s(u) + s(u)", "           ^^^^", "intercept varies along 'u' in two terms"),
        ("y ~ vc(u,x)+vc(u,x*z)", "            ^^^^^^^^^", "'x' varies along 'u' in two terms"),
        ("y ~ 0", "    ^", "no columns"),
        ("y ~ vc(u, 0)", "          ^", "no columns"),
        ("y + x ~ z", "^^^^^", "one column or one call"),
        ("s(y) ~ z", "^^^^", "belongs on the right"),
        ("cbind(y) ~ z", "^^^^^^^^", "two unnamed arguments"),
        ("~ z", "^", "response is missing"),
        ("s(u)", "^^^^", "needs a response"),
    ],
)
def test_an_error_marks_its_place(build, frame, formula, carets, message):
    with pytest.raises(BregmanCVError) as caught:
        build(formula, frame)
    said, *shown = str(caught.value).split("\n")
    assert message in said
    assert shown == [f"    {formula}", f"    {carets}"]


@pytest.mark.parametrize(
    "name",
    ["C", "I", "s", "vc", "offset", "log", "np", "class", "lambda", "âge", "µg", "a.b", "`a ~b`"],
)
def test_awkward_names(build, frame, name):
    plain = name.strip("`")
    data = frame.rename(columns={"k": plain})
    design = build(f"y ~ s({name}) + {name} + I({name} * 2) + np.exp(`{plain}`) + C({name})", data)
    names = (plain, f"I({name} * 2)", f"np.exp({name})", f"C({name})[T.2]", f"C({name})[T.3]")
    assert design.constants.names == names
    assert design.smooths[0].variables == (plain,)
    expected = [frame.k, 2 * frame.k, np.exp(frame.k), frame.k == 2, frame.k == 3]
    np.testing.assert_allclose(design.constants.values, np.array(expected, dtype=float))


def test_settings_are_evaluated(build, frame):
    formula = "y ~ s(u, bandwidth=[h, np.inf, inf], degree='auto') + s(x, span=0.3)"
    first, second = build(formula, frame, {"h": 0.5}).smooths
    assert first.settings == {"bandwidth": [0.5, np.inf, np.inf], "degree": "auto"}
    assert second.settings == {"span": 0.3}


def test_booleans_add_as_numbers(build, frame):
    [values] = build("y ~ 0 + I((k > 1) + (k > 2))", frame).constants.values
    assert values.tolist() == (frame.k - 1).tolist()


def test_plain_columns_are_held_once(build, frame):
    design = build("y ~ vc(u, x) + x + u", frame)
    [term] = design.smooths
    assert is_uniform(term.columns.values[0]) and is_uniform(design.weights)
    assert term.columns.values[1] is design.constants.values[0]
    assert any(term.indexes[0] is kept for kept in design.recipe.state()[1].values())
    assert not np.shares_memory(term.indexes[0], frame.u.to_numpy())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ vc(u, C(id))", r"varying coefficients; the limit is 100\. 'C\(id\)' has 5,000.*ID"),
        ("y ~ C(id)", "constant columns; the limit is 1,000"),
        ("y ~ vc(u, C(id % 60)) + vc(y, C(id % 60))", "120 varying coefficients"),
        ("y ~ poly(u, 10**9)", "more than 1,000 columns"),
        ("y ~ (" + "+".join(f"a{i}" for i in range(40)) + ")^20", "50,000 products"),
        ("y ~ " + "*".join(f"a{i}" for i in range(40)), "too many terms"),
        ("y ~ " + "u + " * 3000 + "u", "limit is 10,000"),
        ("y ~ " + "(" * 31 + "u" + ")" * 31, "more than 30 deep"),
        ("y ~ pd.get_dummies(id)", r"more than 1,000 columns.*\(1 \| id\)"),
        ("y ~ id.astype(str).str.get_dummies()", r"more than 1,000 columns.*\(1 \| id\)"),
        ("y ~ pd.crosstab(u, id)", r"more than 1,000 columns.*\(1 \| id\)"),
        ("y ~ np.broadcast_to(u, (5000, 5000))", "more than 1,000 columns"),
        ("y ~ s(u, by=factor(id))", "5,000 varying coefficients"),
        ("y ~ I(" + "u+" * 101 + "u)", "Compute it as a column"),
        ("y ~ I(" + "-" * 9000 + "u)", "Compute it as a column"),
    ],
    ids=range(15),
)
def test_limits(build, formula, message):
    steps = np.arange(5000)
    with pytest.raises(BregmanCVError, match=message):
        build(formula, pd.DataFrame({"y": steps, "u": steps, "id": steps}))


def test_the_limits_themselves_are_allowed(build, frame):
    nested = "abs(" * 29 + "u" + " + u" * 100 + ")" * 29
    np.testing.assert_allclose(
        build(f"y ~ 0 + I({nested})", frame).constants.values, [101 * frame.u]
    )
    wide = {f"a{i}": [i, 0] for i in range(1000)}
    assert len(build(f"a0 ~ 0 + {'+'.join(wide)}", wide).constants.names) == 1000
