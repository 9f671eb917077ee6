"""Build the problem of a model with several linear predictors, from a design for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Floats, ones
from ..errors import BregmanCVError
from ..families.densities import Density
from ..formula import INTERCEPT, Design
from ..model.basis import Basis
from ..model.joint import JointProblem, starts_of
from ..model.problem import Predictor, Problem
from ..model.readout import Readout
from ..model.terms import ColumnBlock
from .constants import CONSTANT
from .problem import Assembly


def _level_alone(first: Assembly) -> Assembly:
    """Assemble a predictor that is one number."""
    name = INTERCEPT
    block = ColumnBlock((name,), (ones(first.problem.count),), Basis(np.zeros(1), np.eye(1), True))
    problem = replace(first.problem, offset=None, terms=(), constants=block, randoms=())
    return Assembly(
        problem, Readout((name,), np.eye(1), (), ()), [], (CONSTANT,), (name,), (), (), ()
    )


def _without_intercept(assembly: Assembly, formula: str) -> Assembly:
    """Drop the intercept, for which thresholds stand. The other constants stay centred."""
    block, readout = assembly.problem.constants, assembly.readout
    if not block.basis.intercept:
        raise BregmanCVError(
            f"{formula!r} removes the intercept, but the thresholds between the levels take its "
            "place already. Leave out the '0 +' or '- 1'."
        )
    basis = Basis(block.basis.shift[1:], block.basis.matrix[1:, 1:], False)
    problem = replace(
        assembly.problem, constants=ColumnBlock(block.names[1:], block.columns[1:], basis)
    )
    # In raw coefficients the intercept is zero, so whatever it gave a curve or a constant goes.
    to_raw = block.basis.to_raw()
    kept = [n for n, name in enumerate(readout.names) if name != INTERCEPT]
    levels = tuple((level - level[:, :1] * to_raw[0])[:, 1:] for level in readout.levels)
    readout = Readout(
        tuple(readout.names[n] for n in kept),
        readout.constants[kept, 1:],
        levels,
        tuple(tuple(not row.any() for row in level) for level in levels),
    )
    sources, labels = assembly.sources[1:], assembly.constant_terms[1:]
    return replace(
        assembly, problem=problem, readout=readout, sources=sources, constant_terms=labels
    )


def _in_units(assembly: Assembly, unit: float) -> Assembly:
    """Fit the constants in some unit, so that their information is like the other predictors'."""
    block, readout = assembly.problem.constants, assembly.readout
    block = replace(block, basis=Basis(block.basis.shift, block.basis.matrix * unit, False))
    levels = tuple(level * unit for level in readout.levels)
    readout = replace(readout, constants=readout.constants * unit, levels=levels)
    return replace(assembly, problem=replace(assembly.problem, constants=block), readout=readout)


def _renamed(block: ColumnBlock, prefix: str) -> ColumnBlock:
    return replace(block, names=tuple(prefix + name for name in block.names))


def _runs(lengths: Sequence[int]) -> list[range]:
    stops = np.cumsum([0, *lengths]).tolist()
    return list(map(range, stops[:-1], stops[1:]))


def _offsets(problems: Sequence[Problem]) -> Floats | None:
    if all(one.offset is None for one in problems):
        return None
    return np.array([np.zeros(p.count) if p.offset is None else p.offset for p in problems]).T


