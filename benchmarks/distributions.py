"""Whole distributions beside mgcv, gamlss, polr, zeroinfl, statsmodels and gamrs."""

import importlib.util
import io
import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.stats import binomtest
from statsmodels.othermod.betareg import BetaModel

import bregmancv as bcv

from .common import (
    covers,
    geometric_mean,
    in_parallel,
    mean_ratio,
    percent,
    print_row,
    run_parts,
    timed,
)
from .distribution_designs import (
    LEVELS,
    MODELS,
    Model,
    divergence,
    gamlss_calls,
    mgcv_calls,
    simulate,
    values_of,
)
from .memory import peak_gigabytes
from .peers import Job, fit_r, time_r
from .python_peers import time_call

SIZES = (200, 500, 1500)
CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
# A peer is stopped when it has taken this many times as long as we do.
PATIENCE = 25

# A peer's log-likelihood, and its estimates and errors in our order and units.
Reference = tuple[float, np.ndarray, np.ndarray]


def r_table(package: str, name: str) -> pd.DataFrame:
    """Read one of R's tables."""
    code = f"data({name}, package='{package}'); write.csv({name}, row.names=FALSE)"
    return pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", code])))


def _in_r(rows: pd.DataFrame, call: str, values: str, errors: str) -> Reference:
    code = f"fit <- {call}; c(logLik(fit), {values}, {errors})"
    found = fit_r([Job(values_of(code), rows)])[0]["eta"]
    return found[0], *np.split(found[1:], 2)


def _exact_cases() -> Iterator[tuple[str, Any, Reference]]:
    housing = r_table("MASS", "housing")
    housing["Sat"] = pd.Categorical(housing["Sat"], ["Low", "Medium", "High"], ordered=True)
    formula, usual = "Sat ~ Infl + Type + Cont", "sqrt(diag(vcov(fit)))"
    call = f"MASS::polr({formula}, rows, Freq, Hess=TRUE, control=list(reltol=1e-15))"
    fit = bcv.gam(formula, housing, "ordinal", weights="Freq")
    yield "polr, housing", fit, _in_r(housing, call, "coef(fit), fit$zeta", usual)

    papers, terms = r_table("pscl", "bioChemists"), "fem + mar + kid5 + ment"
    for family, dist in (("poisson", "poisson"), ("negative_binomial", "negbin")):
        call = f"pscl::zeroinfl(art ~ {terms} | ment, rows, dist='{dist}', reltol=1e-15)"
        values = "coef(fit, 'count'), if (!is.null(fit$theta)) -log(fit$theta), coef(fit, 'zero')"
        errors = f"{usual}[1:5], fit$SE.logtheta, {usual}[6:7]"
        fit = bcv.gam([f"art ~ {terms}", "zero ~ ment"], papers, family)
        yield f"zeroinfl {dist}, bioChemists", fit, _in_r(papers, call, values, errors)

    tables = {"abdom": r_table("gamlss.data", "abdom"), "quine": r_table("MASS", "quine")}
    tables["quine"] = tables["quine"].assign(y=lambda t: t["Days"], x=lambda t: t["Eth"])
    for family, theirs, table in (
        ("gaussian", "NO", "abdom"),
        ("student_t", "TF", "abdom"),
        ("gamma", "GA", "abdom"),
        ("box_cox", "BCCGo", "abdom"),
        ("negative_binomial", "NBI", "quine"),
    ):
        rows = tables[table][["y", "x"]]
        options = "data=rows, c.crit=1e-10, n.cyc=500, trace=FALSE"
        call = (
            f"{{suppressMessages(library(gamlss)); gamlss(y ~ x, ~ x, family={theirs}, {options})}}"
        )
        # Its vcov differences the likelihood, by a step that is too long for a slope in weeks.
        flat = "unlist(coefAll(fit))"
        steps = "control=list(ndeps=vcov(fit, type='se') / 100)"
        errors = f"sqrt(diag(solve(optimHess({flat}, gen.likelihood(fit), {steps}))))"
        fit = bcv.gam(["y ~ x", "scale ~ x"], rows, family)
        yield f"gamlss {theirs}, {table}", fit, _in_r(rows, call, flat, errors)

    votes = sm.datasets.anes96.load_pandas().data
    peer = sm.MNLogit.from_formula("PID ~ age + educ + selfLR", votes).fit(disp=0)
    reference = peer.llf, np.ravel(peer.params.T), np.ravel(peer.bse.T)
    yield "MNLogit, anes96", bcv.gam("PID ~ age + educ + selfLR", votes, "multinomial"), reference

    schools = sm.datasets.star98.load_pandas().data.eval("y = NABOVE / (NABOVE + NBELOW)")
    columns = (sm.add_constant(schools[names]) for names in (["LOWINC", "PERASIAN"], ["LOWINC"]))
    peer = BetaModel(schools["y"], *columns).fit(method="newton", disp=0)
    units = np.array([1, 1, 1, -0.5, -0.5])
    fit = bcv.gam(["y ~ LOWINC + PERASIAN", "scale ~ LOWINC"], schools, "beta")
    yield "BetaModel, star98", fit, (peer.llf, peer.params * units, peer.bse * abs(units))


