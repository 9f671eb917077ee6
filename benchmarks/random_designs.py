"""Is a preset as accurate as mgcv, with intervals and tests that hold, on designs drawn at random?

Tune on one `--draw` and report on another. `--samples` is the number of designs; each gives one
sample, and the first designs of a draw are the same however many are asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from .common import covers, in_parallel, mean_ratio, percent, print_row, run_parts, with_error
from .designs import Curve, Design, Effect, indexes
from .noises import BINOMIAL, GAUSSIAN, POISSON, gamma
from .peers import Job, Peer, fit_r, mgcv

SEED = 20266
FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
SHAPES = ("smooth", "sharp", "flat", "idle")
INDEXES = ("even", "skewed", "dependent")
TERMS = ("1 term", "2 or 3 terms", "4 to 8 terms")
SIZES = ("under 500 rows", "500 to 2,000 rows", "over 2,000 rows")
KINDS = (*TERMS, "with vc", *SHAPES, *INDEXES, *FAMILIES, *SIZES, "all")
# Pointwise intervals are judged at these quantiles of an index, and whole bands at the others.
POINTS, WHOLE = np.linspace(0.025, 0.975, 20), np.linspace(0, 1, 60)
NEW_ROWS = 1000
# mgcv's basis is doubled for a curve whose edf passes this share of it, up to the largest size.
CROWDED, LARGEST_BASIS = 0.7, 120


@dataclass(frozen=True)
class Case:
    """A design, its kinds, the shape of each of its curves, a sample and some new rows."""

    design: Design
    kinds: tuple[str, ...]
    shapes: tuple[str, ...]
    rows: pd.DataFrame
    new: pd.DataFrame


def _shape(kind: str, random: np.random.Generator) -> Curve:
    """Draw a curve on (0, 1). "flat" is straight or nearly so."""
    a, b, c = random.uniform(size=3)
    centre = 0.2 + 0.6 * a
    choices = {
        "smooth": [
            lambda t: np.sin(2 * np.pi * ((0.5 + 1.5 * b) * t + a)),
            lambda t: np.exp(-(((t - centre) / (0.12 + 0.18 * b)) ** 2)) + (c - 0.5) * t,
            lambda t: expit((6 + 10 * b) * (t - centre)),
            lambda t: np.exp(-(2 + 4 * b) * (t if c < 0.5 else 1 - t)),
            lambda t: np.exp(-3 * c * t) * np.cos((4 + 7 * b) * t + 6 * a),
        ],
        "sharp": [
            lambda t: np.exp(-(((t - centre) / (0.03 + 0.04 * b)) ** 2)) + (c - 0.5) * t,
            lambda t: expit((40 + 60 * b) * (t - centre)) + 0.3 * np.sin(6 * c * t),
            lambda t: np.exp(-np.abs(t - centre) / (0.05 + 0.1 * b)),
            lambda t: np.sin((2 + 2 * b) * np.pi * 0.6 / (t + 0.25 + 0.15 * a)),
        ],
        "flat": [lambda t: t, lambda t: t + 0.6 * (b - 0.5) * t**2],
    }[kind]
    return choices[random.integers(len(choices))]


def _curve(
    kind: str, size: float, place: Curve, margin: Curve, random: np.random.Generator
) -> Curve:
    """Draw a curve of an index with this margin, centred and with standard deviation `size`."""
    if kind == "idle":
        return np.zeros_like
    shape = _shape(kind, random)
    typical = shape(place(margin(ndtri(np.linspace(0.001, 0.999, 999)))))
    # The cap keeps a narrow peak from reaching many standard deviations.
    scale = random.choice([-1, 1]) * size / max(typical.std(), np.ptp(typical) / 5)
    return lambda u: scale * (shape(place(u)) - typical.mean())


def _margin(kind: str, random: np.random.Generator) -> tuple[Curve, Curve]:
    """Return an index as a function of a normal, and the map from it to about (0, 1)."""
    if kind != "skewed":
        return ndtr, np.positive
    spread, bend = random.uniform(0.5, 1.0), random.uniform(1, 6)
    top = np.exp(2.33 * spread)
    return lambda z: np.exp(spread * z), lambda u: u / (u + bend) * (top + bend) / top


def _shapes(kind: str, count: int, random: np.random.Generator) -> list[str]:
    """Give about half the curves the design's own shape. An idle design keeps one that is not."""
    shapes = [kind if random.random() < 0.4 else "smooth" for _ in range(count)]
    shapes[-1] = kind
    if kind == "idle":
        shapes[0] = "smooth"
    return [kind] * count if kind == "flat" else shapes


