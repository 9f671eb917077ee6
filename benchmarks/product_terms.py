"""Are random curves, surfaces, maps and lags as accurate as mgcv's and dlnm's, and faster?

Tune on one `--draw` and report on another. `--kinds` takes names joined by commas, and
`--verbose 1` adds a line for each design. A fit of ours that fails is reported and left out.
R's fits, but for timings, are kept where peers.py keeps its own.
"""

import hashlib
import io
import json
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bregmancv as bcv

from .common import (
    against,
    covers,
    geometric_mean,
    in_parallel,
    percent,
    print_row,
    run_parts,
    timed,
)
from .memory import peak_gigabytes
from .peers import cache_folder
from .product_designs import (
    KINDS,
    SEED,
    SUBJECTS,
    Case,
    Peer,
    draw_case,
    null_trial,
    random_arms,
    sized_case,
)

PROBES = {"lags": "lags: cumulative curve", "areas": "areas: those with no rows"}
# Where the arms are compared, as shares of the study's length.
TIMES = np.linspace(0, 1, 5)
# For each kind, the target in times as fast as R; and the rows, family and units of its designs.
RACES = {
    "curves": (5, [(500, "gaussian", 25), (900, "poisson", 60), (1500, "gaussian", 100)]),
    "three": (3, [(1000, "gaussian", 0), (3000, "poisson", 0), (10_000, "binomial", 0)]),
    "areas": (3, [(1000, "gaussian", 100), (2000, "poisson", 200), (4000, "binomial", 400)]),
    "lags": (1.5, [(1000, "gaussian", 0), (2000, "poisson", 0), (5000, "poisson", 0)]),
}


@dataclass(frozen=True)
class Failure:
    """Why a fit gave no answer."""

    reason: str


@dataclass(frozen=True)
class Score:
    """The root mean squared error on the link scale, and the coverage of 95% intervals."""

    error: float
    coverage: float


@dataclass(frozen=True)
class Outcome:
    """One side's fit to one case. Its `scores` are at the "rows", and at the "probe" if any."""

    seconds: float
    edf: float
    scores: dict[str, Score]


# For each design, the spread of its indexes, our outcome and each peer's by name.
Results = list[tuple[str, Outcome | Failure, dict[str, Outcome | Failure]]]
Pairs = list[tuple[str, Score | None, Score]]


def _attempt(job: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a job returns, or else a `Failure`."""
    try:
        return job(*arguments)
    except Exception as error:
        verb = "refused" if isinstance(error, bcv.BregmanCVError) else "crashed"
        return Failure(f"{verb}, {type(error).__name__}: {' '.join(str(error).split())[:120]}")


def _print_failures(label: str, outcomes: Iterable[Any]) -> None:
    reasons = Counter(outcome.reason for outcome in outcomes if isinstance(outcome, Failure))
    for reason, count in reasons.items():
        print(f"- {label}, {count} fits: {reason}")


def _chosen(kinds: str, known: Iterable[str]) -> list[str]:
    names = list(known) if kinds == "all" else kinds.split(",")
    if unknown := set(names) - set(known):
        raise SystemExit(f"no kind is called {', '.join(unknown)}; choose from {', '.join(known)}")
    return names


def _job(case: Case, peer: Peer, repeats: int = 0) -> dict[str, Any]:
    """Describe a fit to product_terms.R. With `repeats`, it is only timed."""
    return {
        "formula": peer.formula,
        "engine": peer.engine,
        "exposure": peer.exposure,
        "family": case.setting.family,
        "rows": {name: values.tolist() for name, values in case.in_r.items()},
        "probe": {name: values.tolist() for name, values in case.probe.items()},
        "reference": case.reference,
        "neighbours": case.neighbours,
        "repeats": repeats,
    }


def _in_r(jobs: Sequence[dict[str, Any]], store: Path) -> list[dict[str, Any]]:
    """Return each job's results, running in one R process those that `store` lacks."""
    keys = [hashlib.sha256(json.dumps(job).encode()).hexdigest()[:32] for job in jobs]
    targets = [store / f"{key}.product" for key in keys]
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for job, target in zip(jobs, targets, strict=True):
            if not target.exists():
                paths.append(Path(folder, target.stem))
                paths[-1].write_text(json.dumps(job | {"target": str(target)}))
        if paths:
            subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *paths], check=True)
    return [json.loads(target.read_text()) for target in targets]


