"""Do mixed models and series agree with lme4 and nlme, cover, and keep up with them?

`agreement` and `speed` use R's own tables. The other parts are simulated.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import bregmancv as bcv

from .common import covers, in_parallel, percent, print_row, ratio_of_means, run_parts, timed
from .peers import Job, cache_folder, fit_r


class Model(NamedTuple):
    """A table, a formula that both languages read, and any serial noise as (time, series)."""

    table: str
    formula: str
    family: str = "gaussian"
    factors: tuple[str, ...] = ()
    serial: tuple[str, ...] = ()

    @property
    def ours(self) -> str:
        """The formula for `gam`."""
        return self.formula + (f" + ar1({' | '.join(self.serial)})" if self.serial else "")

    @property
    def theirs(self) -> str:
        """The call in R."""
        if not self.serial:
            family = "" if self.family == "gaussian" else f", {self.family}"
            return f"lme4::{'g' * bool(family)}lmer({self.formula}, rows{family})"
        fixed, *random = self.formula.split(" + (")
        noise = f"correlation=corAR1(form=~{' | '.join(self.serial)})"
        if random:
            return f"lme({fixed}, rows, random=~{random[0][:-1]}, {noise})"
        return f"gls({fixed}, rows, {noise})"

    def rows(self) -> pd.DataFrame:
        """Return the table. `step` counts the rows of each series."""
        if not (path := cache_folder() / f"{self.table.replace(':', '_')}.csv").exists():
            code = f"write.csv(as.data.frame({self.table}), commandArgs(TRUE), row.names=FALSE)"
            subprocess.run(["Rscript", "-e", code, path], check=True)
        rows = pd.read_csv(path)
        if self.serial:
            series = rows[self.serial[1]] if self.serial[1:] else np.zeros(len(rows))
            rows["step"] = rows.groupby(series).cumcount()
        return rows.astype(dict.fromkeys(self.factors, "category"))


MODELS = [
    Model("lme4::sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    Model("lme4::Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
    Model("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    Model("lme4::Pastes", "strength ~ 1 + (1 | batch/cask)"),
    Model("lme4::cake", "angle ~ recipe + temp + (1 | recipe:replicate)", factors=("replicate",)),
    Model("nlme::Orthodont", "distance ~ age * Sex + (age | Subject)"),
    Model("nlme::Machines", "score ~ Machine + (0 + Machine | Worker)"),
    Model("MASS::oats", "Y ~ N + V + (1 | B/V)"),
    Model("nlme::Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)"),
    Model("datasets::ChickWeight", "weight ~ Time * Diet + (Time | Chick)", factors=("Diet",)),
    Model("nlme::MathAchieve", "MathAch ~ SES + Minority + MEANSES + (SES | School)"),
    Model(
        "lme4::cbpp",
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        "binomial",
        ("period",),
    ),
    Model("MASS::bacteria", "I(y == 'y') ~ trt + week + (1 | ID)", "binomial"),
    Model("lme4::VerbAgg", "I(r2 == 'Y') ~ Anger + btype + (1 | id) + (1 | item)", "binomial"),
    Model(
        "lme4::toenail",
        "I(outcome == 'none or mild') ~ treatment * time + (1 | patientID)",
        "binomial",
    ),
    Model("MASS::epil", "y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    Model(
        "lme4::grouseticks",
        "TICKS ~ YEAR + I(HEIGHT / 100 - 4) + (1 | LOCATION/BROOD)",
        "poisson",
        ("YEAR",),
    ),
    Model("datasets::LakeHuron", "x ~ step", serial=("step",)),
    Model("datasets::longley", "Employed ~ GNP + Population", serial=("Year",)),
    Model("MASS::beav2", "temp ~ activ", serial=("step",)),
    Model(
        "nlme::Ovary", "follicles ~ sin(6.283 * Time) + cos(6.283 * Time)", serial=("step", "Mare")
    ),
    Model("nlme::Ovary", "follicles ~ sin(6.283 * Time) + (1 | Mare)", serial=("step", "Mare")),
    Model("nlme::BodyWeight", "weight ~ Time * Diet", factors=("Diet",), serial=("step", "Rat")),
]
INSTEVAL = Model("lme4::InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)")


def in_r(models: list[Model], samples: int = 1) -> list[dict[str, Any]]:
    """Fit the models in R, and give each one's least time."""
    with tempfile.TemporaryDirectory() as folder:
        jobs, plan, answers = [], Path(folder, "jobs.json"), Path(folder, "answers.json")
        for number, model in enumerate(models):
            model.rows().to_csv(path := Path(folder, f"{number}.csv"), index=False)
            job = {"call": model.theirs, "factors": model.factors, "samples": samples}
            jobs.append(job | {"rows": str(path)})
        plan.write_text(json.dumps(jobs))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), plan, answers], check=True)
        return json.loads(answers.read_text())


