"""Read a saved fit's estimates, how they were smoothed, and how they are reported."""

import numpy as np

from ...arrays import Floats
from ...model.estimates import Blend, Curves, Estimates, Plan, Prior, Smoothing
from ...model.problem import Problem
from ...model.readout import Readout
from ...selection.choice import Choice
from .curves import read_binding, read_curves
from .parts import Part

HIGHEST_DEGREE = 3
# Size, edf, apparent error, penalty, and whether the size could win.
SCORE_COLUMNS = 5


def read_estimates(saved: Part, problem: Problem) -> Estimates:
    """Read the curves, their priors or bandwidths, the constants and the random effects."""
    terms, randoms = saved["terms"].each(), saved["randoms"].each()
    pairs = zip(terms, problem.terms, strict=True)
    curves = tuple(read_curves(part["curves"], term) for part, term in pairs)
    effects = zip(randoms, problem.randoms, strict=True)
    return Estimates(
        plans=tuple(
            _plan(*pair, saved["tables"].value is None) for pair in zip(terms, curves, strict=True)
        ),
        curves=curves,
        constants=saved["constants"]["values"].floats(len(problem.constants.names)),
        converged=saved["converged"].flag(),
        effects=tuple(part["effects"].floats(term.levels) for part, term in effects),
        penalties=tuple(part["penalty"].positive() for part in randoms),
        correlations=saved["random_correlations"].maybe(_correlations, len(randoms)),
        at_mode=saved["effects_at_mode"].flag(),
        binding=read_binding(saved, problem.terms, curves),
    )


def _correlations(saved: Part, count: int) -> Floats:
    matrix = saved.finite(count, count)
    saved.require(count and np.linalg.eigvalsh(matrix)[0] > 0, "is not a correlation matrix")
    return matrix


def _plan(term: Part, curves: Curves, on_nodes: bool) -> Plan:
    smoothers, width = term["smoothers"].each(), curves.taylor.shape[2]
    term["smoothers"].require(width and len(smoothers) in (1, width))
    return tuple(
        _smoother(one, curves.grid.size * on_nodes, width // len(smoothers)) for one in smoothers
    )


def _smoother(saved: Part, nodes: int, width: int) -> Blend | Prior:
    kind = saved["kind"].text(("prior", "local polynomials", "local polynomials and trend"))
    if kind == "prior":
        saved.require(width == 1)
        return _prior(saved, nodes)
    spread = saved["spread"].maybe(Part.floats, nodes * width, nodes * width)
    smoothings = tuple(map(_polynomial, saved["polynomials"].each()))
    weights = saved["weights"].finite(len(smoothings), None)
    saved["weights"].require(smoothings and weights.shape[1] in (1, nodes))
    widths = saved["widths"].maybe(Part.floats, len(smoothings), nodes)
    ridges = saved["ridges"].maybe(Part.finite, nodes)
    return Blend(smoothings, weights, widths, spread, ridges, kind.endswith("trend"))


def _prior(saved: Part, nodes: int) -> Prior:
    factor = saved["factor"].maybe(Part.finite, nodes, None)
    bands = saved["precision_bands"].maybe(Part.finite, None, nodes)
    saved.require((factor is None) != (bands is None))
    saved.require(bands is None or 0 < len(bands) <= nodes)
    rank = 0 if factor is None else factor.shape[1]
    flat, straight, curved = (share.number() for share in saved["shares"].each(3))
    spread, inflation = (
        saved["spread"].maybe(Part.finite, rank, rank),
        saved["inflation"].positive(),
    )
    return Prior(factor, spread, (flat, straight, curved), inflation, bands)


def _polynomial(saved: Part) -> Smoothing:
    size, degree = saved["size"].positive(), saved["degree"].whole(0, HIGHEST_DEGREE)
    return Smoothing(size, degree, saved["span"].flag(), saved["aspect"].positive())


def read_choice(saved: Part) -> Choice:
    """Read how one smoother was chosen."""
    return Choice(
        smoothing=_polynomial(saved["polynomial"]),
        table=saved["scores"].floats(None, SCORE_COLUMNS),
        method=saved["method"].text(),
        end=saved["end"].maybe(Part.text, ("largest", "smallest")),
        relative=saved["relative"].flag(),
    )


def read_readout(saved: Part, problem: Problem) -> Readout:
    """Read the maps from the fitted columns to the reported ones."""
    constants, size = saved["constants"], len(problem.constants.names)
    names = constants["reported_names"].texts()
    terms = list(zip(saved["terms"].each(), problem.terms, strict=True))
    return Readout(
        names=names,
        constants=constants["to_reported"].finite(len(names), size),
        levels=tuple(part["levels"].finite(term.width, size) for part, term in terms),
        centred=tuple(
            tuple(one.flag() for one in part["centred"].each(term.width)) for part, term in terms
        ),
    )
