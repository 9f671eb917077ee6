"""Multiply factors out into the columns of one sum of terms, at full rank."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula

from ...arrays import Floats, ones
from ...errors import BregmanCVError
from ..records import INTERCEPT, Columns
from ..text.expressions import Expression
from ..text.terms import Term
from .factors import Factor, Levelled

Factors = Mapping[Expression, Factor]
# A product of factors, each with whether it gives up one column to a lower term.
Product = tuple[tuple[Expression, bool], ...]


@dataclass(frozen=True)
class TermSum:
    """A sum of terms. If the intercept is `spanned`, here or elsewhere, factors are reduced."""

    terms: tuple[Term, ...]
    intercept: bool
    spanned: bool

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


def count_columns(summed: TermSum, factors: Factors, limit: int) -> int:
    """Count a sum's columns without making them. Past `limit`, it may be a lower bound."""
    if not summed.terms:
        return int(summed.intercept)
    for term in summed.terms:
        # A term and those below it span every cell, and the search for its rank is exponential.
        cells = math.prod(factors[factor].width(False) for factor in term)
        if cells - 1 > limit:
            return cells - 1
    widths = (
        math.prod(factors[factor].width(reduced) for factor, reduced in product)
        for _, product in _products(summed, factors)
    )
    return summed.intercept + sum(widths)


def too_many_columns(count: int, limit: int, what: str, factors: list[Factor]) -> BregmanCVError:
    message = f"The model has at least {count:,} {what}; the limit is {limit:,}."
    levelled = [factor for factor in factors if isinstance(factor, Levelled)]
    if widest := max(levelled, key=lambda factor: len(factor.levels), default=None):
        message += f" {widest.label!r} has {len(widest.levels):,} levels."
    return BregmanCVError(
        f"{message} An ID column used as a factor is the usual cause: write (1 | id), pass it as "
        "groups=, merge rare levels, or use fewer terms."
    )


def make_columns(summed: TermSum, factors: Factors, length: int) -> Columns:
    """Make a sum's columns, with formulaic's names and in its order."""
    if not summed.terms:
        return _intercept(length) if summed.intercept else Columns((), (), ())
    made: list[tuple[str, Floats]] = []
    terms: list[str] = []
    for term, product in _products(summed, factors):
        expanded = [factors[factor].columns(reduced) for factor, reduced in product]
        # The first factor varies fastest.
        made += [multiply(parts[::-1]) for parts in itertools.product(*expanded[::-1])]
        terms += [term_label(term)] * (len(made) - len(terms))
    for name, count in Counter([INTERCEPT, *(name for name, _ in made)]).items():
        if count > 1:
            raise BregmanCVError(
                f"The name {name!r} would stand for two columns of the model. "
                "Rename that column or level in the data."
            )
    if summed.intercept:
        made.insert(0, (INTERCEPT, ones(length)))
        terms.insert(0, INTERCEPT)
    names, values = tuple(name for name, _ in made), tuple(values for _, values in made)
    return Columns(names, values, tuple(terms))


@lru_cache(maxsize=4)
def _intercept(length: int) -> Columns:
    return Columns((INTERCEPT,), (ones(length),), (INTERCEPT,))


def term_label(term: Term) -> str:
    """Name a term as its columns are named, without backticks."""
    return ":".join(factor.label for factor in term)


def by_columns(factor: Factor) -> Columns:
    """Make the columns of `by=`: a number, or an indicator for each level that has a curve."""
    if isinstance(factor, Levelled):
        made = replace(factor, contrasts=None).columns(False)[factor.ordered :]
    elif len(made := factor.columns(False)) > 1:
        raise BregmanCVError(
            f"by= takes one column, but {factor.label} has {len(made)}. "
            f"Write vc(u, 0 + {factor.label})."
        )
    names, values = zip(*made, strict=True)
    return Columns(names, values, (factor.label,) * len(made))


def multiply(parts: tuple[tuple[str, Floats], ...]) -> tuple[str, Floats]:
    if len(parts) == 1:
        return parts[0]
    name = ":".join(name for name, _ in parts)
    with np.errstate(all="ignore"):
        values = reduce(np.multiply, (values for _, values in parts))
    if not np.isfinite(values).all():
        raise BregmanCVError(f"The product {name!r} overflows. Rescale its columns.")
    return name, values


def _products(summed: TermSum, factors: Factors) -> list[tuple[Term, Product]]:
    expressions = summed.expressions
    spanning = tuple(factors[expression].spans_intercept for expression in expressions)
    if not any(spanning):
        return [(term, tuple((factor, False) for factor in term)) for term in summed.terms]
    places = {expression: place for place, expression in enumerate(expressions)}
    terms = tuple(tuple(places[factor] for factor in term) for term in summed.terms)
    return [
        (
            tuple(expressions[place] for place in term),
            tuple((expressions[place], reduced) for place, reduced in product),
        )
        for term, product in _full_rank_products(terms, spanning, summed.spanned)
    ]


@lru_cache(maxsize=64)
def _full_rank_products(
    terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...], intercept: bool
) -> list[tuple[list[int], list[tuple[int, bool]]]]:
    """Ask formulaic which factors to reduce. Two stand-in rows do, since only the kinds matter."""
    stand_ins = {
        f"v{place}": pd.Categorical(["a", "b"]) if spans else [0.0, 1.0]
        for place, spans in enumerate(spanning)
    }
    text = " + ".join([str(int(intercept)), *(":".join(f"v{p}" for p in term) for term in terms)])
    matrix: Any = Formula(text).get_model_matrix(pd.DataFrame(stand_ins), output="numpy")
    return [
        (
            [int(factor.expr[1:]) for factor in term.term.factors],
            [(int(part.factor.expr[1:]), part.reduced) for part in product.factors],
        )
        for term in matrix.model_spec.structure
        for product in term.scoped_terms
        if product.factors
    ]