def agreement() -> None:
    """Give the worst gap from R among each model's constants, and among its other estimates."""
    titles = ("estimates, in se", "errors", "df", "standard deviations", "correlations")
    print_row("table", "formula", *titles, header=True)
    for model, peer in zip(MODELS, in_r(MODELS), strict=True):
        fit = bcv.gam(model.ours, model.rows(), model.family)
        se = np.array(peer["se"])
        cells = [f"{np.max(np.abs(fit.params - peer['estimate']) / se):.3f}"]
        cells += [f"{np.max(np.abs(fit.bse / se - 1)):.1%}"]
        dof = fit._state.inference.constants_dof
        cells += [f"{np.max(np.abs(dof / peer['df'] - 1)):.1%}" if peer.get("df") else ""]
        for ours, name in (
            (fit.variance_components**0.5, "sd"),
            (fit.random_correlations, "correlation"),
        ):
            theirs = np.sort(peer.get(name) or [])
            gaps = np.abs(np.sort(ours) - theirs) if len(theirs) else []
            unit = max(theirs.max(initial=0), fit.scale**0.5) if name == "sd" else 1.0
            cells += [f"{max(gaps) / unit:.4f}" if len(gaps) else ""]
        print_row(model.table, f"`{model.ours}`".replace("|", "\\|"), *cells)


def speed(samples: int = 3) -> None:
    """Time the same fits beside lme4 and nlme."""
    print_row("table", "R", "ours", "times as fast", header=True)
    peers = in_r(MODELS, samples) + in_r([INSTEVAL])
    for model, peer in zip([*MODELS, INSTEVAL], peers, strict=True):
        rows, runs = model.rows(), 1 if model is INSTEVAL else samples + 1
        ours = timed(lambda m=model, r=rows: bcv.gam(m.ours, r, m.family).bse, runs)[0]
        theirs = peer["seconds"][0]
        print_row(model.table, f"{theirs:.3g} s", f"{ours:.3g} s", f"{theirs / ours:.2g}")


def _respond(eta: np.ndarray, family: str, random: np.random.Generator) -> np.ndarray:
    if family == "gaussian":
        return random.normal(eta)
    return random.poisson(np.exp(eta)) if family == "poisson" else random.binomial(1, expit(eta))


POINTS = np.linspace(0.05, 0.95, 10)


def _subject_hits(subjects: int, family: str, number: int) -> list[np.ndarray]:
    """Cover a constant between subjects and one within, a curve, and a contrast along it."""
    random = np.random.default_rng([20265, subjects, number])
    each = max(480 // subjects, 6)
    rows = pd.DataFrame({"id": np.arange(subjects).repeat(each)})
    rows["t"], rows["x"] = random.uniform(size=len(rows)), random.normal(size=len(rows))
    rows["arm"], phase = rows.id % 2, random.uniform(0, 6)
    effects = random.multivariate_normal([0, 0], [[0.6, 0.12], [0.12, 0.15]], subjects)[rows.id]
    eta = 0.2 + np.sin(5 * rows.t + phase) + 0.5 * rows.arm + 0.3 * rows.x
    rows["y"] = _respond(eta + effects[:, 0] + effects[:, 1] * rows.x, family, random)
    fit = bcv.gam("y ~ s(t) + arm + x + (x | id)", rows, family)
    limits, curve = fit.conf_int().set_axis(["lower", "upper"], axis=1), np.sin(5 * POINTS + phase)
    gap = fit.contrast({"t": POINTS, "x": 1}, {"t": 0.5, "x": 0})
    return [
        covers(limits.loc[["arm"]], 0.5),
        covers(limits.loc[["x"]], 0.3),
        covers(fit.curves(POINTS), 0.2 + curve),
        covers(gap, curve - np.sin(2.5 + phase) + 0.3),
    ]


def coverage(samples: int = 100) -> None:
    """Measure the coverage of 95% intervals in `y ~ s(t) + arm + x + (x | id)`, in percent."""
    print_row("family", "subjects", "arm", "x", "curve", "contrast", header=True)
    for family in ("gaussian", "binomial", "poisson"):
        for subjects in (8, 40, 300):
            found = in_parallel(_subject_hits, samples, subjects, family)
            print_row(family, subjects, *map(percent, zip(*found, strict=True)))


def _noise(rows: int, correlation: float, random: np.random.Generator) -> np.ndarray:
    shocks = random.normal(size=rows + 500) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks)[500:]


