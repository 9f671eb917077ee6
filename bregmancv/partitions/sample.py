"""The first pass: count the rows, and draw a sample that does not depend on the partitions.

Each distinct row gets a seeded hash of its content, which is uniform from 0 to 1. A stratum keeps
its rows of smallest hash, and the next hash is their chance of being drawn (Cohen and Kaplan's
bottom-k sketch). What all rows keep is among what their parts keep, so draws can be merged.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, chunks, vectors_of
from ..errors import BregmanCVError
from ..formula.tables.variables import Variable
from . import strata
from .categories import Steps, agreed_type, merged_steps, retyped, steps_of
from .moments import Moments, merged_moments, moments_of
from .passes import Passes
from .reading import Reader, Rows
from .strata import Strata, strata_of

# The constants of the SplitMix64 generator.
_ODD = tuple(map(np.uint64, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)))


@dataclass(frozen=True, eq=False)
class Draw:
    """Distinct rows, with how often each occurs, and counts of all the rows they came from."""

    frame: pd.DataFrame
    copies: Ints
    given: int
    missing: int
    used: int
    moments: dict[str, Moments]
    steps: dict[Any, Steps]
    # The first rows as they were given. Unlike those that are drawn, they are neighbours.
    leading: pd.DataFrame


def draw_sample(
    passes: Passes, reader: Reader, seed: int, leading_rows: int
) -> tuple[Draw, Floats, Floats]:
    """Return a sample, how many rows each row stands for, and its finite population correction.

    The draw also has the frame's first rows, up to `leading_rows` of them.
    """
    job = partial(_draw, reader, seed, leading_rows)
    merge = partial(_merge, reader, seed, leading_rows)
    draw = passes.run(partial(job, False), merge, first_job=partial(job, True))
    if draw is None:
        raise BregmanCVError("The data has no rows. Check how it was read or filtered.")
    if not draw.used:
        raise BregmanCVError(
            f"There are no rows left: {draw.missing:,} of the {draw.given:,} lack a value in one "
            f"of {', '.join(map(repr, reader.columns))}, and any others have no weight."
        )
    hashes, chances = _chances(reader, reader.rows(draw.frame), seed)
    kept = np.flatnonzero(hashes < chances)
    kept = kept[np.argsort(hashes[kept])]
    stands_for = draw.copies[kept] / chances[kept]
    # Where few rows are distinct, each is repeated, so that the sample is of the usual size.
    share = min(strata.SAMPLE_ROWS / stands_for.sum(), 1.0)
    repeats = np.rint(share * stands_for).clip(1, draw.copies[kept]).astype(np.intp)
    frame = draw.frame.iloc[kept.repeat(repeats)].reset_index(drop=True)
    frame = retyped(frame, {key: agreed_type(steps) for key, steps in draw.steps.items()})
    # The repeats of a row are drawn together.
    unsampled = (repeats * (1 - chances[kept])).repeat(repeats)
    return replace(draw, frame=frame), (stands_for / repeats).repeat(repeats), unsampled


def _draw(
    reader: Reader, seed: int, leading_rows: int, is_early: bool, frame: pd.DataFrame
) -> Draw:
    # Where partitions are large, the first few hold all the leading rows.
    wanted = leading_rows if is_early or len(frame) < leading_rows else 0
    rows, leading = reader.rows(frame), frame.iloc[:wanted].copy()
    used, kept, copies = len(rows.weights), np.zeros(0, np.intp), np.zeros(0, np.intp)
    if used:
        kept, copies = _kept(reader, rows, seed, None)
        kept = kept if rows.positions is None else rows.positions[kept]
    drawn = frame.iloc[kept][reader.among(frame.columns)].reset_index(drop=True)
    moments = moments_of(rows) if used else {}
    return Draw(drawn, copies, len(frame), rows.missing, used, moments, steps_of(drawn), leading)


def _merge(reader: Reader, seed: int, leading_rows: int, draws: list[Draw]) -> Draw:
    given, missing, used = np.sum([(d.given, d.missing, d.used) for d in draws], axis=0).tolist()
    enough = np.cumsum([len(draw.leading) for draw in draws]).searchsorted(leading_rows) + 1
    leading = _stacked([draw.leading for draw in draws[:enough]]).iloc[:leading_rows]
    steps = merged_steps([draw.steps for draw in draws])
    draws = [draw for draw in draws if draw.used] or draws[:1]
    frame = _stacked([draw.frame for draw in draws])
    copies = np.concatenate([draw.copies for draw in draws])
    if len(frame):
        kept, copies = _kept(reader, reader.rows(frame), seed, copies)
        frame = frame.iloc[kept].reset_index(drop=True)
    moments = merged_moments([draw.moments for draw in draws])
    return Draw(frame, copies, given, missing, used, moments, steps, leading)


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    frame = pd.concat(frames, ignore_index=True)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and frame[name].dtype != "category":
            # The partitions list different categories. Their order is settled once all are read.
            frame[name] = frame[name].astype("category")
    return frame


def _kept(reader: Reader, rows: Rows, seed: int, copies: Ints | None) -> tuple[Ints, Ints]:
    """Return one of each distinct row that a merge may need, and how often it occurs."""
    hashes, chances = _chances(reader, rows, seed)
    kept = np.flatnonzero(hashes <= chances)
    codes, distinct = pd.factorize(hashes[kept])
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[codes] = kept
    return examples, np.bincount(codes, None if copies is None else copies[kept]).astype(np.int64)


def _chances(reader: Reader, rows: Rows, seed: int) -> tuple[Floats, Floats]:
    """Return each row's hash, and the hash below which some stratum draws it."""
    names = sorted({use.name for use in rows.side.columns})
    columns = vectors_of(_bits(rows.column(name)) for name in names)
    columns += [np.ascontiguousarray(rows.weights).view(np.uint64)] * (reader.weights is not None)
    columns += [] if rows.grouping is None else [_bits(rows.groups())]
    hashes, chances = _hashes(columns, seed), np.zeros(len(rows.weights))
    for division in strata_of(reader.every, rows, reader.levels):
        if len(division.codes):
            limits = _limits(hashes[division.rows], division)[division.codes]
            chances[division.rows] = np.maximum(chances[division.rows], limits)
    return hashes, chances


