"""Do contrasts and prediction intervals cover, and what do they cost? All data are simulated."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import (
    METHODS,
    covers,
    fit_by,
    in_parallel,
    percent,
    print_row,
    run_parts,
    timed,
    timed_fit,
)
from .designs import respond
from .noises import BINOMIAL, GAUSSIAN, POISSON, Noise, gamma, negative_binomial

SEED, ROWS, NEW_ROWS, SUBJECTS = 20271, 400, 2000, 50
ALONG, REFERENCE = np.linspace(0.05, 0.95, 10), 0.5
Columns = pd.DataFrame | dict[str, Any]


@dataclass(frozen=True)
class Study:
    """A model of a 0/1 `treated`, an index `u` and a column `v`, with its true linear predictor."""

    formula: str
    noise: Noise
    eta: Callable[[Columns], np.ndarray]
    options: dict[str, Any] = field(default_factory=dict)

    def sample(self, rows: int, *seed: int) -> pd.DataFrame:
        """Draw a frame. `treated` and `v` follow `u`, so a contrast must adjust for them."""
        random = np.random.default_rng([SEED, *seed])
        u, subject = random.random(rows).round(2), np.arange(rows) % SUBJECTS
        frame = pd.DataFrame({"u": u, "v": 0.25 * u + 0.75 * random.random(rows)}).assign(
            treated=random.binomial(1, 0.35 + 0.3 * u),
            subject=subject,
            own=random.normal(0, 0.6, SUBJECTS)[subject],
        )
        return respond(frame.assign(eta=self.eta(frame)), self.noise, random)

    def fit(self, frame: pd.DataFrame, method: str) -> bcv.SmoothGLMResult:
        """Fit with the default smoothness."""
        return fit_by(method, self.formula, frame, self.noise.family, **self.options)


def _varying(frame: Columns) -> np.ndarray:
    return 0.7 * np.sin(2 * np.pi * frame["u"]) + frame["treated"] * np.exp(-2 * frame["u"])


def _additive(frame: Columns) -> np.ndarray:
    return _varying(frame) + 0.5 * np.cos(4 * frame["v"])


def _cyclic(frame: Columns) -> np.ndarray:
    angle = 2 * np.pi * frame["u"]
    return 1 + 0.6 * np.sin(angle) + 0.3 * frame["treated"] * (1 + np.cos(angle)) + frame["v"]


def _surface(frame: Columns) -> np.ndarray:
    return np.sin(4 * frame["u"]) * (0.5 + 1.5 * frame["v"]) + 0.5 * frame["treated"]


def _by_subject(frame: Columns) -> np.ndarray:
    return _varying(frame) + frame["own"]


ONE, TWO = "y ~ vc(u, treated)", "y ~ vc(u, treated) + s(v)"
UNEQUAL = Noise("gaussian", lambda m, random: random.normal(m, np.exp(m / 2) / 2))
STUDIES = {
    "odds, one term": Study(ONE, BINOMIAL, _varying),
    "odds, two terms": Study(TWO, BINOMIAL, _additive),
    "rates, two terms": Study(TWO, POISSON, _additive),
    "unequal variance, HC3": Study(ONE, UNEQUAL, _varying, {"cov_type": "HC3"}),
    "subjects as groups": Study(ONE, GAUSSIAN, _by_subject, {"groups": "subject"}),
    "subjects as random effects": Study(f"{ONE} + (1 | subject)", GAUSSIAN, _by_subject),
    "a cycle": Study("y ~ vc(u, treated, period=1) + v", negative_binomial(3), _cyclic),
    "a surface": Study("y ~ te(u, v) + treated", GAUSSIAN, _surface),
}
WEAK = ("odds, one term", "odds, two terms", "a cycle")


def _hits(name: str, method: str, number: int) -> list[float]:
    study = STUDIES[name]
    frame = study.sample(ROWS, list(STUDIES).index(name), number)
    fit, sides = study.fit(frame, method), ({"treated": 1}, {"treated": 0})
    columns = {name: frame[name].to_numpy() for name in frame}
    if "groups" in study.options:
        # Such a fit is of the mean over all subjects, and not over those sampled.
        columns["own"] = 0.0

    def link(**values: float) -> float:
        return np.mean(study.eta(columns | values))

    def mean(**values: float) -> float:
        return study.noise.mean(study.eta(columns | values)).mean()

    def gaps(band: str) -> np.ndarray:
        return covers(fit.contrast(*sides, along="u", at=ALONG, band=band), true_gaps)

    true_gaps = [link(u=u, treated=1) - link(u=u, treated=0) for u in ALONG]
    rises = fit.contrast({"u": ALONG}, {"u": REFERENCE}, band="corrected")
    average = fit.contrast(*sides, type="response", band="corrected")
    means = fit.effect("u", at=ALONG, band="corrected")
    return [
        gaps("corrected").mean(),
        covers(rises, [link(u=u) - link(u=REFERENCE) for u in ALONG]).mean(),
        covers(average, mean(treated=1) - mean(treated=0)).mean(),
        covers(means, [mean(u=u) for u in ALONG]).mean(),
        gaps("simultaneous").all(),
    ]


def _coverage(names: Iterable[str], method: str, samples: int) -> None:
    titles = ("treated, along u", "u against 0.5", "average gap", "adjusted means", "simultaneous")
    print_row("design", *titles, header=True)
    every = []
    for name in names:
        every += (found := in_parallel(_hits, samples, name, method))
        print_row(name, *map(percent, np.transpose(found)))
    print_row("all", *map(percent, np.transpose(every)))


def contrasts(samples: int = 40, method: str = "gam") -> None:
    """Measure the coverage of corrected 95% intervals, and of a simultaneous band, in percent."""
    _coverage(STUDIES, method, samples)


def weak(samples: int = 60, method: str = "gam") -> None:
    """Measure the same on just the designs whose curves barely stand out from the noise."""
    _coverage(WEAK, method, samples)


def _added(draw: Callable[[np.random.Generator, int], np.ndarray]) -> Noise:
    return Noise("gaussian", lambda m, random: m + draw(random, len(m)))


EXPONENTIAL = _added(lambda random, size: random.exponential(size=size) - 1)
LOGNORMAL = _added(lambda random, size: random.lognormal(0, 0.8, size) - np.exp(0.32))
SKEWED = {
    "exponential noise, one term": Study(ONE, EXPONENTIAL, _varying),
    "exponential noise, two terms": Study(TWO, EXPONENTIAL, _additive),
    "lognormal noise, two terms": Study(TWO, LOGNORMAL, _additive),
    "gamma of shape 2": Study(ONE, gamma(2), _varying),
    "gamma of shape 0.7": Study(TWO, gamma(0.7), _additive),
    "negative binomial, means near 50": Study(
        TWO, negative_binomial(3), lambda frame: 3.5 + _additive(frame)
    ),
}


def _misses(name: str, method: str, number: int) -> list[float]:
    study = SKEWED[name]
    seed = (len(STUDIES) + list(SKEWED).index(name), number)
    fit, new = study.fit(study.sample(ROWS, *seed), method), study.sample(NEW_ROWS, *seed, 1)
    limits = fit.predict_frame(new, interval="prediction", level=0.9)
    return [(new["y"] < limits["lower"]).mean(), (new["y"] > limits["upper"]).mean()]


def predictions(samples: int = 20, method: str = "gam") -> None:
    """Measure how often new responses fall outside 90% prediction intervals, in percent."""
    print_row("design", "below", "above", header=True)
    for name in SKEWED:
        found = in_parallel(_misses, samples, name, method)
        print_row(name, *map(percent, np.transpose(found)))


QUESTIONS: dict[str, Callable[[bcv.SmoothGLMResult], pd.DataFrame]] = {
    "ratio along u": lambda fit: fit.contrast(
        {"treated": 1}, {"treated": 0}, along="u", type="ratio"
    ),
    "ratio against 0.5": lambda fit: fit.contrast({"u": ALONG}, {"u": REFERENCE}, type="ratio"),
    "average gap": lambda fit: fit.contrast({"treated": 1}, {"treated": 0}, type="response"),
    "adjusted means": lambda fit: fit.effect("u", by="treated"),
}
TIMED = (("odds, one term", "classic"), *(("rates, two terms", method) for method in METHODS))


def speed(rows: int = 1_000_000) -> None:
    """Time each question over the fit. Each starts from a result that has computed no errors."""
    print_row("design", "method", "fit", *QUESTIONS, header=True)
    for name, method in TIMED:
        study = STUDIES[name]
        frame = study.sample(rows, 0)
        seconds, fit = timed_fit(study.formula, frame, study.noise.family, 2, method)
        costs = [_first_time(ask, fit) / seconds for ask in QUESTIONS.values()]
        print_row(name, method, f"{seconds:.3g} s", *(f"{cost:.2f}" for cost in costs))


def _first_time(ask: Callable[[bcv.SmoothGLMResult], Any], fit: bcv.SmoothGLMResult) -> float:
    return timed(lambda: ask(replace(fit, _state=replace(fit._state))), 2)[0]


if __name__ == "__main__":
    run_parts(contrasts, weak, predictions, speed)
