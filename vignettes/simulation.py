# %% [markdown]
# # The simulation study
#
# This page repeats section 7 of Fan and Zhang, *Assessing Prediction Error of Nonparametric
# Regression and Classification under Bregman Divergence*: Table 1 and Figures 3 to 6. The designs,
# the grids of bandwidths and the layout of the figures are theirs. It asks three things:
#
# 1. Does a simple formula predict the degrees of freedom of a fit?
# 2. Does cross-validation land near the bandwidth that theory says is best?
# 3. How close are the fitted curves to the truth?
#
# The study makes 1,000 bandwidth searches, which takes several minutes. With `BREGMANCV_QUICK=1`
# in the environment it draws 3 samples of each design in place of 100, on a coarser grid.

# %%
import os
import warnings
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import bregmancv as bcv

QUICK = bool(os.environ.get("BREGMANCV_QUICK"))
SAMPLES, GRID_SIZE = (3, 6) if QUICK else (100, 30)
ROWS = 400
print(f"{SAMPLES} samples of {ROWS} rows for each design, {GRID_SIZE} bandwidths for each sample")

# %% [markdown]
# ## The ten designs
#
# `bcv.datasets.simulate` draws the samples. The index `u` is uniform on (0, 1). The true
# coefficients, intercept first, are written out here for the theory and the plots.


# %%
def bumps(u: np.ndarray) -> np.ndarray:
    return np.exp(-((4 * u - 1) ** 2)) + np.exp(-((4 * u - 3) ** 2))


count_coefficients = [
    lambda u: 5.5 + 0.1 * np.exp(2 * u - 1),
    lambda u: 0.8 * u * (1 - u),
    lambda u: 0.2 * np.sin(2 * np.pi * u) ** 2,
]
TRUTH = {
    "poisson1": [lambda u: 3.5 * bumps(u) - 1.5],
    "poisson2": [lambda u: np.sin(2 * (4 * u - 2)) + 1],
    "poisson3": [lambda u: 2 - 0.5 * (4 * u - 2) ** 2],
    "logistic1": [lambda u: 7 * bumps(u) - 5.5],
    "logistic2": [lambda u: 2.5 * np.sin(2 * np.pi * u)],
    "logistic3": [lambda u: 2 - (4 * u - 2) ** 2],
    "varying_poisson1": count_coefficients[:2],
    "varying_poisson2": count_coefficients,
    "varying_logistic1": [
        lambda u: 1.3 * (np.exp(2 * u - 1) - 1.5),
        lambda u: 1.2 * (8 * u * (1 - u) - 1),
    ],
    "varying_logistic2": [
        lambda u: np.exp(2 * u - 1) - 1.5,
        lambda u: 0.8 * (8 * u * (1 - u) - 1),
        lambda u: 0.9 * (2 * np.sin(np.pi * u) - 1),
    ],
}

# %% [markdown]
# ## Table 1: the best bandwidths in large samples
#
# AMPEC is the bandwidth that minimises the asymptotic prediction error under the deviance, which
# is what cross-validation estimates. AMISE minimises the asymptotic squared error of the curve on
# the link scale. Both come from integrals of the true curve, so no data are drawn.

# %%
table1 = pd.DataFrame(
    {
        "paper AMPEC": [0.070, 0.089, 0.127, 0.106, 0.151, 0.184],
        "paper AMISE": [0.079, 0.099, 0.136, 0.108, 0.146, 0.188],
    },
    index=list(TRUTH)[:6],
)
for name in table1.index:
    family = "poisson" if "poisson" in name else "binomial"
    for column, target in [("AMPEC", "mpec"), ("AMISE", "mise")]:
        best = bcv.theory.optimal_bandwidth(TRUTH[name][0], family, ROWS, target=target)
        table1.loc[name, column] = best
print(table1[["AMPEC", "paper AMPEC", "AMISE", "paper AMISE"]].round(4).to_string())

# %% [markdown]
# All twelve agree with the paper to the three decimals that it prints.
#
# ## Running the study
#
# Each fit is local linear with the Epanechnikov kernel. Counts are tuned by `"ecv"` and 0/1
# responses by `"hybrid_ecv"`, over a geometric grid that ends at 0.5 and starts where the paper
# starts it. Three things differ from the paper, whose random draws we do not have either:
#
# - Local fits are made on a mesh and interpolated, which about halves the time.
# - Logistic fits use Newton's method, not the lower-bound iteration. Where a window has a maximum
#   both reach it; where its responses are separated, the package penalises that window.
# - One set of samples serves both the box plots and the curves. The paper draws two.

# %%
POINTS = np.linspace(0.01, 0.99, 99)


def paper_grid(name: str, u: pd.Series) -> np.ndarray:
    gap = max(5 / len(u), np.diff(np.sort(u)).max())
    smallest = 3 * gap if "poisson" in name else 5 * gap if name == "logistic1" else 0.1
    return np.geomspace(smallest, 0.5, GRID_SIZE)


@dataclass
class Run:
    bandwidth: float
    at_floor: bool
    warned: bool
    ase: float  # The average squared error of the linear predictor.
    cv_curve: pd.DataFrame
    curves: list[np.ndarray]


