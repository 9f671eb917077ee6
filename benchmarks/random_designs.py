"""Is a fit as accurate as mgcv, with intervals and tests that hold, on designs drawn at random?

Tune on one `--draw` and report on another. `--samples` is the number of designs; each gives one
sample, and the first designs of a draw are the same however many are asked for.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import (
    covers,
    fit_by,
    in_parallel,
    mean_ratio,
    percent,
    print_row,
    run_parts,
    with_error,
)
from .designs import Design, Effect
from .peers import Job, Peer, fit_r, mgcv
from .random_cases import KINDS, NEW_ROWS, SEED, Case, draw_case, draw_small_case

# Pointwise intervals are judged at these quantiles of an index, and whole bands at the others.
POINTS, WHOLE = np.linspace(0.025, 0.975, 20), np.linspace(0, 1, 60)
# mgcv's basis is doubled for a curve whose edf passes this share of it, up to the largest size.
CROWDED, LARGEST_BASIS = 0.7, 120


def _fit(method: str, design: Design, rows: pd.DataFrame) -> bcv.SmoothGLMResult:
    return fit_by(method, design.formula, rows, design.family)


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


def _errors(method: str, draw: int, number: int) -> list[float]:
    """Return the excess deviance at the rows and at new rows, and the reported error's bias."""
    case = draw_case(draw, number)
    design, fit = case.design, _fit(method, case.design, case.rows)
    fresh, reported = design.excess(case.new, fit.predict(case.new, "link")), fit.prediction_error()
    # Fresh rows cost the noise's own deviance plus the excess. Taking the first from the sample's
    # own rows changes no expectation, and cancels most of the luck in the reported error.
    own = design.noise.deviances(case.rows["y"], case.rows["eta"]).mean()
    bias = (reported.mean - own - fresh / NEW_ROWS) / reported.se
    return [design.excess(case.rows, fit.linear_predictor), fresh, bias]


def accuracy(samples: int = 120, draw: int = 0, method: str = "gam") -> None:
    """Compare excess deviance with mgcv's, and the reported error with fresh data's."""
    cases = _cases(samples, draw)
    pairs = list(zip(cases, _mgcv(cases)[0], strict=True))
    rows, new, bias = np.transpose(in_parallel(_errors, samples, method, draw))
    rows /= [case.design.excess(case.rows, peer["eta"]) for case, peer in pairs]
    new /= [case.design.excess(case.new, peer["new"]) for case, peer in pairs]
    columns = {
        "excess / mgcv's": (mean_ratio, rows),
        "worst design": (lambda values: f"{max(values):.2f}", rows),
        "at new rows": (mean_ratio, new),
        "bias of the reported error, in its se": (lambda values: with_error(values, 2), bias),
    }
    _by_kind(cases, columns)


def rivals(samples: int = 48, draw: int = 0, method: str = "gam") -> None:
    """Compare excess deviance with mgcv's under select=TRUE, and with bs="ad" on sharp curves.

    These are medians, since an adaptive fit that diverged would rule a mean.
    """
    cases = _cases(samples, draw)
    sizes, columns = _mgcv(cases)[1], {}
    ours = [errors[0] for errors in in_parallel(_errors, samples, method, draw)]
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


def _bands(method: str, draw: int, number: int) -> list[np.ndarray]:
    """Return, by curve, the pointwise coverage, the mean width and whether the band held."""
    case = draw_case(draw, number)
    fit, found = _fit(method, case.design, case.rows), []
    for band, quantiles in ((_interval(method), POINTS), ("simultaneous", WHOLE)):
        grid = _grid(case, quantiles)
        table = fit.curves(grid.to_dict("list"), band=band)
        parts = [_of(table, effect) for effect in case.design.effects]
        found.append((np.array(list(map(covers, parts, _truths(case, grid)))), parts))
    widths = [(part["upper"] - part["lower"]).mean() for part in found[0][1]]
    return [found[0][0].mean(axis=1), np.array(widths), found[1][0].all(axis=1)]


def _interval(method: str) -> str:
    """Name the band that is meant to cover: the classic pointwise one ignores bias."""
    return "corrected" if method == "classic" else "pointwise"


