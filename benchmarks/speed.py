"""How long does a fit take, search included, beside its peers on the same data in the same run?

A time is the least of `--samples` runs, from the frame to the fitted values, with all cores on
offer. Errors are excess deviances, or a real table's deviance. An empty cell is a peer that is not
installed or not offered such a model. The first six parts are the headline figures.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

from .common import METHODS, against, print_row, run_parts, timed, timed_fit
from .designs import CURVES, PAPER, Design, Effect, additive, indexes, respond
from .memory import peak_gigabytes
from .noises import BINOMIAL, GAUSSIAN, NOISES, POISSON, Noise
from .peers import Job, mgcv, time_r
from .races import Race, run_races
from .tables import MODELS, real_table
from .terms import term_race

SEED = 20264
CURVE, SLOPES = PAPER["poisson2"], PAPER["varying_logistic2"]


def _simulated(design: Design, rows: int) -> Race:
    terms = f"{len(design.effects)} smooths" if ") + " in design.formula else f"`{design.formula}`"
    frame, formulas = design.sample(rows, SEED, 0), (design.formula, design.in_mgcv("k={k}"))
    return Race(f"{design.family}, {terms}", *formulas, design.noise, frame)


def _smooths(rows: int, counts: tuple[int, ...] = (4, 8)) -> list[Race]:
    return [_simulated(additive(n, noise), rows) for n in counts for noise in NOISES.values()]


def _real(name: str) -> Race:
    model = MODELS[name]
    return Race(name, model.formula, model.mgcv_formula, Noise(model.family), real_table(name))


def small_four(samples: int = 7, rows: int = 500, method: str = "gam") -> None:
    """Time four smooths on a few rows."""
    run_races(_smooths(rows, (4,)), "gam", samples, method)


def small_eight(samples: int = 3, rows: int = 500, method: str = "gam") -> None:
    """Time eight smooths on a few rows, and see whether a small fit loads the compiler."""
    run_races(_smooths(rows, (8,)), "gam", samples, method)
    code = (
        "import sys; from benchmarks.speed import *; design = additive(8, BINOMIAL)\n"
        f"timed_fit(design.formula, design.sample({rows}, SEED), design.family, 1, {method!r})\n"
        "print('is' if 'numba' in sys.modules else 'is not', end='')"
    )
    answer = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True)
    print(f"\nIn a new process, numba {answer} imported by such a fit.")


def medium(samples: int = 2, rows: int = 100_000, method: str = "gam") -> None:
    """Time four and eight smooths."""
    run_races(_smooths(rows), "bam", samples, method)


def large(samples: int = 1, rows: int = 1_000_000, method: str = "gam") -> None:
    """Time four and eight smooths on many rows."""
    run_races(_smooths(rows), "bam", samples, method)


def _cycles(rows: int) -> Race:
    """Make a series with a cycle to every 50 rows, beside a second curve."""
    cycles = rows // 50
    effects = [Effect("u1", lambda u: np.sin(2 * np.pi * cycles * u)), Effect("u2", CURVES[0])]
    design = Design(effects, GAUSSIAN, indexes(effects))
    # A spline needs four knots to a cycle before its bias falls below the noise.
    formulas = design.formula, design.in_mgcv([f"bs='cr', k={4 * cycles}", "k=10"])
    frame = design.sample(rows, SEED, 2)
    return Race(f"{cycles} cycles and a curve", *formulas, GAUSSIAN, frame, bins=rows // 2)


def series(samples: int = 1, rows: int = 10_000, method: str = "gam") -> None:
    """Time curves with hundreds of degrees of freedom, and measure our memory beyond the frame."""
    races = [_real("chicago"), _cycles(rows)]
    run_races(races, "bam", samples, method)
    print()
    print_row("model", "our peak memory", header=True)
    for race in races:
        memory = peak_gigabytes(race.formula, race.frame, race.noise.family, method)
        print_row(race.name, f"{memory:.2f} GB")


def surfaces(samples: int = 3, rows: int = 1_000_000, method: str = "gam") -> None:
    """Time `te` and a negative binomial on 1,000 rows, and then once `te` on many."""
    small = [term_race(name, 1000) for name in ("te", "negative binomial")]
    run_races(small, "gam", samples, method)
    print()
    run_races([term_race("te", rows)], "bam", 1, method)


def one_term(samples: int = 1, rows: int = 1_000_000) -> None:
    """Time one curve, and one term with three coefficients."""
    run_races([_simulated(design, rows) for design in (CURVE, SLOPES)], "bam", samples)


def tables(samples: int = 2) -> None:
    """Time the larger real tables."""
    run_races([_real("car_claims"), _real("bike_hour")], "bam", samples)


def factor(samples: int = 2, rows: int = 50_000) -> None:
    """Time two smooths and a factor of 300 levels."""
    races, random = [], np.random.default_rng(SEED)
    for noise in NOISES.values():
        design, codes = additive(2, noise), random.integers(300, size=rows)
        frame = design.sample(rows, SEED, 1).assign(g=pd.Categorical(codes))
        frame["eta"] += random.normal(0, 0.4, 300)[codes]
        formulas = design.formula + " + g", design.in_mgcv("k={k}") + " + g"
        races.append(
            Race(noise.family, *formulas, noise, respond(frame, noise, random), constants=300)
        )
    run_races(races, "bam", samples)


def groups(samples: int = 2) -> None:
    """Time the search on bike_hour with weeks as groups, beside the same fit without."""
    print_row("method", "without", "with groups", "ratio", header=True)
    model = MODELS["bike_hour"]
    fit = partial(timed_fit, model.formula, real_table("bike_hour"), model.family, samples)
    for method in METHODS:
        plain, grouped = (fit(method=method, groups=column)[0] for column in (None, "block"))
        print_row(method, f"{plain:.3g} s", f"{grouped:.3g} s", f"{grouped / plain:.2f}")


def afterwards(samples: int = 1, rows: int = 1_000_000) -> None:
    """Time what follows a fit, each on a fresh result, as a multiple of that fit's time."""
    steps = {
        "summary": lambda fit: str(fit.summary()),
        "tests": lambda fit: fit.test_terms(),
        "simultaneous band": lambda fit: fit.curves(band="simultaneous"),
    }
    # A small fit does the imports.
    for step in steps.values():
        step(SLOPES.fit(SLOPES.sample(400, SEED)))
    print_row("model", "method", "fit", *steps, header=True)
    for race in (_simulated(design, rows) for design in (additive(4, POISSON), SLOPES)):
        for method in METHODS:
            fits, least = [], dict.fromkeys(steps, np.inf)
            for name in [*steps] * samples:
                seconds, fit = timed_fit(
                    race.formula, race.frame, race.noise.family, 1, method=method
                )
                fits.append(seconds)
                least[name] = min(least[name], timed(partial(steps[name], fit))[0])
            ratios = (f"{seconds / min(fits):.2f}" for seconds in least.values())
            print_row(race.name, method, f"{min(fits):.3g} s", *ratios)