def _score(band: pd.DataFrame, truth: np.ndarray) -> Score:
    if len(band) != len(truth):
        raise ValueError(f"{len(band)} predictions, for {len(truth)} rows")
    if not np.isfinite(band[["estimate", "lower", "upper"]].to_numpy()).all():
        raise ValueError("a prediction or its limit is not finite")
    error = np.sqrt(np.mean((band["estimate"].to_numpy() - truth) ** 2))
    return Score(float(error), float(covers(band, truth).mean()))


def _peer_outcome(case: Case, results: dict[str, Any]) -> Outcome:
    if "error" in results:
        raise RuntimeError(results["error"])
    scores = {}
    for place, truth in (("rows", case.eta), ("probe", case.probe_truth)):
        if truth is not None:
            band = pd.DataFrame(results[place], dtype=float)
            band = band.eval("lower = estimate - 1.96 * se\nupper = estimate + 1.96 * se")
            scores[place] = _score(band, truth)
    return Outcome(results["seconds"], results["edf"], scores)


def _peer_outcomes(cases: Sequence[Case]) -> list[dict[str, Outcome | Failure]]:
    jobs = [_job(case, peer) for case in cases for peer in case.peers]
    results = iter(_in_r(jobs, cache_folder()))
    return [
        {peer.name: _attempt(_peer_outcome, case, next(results)) for peer in case.peers}
        for case in cases
    ]


def _fit(case: Case, nb: dict[str, list[str]]) -> bcv.SmoothGLMResult:
    """Fit a case as far as its fitted values. The formula finds `nb` among these variables."""
    fit = bcv.gam(case.formula, case.data, case.setting.family)
    _ = fit.fittedvalues
    return fit


def _timed_fit(case: Case, repeats: int = 1) -> tuple[float, bcv.SmoothGLMResult]:
    return timed(lambda: _fit(case, case.neighbours), repeats)


def _probe_score(case: Case, fit: bcv.SmoothGLMResult) -> Score:
    if case.reference is None:
        band = fit.predict_frame(pd.DataFrame(case.probe), type="link")
    else:
        band = fit.contrast({"x": case.probe["x"].tolist()}, {"x": case.reference})
    return _score(band, case.probe_truth)


def _outcome(case: Case) -> Outcome:
    seconds, fit = _timed_fit(case)
    scores = {"rows": _score(fit.predict_frame(type="link"), case.eta)}
    if case.probe:
        # A verb that fails does not take the fit's own score with it.
        probe = _attempt(_probe_score, case, fit)
        _print_failures(f"{case.label}, beyond the rows", [probe])
        scores |= {} if isinstance(probe, Failure) else {"probe": probe}
    return Outcome(seconds, fit.edf, scores)


def _show(outcome: Outcome | Failure) -> str:
    if isinstance(outcome, Failure):
        return outcome.reason
    scores = " / ".join(f"{s.error:.3f}, {s.coverage:.0%}" for s in outcome.scores.values())
    return f"{scores}, edf {outcome.edf:.1f}, {outcome.seconds:.2f} s"


def _print_case(name: str, case: Case, outcomes: dict[str, Outcome | Failure]) -> None:
    setting = case.setting
    shape = "wiggly" if setting.wiggly else "smooth"
    about = f"{len(case.eta)} {setting.family} rows, {setting.spread}, {shape} truth"
    print_row(name, case.label, about, *(f"{who}: {_show(it)}" for who, it in outcomes.items()))


def _results(kind: str, samples: int, draw: int, verbose: int) -> Results:
    cases, results = [draw_case(kind, draw, number) for number in range(samples)], []
    for number, (case, theirs) in enumerate(zip(cases, _peer_outcomes(cases), strict=True)):
        ours = _attempt(_outcome, case)
        results.append((case.setting.spread, ours, theirs))
        if verbose:
            _print_case(f"{kind} {number}", case, {"ours": ours} | theirs)
    return results


def _pairs(results: Results, peer: str, place: str = "rows") -> Pairs:
    """Pair our score with a peer's, wherever it has one. Ours is None where we failed."""

    def score(outcome: Outcome | Failure) -> Score | None:
        return None if isinstance(outcome, Failure) else outcome.scores.get(place)

    pairs = [(spread, score(ours), score(theirs[peer])) for spread, ours, theirs in results]
    return [(spread, ours, theirs) for spread, ours, theirs in pairs if theirs is not None]


def _best_peer(results: Results) -> str:
    """Name the peer with the least error, over the designs that every peer fitted."""
    fitted = [
        theirs
        for *_, theirs in results
        if not any(isinstance(outcome, Failure) for outcome in theirs.values())
    ]
    return min(
        results[0][-1],
        key=lambda peer: sum(np.log(theirs[peer].scores["rows"].error) for theirs in fitted),
    )