def intervals(samples: int = 120, draw: int = 0, method: str = "gam") -> None:
    """Measure the coverage of 95% bands in percent. The classic fit's are "corrected"."""
    cases, theirs, widths = _cases(samples, draw), [], []
    peers = _mgcv(cases)[0]
    pointwise, ours, whole = zip(*in_parallel(_bands, samples, method, draw), strict=True)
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


def _small_job(case: Case) -> Job:
    """Keep mgcv's default bases, or lower them until there are fewer coefficients than rows."""
    size = min(10, (len(case.rows) - 2) // len(case.shapes) + 1)
    call = mgcv("gam", case.design.in_mgcv(f"k={size}"), case.design.noise.in_r)
    return Job(f"try({call}, silent=TRUE)", case.rows, case.rows, _grid(case, POINTS))


def _small_scores(method: str, draw: int, number: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the excess deviance, and where intervals cover the curves and the rows' means."""
    case = draw_small_case(draw, number)
    fit, grid = _fit(method, case.design, case.rows), _grid(case, POINTS)
    table = fit.curves(grid.to_dict("list"), band=_interval(method))
    parts = [_of(table, effect) for effect in case.design.effects]
    curves = np.concatenate(list(map(covers, parts, _truths(case, grid))))
    means = covers(fit.predict_frame(type="link"), case.rows["eta"])
    return case.design.excess(case.rows, fit.linear_predictor), curves, means


def small(samples: int = 192, draw: int = 0, method: str = "gam") -> None:
    """Compare excess deviance, and the coverage of 95% intervals, on 15 to 50 rows.

    mgcv often separates so few 0/1 rows, which flatters a mean ratio: see the other families too.
    """
    drawn = [draw_small_case(draw, number) for number in range(samples)]
    found = in_parallel(_small_scores, samples, method, draw)
    cases, rows = [], []
    peers = fit_r(list(map(_small_job, drawn)))
    for case, peer, (excess, curves, means) in zip(drawn, peers, found, strict=True):
        if "new" in peer:
            truth = np.concatenate(list(_truths(case, _grid(case, POINTS))))
            their_curves = np.abs(peer["curves"] - truth) <= 1.96 * peer["curves_se"]
            their_means = np.abs(peer["new"] - case.rows["eta"]) <= 1.96 * peer["se"]
            ratio = excess / case.design.excess(case.rows, peer["eta"])
            cases.append(case)
            rows.append((ratio, curves, their_curves, means, their_means))
    ratios, *hits = zip(*rows, strict=True)
    titles = ("curves covered", "mgcv's curves", "means covered", "mgcv's means")
    columns = {
        "excess / mgcv's": (mean_ratio, ratios),
        "median": (lambda values: f"{np.median(values):.2f}", ratios),
        "worst design": (lambda values: f"{max(values):.2f}", ratios),
    }
    _by_kind(cases, columns | {t: (percent, h) for t, h in zip(titles, hits, strict=True)})
    if len(cases) < samples:
        print(f"\nmgcv failed on {samples - len(cases)} designs, which are left out.")


def _rejections(method: str, draw: int, number: int) -> list[bool]:
    """Test the last curve after making it null: a slope constant in every other design, or zero."""
    case = draw_case(draw, number)
    *kept, last = case.design.effects
    null = "constant" if not (last.by or kept) or (last.by and number // 48 % 2) else "zero"
    level = 0.3 if null == "constant" else 0.0
    last = Effect(last.index, lambda u: np.full_like(u, level), last.by)
    design = Design([*kept, last], case.design.noise, case.design.columns, case.design.level)
    table = _fit(method, design, design.sample(len(case.rows), SEED, draw, number, 3)).test_terms()
    nulls = [(last, null)] + [
        (e, "zero") for e, kind in zip(kept, case.shapes, strict=False) if kind == "idle"
    ]
    return [_of(table, effect).set_index("null")["pvalue"][name] <= 0.05 for effect, name in nulls]


def tests(samples: int = 720, draw: int = 0, method: str = "gam") -> None:
    """Measure how often 5% tests reject a curve that is truly zero or constant, in percent."""
    found = in_parallel(_rejections, samples, method, draw)
    _by_kind(_cases(samples, draw), {"rejected": (percent, found)})


if __name__ == "__main__":
    run_parts(accuracy, rivals, intervals, small, tests)