def draw_case(draw: int, number: int) -> Case:
    """Draw a design. Every 48 in a row cross the families, shapes and indexes."""
    random = np.random.default_rng([SEED, draw, number])
    family, shape, index = FAMILIES[number % 4], SHAPES[number // 4 % 4], INDEXES[number % 3]
    terms = random.choice(np.arange(1, 9), p=np.array([6, 4, 3, 2, 2, 1, 1, 1]) / 20)
    terms = max(terms, 2 if index == "dependent" else 1)
    slopes = int(random.random() < 0.3 or (shape, terms) == ("idle", 1))
    names = [(f"u{j + 1}", None) for j in range(terms)] + [("u1", "x")] * slopes
    rows = max(int(200 * 100 ** random.random() ** 2.5), 60 * len(names))
    margin, place = _margin(index, random)
    # A 0/1 response carries less, and the log link turns a large sum into huge means.
    total = random.uniform(0.5, 1.2) * {"binomial": 1.6, "poisson": 0.7}.get(family, 1.0)
    shapes, effects = _shapes(shape, len(names), random), []
    for (name, by), kind in zip(names, shapes, strict=True):
        size = total * random.uniform(0.6, 1.4) / len(names) ** 0.4 * (0.6 if by else 1)
        effects.append(Effect(name, _curve(kind, size, place, margin, random), by))
    noises = (GAUSSIAN, POISSON, BINOMIAL, gamma(np.exp(random.uniform(0, 1.6))))
    correlation = random.uniform(0.4, 0.8) * (index == "dependent")
    level = random.uniform(0, 2) if family == "poisson" else random.uniform(-1, 0.5)
    design = Design(effects, noises[number % 4], indexes(effects, margin, correlation), level)
    kinds = TERMS[np.digitize(terms, [2, 4])], SIZES[np.digitize(rows, [500, 2001])]
    kinds += (family, shape, index, "all", *["with vc"] * slopes)
    frames = (
        design.sample(size, SEED, draw, number, k + 1) for k, size in enumerate((rows, NEW_ROWS))
    )
    return Case(design, kinds, tuple(shapes), *frames)


def _grid(case: Case, quantiles: np.ndarray) -> pd.DataFrame:
    names = list(dict.fromkeys(effect.index for effect in case.design.effects))
    return case.rows[names].quantile(quantiles).reset_index(drop=True)


def _job(case: Case, sizes: Sequence[int], rival: str = "") -> Job:
    # Beyond 500 knots a thin plate basis of these sizes gains nothing, and is slow to make.
    options = [
        f"k={size}, "
        + ("bs='ad'" if (rival, shape) == ("ad", "sharp") else "xt=list(max.knots=500)")
        for size, shape in zip(sizes, case.shapes, strict=True)
    ]
    extra = ", select=TRUE" * (rival == "select")
    call = mgcv("either", case.design.in_mgcv(options), case.design.noise.in_r, extra)
    return Job(call, case.rows, case.new, _grid(case, POINTS).assign(x=1.0))


def _mgcv(cases: list[Case]) -> tuple[list[Peer], list[np.ndarray]]:
    """Fit each case with bases that REML does not fill. Return the fits and those sizes."""
    sizes = [np.where(np.array(case.shapes) == "sharp", 30, 15) for case in cases]
    while True:
        peers = fit_r(list(map(_job, cases, sizes)))
        crowded = [
            (peer["edf"] > CROWDED * peer["size"]) & (some < LARGEST_BASIS)
            for peer, some in zip(peers, sizes, strict=True)
        ]
        if not any(map(np.any, crowded)):
            return peers, sizes
        sizes = [some * (1 + more) for some, more in zip(sizes, crowded, strict=True)]


def _cases(samples: int, draw: int) -> list[Case]:
    return [draw_case(draw, number) for number in range(samples)]


def _by_kind(cases: list[Case], columns: dict[str, tuple[Callable[..., str], Sequence]]) -> None:
    """Print a row for each kind. A column shows its cases' values, of which None is left out."""
    print_row("kind", "designs", *columns, header=True)
    for kind in KINDS:
        chosen = [place for place, case in enumerate(cases) if kind in case.kinds]
        if not chosen:
            continue
        cells = [
            show([values[place] for place in chosen if values[place] is not None])
            for show, values in columns.values()
        ]
        print_row(kind, len(chosen), *cells)


def _errors(preset: str, draw: int, number: int) -> list[float]:
    """Return the excess deviance at the rows and at new rows, and the reported error's bias."""
    case = draw_case(draw, number)
    design, fit = case.design, case.design.fit(case.rows, preset=preset)
    fresh, reported = design.excess(case.new, fit.predict(case.new, "link")), fit.prediction_error()
    # Fresh rows cost the noise's own deviance plus the excess. Taking the first from the sample's
    # own rows changes no expectation, and cancels most of the luck in the reported error.
    own = design.noise.deviances(case.rows["y"], case.rows["eta"]).mean()
    bias = (reported.mean - own - fresh / NEW_ROWS) / reported.se
    return [design.excess(case.rows, fit.linear_predictor), fresh, bias]


def accuracy(samples: int = 120, draw: int = 0, preset: str = "accurate") -> None:
    """Compare excess deviance with mgcv's, and the reported error with fresh data's."""
    cases = _cases(samples, draw)
    pairs = list(zip(cases, _mgcv(cases)[0], strict=True))
    rows, new, bias = np.transpose(in_parallel(_errors, samples, preset, draw))
    rows /= [case.design.excess(case.rows, peer["eta"]) for case, peer in pairs]
    new /= [case.design.excess(case.new, peer["new"]) for case, peer in pairs]
    columns = {
        "excess / mgcv's": (mean_ratio, rows),
        "worst design": (lambda values: f"{max(values):.2f}", rows),
        "at new rows": (mean_ratio, new),
        "bias of the reported error, in its se": (lambda values: with_error(values, 2), bias),
    }
    _by_kind(cases, columns)


def rivals(samples: int = 48, draw: int = 0, preset: str = "accurate") -> None:
    """Compare excess deviance with mgcv's under select=TRUE, and with bs="ad" on sharp curves.

    These are medians, since an adaptive fit that diverged would rule a mean.
    """
    cases = _cases(samples, draw)
    sizes, columns = _mgcv(cases)[1], {}
    ours = [errors[0] for errors in in_parallel(_errors, samples, preset, draw)]
    for rival, title in (("select", "excess / select=TRUE's"), ("ad", 'excess / bs="ad"\'s')):
        chosen = [k for k, case in enumerate(cases) if rival == "select" or "sharp" in case.kinds]
        ratios = [None] * samples
        for k, peer in zip(
            chosen, fit_r([_job(cases[k], sizes[k], rival) for k in chosen]), strict=True
        ):
            ratios[k] = ours[k] / cases[k].design.excess(cases[k].rows, peer["eta"])
        columns[title] = (lambda values: f"{np.median(values):.2f}" if values else "", ratios)
    _by_kind(cases, columns)


def _truths(case: Case, grid: pd.DataFrame) -> Iterator[np.ndarray]:
    """Yield the true curves: level curves are centred, unless there is only one."""
    alone = sum(effect.by is None for effect in case.design.effects) == 1
    for effect in case.design.effects:
        shift = 0 if effect.by else case.design.level if alone else -effect(case.rows).mean()
        yield effect.curve(grid[effect.index].to_numpy()) + shift


def _of(table: pd.DataFrame, effect: Effect) -> pd.DataFrame:
    """Pick an effect's rows from `curves` or `test_terms`."""
    same_index = table.get("variable", effect.index) == effect.index
    return table[(table["term"] == (effect.by or "Intercept")) & same_index]


def _bands(preset: str, draw: int, number: int) -> list[np.ndarray]:
    """Return, by curve, the pointwise coverage, the mean width and whether the band held."""
    case = draw_case(draw, number)
    fit, found = case.design.fit(case.rows, preset=preset), []
    for band, quantiles in ((_interval(preset), POINTS), ("simultaneous", WHOLE)):
        grid = _grid(case, quantiles)
        table = fit.curves(grid.to_dict("list"), band=band)
        parts = [_of(table, effect) for effect in case.design.effects]
        found.append((np.array(list(map(covers, parts, _truths(case, grid)))), parts))
    widths = [(part["upper"] - part["lower"]).mean() for part in found[0][1]]
    return [found[0][0].mean(axis=1), np.array(widths), found[1][0].all(axis=1)]


def _interval(preset: str) -> str:
    """Name the band that is meant to cover: the classic pointwise one ignores bias."""
    return "corrected" if preset == "classic" else "pointwise"


def intervals(samples: int = 120, draw: int = 0, preset: str = "accurate") -> None:
    """Measure the coverage of 95% bands in percent. The classic preset's are "corrected"."""
    cases, theirs, widths = _cases(samples, draw), [], []
    peers = _mgcv(cases)[0]
    pointwise, ours, whole = zip(*in_parallel(_bands, samples, preset, draw), strict=True)
    for case, peer, width in zip(cases, peers, ours, strict=True):
        truth, reach = (
            np.concatenate(list(_truths(case, _grid(case, POINTS)))),
            1.96 * peer["curves_se"],
        )
        theirs.append(np.abs(peer["curves"] - truth) <= reach)
        widths.append(width.mean() / (2 * reach.mean()))
    columns = {
        "pointwise": (percent, pointwise),
        "mgcv's": (percent, theirs),
        "width / mgcv's": (mean_ratio, widths),
        "simultaneous": (percent, whole),
    }
    _by_kind(cases, columns)


def _rejections(preset: str, draw: int, number: int) -> list[bool]:
    """Test the last curve after making it null: a slope constant in every other design, or zero."""
    case = draw_case(draw, number)
    *kept, last = case.design.effects
    null = "constant" if not (last.by or kept) or (last.by and number // 48 % 2) else "zero"
    level = 0.3 if null == "constant" else 0.0
    last = Effect(last.index, lambda u: np.full_like(u, level), last.by)
    design = Design([*kept, last], case.design.noise, case.design.columns, case.design.level)
    table = design.fit(
        design.sample(len(case.rows), SEED, draw, number, 3), preset=preset
    ).test_terms()
    nulls = [(last, null)] + [
        (e, "zero") for e, kind in zip(kept, case.shapes, strict=False) if kind == "idle"
    ]
    return [_of(table, effect).set_index("null")["pvalue"][name] <= 0.05 for effect, name in nulls]


def tests(samples: int = 720, draw: int = 0, preset: str = "accurate") -> None:
    """Measure how often 5% tests reject a curve that is truly zero or constant, in percent."""
    found = in_parallel(_rejections, samples, preset, draw)
    _by_kind(_cases(samples, draw), {"rejected": (percent, found)})


if __name__ == "__main__":
    run_parts(accuracy, rivals, intervals, tests)