def exact() -> None:
    """With no smooth term: the largest differences from each peer."""
    print_row("peer", "log-likelihood", "estimates, in errors", "errors, relative", header=True)
    for name, fit, (llf, values, errors) in _exact_cases():
        apart = (fit.params.to_numpy() - values) / errors, fit.bse.to_numpy() / errors - 1
        print_row(name, f"{fit.llf - llf:.1e}", *(f"{np.abs(one).max():.1e}" for one in apart))


def _chosen(only: str) -> list[Model]:
    return [model for model in MODELS if only in model.name]


def _sample(model: Model, number: int) -> tuple[pd.DataFrame, list[np.ndarray]]:
    return simulate(model, SIZES[number % len(SIZES)], number)


def _our_error(model: Model, number: int) -> float:
    frame, truth = _sample(model, number)
    fit = bcv.gam(model.formulas, frame, model.family)
    return divergence(model.density, truth, fit._state.fit.predictors)


def accuracy(samples: int = 30, first: int = 0, only: str = "") -> None:
    """Divergence from the true distributions over the peer's, on 200, 500 and 1,500 rows."""
    print_row("family", "peer", "ratio", "worst sample", "peer failed", header=True)
    overall, numbers = [], range(first, first + samples)
    for model in _chosen(only):
        ours = [_our_error(model, number) for number in numbers]
        drawn = [_sample(model, number) for number in numbers]
        for name, call in {**mgcv_calls(model), **gamlss_calls(model)}.items():
            peers, ratios = fit_r([Job(values_of(call), frame) for frame, _ in drawn]), []
            for own, peer, (_, truth) in zip(ours, peers, drawn, strict=True):
                if len(peer["eta"]):
                    fitted = list(peer["eta"].reshape(len(truth), -1))
                    ratios.append(own / divergence(model.density, truth, fitted))
            ratios = [ratio for ratio in ratios if 0 < ratio < np.inf]
            overall.append(geometric_mean(ratios))
            print_row(
                model.name, name, mean_ratio(ratios), f"{max(ratios):.2f}", samples - len(ratios)
            )
    print_row("all", "", f"{geometric_mean(overall):.2f}", "", "")


def _covered(model: Model, number: int) -> dict[str, np.ndarray]:
    frame, truth = _sample(model, number)
    fit, hits = bcv.gam(model.formulas, frame, model.family), {}
    limits = fit.conf_int().set_axis(["lower", "upper"], axis=1)
    if model.density.levels:
        hits["probabilities"] = covers(
            fit.predict_frame(), model.density.expectation(truth).T.ravel()
        )
    for parameter, true in zip(model.density.parameters, truth, strict=True):
        if parameter.takes_terms and not model.density.levels:
            band = fit.predict_frame(type="link", parameter=parameter.name)
            hits[parameter.name] = covers(band, true)
        elif parameter.name == "df":
            hits["df"] = covers(limits.loc[["df: Intercept"]], true[0])
    slopes = limits[limits.index.str.fullmatch("(.*: )?x")]
    return {**hits, "x": covers(slopes, 0.4 * model.sizes[0][1])}


def coverage(samples: int = 150, only: str = "") -> None:
    """Coverage of 95% intervals: for each parameter at the rows, and for the constant term x."""
    print_row("family", "coverage", header=True)
    for model in _chosen(only):
        found = in_parallel(_covered, samples, model)
        print_row(model.name, "; ".join(f"{k} {percent(s[k] for s in found)}" for k in found[0]))


def centiles(folds: int = 5) -> None:
    """Percentages of held-out boys of the Fourth Dutch Growth Study below each centile of BMI."""
    boys = r_table("gamlss.data", "dbbmi")
    fold = np.random.default_rng(0).permutation(len(boys)) % folds
    formulas, parts = ["bmi ~ s(age)", "scale ~ s(age)", "skew ~ s(age)"], []
    for number in range(folds):
        fit = bcv.gam(formulas, boys[fold != number], "box_cox")
        parts.append(fit.quantiles(CENTILES, boys[fold == number]))
    limits = pd.concat(parts).loc[boys.index]
    below = limits.gt(boys["bmi"], axis=0)
    print_row("age", "boys", *(f"{p:.0%}" for p in CENTILES), "least p-value", header=True)
    bands, pvalues = pd.cut(boys["age"], [0, 0.5, 1, 2, 4, 8, 11, 14, 17, 22]), []
    for band, own in [*below.groupby(bands, observed=True), ("all", below)]:
        tests = [binomtest(int(own[p].sum()), len(own), p).pvalue for p in CENTILES]
        pvalues += tests
        print_row(
            band, len(own), *(f"{100 * own[p].mean():.1f}" for p in CENTILES), f"{min(tests):.3f}"
        )
    outside, crossed = np.sum(np.array(pvalues) < 0.05), (np.diff(limits) <= 0).sum()
    print(f"\n{outside} of {len(pvalues)} lie outside their 95% limits. {crossed} centiles cross.")


