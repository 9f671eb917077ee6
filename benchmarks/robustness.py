"""Do fits hold up where the response is skewed, or where an index has a long, thin tail?"""

import numpy as np
from scipy.special import ndtr

from .common import PRESETS, geometric_mean, in_parallel, print_row, ratio_of_means, run_parts
from .designs import CURVES, Design, Effect, additive, indexes
from .noises import BINOMIAL, POISSON, Noise, gamma, negative_binomial, tweedie
from .peers import Job, fit_r, mgcv

SEED, ROWS, NEW_ROWS = 20267, 400, 1000
SKEWED = {
    **{f"gamma, shape {shape}": gamma(shape) for shape in (0.15, 0.3, 1)},
    "lognormal, as gamma": Noise(
        "gamma", lambda m, random: m * random.lognormal(-0.72, 1.2, len(m))
    ),
    "inverse Gaussian": Noise("inverse_gaussian", lambda m, random: random.wald(m, 0.7)),
    "Tweedie 1.5, mostly zeros": tweedie(1.5, 6.0),
    "negative binomial, theta 0.2": negative_binomial(0.2),
    "t with 3 df, as Gaussian": Noise(
        "gaussian", lambda m, random: m + random.standard_t(3, len(m))
    ),
}
CASES = {
    (name, terms): additive(terms, noise) for name, noise in SKEWED.items() for terms in (1, 3)
}
TAILED = {"0/1": BINOMIAL, "counts": POISSON, "gamma": gamma(2)}


def _squared_errors(case: tuple[str, int], number: int) -> list[float]:
    frame = CASES[case].sample(ROWS, SEED, number)
    fits = [CASES[case].fit(frame, preset=preset) for preset in PRESETS]
    return [np.mean((fit.linear_predictor - frame["eta"]) ** 2) for fit in fits]


def skewed(samples: int = 25) -> None:
    """Compare the squared error of the linear predictor with mgcv's, on skewed responses."""
    print_row("response", "terms", "mgcv", *(f"{p} / mgcv" for p in PRESETS), header=True)
    jobs = [
        Job(mgcv("gam", design.in_mgcv(), design.noise.in_r), design.sample(ROWS, SEED, number))
        for design in CASES.values()
        for number in range(samples)
    ]
    pairs = zip(jobs, fit_r(jobs), strict=True)
    errors = [np.mean((peer["eta"] - job.rows["eta"]) ** 2) for job, peer in pairs]
    for case, theirs in zip(CASES, np.reshape(errors, (-1, samples)), strict=True):
        ours = np.transpose(in_parallel(_squared_errors, samples, case))
        print_row(*case, f"{theirs.mean():.3f}", *(ratio_of_means(one, theirs) for one in ours))


def _gap(case: tuple[str, int], number: int) -> float:
    # Leaving a row out of a model with several terms refits all of it, so those are smaller.
    fit = CASES[case].fit(CASES[case].sample(ROWS if case[1] == 1 else ROWS // 2, SEED, number))
    return 100 * abs(fit.prediction_error("alo").total / fit.prediction_error("loo").total - 1)


def alo(samples: int = 4) -> None:
    """Measure how far alo is from refitting without each row, at the default fit's bandwidth."""
    print_row("response", "terms", "median gap", "largest gap", header=True)
    for case in CASES:
        gaps = in_parallel(_gap, samples, case)
        print_row(*case, f"{np.median(gaps):.2f}%", f"{max(gaps):.2f}%")


def _tailed(name: str, number: int) -> tuple[Design, Job]:
    """Make a design of 4 to 8 lognormal indexes. Every other curve keeps rising in the tail."""
    terms, spread = 4 + number % 5, (0.6, 1.0)[number // 5 % 2]

    def effect(place: int) -> Effect:
        def curve(u: np.ndarray) -> np.ndarray:
            normal = np.log(u) / spread
            return 0.7 * CURVES[place](ndtr(normal)) if place % 2 else 0.35 * normal

        return Effect(f"u{place + 1}", curve)

    effects = list(map(effect, range(terms)))
    design = Design(effects, TAILED[name], indexes(effects, lambda z: np.exp(spread * z)))
    frames = (design.sample(rows, SEED, number, k + 1) for k, rows in enumerate((ROWS, NEW_ROWS)))
    return design, Job(mgcv("gam", design.in_mgcv(), design.noise.in_r), *frames)


def _held_out(name: str, number: int) -> list[tuple[float, float]]:
    design, job = _tailed(name, number)
    fits = [design.fit(job.rows, preset=preset) for preset in PRESETS]
    totals = (
        design.noise.deviances(job.new["y"], fit.predict(job.new, "link")).sum() for fit in fits
    )
    return [(total, fit.leverage.max()) for total, fit in zip(totals, fits, strict=True)]


def tails(samples: int = 100) -> None:
    """Compare held-out deviance with mgcv's, with 4 to 8 terms on long-tailed indexes."""
    names = ("deviance / mgcv's", "worst", "samples over 2", "largest leverage")
    print_row("response", "preset", *names, header=True)
    for name, noise in TAILED.items():
        jobs = [_tailed(name, number)[1] for number in range(samples)]
        pairs = zip(jobs, fit_r(jobs), strict=True)
        theirs = [noise.deviances(job.new["y"], peer["new"]).sum() for job, peer in pairs]
        totals, leverages = np.transpose(in_parallel(_held_out, samples, name))
        for preset, ratios, leverage in zip(PRESETS, totals / theirs, leverages, strict=True):
            cells = f"{geometric_mean(ratios):.3f}", f"{ratios.max():.2f}", (ratios > 2).sum()
            print_row(name, preset, *cells, f"{leverage.max():.3f}")


if __name__ == "__main__":
    run_parts(skewed, alo, tails)
