"""Do the bands cover, and do the tests keep their level, at the bandwidth of the default call?"""

from dataclasses import replace

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import covers, in_parallel, percent, print_row, run_parts
from .designs import PAPER, Design, Effect, indexes, respond
from .noises import GAUSSIAN, NOISES

SEED, ROWS = 20263, 400
_EFFECTS = (
    Effect("u", lambda u: np.sin(2 * np.pi * u)),
    Effect("u", lambda u: np.exp(-2 * u), "x1"),
)


def _unequal(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    frame = indexes(_EFFECTS)(rows, generator)
    spread = (0.3 + frame["u"]) * np.sqrt(0.3 + 0.7 * frame["x1"] ** 2)
    eta = sum(effect(frame) for effect in _EFFECTS)
    return frame.assign(eta=eta, y=generator.normal(eta, spread))


def _clustered(rows: int, generator: np.random.Generator) -> pd.DataFrame:
    """Follow 50 subjects, whose errors have a correlation of 0.5, and whose covariate has too."""
    subject = np.arange(rows) % 50
    x1, noise = (
        generator.normal(size=(2, 50))[:, subject] + generator.normal(size=(2, rows))
    ) / 2**0.5
    frame = pd.DataFrame({"u": generator.uniform(size=rows), "x1": x1, "subject": subject})
    eta = sum(effect(frame) for effect in _EFFECTS)
    return frame.assign(eta=eta, y=eta + noise)


UNEQUAL, CLUSTERED = (Design(_EFFECTS, GAUSSIAN, columns) for columns in (_unequal, _clustered))
DESIGNS = {**PAPER, "unequal variance": UNEQUAL, "clustered": CLUSTERED}
OPTIONS = {"unequal variance": {"cov_type": "HC3"}, "clustered": {"groups": "subject"}}
MIDDLE = np.linspace(0.05, 0.95, 19)


def _bands(name: str, number: int) -> tuple[np.ndarray, ...]:
    design = DESIGNS[name]
    frame = design.sample(ROWS, SEED, number)
    fit = design.fit(frame, **OPTIONS.get(name, {}))
    whole = np.linspace(frame["u"].min(), frame["u"].max(), 100)
    found = []
    for band, at in (("pointwise", MIDDLE), ("corrected", MIDDLE), ("simultaneous", whole)):
        truth = np.array([effect.curve(at) for effect in design.effects])
        found.append(covers(fit.curves(at, band=band), truth.ravel()).reshape(truth.shape))
    return found[0], found[1], found[2].all(axis=1)


def bands(samples: int = 250) -> None:
    """Measure the coverage of 95% bands, in percent."""
    names = ("pointwise", "its worst point", "corrected", "its worst point", "simultaneous")
    print_row("design", *names, header=True)
    for name in DESIGNS:
        found = zip(*in_parallel(_bands, samples, name), strict=True)
        pointwise, corrected, whole = map(np.array, found)
        cells = [
            cell
            for hits in (pointwise, corrected)
            for cell in (percent(hits), f"{100 * hits.mean(axis=0).min():.1f}")
        ]
        print_row(name, *cells, percent(whole))


def _rejections(name: str, number: int) -> list[bool]:
    """Test a slope that has no effect: the design's last, taken away, or else a new one."""
    design, generator = DESIGNS[name], np.random.default_rng([SEED, number, 1])
    frame, last = design.sample(ROWS, SEED, number), len(design.effects) - 1
    if last:
        effect = design.effects[last](frame)
        frame = frame.assign(eta=frame["eta"] - effect, y=frame["y"] - effect)
        if design.family != "gaussian":
            frame = respond(frame, design.noise, generator)
    else:
        frame["x1"] = generator.normal(size=len(frame))
        design, last = (
            replace(design, effects=[*design.effects, Effect("u", np.zeros_like, "x1")]),
            1,
        )
    pvalues = design.fit(frame, **OPTIONS.get(name, {})).test_terms().set_index("term")["pvalue"]
    return list(pvalues[f"x{last}"] <= 0.05)


def _finds_slope(name: str, number: int) -> bool:
    tests = PAPER[name].fit(PAPER[name].sample(ROWS, SEED, number)).test_terms()
    return bool(tests.set_index(["term", "null"])["pvalue"]["x1", "constant"] <= 0.05)


def tests(samples: int = 300, only: str = "") -> None:
    """Measure how often 5% tests reject, in percent."""
    print_row("design", "truly zero", "truly constant", header=True)
    for name in only.split(";") if only else DESIGNS:
        print_row(name, *map(percent, np.transpose(in_parallel(_rejections, samples, name))))
    found = np.array(in_parallel(_finds_slope, samples, "varying_logistic1"))
    print(f"\nThe slope of varying_logistic1 is found to vary in {percent(found)}% of samples.")


def _constants(family: str, number: int) -> np.ndarray:
    generator, truth = np.random.default_rng([SEED, number]), np.array([0.5, -0.4])
    u = generator.uniform(size=400)
    # The first constant term follows the index, so errors in the curve matter to it.
    z1, z2 = np.cos(5 * u) + generator.normal(size=400), generator.binomial(1, 0.5, 400)
    frame = pd.DataFrame({"u": u, "z1": z1, "z2": z2, "eta": np.sin(6 * u) + truth @ [z1, z2]})
    fit = bcv.smooth_glm("y ~ s(u) + z1 + z2", respond(frame, NOISES[family], generator), family)
    return covers(fit.conf_int().set_axis(["lower", "upper"], axis=1), truth)


def constants(samples: int = 500) -> None:
    """Measure the coverage of 95% intervals for constant terms beside a curve, in percent."""
    print_row("family", "a term that follows the index", "a dummy", header=True)
    for family in ("gaussian", "poisson", "binomial"):
        print_row(family, *map(percent, np.transpose(in_parallel(_constants, samples, family))))


def _group_gap(name: str, number: int) -> float:
    generator, frame = (
        np.random.default_rng([SEED, number, 2]),
        CLUSTERED.sample(ROWS, SEED, number),
    )
    if name != "gaussian":
        # Each subject's own noise becomes a random effect.
        frame = respond(frame.assign(eta=frame["y"] / 2), NOISES[name], generator)
    fit, total = bcv.smooth_glm(CLUSTERED.formula, frame, name, groups="subject"), 0.0
    for _, own in frame.groupby("subject"):
        rest = frame.drop(own.index)
        without = bcv.smooth_glm(CLUSTERED.formula, rest, name, bandwidth=fit.bandwidth)
        total += NOISES[name].deviances(own["y"], without.predict(own, "link")).sum()
    return 100 * abs(fit.prediction_error().total / total - 1)


def groups(samples: int = 10) -> None:
    """Measure how far the group criterion is from refitting without each subject."""
    print_row("family", "median gap", "largest gap", header=True)
    for family in ("gaussian", "poisson", "binomial"):
        gaps = in_parallel(_group_gap, samples, family)
        print_row(family, f"{np.median(gaps):.2f}%", f"{max(gaps):.2f}%")


if __name__ == "__main__":
    run_parts(bands, tests, constants, groups)
