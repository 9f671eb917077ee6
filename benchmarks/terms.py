"""Cycles, surfaces, random effects and estimated shapes, beside mgcv, lme4 and mgwr."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import (
    PRESETS,
    against,
    covers,
    in_parallel,
    percent,
    print_row,
    ratio_of_means,
    run_parts,
    timed,
    timed_fit,
)
from .designs import CURVES, respond
from .memory import peak_gigabytes
from .noises import BINOMIAL, GAUSSIAN, POISSON, Noise, negative_binomial, tweedie
from .peers import Job, fit_r, mgcv, time_r
from .races import Race, run_races

SEED, ROWS, LEVELS = 20268, 1000, 50
# Intervals are judged at this many of a sample's rows.
JUDGED = 200


@dataclass(frozen=True)
class Model:
    """A model in both dialects. mgcv's has its basis left open, as in a `Race`."""

    formula: str
    mgcv_formula: str
    noise: Noise
    truth: Callable[[pd.DataFrame], pd.Series]

    def sample(self, rows: int, number: int = 0, levels: int = LEVELS) -> pd.DataFrame:
        """Draw a frame. `level` and `slope` are the random effects of each row's `g`."""
        random = np.random.default_rng([SEED, number])
        frame = pd.DataFrame(random.uniform(size=(rows, 3)), columns=["u", "a", "b"])
        # Every level occurs.
        g = np.where(np.arange(rows) < levels, np.arange(rows), random.integers(levels, size=rows))
        level, slope = random.normal(0, [[0.7], [0.4]], (2, levels))[:, g]
        frame = frame.assign(
            hour=random.uniform(0, 24, rows),
            x=random.normal(size=rows),
            g=pd.Categorical(g),
        )
        return respond(
            frame.assign(eta=self.truth(frame.assign(level=level, slope=slope))), self.noise, random
        )

    @property
    def extra(self) -> str:
        """Tell mgcv the period, which it would take from the range."""
        return ", knots=list(hour=c(0, 24))" * ("hour" in self.formula)

    def call(self) -> str:
        """Write gam's call, with bases that REML does not fill at 1,000 rows."""
        formula = self.mgcv_formula.format(k=60 if "s(a, b" in self.formula else 15, side=7)
        return mgcv("gam", formula, self.noise.in_r, self.extra)


def _day(d: pd.DataFrame) -> pd.Series:
    angle = 2 * np.pi * d["hour"] / 24
    return 0.6 * np.sin(angle) + 0.5 * np.exp(2 * np.cos(angle - 4) - 1.5)


def _hills(d: pd.DataFrame) -> pd.Series:
    first = np.exp(-((d["a"] - 0.3) ** 2 + (d["b"] - 0.35) ** 2) / 0.08)
    return 1.6 * first + np.exp(-((d["a"] - 0.75) ** 2 + (d["b"] - 0.75) ** 2) / 0.05)


def _two_curves(d: pd.DataFrame) -> pd.Series:
    return 0.5 + CURVES[0](d["u"]) + CURVES[1](d["a"])


_CYCLE, _TWO = "s(hour, bs='cc', k={k})", ("y ~ s(u) + s(a)", "y ~ s(u, k={k}) + s(a, k={k})")
MODELS = {
    "cycle": Model("y ~ s(hour, period=24)", f"y ~ {_CYCLE}", GAUSSIAN, _day),
    "cycle and curve, counts": Model(
        "y ~ s(hour, period=24) + s(u)",
        f"y ~ {_CYCLE} + s(u, k={{k}})",
        POISSON,
        lambda d: _day(d) + CURVES[1](d["u"]),
    ),
    "te": Model(
        "y ~ te(a, b)",
        "y ~ te(a, b, k={side})",
        GAUSSIAN,
        lambda d: np.sin(7 * d["a"]) * (0.5 + d["b"]) + d["b"],
    ),
    "map, counts": Model("y ~ s(a, b)", "y ~ s(a, b, k={k})", POISSON, _hills),
    "random intercept, 0/1": Model(
        "y ~ s(u) + (1 | g)",
        "y ~ s(u, k={k}) + s(g, bs='re')",
        BINOMIAL,
        lambda d: 1.5 * CURVES[0](d["u"]) + d["level"],
    ),
    "random slope": Model(
        "y ~ s(u) + x + (x || g)",
        "y ~ s(u, k={k}) + x + s(g, bs='re') + s(x, g, bs='re')",
        GAUSSIAN,
        lambda d: CURVES[2](d["u"]) + d["level"] + (0.5 + d["slope"]) * d["x"],
    ),
    "negative binomial": Model(*_TWO, negative_binomial(2.0), _two_curves),
    "Tweedie": Model(*_TWO, tweedie(1.4, 2.0), _two_curves),
}


def _ours(name: str, number: int) -> tuple[float, float, float]:
    model = MODELS[name]
    frame = model.sample(ROWS, number)
    fits = [bcv.smooth_glm(model.formula, frame, model.noise.family, preset=p) for p in PRESETS]
    hits = covers(fits[0].predict_frame(frame[-JUDGED:], type="link"), frame["eta"][-JUDGED:])
    return *(model.noise.excess(frame["eta"], fit.linear_predictor) for fit in fits), hits.mean()