def join(density: Density, design: Design, given: Sequence[Assembly | None]) -> Assembly:
    """Put the predictors' problems side by side. None stands for one that has no formula."""
    from scipy.linalg import block_diag

    first = given[0]
    assert first is not None
    parts = [one or _level_alone(first) for one in given]
    starts = starts_of(density, [one.problem for one in parts])
    if density.has_thresholds:
        parts[0] = _without_intercept(first, design.formula)
    for number, parameter in enumerate(density.parameters):
        if parameter.has_units:
            parts[number] = _in_units(parts[number], density.location_unit(starts))
    problems, prefixes = (
        [p.problem for p in parts],
        [density.prefix(n) for n in range(len(parts))],
    )
    blocks = [
        _renamed(one.constants, prefix) for one, prefix in zip(problems, prefixes, strict=True)
    ]
    terms = [
        [replace(term, block=_renamed(term.block, prefix)) for term in one.terms]
        for one, prefix in zip(problems, prefixes, strict=True)
    ]
    lengths = map(len, terms), (len(b.names) for b in blocks), (len(p.randoms) for p in problems)
    runs = zip(*(_runs(list(one)) for one in lengths), blocks, starts, strict=True)
    predictors = tuple(Predictor(t, c, r, block.basis, start) for t, c, r, block, start in runs)
    shift = np.concatenate([block.basis.shift for block in blocks])
    matrix = block_diag(*(block.basis.matrix for block in blocks))
    readout = _readout([one.readout for one in parts], prefixes, predictors)
    if density.has_thresholds:
        # The location is fitted centred, and reported with no intercept. The thresholds make up.
        size = len(blocks[0].names)
        matrix[:size, size:], shift[:size] = (matrix[:size, :size] @ shift[:size])[:, None], 0.0
        readout = _with_thresholds(readout, density, matrix.T[size:])
    names = tuple(name for block in blocks for name in block.names)
    columns = tuple(column for block in blocks for column in block.columns)
    problem = JointProblem(
        design.response,
        design.weights,
        _offsets(problems),
        design.groups,
        terms=tuple(term for own in terms for term in own),
        constants=ColumnBlock(names, columns, Basis(shift, matrix, False)),
        settings=first.problem.settings,
        additive=True,
        randoms=tuple(term for one in problems for term in one.randoms),
        serial=first.problem.serial,
        family=density,
        layout=predictors,
        least_scale=density.least_scale(design.response),
    )
    each = list(zip(parts, prefixes, predictors, strict=True))
    return Assembly(
        problem,
        readout,
        [request for one in parts for request in one.requests],
        tuple(s + at.terms.start * (s != CONSTANT) for one, _, at in each for s in one.sources),
        tuple(prefix + label for one, prefix, _ in each for label in one.constant_terms),
        (),
        (),
        tuple(replace(r, label=prefix + r.label) for one, prefix, _ in each for r in one.randoms),
    )


def _readout(
    parts: Sequence[Readout], prefixes: Sequence[str], predictors: Sequence[Predictor]
) -> Readout:
    size = predictors[-1].constants.stop

    def widened(rows: Floats, one: Predictor) -> Floats:
        return np.pad(rows, [(0, 0), (one.constants.start, size - one.constants.stop)])

    each = list(zip(parts, prefixes, predictors, strict=True))
    return Readout(
        tuple(prefix + name for part, prefix, _ in each for name in part.names),
        np.vstack([widened(part.constants, one) for part, _, one in each]),
        tuple(widened(level, one) for part, _, one in each for level in part.levels),
        tuple(flags for part in parts for flags in part.centred),
    )


def _with_thresholds(readout: Readout, density: Density, to_thresholds: Floats) -> Readout:
    own = len(readout.names) - len(to_thresholds)
    names = (*readout.names[:own], *(one.name for one in density.parameters[1:]))
    return replace(
        readout, names=names, constants=np.vstack([readout.constants[:own], to_thresholds])
    )


def null_problem(problem: JointProblem) -> JointProblem:
    """Return the model in which each predictor is a constant, beside any offset."""
    density, predictors, size = problem.family, [], 0
    for number, (one, parameter) in enumerate(
        zip(problem.predictors, density.parameters, strict=True)
    ):
        width = int(number > 0 or not density.has_thresholds)
        unit = problem.unit_of(number)
        basis = Basis(
            np.zeros(width), unit * np.eye(width), bool(width) and not parameter.has_units
        )
        predictors.append(
            Predictor(range(0), range(size, size + width), range(0), basis, one.start)
        )
        size += width
    units = np.concatenate([one.basis.matrix.diagonal() for one in predictors])
    basis = Basis(np.zeros(size), np.diag(units), False)
    block = ColumnBlock((INTERCEPT,) * size, (ones(problem.count),) * size, basis)
    bare: dict[str, Any] = {"terms": (), "randoms": (), "shrunk": True, "location_leverage": None}
    return replace(problem, constants=block, layout=tuple(predictors), **bare)
