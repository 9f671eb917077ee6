"""The result's data frames: curves, scores by bandwidth, and tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...errors import BregmanCVError, is_number, is_whole, one_of, suggestion
from ...formula import INTERCEPT, Axis
from ...inference.bands import BANDS, Band, curve_band
from ...inference.errors import Errors
from ...inference.hypotheses import EVERY_NULL, NULLS, Verdict, check_curves
from ...model.estimates import Prior
from ...penalised import hypotheses
from ...selection.choice import Choice
from ..quality.error import own_error
from ..record import Fitted
from .constants import standard_errors
from .support import lattice, warn_beyond_data, warn_in_gaps

CURVE_COLUMNS = ["term", "variable", "point", "estimate", "se", "lower", "upper"]
FEWEST_POINTS, MOST_POINTS = 100, 2000
# A refit that makes a constant's error this many times as large cannot estimate it.
UNIDENTIFIED = 1e4


def check_level(level: Any, argument: str = "level") -> float:
    """Return a confidence level that lies between 0 and 1."""
    if not (is_number(level) and 0 < level < 1):
        raise BregmanCVError(f"{argument}={level!r} must be a fraction between 0 and 1.")
    return float(level)


def check_deriv(state: Fitted, deriv: Any) -> int:
    """Return an order of derivative that every term's polynomials have."""
    if not (is_whole(deriv) and deriv >= 0):
        raise BregmanCVError(f"deriv={deriv!r} must be a whole number, 0 or more.")
    for label, plan in zip(state.terms, state.estimates.plans, strict=True):
        if deriv > (degree := max(one.degree for one in plan)) and not label.is_surface:
            cure = f"Refit with degree={deriv}." if deriv <= 3 else "The highest is deriv=3."
            raise BregmanCVError(
                f"deriv={deriv} needs polynomials of at least that degree, but {label.label} has "
                f"degree {degree}. {cure}"
            )
    return int(deriv)


def inference_for(state: Fitted, band: Any) -> Errors:
    """Return the fit on which a band is centred."""
    plans, band = state.estimates.plans, one_of("band", band, BANDS)
    # A prior's pointwise errors hold its bias already.
    unbiased = all(isinstance(smoother, Prior) for plan in plans for smoother in plan)
    as_fitted = band == "pointwise" or (band == "corrected" and unbiased)
    if as_fitted:
        return state.inference
    own, corrected = map(standard_errors, (state.inference, state.inference.corrected))
    swollen = (own > 0) & (corrected > UNIDENTIFIED * own)
    lost = [name for name in own.index[swollen] if name != INTERCEPT]
    if lost:
        raise BregmanCVError(
            f"band={band!r} refits with one more degree, and the smooth terms then span the "
            f"constant term {lost[0]!r}. Remove that term, or use band='pointwise'."
        )
    return state.inference.corrected


def default_points(state: Fitted, number: int) -> Floats:
    """Space points evenly, and closely enough to show every turn of the curves."""
    term = state.model.terms[number]
    turns = state.edf / term.width
    count = FEWEST_POINTS if turns <= 25 else min(int(6 * turns), MOST_POINTS)
    (points,) = lattice(state, number, count)
    warn_in_gaps(state, number, points, tails=False)
    return points


def index_values(axis: Axis, values: Any, name: str) -> Floats:
    """Read the values of one index that `at` gives."""
    points = axis.to_numbers(values, name)
    if not len(points) or not np.isfinite(points).all():
        raise BregmanCVError(f"at must hold finite values of {name!r}, and at least one.")
    return points


def points_by_term(state: Fitted, at: Any) -> dict[int, Floats]:
    """Read `at`: nothing, points for every term, or a mapping from index names to points."""
    curves = {n: label for n, label in enumerate(state.terms) if not label.is_surface}
    variables = [label.variable for label in curves.values()]
    if state.terms and not curves:
        raise BregmanCVError(
            f"{state.formula!r} has surfaces, but no curve along one index. Use surface()."
        )
    if at is None:
        return {number: default_points(state, number) for number in curves}
    if isinstance(at, pd.DataFrame):
        at = {name: at[name] for name in at.columns}
    if not isinstance(at, Mapping):
        at = dict.fromkeys(variables, at)
    for name in at:
        if name not in variables:
            raise BregmanCVError(
                f"at names {name!r}, which is not an index of this model: {variables}."
                f"{suggestion(str(name), variables)}"
            )
    chosen = {}
    for number, label in curves.items():
        if label.variable in at:
            chosen[number] = index_values(label.axis, at[label.variable], label.variable)
            warn_beyond_data(state, number, (chosen[number],))
    return chosen


def band_frame(found: Band, column: int, **leading: Any) -> pd.DataFrame:
    """Tabulate one curve of a band, after some `leading` columns."""
    estimate, se = found.estimate[:, column], found.se[:, column]
    margin = found.critical[:, column] * se
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame({**leading, "estimate": estimate, "se": se, **limits})


def curve_table(state: Fitted, at: Any, deriv: Any, level: Any, band: Any) -> pd.DataFrame:
    """Stack every curve's estimates and band."""
    deriv, level, points = check_deriv(state, deriv), check_level(level), points_by_term(state, at)
    inference, frames = inference_for(state, band), []
    for number, own in points.items():
        label, found = (
            state.terms[number],
            curve_band(inference, number, (own,), deriv, level, band),
        )
        where = {"variable": label.variable, "point": label.axis.from_numbers(own)}
        frames += [
            band_frame(found, column, term=name, **where)
            for column, name in enumerate(state.model.terms[number].block.names)
        ]
    if len({str(frame["point"].dtype) for frame in frames}) > 1:
        frames = [frame.astype({"point": object}) for frame in frames]
    if not frames:
        return pd.DataFrame(columns=CURVE_COLUMNS).astype(dict.fromkeys(CURVE_COLUMNS[2:], float))
    return pd.concat(frames, ignore_index=True)