def _print_pairs(label: str, peer: str, pairs: Pairs) -> None:
    both = [(spread, ours, theirs) for spread, ours, theirs in pairs if ours is not None]
    ratios = [ours.error / theirs.error for _, ours, theirs in both]
    milder = [ours.error / theirs.error for spread, ours, theirs in both if spread != "lognormal"]
    summaries = (geometric_mean, ratios), (max, ratios), (geometric_mean, milder)
    cells = [f"{summary(values):.2f}" if values else "" for summary, values in summaries]
    coverages = [ours.coverage for _, ours, _ in both], [it.coverage for *_, it in both or pairs]
    print_row(label, peer, f"{len(both)} of {len(pairs)}", *cells, *map(percent, coverages))


def accuracy(samples: int = 12, draw: int = 1, kinds: str = "all", verbose: int = 0) -> None:
    """Compare the RMS error of the linear predictor with R's, and the coverage of 95% intervals.

    A star marks each kind's better peer, which the last row uses. The targets are 0.95 overall,
    no kind above 1.1, and coverage of 92% to 98%. mgcv's bases suit a lognormal index badly,
    which flatters the ratio, so it is also given without those designs.
    """
    found = {kind: _results(kind, samples, draw, verbose) for kind in _chosen(kinds, KINDS)}
    print()
    titles = ("fitted", "error / peer's", "worst design", "without lognormal", "coverage", "peer's")
    print_row("kind", "peer", *titles, header=True)
    overall = []
    for kind, results in found.items():
        best, peers = _best_peer(results), list(results[0][-1])
        overall += _pairs(results, best)
        for peer in peers:
            star = " *" * (peer == best and len(peers) > 1)
            _print_pairs(kind, peer + star, _pairs(results, peer))
        for peer in peers if kind in PROBES else ():
            _print_pairs(PROBES[kind], peer, _pairs(results, peer, "probe"))
    _print_pairs("all", "", overall)
    print()
    for kind, results in found.items():
        _print_failures(kind, [ours for _, ours, _ in results])
        _print_failures(f"{kind} in R", [it for *_, theirs in results for it in theirs.values()])


def fill(samples: int = 12, draw: int = 1, kinds: str = "all", verbose: int = 0) -> None:
    """Put R's fits for `accuracy` in the cache, and fit nothing of ours."""
    for kind in _chosen(kinds, KINDS):
        cases = [draw_case(kind, draw, number) for number in range(samples)]
        found = _peer_outcomes(cases)
        for number in range(samples if verbose else 0):
            _print_case(f"{kind} {number}", cases[number], found[number])
        outcomes = [outcome for theirs in found for outcome in theirs.values()]
        seconds = [outcome.seconds for outcome in outcomes if isinstance(outcome, Outcome)]
        print(f"{kind}: {len(seconds)} fits, {max(seconds, default=0):.1f} s at most", flush=True)
        _print_failures(f"{kind} in R", outcomes)


def _chick_weight() -> pd.DataFrame:
    script = "write.csv(datasets::ChickWeight, row.names=FALSE)"
    table = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", script])))
    return pd.DataFrame({"y": table["weight"], "t": table["Time"], "id": table["Chick"].map(str)})


def _rejections(frame: pd.DataFrame, family: str, term: str) -> np.ndarray:
    fit = bcv.gam(f"y ~ arm + s(t, by=arm) + {term}", frame, family)
    table = fit.contrast({"arm": "b"}, {"arm": "a"}, along="t", at=list(TIMES * frame["t"].max()))
    if table["pvalue"].isna().any():
        raise ValueError("a p-value is missing")
    return table["pvalue"].to_numpy() <= 0.05


def _simulated_trial(shape: str, count: int, family: str, term: str, draw: int, number: int) -> Any:
    random = np.random.default_rng([SEED, draw, number, count, *f"{shape} {family}".encode()])
    return _attempt(_rejections, null_trial(random, shape, count, family), family, term)


def _chick_trial(chicks: pd.DataFrame, term: str, draw: int, number: int) -> Any:
    arm = random_arms(np.random.default_rng([SEED, draw, number]), chicks["id"].factorize()[0])
    return _attempt(_rejections, chicks.assign(arm=arm), "gaussian", term)