def _series(
    correlation: float, family: str, number: int, rows: int = 400, size: float = 1.0
) -> pd.DataFrame:
    """Simulate a trend. Under the log link, `eta` is the log of the marginal mean."""
    random = np.random.default_rng([20266, int(100 * correlation), number])
    time, cycles, phase = np.arange(rows), random.uniform(0.5, 2), random.uniform(0, 6)
    eta = 2 + size * random.uniform(0.5, 1.5) * np.sin(2 * np.pi * cycles * time / rows + phase)
    noise = 0.5 * _noise(rows, correlation, random)
    y = eta + noise if family == "gaussian" else random.poisson(np.exp(eta + noise - 0.125))
    return pd.DataFrame({"t": time, "eta": eta, "y": y, "x": random.normal(size=rows)})


def _trend_scores(correlation: float, family: str, number: int) -> tuple[Any, ...]:
    rows = _series(correlation, family, number)
    fit = bcv.gam("y ~ s(t) + x + ar1(t)", rows, family)
    band = fit.predict_frame(rows.assign(x=0.0), "link")
    error = np.mean((fit.linear_predictor - rows.eta) ** 2)
    hits = covers(band, rows.eta), [fit.pvalues["x"] > 0.05]
    return *hits, error, fit.random_correlations.iloc[0]


def trends(samples: int = 60) -> None:
    """Measure a trend under serial noise on 400 rows, beside mgcv's `gamm`."""
    titles = ("trend covered", "constant covered", "estimated correlation", "error / gamm's")
    print_row("family", "correlation", *titles, header=True)
    for family in ("gaussian", "poisson"):
        for correlation in (0.3, 0.6, 0.9):
            found = in_parallel(_trend_scores, samples, correlation, family)
            trend, constant, errors, estimates = zip(*found, strict=True)
            own = (
                "method='REML'" if family == "gaussian" else "family=quasipoisson, verbosePQL=FALSE"
            )
            call = f"try(gamm(y ~ s(t) + x, data=rows, correlation=corAR1(form=~t), {own})$gam)"
            frames = [_series(correlation, family, number) for number in range(samples)]
            peers = fit_r([Job(call, frame, frame) for frame in frames])
            pairs = [
                (error, np.mean((peer["new"] - frame.eta) ** 2))
                for error, peer, frame in zip(errors, peers, frames, strict=True)
                if "new" in peer
            ]
            cells = percent(trend), percent(constant), f"{np.mean(estimates):.2f}"
            print_row(family, correlation, *cells, ratio_of_means(*np.transpose(pairs)))


def _null_scores(correlation: float, family: str, number: int) -> tuple[np.ndarray, list[bool]]:
    rows = _series(correlation, family, number, size=0.0)
    fit = bcv.gam("y ~ s(t) + ar1(t)", rows, family)
    rejected = fit.test_terms().set_index("null").pvalue["constant"] <= 0.05
    return covers(fit.predict_frame(type="link"), rows.eta), [rejected]


def no_trend(samples: int = 60) -> None:
    """Measure the same where there is no trend, and how often a 5% test finds one."""
    print_row("family", "correlation", "level covered", "rejected", header=True)
    for family in ("gaussian", "poisson"):
        for correlation in (0.6, 0.9):
            found = in_parallel(_null_scores, samples, correlation, family)
            print_row(family, correlation, *map(percent, zip(*found, strict=True)))


def scaling(rows: int = 1_000_000) -> None:
    """Time one series with a trend, beside a tenth of its rows."""
    print_row("rows", "fit", "microseconds a row", "estimated correlation", header=True)
    for size in (rows // 100, rows // 10, rows):
        frame = _series(0.7, "gaussian", 0, size)
        seconds, fit = timed(lambda data=frame: bcv.gam("y ~ s(t) + x + ar1(t)", data))
        correlation = f"{fit.random_correlations.iloc[0]:.3f}"
        print_row(f"{size:,}", f"{seconds:.3g} s", f"{1e6 * seconds / size:.0f}", correlation)


if __name__ == "__main__":
    run_parts(agreement, speed, coverage, trends, no_trend, scaling)