def run(name: str, seed: int) -> Run:
    sample = bcv.datasets.simulate(name, ROWS, seed)
    grid = paper_grid(name, sample["u"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bcv.BregmanCVWarning)
        fit = bcv.smooth_glm(
            sample.attrs["formula"],
            sample,
            sample.attrs["family"],
            bandwidth=grid,
            criterion="ecv" if "poisson" in name else "hybrid_ecv",
            control=bcv.Control(evaluation="mesh"),
        )
        curves = fit.curves(at=POINTS).groupby("term", sort=False)["estimate"]
    return Run(
        bandwidth=fit.bandwidth,
        at_floor=np.isclose(fit.bandwidth, grid[0]),
        warned=bool(caught),
        ase=np.mean((fit.linear_predictor - sample["eta"]) ** 2),
        cv_curve=fit.cv_curve,
        curves=[estimate.to_numpy() for _, estimate in curves],
    )


study = {name: [run(name, seed) for seed in range(SAMPLES)] for name in TRUTH}

overview = pd.DataFrame(
    {
        "median h": np.median([r.bandwidth for r in runs]),
        "median ASE": np.median([r.ase for r in runs]),
        "chose the smallest h": sum(r.at_floor for r in runs),
        "warned": sum(r.warned for r in runs),
    }
    for runs in study.values()
).set_axis(list(study))
overview.insert(1, "AMPEC", table1["AMPEC"])
overview.insert(2, "AMISE", table1["AMISE"])
print(overview.to_string(na_rep="", float_format="{:.3g}".format))

# %% [markdown]
# A sample warns if its `u` does not reach 0.01 or 0.99, the ends of `POINTS`, so that its curves
# are slightly extrapolated.
#
# ## Figures 3 and 4: one curve
#
# Each row is a design. On the left are the degrees of freedom of the first sample, beside the
# empirical formula. In the middle is the relative error of the chosen bandwidth, against each
# column of Table 1. On the right are the fits whose ASE is at the quartiles of the samples.


# %% alt="Degrees of freedom, bandwidth errors and typical fits for the three Poisson designs"
def draw_df(ax: Axes, name: str) -> None:
    curve = study[name][0].cv_curve
    formula = bcv.theory.empirical_df(
        curve["bandwidth"], ROWS, coefficients=len(TRUTH[name]), binary="logistic" in name
    )
    ax.plot(curve["bandwidth"], formula, "o", color="C0", fillstyle="none", label="formula")
    ax.plot(curve["bandwidth"], curve["edf"], "k.", markersize=4, label="actual")
    ax.set(title=name, xlabel="bandwidth", ylabel="degrees of freedom")


def draw_bandwidths(ax: Axes, name: str) -> None:
    chosen = np.array([r.bandwidth for r in study[name]])
    ax.axhline(0, color="0.7", linewidth=1)
    ax.boxplot([chosen / table1.loc[name, best] - 1 for best in ("AMPEC", "AMISE")], widths=0.5)
    ax.set_xticks([1, 2], ["AMPEC", "AMISE"])
    ax.set(ylabel="relative error of h")


def draw_typical(ax: Axes, name: str, coefficient: int = 0) -> None:
    ranked = sorted(study[name], key=lambda r: r.ase)
    ax.plot(POINTS, TRUTH[name][coefficient](POINTS), "k", label="truth")
    for percent, style in [(25, ":"), (50, "--"), (75, "-.")]:
        typical = ranked[int(np.ceil(SAMPLES * percent / 100)) - 1]
        ax.plot(POINTS, typical.curves[coefficient], style, label=f"{percent}th percentile")
    label = f"$a_{coefficient + 1}(u)$" if "varying" in name else r"$\theta(u)$"
    ax.set(xlabel="u", ylabel=label)


def add_legend(df_panel: Axes, curve_panel: Axes) -> None:
    handles = [*df_panel.get_lines(), *curve_panel.get_lines()]
    df_panel.figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)


def one_curve_figure(label: str, kind: str) -> None:
    _, axes = plt.subplots(3, 3, num=label, figsize=(10, 8), layout="constrained")
    for example, row in enumerate(axes, start=1):
        for draw, ax in zip((draw_df, draw_bandwidths, draw_typical), row, strict=True):
            draw(ax, f"{kind}{example}")
    add_legend(axes[0, 0], axes[0, 2])


one_curve_figure("figure3", "poisson")

# %% alt="Degrees of freedom, bandwidth errors and typical fits for the three logistic designs"
one_curve_figure("figure4", "logistic")

# %% [markdown]
# ## Figures 5 and 6: varying coefficients
#
# One bandwidth now serves two or three curves.


# %% alt="Degrees of freedom and typical fits for the two varying-coefficient Poisson designs"
def varying_figure(label: str, kind: str) -> None:
    _, axes = plt.subplots(2, 4, num=label, figsize=(11, 5.6), layout="constrained")
    for example, row in enumerate(axes, start=1):
        name = f"varying_{kind}{example}"
        draw_df(row[0], name)
        for coefficient in range(len(TRUTH[name])):
            draw_typical(row[coefficient + 1], name, coefficient)
    axes[0, 3].remove()
    add_legend(axes[0, 0], axes[0, 1])


varying_figure("figure5", "poisson")

# %% alt="Degrees of freedom and typical fits for the two varying-coefficient logistic designs"
varying_figure("figure6", "logistic")

# %% [markdown]
# ## What the study shows
#
# - **The formula for the degrees of freedom works.** It is within about one degree of freedom
#   throughout. It is furthest off for `logistic2`, where it runs low.
# - **The chosen bandwidth centres near the theory**, with a wide spread from sample to sample. The
#   median is furthest off for `logistic2`, which is smoothed too little.
# - **The paper finds the Poisson bandwidths closer to AMPEC than to AMISE.** Here that is clear
#   only for `poisson1`. For the other two, the median falls about midway between them.
# - **The start of the grid matters for 0/1 data.** With one logistic curve, up to a quarter of the
#   samples choose the smallest bandwidth on offer. For them it is the paper's floor, and not the
#   criterion, that sets the bandwidth.
# - **Typical fits recover the shapes.** Curves from 0/1 data are much noisier than curves from
#   counts, most of all at the ends of the range.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("simulation")