def accuracy(samples: int = 25) -> None:
    """Compare excess deviance on 1,000 rows, and the accurate preset's 95% intervals for a mean."""
    ratios = [f"{preset} / mgcv" for preset in PRESETS]
    print_row("model", "mgcv", *ratios, "coverage", "mgcv's", header=True)
    for name, model in MODELS.items():
        frames = [model.sample(ROWS, number) for number in range(samples)]
        peers = fit_r([Job(model.call(), frame, frame[-JUDGED:]) for frame in frames])
        pairs = list(zip(frames, peers, strict=True))
        theirs = [model.noise.excess(frame["eta"], peer["eta"]) for frame, peer in pairs]
        their_hits = [
            abs(p["new"] - frame["eta"][-JUDGED:]) <= 1.96 * p["se"] for frame, p in pairs
        ]
        *ours, hits = np.transpose(in_parallel(_ours, samples, name))
        cells = [ratio_of_means(one, theirs) for one in ours]
        print_row(name, f"{np.mean(theirs):.1f}", *cells, percent(hits), percent(their_hits))


def term_race(name: str, rows: int) -> Race:
    """Set one of `MODELS` against the peers."""
    model = MODELS[name]
    formulas, constants = (
        (model.formula, model.mgcv_formula),
        1 + LEVELS * model.mgcv_formula.count("'re'"),
    )
    return Race(name, *formulas, model.noise, model.sample(rows), constants, model.extra)


def small(samples: int = 3) -> None:
    """Time 1,000 rows beside the peers. Errors are excess deviances."""
    run_races([term_race(name, ROWS) for name in MODELS], "gam", samples)


def large(samples: int = 1, rows: int = 1_000_000) -> None:
    """Time many rows beside the peers, for one model of each kind. Errors are excess deviances."""
    names = ["cycle and curve, counts", "te", "random intercept, 0/1", "negative binomial"]
    run_races([term_race(name, rows) for name in names], "bam", samples)


def large_tweedie(samples: int = 1, rows: int = 1_000_000) -> None:
    """Time the Tweedie model beside bam, which is slow enough to need a part of its own."""
    run_races([term_race("Tweedie", rows)], "bam", samples)


def levels(samples: int = 1, rows: int = 200_000) -> None:
    """Time a random intercept with a level for each 20 rows, beside lme4."""
    names = ("lme4", "ours", "our memory", "our error / lme4's")
    print_row("family", "rows", "levels", *names, header=True)
    formula, count = "y ~ x + (1 | g)", rows // 20
    for noise, call in ((GAUSSIAN, "lmer({}, rows)"), (POISSON, "glmer({}, rows, poisson)")):
        model = Model(formula, "", noise, lambda d: 0.4 * d["x"] + d["level"])
        frame = model.sample(rows, 0, count)
        # A small fit first, so that loading lme4 is not part of its time.
        jobs = [Job("lme4::" + call.format(formula), some) for some in (model.sample(ROWS), frame)]
        peer = time_r(jobs, samples)[1]
        ours, fit = timed_fit(formula, frame, noise.family, max(samples, 2))
        errors = [noise.excess(frame["eta"], eta) for eta in (fit.linear_predictor, peer["eta"])]
        theirs, memory = peer["seconds"][0], peak_gigabytes(formula, frame, noise.family)
        cells = f"{theirs:.3g} s", against(ours, theirs), f"{memory:.2f} GB"
        print_row(noise.family, f"{rows:,}", f"{count:,}", *cells, f"{errors[0] / errors[1]:.3f}")


def _gwr(frame: pd.DataFrame) -> np.ndarray:
    """Fit mgwr's default: an adaptive bisquare kernel, with its bandwidth chosen by AICc."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    arrays = [frame[names].to_numpy() for names in (["a", "b"], ["y"], ["x", "u"])]
    # Its default pool of processes is far slower at this size than none.
    return GWR(*arrays, Sel_BW(*arrays, n_jobs=1).search(), n_jobs=1).fit().predy.ravel()


def maps(samples: int = 3, rows: int = 2000) -> None:
    """Compare coefficients that vary over a map with mgwr's geographically weighted regression."""

    def truth(d: pd.DataFrame) -> pd.Series:
        return _hills(d) + (1 + d["a"] - d["b"]) * d["x"] + 2 * np.sin(4 * d["a"] * d["b"]) * d["u"]

    model, found = Model("y ~ vc((a, b), x + u)", "", GAUSSIAN, truth), []
    for number in range(samples):
        frame = model.sample(rows, number)
        runs = [timed_fit(model.formula, frame, "gaussian", 2, preset=p) for p in PRESETS]
        runs = [
            timed(lambda rows=frame: _gwr(rows)),
            *((t, fit.linear_predictor) for t, fit in runs),
        ]
        found.append([(seconds, GAUSSIAN.excess(frame["eta"], eta)) for seconds, eta in runs])
    times, errors = np.transpose(found)
    print_row("fit", "time", "excess deviance / mgwr's", header=True)
    for name, seconds, error in zip(("mgwr", *PRESETS), times.min(axis=1), errors, strict=True):
        print_row(name, against(seconds, times[0].min()), ratio_of_means(error, errors[0]))


if __name__ == "__main__":
    run_parts(accuracy, small, large, large_tweedie, levels, maps)