def bandwidths(state: Fitted) -> pd.Series:
    """List each smoother's bandwidth or span, and both bandwidths where there are two."""
    sizes: list[tuple[str, float]] = []
    for (label, number), choice in zip(state.choice_labels(), state.choices, strict=True):
        one, term = choice.smoothing, state.terms[number]
        if term.is_surface and not (one.nearest or state.model.terms[number].isotropic):
            names = (f"{label}: {variable}" for variable in term.variables)
            sizes += zip(names, (one.size, one.size * one.aspect), strict=True)
        else:
            sizes.append((label, one.size))
    labels = pd.Index([label for label, _ in sizes], name="term")
    return pd.Series([size for _, size in sizes], index=labels, name="bandwidth", dtype=float)


def curve_edfs(state: Fitted) -> pd.Series:
    """List each curve's degrees of freedom. A centred curve's level counts as a constant."""
    values = [
        max(edf - centred, 0.0)
        for number, flags in enumerate(state.readout.centred)
        for edf, centred in zip(state.curve_edfs(number), flags, strict=True)
    ]
    names = pd.Index([name for _, name in state.curve_names()], name="term")
    return pd.Series(values, index=names, name="edf", dtype=float)


def score_table(state: Fitted) -> pd.DataFrame:
    """Stack each term's scores. Where nothing was searched, the fit's own error is the one row."""

    def own_row(size: float) -> Floats:
        error = own_error(state)
        penalty = state.scoring.penalty_factor * error.penalty
        return np.array([size, state.edf, error.apparent, penalty, 1.0])

    def table_of(choice: Choice) -> Floats:
        if not len(choice.table):
            return own_row(choice.smoothing.size)[None]
        if not choice.relative or (state.scoring.refits and not state.fit.deletes_quickly):
            return choice.table
        return choice.table + np.pad((own_row(0.0) - choice.winning_row)[1:4], 1)

    labelled = zip(state.choice_labels(), state.choices, strict=True)
    tables = [(label, table_of(choice)) for (label, _), choice in labelled]
    tables = tables or [("GLM", own_row(np.inf)[None])]
    rows = np.vstack([table for _, table in tables])
    frame = pd.DataFrame(rows[:, :4], columns=["bandwidth", "edf", "apparent", "penalty"])
    frame["score"], frame["admissible"] = rows[:, 2] + rows[:, 3], rows[:, 4] > 0
    frame["term"] = [label for label, table in tables for _ in table]
    return frame


def _run_tests(state: Fitted, nulls: Sequence[str]) -> list[Verdict]:
    """Test every curve: by resampling if new responses can be fitted, and else by its scores."""
    if not is_resampled(state):
        return hypotheses.check_curves(state.from_rows.for_tests, nulls)
    draws = state.scoring.resampling
    return check_curves(state.from_rows.for_tests, draws.seed, draws.count, nulls)


def is_resampled(state: Fitted) -> bool:
    """Tell whether the tests of curves are calibrated by resampling."""
    on_nodes = not any(term.kind.by_rows for term in state.model.terms)
    return state.family.is_glm and state.fit.whole_data is None and on_nodes


def nulls_held(state: Fitted, nulls: Sequence[str]) -> list[str]:
    """Keep the nulls that can be tested. Without rows, those are the ones that were saved."""
    if state.tables is None or not state.terms:
        return list(nulls)
    return [null for null in nulls if any(v.null == null for v in state.tables.verdicts)]


def curve_verdicts(state: Fitted, nulls: Sequence[str] = NULLS) -> list[Verdict]:
    """Return each curve's tests, in the order of `nulls`. None is run twice."""
    if len(nulls_held(state, nulls)) < len(nulls):
        raise BregmanCVError(
            "This fit has no rows, and holds no test of linearity: files of formats 1 and 2 have "
            "none. Use the original fit, or fit the model and save it again."
        )
    known: list[Verdict] = state.tables.verdicts if state.tables else state.once("verdicts", list)
    missing = [null for null in nulls if all(one.null != null for one in known)]
    if missing and state.terms:
        known += _run_tests(state, missing)
    wanted = (one for one in known if one.null in nulls)
    return sorted(wanted, key=lambda one: (one.number, one.column, nulls.index(one.null)))


def verdict_table(state: Fitted, nulls: Any = NULLS) -> pd.DataFrame:
    """List the tests. The index's name is added where there are several."""
    nulls = list(nulls) if np.iterable(nulls) and not isinstance(nulls, str) else [nulls]
    nulls = list(dict.fromkeys(one_of("nulls", null, EVERY_NULL) for null in nulls or [nulls]))
    verdicts = curve_verdicts(state, nulls)
    rows = [
        (state.model.terms[v.number].block.names[v.column], v.null, v.statistic, v.pvalue)
        for v in verdicts
    ]
    frame = pd.DataFrame(rows, columns=["term", "null", "statistic", "pvalue"])
    if len({label.variable for label in state.terms}) > 1:
        frame.insert(1, "variable", [state.terms[verdict.number].variable for verdict in verdicts])
    return frame