def arms(samples: int = 200, draw: int = 1, kinds: str = "all", term: str = "(s(t) | id)") -> None:
    """Measure how often a 5% test parts two arms that do not differ. The target is at most 8%."""
    chosen, trials = _chosen(kinds, (*SUBJECTS, "chicks")), {}
    for family, shape, count in product(("gaussian", "poisson"), SUBJECTS, (20, 60)):
        if shape in chosen:
            trials[f"{count} {shape}, {family}"] = (_simulated_trial, shape, count, family)
    if "chicks" in chosen:
        trials["ChickWeight"] = (_chick_trial, _chick_weight())
    print_row("subjects", "fitted", *(f"at {time:.0%} of the time" for time in TIMES), header=True)
    outcomes = []
    for label, (trial, *arguments) in trials.items():
        found = in_parallel(trial, samples, *arguments, term, draw)
        tests = [test for test in found if not isinstance(test, Failure)]
        rates = [percent(test[place] for test in tests) for place in range(len(TIMES))]
        print_row(label, f"{len(tests)} of {samples}", *rates)
        outcomes += found
    print()
    _print_failures("arms", outcomes)


def _fastest_in_r(case: Case, repeats: int) -> tuple[float, str]:
    """Return the least time of any peer by either engine, and whose it is."""
    with tempfile.TemporaryDirectory() as folder:
        found = _in_r([_job(case, peer, repeats) for peer in case.peers], Path(folder))
    engines = {"gam": "gam", "discrete": "bam"}
    times = [
        (results["seconds"], f"{peer.name} by {engines[results['engine']]}")
        for peer, results in zip(case.peers, found, strict=True)
        if "error" not in results
    ]
    return min(times, default=(np.nan, "failed"))


def _race(kind: str, rows: int, family: str, units: int, repeats: int) -> float | None:
    """Print one design's times, and return how many times as fast as R we are."""
    case = sized_case(kind, rows, family, units=units)
    ours, (theirs, winner) = _attempt(_timed_fit, case, repeats), _fastest_in_r(case, repeats)
    shown = ours.reason if isinstance(ours, Failure) else against(ours[0], theirs)
    print_row(kind, f"{case.label}; {rows} {family} rows", f"{theirs:.3g} s, {winner}", shown)
    return None if isinstance(ours, Failure) else theirs / ours[0]


def speed(samples: int = 3, kinds: str = "all") -> None:
    """Time a fit beside the faster of gam and bam(discrete=TRUE), which gets one thread."""
    print_row("kind", "design", "R", "ours", header=True)
    found = {
        kind: [_race(kind, *design, samples) for design in RACES[kind][1]]
        for kind in _chosen(kinds, RACES)
    }
    print()
    print_row("kind", "fitted", "median, in times as fast", "target", header=True)
    for kind, ratios in found.items():
        fitted = [ratio for ratio in ratios if ratio is not None]
        median = f"{np.median(fitted):.2g}" if fitted else ""
        print_row(kind, f"{len(fitted)} of {len(ratios)}", median, RACES[kind][0])


def _print_time(case: Case, note: Callable[[float], str]) -> None:
    """Print a case's time, and the `note` that is made from it."""
    found = _attempt(_timed_fit, case)
    cells = (
        (found.reason, "") if isinstance(found, Failure) else (f"{found[0]:.3g}", note(found[0]))
    )
    print_row(case.label, len(case.eta), *cells)


def _memory(case: Case) -> str:
    peak = _attempt(peak_gigabytes, case.formula, case.data, case.setting.family, "gam")
    return peak.reason if isinstance(peak, Failure) else f"{peak:.2f} GB at its peak"


def scale(share: float = 1.0, kinds: str = "all") -> None:
    """Time large fits, at a `share` of their full size.

    Time should be linear in the subjects, and a million rows should take under 2 GB.
    """
    chosen = _chosen(kinds, ("curves", "three", "areas"))
    print_row("design", "rows", "seconds", "", header=True)
    if "curves" in chosen:
        # A first fit pays for imports, which would hide how the time grows.
        _attempt(_timed_fit, sized_case("curves", 750, units=50))
        for count in (round(share * full) for full in (250, 500, 1000, 2000)):
            case = sized_case("curves", 15 * count, units=count)
            _print_time(case, lambda seconds, count=count: f"{1e3 * seconds / count:.3g} ms each")
    if "three" in chosen:
        case = sized_case("three", round(share * 1_000_000))
        _print_time(case, lambda _: _memory(case))
    if "areas" in chosen:
        count = round(share * 10_000)
        _print_time(sized_case("areas", 5 * count, "poisson", units=count), lambda _: "")


if __name__ == "__main__":
    run_parts(fill, accuracy, arms, speed, scale)
