"""Predictions under draws of the coefficients, and new responses under those."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, chunks, ones, predictors_at, root_of
from ...errors import BregmanCVError, caller_namespace, is_whole, one_of
from ...families.conditional import draw_quickly
from ...formula.new_responses import new_serial
from ...formula.tables.sources import open_table
from ...inference.posterior_draws import CoefficientDraws
from ...inference.quantities import RowQuantity
from ...model.covariance import Slopes
from ...model.problem import Problem
from ...model.serial import Serial
from ..quality.likelihood import check_distribution, scatter
from ..record import Fitted
from .asked import asked
from .intervals import row_weights
from .new_rows import Evaluated, Target, on_rows
from .other_rows import levels_of, terms_alone

# Values that are held at once, and in the answer.
AT_ONCE, MOST_VALUES = 500_000, 250_000_000
# A further parameter with a larger standard error is near an edge, where its likelihood is far
# from normal. Drawn so, it would give tails that the data rule out. So it is held.
NEARLY_NORMAL = 0.5


class Part(NamedTuple):
    """Some rows: their places among the complete ones, the model on them, and its predictors."""

    places: Ints
    problem: Problem
    predictors: list[Floats]


def _generator(state: Fitted, count: Any, seed: Any, data: Any) -> np.random.Generator:
    """Check the arguments. Without a seed, the fit's own makes the draws the same on every run."""
    if not (is_whole(count) and count > 0):
        raise BregmanCVError(f"count={count!r} must be a whole number of draws, such as 1000.")
    rows = state.count if data is None else len(open_table(data))
    if rows * count > MOST_VALUES:
        raise BregmanCVError(
            f"{count:,} draws for {rows:,} rows would not fit in memory. Ask for fewer, or pass "
            "parts of the rows as data=, each with the same seed."
        )
    if isinstance(seed, np.random.Generator):
        return seed
    if not (seed is None or (is_whole(seed) and seed >= 0)):
        raise BregmanCVError(f"seed={seed!r} must be a whole number from 0, or a NumPy Generator.")
    # The second key keeps these draws apart from those of data simulated with the same seed.
    return np.random.default_rng([state.scoring.resampling.seed if seed is None else seed, 3])


