"""Do the bands cover, and do the tests keep their level, at the bandwidth of the default call?"""

from dataclasses import replace

import numpy as np
import pandas as pd

import bregmancv as bcv
from bregmancv.families import resolve_family

from .common import in_parallel, print_row, run_parts
from .designs import CLUSTERED, OWN, PAPER, UNEQUAL, Design, respond, sample

SEED = 20263
DESIGNS = {**PAPER, "unequal variance": UNEQUAL, "clustered": CLUSTERED}
OPTIONS = {"unequal variance": {"cov_type": "HC3"}, "clustered": {"groups": "subject"}}
MIDDLE = np.linspace(0.05, 0.95, 19)


def _fit(name: str, design: Design, frame: pd.DataFrame) -> bcv.SmoothGLMResult:
    return bcv.smooth_glm(design.formula, frame, design.family, **OPTIONS.get(name, {}))


def _covers(band: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    inside = (band["lower"] <= truth.ravel()) & (truth.ravel() <= band["upper"])
    return inside.to_numpy().reshape(truth.shape)


def _percent(hits: np.ndarray) -> str:
    """Show a mean with its Monte Carlo error. The first axis is the samples."""
    means = 100 * np.reshape(hits, (len(hits), -1)).mean(axis=1)
    return f"{means.mean():.1f} ± {means.std() / np.sqrt(len(means)):.1f}"


def _bands(name: str, number: int) -> tuple[np.ndarray, ...]:
    design = DESIGNS[name]
    frame = sample(design, SEED, number)
    fit, whole = _fit(name, design, frame), np.linspace(frame["u"].min(), frame["u"].max(), 100)
    found = []
    for band, at in (("pointwise", MIDDLE), ("corrected", MIDDLE), ("simultaneous", whole)):
        truth = np.array([curve(at) for curve in design.curves])
        found.append(_covers(fit.curves(at, band=band), truth))
    return found[0], found[1], found[2].all(axis=1)


def bands(samples: int = 500) -> None:
    """Measure the coverage of 95% bands, in percent."""
    names = ("pointwise", "its worst point", "corrected", "its worst point", "simultaneous")
    print_row("design", *names, header=True)
    for name in DESIGNS:
        found = zip(*in_parallel(_bands, name, samples), strict=True)
        pointwise, corrected, whole = map(np.array, found)
        cells = [
            cell
            for hits in (pointwise, corrected)
            for cell in (_percent(hits), f"{100 * hits.mean(axis=0).min():.1f}")
        ]
        print_row(name, *cells, _percent(whole))


def _rejections(name: str, number: int) -> list[bool]:
    """Test a slope that has no effect: the design's last, taken away, or else a new one."""
    design, generator = DESIGNS[name], np.random.default_rng([SEED, number, 1])
    frame, last = sample(design, SEED, number), len(design.curves) - 1
    if last:
        effect = design.curves[last](frame["u"].to_numpy()) * frame[f"x{last}"]
        frame = frame.assign(eta=frame["eta"] - effect, y=frame["y"] - effect)
        if design.family != "gaussian":
            frame = respond(frame, design.family, generator)
    else:
        frame["x1"] = generator.normal(size=len(frame))
        design, last = replace(design, formula="y ~ vc(u, x1)"), 1
    pvalues = _fit(name, design, frame).test_terms().set_index("term")["pvalue"]
    return list(pvalues[f"x{last}"] <= 0.05)


def _finds_slope(name: str, number: int) -> bool:
    tests = _fit(name, PAPER[name], sample(PAPER[name], SEED, number)).test_terms()
    return bool(tests.set_index(["term", "null"])["pvalue"]["x1", "constant"] <= 0.05)


def tests(samples: int = 500) -> None:
    """Measure how often 5% tests reject, in percent."""
    print_row("design", "truly zero", "truly constant", header=True)
    for name in DESIGNS:
        print_row(name, *map(_percent, np.transpose(in_parallel(_rejections, name, samples))))
    found = np.array(in_parallel(_finds_slope, "varying_logistic1", samples))
    print(f"\nThe slope of varying_logistic1 is found to vary in {_percent(found)}% of samples.")


def _constants(family: str, number: int) -> np.ndarray:
    generator, truth = np.random.default_rng([SEED, number]), np.array([0.5, -0.4])
    u = generator.uniform(size=400)
    # The first constant term follows the index, so errors in the curve matter to it.
    z1, z2 = np.cos(5 * u) + generator.normal(size=400), generator.binomial(1, 0.5, 400)
    frame = pd.DataFrame({"u": u, "z1": z1, "z2": z2, "eta": np.sin(6 * u) + truth @ [z1, z2]})
    fit = bcv.smooth_glm("y ~ s(u) + z1 + z2", respond(frame, family, generator), family)
    return _covers(fit.conf_int().set_axis(["lower", "upper"], axis=1), truth)


def constants(samples: int = 500) -> None:
    """Measure the coverage of 95% intervals for constant terms beside a curve, in percent."""
    print_row("family", "a term that follows the index", "a dummy", header=True)
    for family in ("gaussian", "poisson", "binomial"):
        print_row(family, *map(_percent, np.transpose(in_parallel(_constants, family, samples))))


def _additive(name: str, number: int) -> list[np.ndarray]:
    design = OWN[name]
    frame = sample(design, SEED, number, 200)
    pairs = zip(design.curves, "uv", strict=True)
    truth = np.array([curve(MIDDLE) - curve(frame[index]).mean() for curve, index in pairs])
    fit = _fit(name, design, frame)
    return [_covers(fit.curves(MIDDLE, band=band), truth) for band in ("pointwise", "corrected")]


def additive(samples: int = 100) -> None:
    """Measure the coverage of 95% intervals in two-term models on 200 rows, in percent."""
    print_row("design", "pointwise", "corrected", "its worst point", header=True)
    for name in ("additive", "additive counts"):
        pointwise, corrected = np.swapaxes(in_parallel(_additive, name, samples), 0, 1)
        worst = f"{100 * corrected.mean(axis=0).min():.1f}"
        print_row(name, _percent(pointwise), _percent(corrected), worst)


def _group_gap(name: str, number: int) -> float:
    generator, frame = np.random.default_rng([SEED, number, 2]), sample(CLUSTERED, SEED, number)
    if name != "gaussian":
        # Each subject's own noise becomes a random effect.
        frame = respond(frame.assign(eta=frame["y"] / 2), name, generator)
    fit, total = bcv.smooth_glm(CLUSTERED.formula, frame, name, groups="subject"), 0.0
    family = resolve_family(name, None)
    for _, own in frame.groupby("subject"):
        rest = frame.drop(own.index)
        without = bcv.smooth_glm(CLUSTERED.formula, rest, name, bandwidth=fit.bandwidth)
        total += family.loss(own["y"].to_numpy(float), without.predict(own).to_numpy()).sum()
    return 100 * abs(fit.prediction_error().total / total - 1)


def groups(samples: int = 10) -> None:
    """Measure how far the group criterion is from refitting without each subject."""
    print_row("family", "median gap", "largest gap", header=True)
    for family in ("gaussian", "poisson", "binomial"):
        gaps = in_parallel(_group_gap, family, samples)
        print_row(family, f"{np.median(gaps):.2f}%", f"{max(gaps):.2f}%")


if __name__ == "__main__":
    run_parts(bands, tests, constants, additive, groups)