def _bits(variable: Variable) -> Ints:
    """Return 64 bits for each value, which are the same in every partition."""
    if variable.has_levels:
        labels = np.array([*map(str, variable.levels), ""], dtype=object)
        return pd.util.hash_array(labels)[variable.values]
    return np.ascontiguousarray(variable.values).view(np.uint64)


def _hashes(columns: list[Ints], seed: int) -> Floats:
    hashes, start = np.empty(len(columns[0])), np.random.default_rng(seed).integers(2**63)
    for rows in chunks(len(hashes)):
        state = np.full(rows.stop - rows.start, start, dtype=np.uint64)
        for column in columns:
            state += column[rows]
            for odd in _ODD:
                state ^= state >> np.uint64(31)
                state *= odd
        hashes[rows] = (state >> np.uint64(11)).view(np.int64) * 2.0**-53
    return hashes


def _limits(hashes: Floats, strata: Strata) -> Floats:
    """Return each stratum's next distinct hash after those that it draws, or 1 if it has none."""
    codes, counts = strata.codes, np.bincount(strata.codes)

    def among(rows: Ints) -> Floats:
        rows = rows[~pd.Index(hashes[rows]).duplicated()]
        rows = rows[np.argsort(hashes[rows])]
        ordered = hashes[rows[np.argsort(codes[rows], kind="stable")]]
        sizes, limits = np.bincount(codes[rows], minlength=len(counts)), np.ones(len(counts))
        full = sizes > strata.size
        limits[full] = ordered[(sizes.cumsum() - sizes)[full] + strata.size]
        return limits

    # Unless rows repeat, the hashes below this are nearly always enough.
    guesses = (1.05 * strata.size + 30) / np.maximum(counts, 1)
    limits = among(np.flatnonzero(hashes < guesses[codes]))
    short = (limits == 1) & (guesses < 1)
    return np.where(short, among(np.flatnonzero(short[codes])), limits) if short.any() else limits