def scaling(samples: int = 1, rows: int = 10_000_000) -> None:
    """Time four logistic smooths beside a tenth of the rows, and the memory beyond the frame."""
    print_row("method", "rows", "fit", "over a tenth of the rows", "memory", header=True)
    design = additive(4, BINOMIAL)
    frame = design.sample(rows, SEED).drop(columns="eta")
    for method in METHODS:
        fit = partial(timed_fit, design.formula, family=design.family, method=method)
        tenth, whole = (
            fit(frame[: rows // 10], samples=samples + 1)[0],
            fit(frame, samples=samples)[0],
        )
        memory = peak_gigabytes(design.formula, frame, design.family, method)
        print_row(method, f"{rows:,}", f"{whole:.3g} s", f"{whole / tenth:.1f}", f"{memory:.2f} GB")


def _in_r(call: str, design: Design, frame: pd.DataFrame, samples: int) -> tuple[float, np.ndarray]:
    (peer,) = time_r([Job(call, frame)], samples)
    return peer["seconds"][0], peer["eta"]


def _pygam(design: Design, frame: pd.DataFrame, samples: int) -> tuple[float, np.ndarray]:
    from pygam import LogisticGAM, PoissonGAM, s

    slopes = [f"x{j}" for j in range(1, len(design.effects))]
    columns, terms = frame[["u", *slopes]].to_numpy(), s(0)
    for place in range(len(slopes)):
        terms += s(0, by=place + 1)
    response = frame["y"].to_numpy()
    kind = PoissonGAM if design.family == "poisson" else LogisticGAM
    seconds, fit = timed(lambda: kind(terms).gridsearch(columns, response, progress=False), samples)
    return seconds, fit.link.link(fit.predict_mu(columns), fit.distribution)


def _kernel_reg(design: Design, frame: pd.DataFrame, samples: int) -> tuple[float, np.ndarray]:
    """Smooth the counts by least squares, as KernelReg has no families."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    seconds, means = timed(lambda: KernelReg(frame["y"], frame["u"], "c").fit()[0], samples)
    return seconds, np.log(np.maximum(means, 1e-3))


def others(samples: int = 2, rows: int = 10_000) -> None:
    """Time the default call with one term beside other packages."""
    gam = partial(_in_r, mgcv("gam", SLOPES.in_mgcv(), SLOPES.noise.in_r))
    jobs = [
        (CURVE, 10 * rows, "locfit", partial(_in_r, "locfit_search(rows, 'poisson')")),
        (SLOPES, rows, "gam", gam),
        (SLOPES, 400, "gam", gam),
        (CURVE, rows // 10, "KernelReg", _kernel_reg),
    ]
    if importlib.util.find_spec("pygam"):
        jobs += [(design, rows, "pyGAM", _pygam) for design in (CURVE, SLOPES)]
    else:
        print("pyGAM is not installed, so it is left out.\n")
    print_row("model", "rows", "peer", "theirs", "ours", "their error", "our error", header=True)
    for design, size, name, peer in jobs:
        frame = design.sample(size, SEED, 0)
        ours, fit = timed_fit(design.formula, frame, design.family, max(samples, 2))
        theirs, estimate = peer(design, frame, samples)
        errors = [f"{design.excess(frame, eta):.1f}" for eta in (estimate, fit.linear_predictor)]
        times = f"{theirs:.3g} s", against(ours, theirs)
        print_row(f"{design.family}, `{design.formula}`", f"{size:,}", name, *times, *errors)


_FIRST_CALLS = """
import time, bregmancv as bcv
frame = bcv.datasets.simulate("varying_logistic2", 250_000, 0)
for rows in (frame[:400], frame, frame):
    start = time.perf_counter()
    bcv.smooth_glm("y ~ vc(u, x1 + x2)", rows, "binomial")
    print(time.perf_counter() - start)
"""


def compiling(samples: int = 1) -> None:
    """Measure what the first large fit of a process costs beyond the second."""
    command, extra = [sys.executable, "-c", _FIRST_CALLS], {"empty": [], "filled": []}
    for _ in range(samples):
        with tempfile.TemporaryDirectory() as cache:
            for times in extra.values():
                printed = subprocess.check_output(
                    command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
                )
                _, first, second = map(float, printed.split())
                times.append(first - second)
    print_row("numba's cache", "extra time", header=True)
    for label, times in extra.items():
        print_row(label, f"{min(times):.1f} s")


if __name__ == "__main__":
    run_parts(
        small_four,
        small_eight,
        medium,
        large,
        series,
        surfaces,
        one_term,
        tables,
        factor,
        groups,
        afterwards,
        scaling,
        others,
        compiling,
    )