def _in_parts(rows: Evaluated, count: int, compute: Callable[[Part], Floats]) -> Floats:
    """Compute (columns, rows, draws) values, for some rows at a time."""
    new, found = terms_alone(rows.problem), []
    for part in chunks(new.count, AT_ONCE // count):
        places = np.arange(new.count)[part]
        found.append(
            compute(Part(places, new.take(places), predictors_at(rows.predictors, places)))
        )
    return np.concatenate(found, axis=1)


def _errors(state: Fitted, drawn: CoefficientDraws, part: Part, slopes: Slopes) -> Floats:
    """Return the (rows, draws) errors of a quantity that has these slopes in the predictors."""
    each = (slope[:, None] * drawn.errors(part.problem, k) for k, slope in slopes.items())
    if drawn.in_shape:
        return cast(Floats, sum(each))
    return drawn.scales(state.inference.predictor_dof(part.problem, slopes)) * sum(each)


def _predictors(state: Fitted, drawn: CoefficientDraws, part: Part) -> list[Floats]:
    """Return the (rows, draws) linear predictors."""
    family, predictors = state.family, []
    for number, centre in enumerate(part.predictors):
        slopes = {number: np.ones(1)}
        errors = _errors(state, drawn, part, slopes)
        if number and not family.outputs:
            variances = state.inference.predictor_variance(part.problem, slopes)
            errors *= (variances <= NEARLY_NORMAL**2)[:, None]
        predictors.append(centre[:, None] + errors)
    if family.has_thresholds:
        # The normal approximation can put two near thresholds out of order.
        predictors[1:] = np.sort(predictors[1:], axis=0)
    return predictors


def _quantity(state: Fitted, drawn: CoefficientDraws, part: Part, quantity: RowQuantity) -> Floats:
    """Return the (rows, draws) values of a quantity.

    A mean that several parameters make is drawn on the scale of its limits, as those are found,
    unless that could break a shape.
    """
    if drawn.in_shape and quantity.predictor is None:
        flat = [predictor.ravel() for predictor in _predictors(state, drawn, part)]
        return quantity.evaluate(flat)[0].reshape(len(part.places), -1)
    scale, (estimate, slopes) = quantity.scale, quantity.evaluate(part.predictors)
    if (number := quantity.predictor) is not None:
        estimate, slopes = part.predictors[number], {number: np.ones(1)}
    elif not quantity.on_link:
        estimate = scale.link.forward(estimate)
        slopes = {k: slope / scale.slope(estimate) for k, slope in slopes.items()}
    linked = estimate[:, None] + _errors(state, drawn, part, slopes)
    return linked if quantity.on_link else scale.mean(linked)


def _draw(state: Fitted, rows: Evaluated, count: int, generator: Any) -> CoefficientDraws:
    wanted = tuple(term.indexes for term in rows.problem.terms)
    return CoefficientDraws.of(state.inference, wanted, count, generator)


def _frame(
    state: Fitted, data: Any, width: int, compute: Callable[[Evaluated], Floats]
) -> pd.DataFrame:
    wide = on_rows(state, Target(data), list(range(width)), compute)
    return state.without_copies(wide, data).rename_axis(columns="draw")


def draws(state: Fitted, count: Any, data: Any, kind: Any, seed: Any) -> pd.DataFrame:
    """Return what `predict_frame` estimates, under each draw. Levels each get a row."""
    each = asked(state, None, one_of("type", kind, ("response", "link")) == "link")
    generator = _generator(state, count, seed, data)

    def compute(rows: Evaluated) -> Floats:
        drawn = _draw(state, rows, count, generator)

        def values(part: Part) -> Floats:
            if not state.family.outputs:
                return np.array([_quantity(state, drawn, part, one.quantity) for one in each])
            flat = [predictor.ravel() for predictor in _predictors(state, drawn, part)]
            if state.family.levels and each[0].quantity.predictor is None:
                # All the levels' probabilities cost what one does.
                found = state.family.expectation(flat)
            else:
                found = np.array([one.quantity.evaluate(flat)[0] for one in each])
            return found.reshape(len(each), len(part.places), -1)

        found = _in_parts(rows, count * len(each), values)
        return found.transpose(0, 2, 1).reshape(len(each) * count, -1)

    wide = _frame(state, data, len(each) * count, compute)
    if each[0].level is None:
        return wide
    levels = pd.Index([one.level for one in each] * len(wide), name=state.family.output_name)
    long = pd.DataFrame(wide.to_numpy().reshape(-1, count), wide.index.repeat(len(each)))
    return long.set_index(levels, append=True).rename_axis(columns="draw")


def simulate(state: Fitted, count: Any, data: Any, seed: Any) -> pd.DataFrame:
    """Draw a response for each row under each draw, with new effects for levels not fitted."""
    family, generator = state.family, _generator(state, count, seed, data)
    if not family.levels:
        check_distribution(state.model)

    def compute(rows: Evaluated) -> Floats:
        drawn, weights = (
            _draw(state, rows, count, generator),
            row_weights(state, Target(data), rows),
        )
        effects = _new_effects(state, rows, data, count, generator)
        chances = _uniform_noise(state, rows, data, count, generator)
        # An estimated dispersion is drawn too, as the one that gave the coefficients their errors.
        dof = state.inference.dof if not (family.fixed_scale or state.inference.robust) else np.inf
        precisions = drawn.scales(np.array([dof])) ** -2 if np.isfinite(dof) else ones(count)

        def responses(part: Part) -> Floats:
            predictors, places = _predictors(state, drawn, part), part.places
            flat = [
                (eta + own[places]).ravel() for eta, own in zip(predictors, effects, strict=True)
            ]
            at = chances[places].ravel()
            if family.levels:
                found = (family.expectation(flat).cumsum(axis=0)[:-1] < at).sum(axis=0)
            else:
                own = (weights[places, None] * precisions).ravel()
                given = family.distribution_at(flat, own, scatter(state).dispersion)
                # Only serial noise needs each response to be at a given quantile.
                found = given.ppf(at) if state.model.serial else draw_quickly(given, at, generator)
            return found.reshape(1, -1, count)

        return _in_parts(rows, count, responses)[0].T

    frame = _frame(state, data, count, compute)
    if not family.levels:
        return frame
    kind = pd.CategoricalDtype(list(family.levels), family.has_thresholds)
    codes = frame.fillna(-1).to_numpy(int).T
    levels = {n: pd.Categorical.from_codes(one, dtype=kind) for n, one in enumerate(codes)}
    return pd.DataFrame(levels, frame.index).rename_axis(columns="draw")


def _new_effects(
    state: Fitted, rows: Evaluated, data: Any, count: int, generator: np.random.Generator
) -> list[Floats]:
    """Return what levels that were not fitted add to each predictor. Their rows share that."""
    new = rows.problem
    added = [np.zeros((new.count, 1)) for _ in new.predictors]
    for block in new.random_blocks:
        if data is None or not (is_new := new.randoms[block[0]].codes < 0).any():
            continue
        levels = levels_of(open_table(data), state.randoms[block[0]].variable)[rows.complete]
        root = root_of(
            state.inference.scale * state.estimates.level_covariance[np.ix_(block, block)]
        )
        effects = np.tensordot(
            root, generator.standard_normal((root.shape[1], levels.max() + 1, count)), 1
        )
        number = next(n for n, one in enumerate(new.predictors) if block[0] in one.randoms)
        for term, own in zip((new.randoms[n] for n in block), effects, strict=True):
            loads = is_new * (1.0 if term.column is None else term.column)
            added[number] = added[number] + loads[:, None] * own[levels]
    return added


def _uniform_noise(
    state: Fitted, rows: Evaluated, data: Any, count: int, generator: np.random.Generator
) -> Floats:
    """Return each response's place in its distribution. Under ``ar1``, neighbours' go together."""
    from scipy.special import ndtr

    normal = generator.standard_normal((rows.problem.count, count))
    if (fitted := state.model.serial) is not None:
        serial = rows.problem.serial
        if serial is None:
            given = new_serial(state.recipe.formula, data, caller_namespace())
            serial = replace(fitted, times=given.times, series=given.series)
            serial = serial.take(np.flatnonzero(rows.complete))
        normal = _serial_noise(serial, normal, generator)
    return ndtr(normal).clip(1e-15, 1 - 1e-15)


def _serial_noise(serial: Serial, white: Floats, generator: np.random.Generator) -> Floats:
    order, steps = serial.sequence.order, serial.sequence.gaps / serial.step
    steps = np.round(steps) if serial.correlation < 0 else steps
    links = np.where(np.isfinite(steps), serial.correlation ** np.nan_to_num(steps, posinf=0), 0.0)
    noise, last = np.empty(white.shape), np.zeros(white.shape[1])
    for row, link in zip(order, links, strict=True):
        last = noise[row] = link * last + np.sqrt(1 - link**2) * white[row]
    if serial.share is None:
        return noise
    return serial.share**0.5 * noise + (1 - serial.share) ** 0.5 * generator.standard_normal(
        white.shape
    )