def _gamrs(model: Model, frame: pd.DataFrame) -> None:
    import gamrs

    terms = [*(gamrs.CrTerm(name, k=10) for name in "abc"), gamrs.ParametricTerm("x")]
    columns = frame[[*"abcx"]]
    if model.mgcv == "gaulss":
        gamrs.fit_gaulss(columns, frame["y"], terms, terms[:2])
    elif model.mgcv == "ocat":
        gamrs.Gam(family="ocat", r=LEVELS["ordinal"], terms=terms).fit(columns, frame["y"] + 1)
    else:
        gamrs.Gam(family="scat", terms=terms).fit(columns, frame["y"])


def _peer_times(model: Model, frame: pd.DataFrame, samples: int, limit: float) -> dict[str, float]:
    """Time each peer. One that was stopped has the limit, and one that failed is left out."""
    calls = {**mgcv_calls(model, quickest=True), **gamlss_calls(model)}
    if len(frame) > 20_000 and f"{model.mgcv}, bam" in calls:
        del calls[model.mgcv]
    limited = f"setTimeLimit(elapsed={limit}, transient=TRUE); found <- {{}}; setTimeLimit(); found"
    loading = Job(values_of("suppressMessages(library(gamlss)); 0"), frame[:1])
    jobs = [Job(limited.replace("{}", values_of(call)), frame) for call in calls.values()]
    times = {}
    for name, peer in zip(calls, time_r([loading, *jobs], samples)[1:], strict=True):
        if len(peer["eta"]) or peer["seconds"][0] >= limit:
            times[name] = min(float(peer["seconds"][0]), limit)
    if model.mgcv in ("gaulss", "ocat", "scat") and importlib.util.find_spec("gamrs"):
        warm: Callable[[], None] = partial(_gamrs, model, frame[:500])
        times["gamrs"] = time_call(partial(_gamrs, model, frame), warm, samples, limit) or limit
    return times


def _race(models: list[Model], rows: int, samples: int) -> None:
    print_row("family", "ours", "times as fast as the fastest", "peers, in seconds", header=True)
    for model in models:
        frame = simulate(model, rows, 0)[0]
        ours = timed(lambda: bcv.gam(model.formulas, frame, model.family).bse, 3)[0]  # noqa: B023
        limit = max(PATIENCE * ours, 5.0)
        times = _peer_times(model, frame, samples, limit)
        if not times:
            print_row(model.name, f"{ours:.3g} s", "", "every peer failed")
            continue
        ratio = f"{'over ' * (min(times.values()) == limit)}{min(times.values()) / ours:.1f}"
        each = (f"{name} {'over ' * (time == limit)}{time:.3g}" for name, time in times.items())
        print_row(model.name, f"{ours:.3g} s", ratio, "; ".join(each))


def speed_small(rows: int = 1000, only: str = "") -> None:
    """From the frame to estimates and errors, with three curves and up to three more."""
    _race(_chosen(only), rows, 2)


def speed_location_scale(rows: int = 100_000) -> None:
    """The same on many rows, for the Gaussian, gamma and t."""
    _race(list(MODELS[:4]), rows, 1)


def speed_skewed(rows: int = 100_000) -> None:
    """The same for the beta and the Box-Cox, and for levels."""
    _race([*MODELS[4:7], *MODELS[10:]], rows, 1)


def speed_counts(rows: int = 100_000) -> None:
    """The same for counts."""
    _race(list(MODELS[7:10]), rows, 1)


def memory(rows: int = 1_000_000, only: str = "") -> None:
    """Gigabytes that a fit adds to the loaded frame."""
    print_row("family", "GB", header=True)
    for model in _chosen(only):
        frame = simulate(model, rows, 0)[0]
        print_row(
            model.name,
            f"{peak_gigabytes('; '.join(model.formulas), frame, model.family, 'gam'):.2f}",
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="statsmodels")
    speeds = speed_small, speed_location_scale, speed_skewed, speed_counts
    run_parts(exact, accuracy, coverage, centiles, *speeds, memory)
