"""The warning of separation names what separates."""

import numpy as np
import pytest

import bregmancv as bcv

G = np.repeat(list("abcd"), 30)
U = np.tile(np.linspace(0, 1, 30), 4)
MIXED = np.arange(120) // 2 % 2


@pytest.mark.parametrize("terms", ["g", "s(u, bandwidth=1) + g"])
@pytest.mark.parametrize(
    ("family", "y", "named"),
    [
        ("binomial", np.where(G == "c", 1, MIXED), r": 'g\[T\.c\]' predicts"),
        ("poisson", np.where(G > "b", 0, MIXED), r"each of 'g\[T\.c\]', 'g\[T\.d\]' predicts"),
        ("binomial", np.where(G == "a", 0, MIXED), ": the reference level of 'g' predicts"),
    ],
)
def test_the_separated_levels_are_named(terms, family, y, named):
    with pytest.warns(bcv.BregmanCVWarning, match=named):
        bcv.smooth_glm(f"y ~ {terms}", {"y": y, "g": G, "u": U}, family)


def test_a_separating_number_is_named():
    with pytest.warns(bcv.BregmanCVWarning, match="led by 'u'"):
        bcv.smooth_glm("y ~ g + u", {"y": U > 0.5, "g": G, "u": U}, "binomial")
