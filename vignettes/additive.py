# %% [markdown]
# # Deaths in Chicago: an additive model
#
# Daily deaths in a city follow the season and the weather. An additive model gives each a curve,
# with a bandwidth of its own. This page fits one under both presets, draws the relative risk of
# heat, and uses `compare` and held-out days to see what each part is worth.
#
# The table is `chicago` from Simon Wood's R package gamair (GPL-2 or later), with one row for each
# day from 1987 to 2000. It is not shipped with `bregmancv`. Export it from R, and set
# `BREGMANCV_DATA` to the folder that holds the file:
#
# ```r
# install.packages("gamair")
# data(chicago, package = "gamair")
# write.csv(chicago, "chicago.csv", row.names = FALSE)
# ```
#
# Without it the script runs on a simulated table. The findings in the text are about the real one.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import YearLocator

import bregmancv as bcv

DATES = pd.date_range("1987-01-01", "2000-12-31")


def simulate_city() -> pd.DataFrame:
    random = np.random.default_rng(0)
    winter = np.cos(2 * np.pi * (DATES.day_of_year.to_numpy() - 20) / 365.25)
    tmpd = np.round(50 - 24 * winter + random.normal(0, 8, len(DATES)))
    o3median = -8 * winter + random.normal(0, 7, len(DATES))
    log_rate = 4.7 + 0.12 * winter + 0.003 * np.maximum(tmpd - 55, 0)
    death = random.poisson(np.exp(log_rate))
    return pd.DataFrame({"death": death, "tmpd": tmpd, "o3median": o3median})


folder = os.environ.get("BREGMANCV_DATA")
REAL_DATA = bool(folder) and Path(folder, "chicago.csv").exists()
if REAL_DATA:
    chicago = pd.read_csv(Path(folder, "chicago.csv"))
    print("Using the real Chicago table.")
else:
    chicago = simulate_city()
    print("SIMULATED DATA: these results say nothing about Chicago.")
    print("For the real table, set BREGMANCV_DATA to the folder that holds chicago.csv.")

# %% [markdown]
# We use the last four years, which keeps the fits quick. It also leaves out the heat wave of July
# 1995, whose few extreme days would need a model of their own. `tmpd` is the temperature in degrees
# Fahrenheit, and `o3median` a centred measure of ozone. Every fifth day is held out as a check.

# %%
QUICK = bool(os.environ.get("BREGMANCV_QUICK"))
days = chicago.assign(date=DATES).tail(300 if QUICK else 1461)
held_out = days.iloc[2::5]
train = days.drop(held_out.index)
print(f"{len(train):,} days to fit and {len(held_out)} held out, from {days['date'].min():%B %Y}")

# %% [markdown]
# ## Local polynomials
#
# Each `s()` is a curve. An index may be a date, and its bandwidth is then in days.

# %%
formula = "death ~ s(date) + s(tmpd) + o3median"
classic = bcv.smooth_glm(formula, train, family="quasipoisson")
print(classic.summary())

# %% alt="The curves for date and temperature from smooth_glm"
_, axes = plt.subplots(1, 2, num="classic", figsize=(11, 3.6), width_ratios=[2, 1], layout="tight")
classic.plot(axes)

# %% [markdown]
# The curves are on the log scale and average zero, so 0.1 is about 10% more deaths. Deaths peak
# each winter. The curve for date takes up that seasonal swing, so the curve for temperature
# compares days at the same time of year: a warmer day has more deaths. It says nothing about
# effects that come days later. With both in the model, ozone shows no clear effect.
#
# ## The same model by `gam`
#
# `smooth_glm` is the published method: local linear fits with one bandwidth for each term. `gam`
# averages many smoothers for each term, weighed by their marginal likelihood.

# %% alt="The curves from both functions"
averaged = bcv.gam(formula, train, family="quasipoisson")

_, axes = plt.subplots(1, 2, num="both", figsize=(11, 3.6), width_ratios=[2, 1], layout="tight")
at = {"date": train["date"], "tmpd": np.unique(train["tmpd"])}
for name, fit in [("smooth_glm", classic), ("gam", averaged)]:
    for ax, (index, curve) in zip(axes, fit.curves(at).groupby("variable"), strict=True):
        ax.plot(curve["point"].tolist(), curve["estimate"], label=name)
        ax.set(xlabel=index, ylabel="effect on log deaths")
axes[0].xaxis.set_major_locator(YearLocator())
axes[1].legend(frameon=False)

# %% [markdown]
# ## The relative risk of a hot day
#
# A curve's own band includes the error of its level. A comparison with a reference temperature does
# not, so `contrast` has no width at the reference and widens away from it.

# %% alt="The relative risk of death against temperature, compared with 70 degrees"
figure = averaged.plot_contrast({"tmpd": range(15, 86)}, {"tmpd": 70}, type="ratio")
figure.set_label("risk")
figure.axes[0].set(title="", xlabel="temperature (°F)", ylabel="relative risk, against 70 °F")
print(averaged.contrast({"tmpd": [30, 50, 85]}, {"tmpd": 70}, type="ratio").round(3))

# %% [markdown]
# ## Which model predicts best?
#
# `compare` estimates each fit's prediction error from the rows that it was fitted to. `difference`
# is the distance from the best fit, and `se` is the standard error of that distance. The last
# column is the deviance for each held-out day, which no fit has seen.

# %%
fits = {
    "both curves, smooth_glm": classic,
    "both curves, gam": averaged,
    "date curve, no temperature": bcv.smooth_glm(
        "death ~ s(date) + o3median", train, "quasipoisson"
    ),
    "temperature curve, no date": bcv.smooth_glm(
        "death ~ s(tmpd) + o3median", train, "quasipoisson"
    ),
    "straight lines only": bcv.smooth_glm("death ~ tmpd + o3median", train, "quasipoisson"),
}


def held_out_deviance(fit: bcv.SmoothGLMResult) -> float:
    y, mean = held_out["death"], fit.predict(held_out)
    return 2 * np.mean(y * np.log(y / mean) - (y - mean))


table = bcv.compare(*fits.values()).set_axis(list(fits))[["edf", "total", "difference", "se"]]
table = table.round(1).assign(held_out=[round(held_out_deviance(f), 3) for f in fits.values()])
print(table)

# %% [markdown]
# The curve for date matters most: without it, both checks are far worse. Temperature adds a smaller
# gain. The two functions draw nearly the same curves, and predict about equally well.
#
# Both checks score days that lie between fitted days. They do not measure how well the model would
# forecast. Where neighbouring days are dependent beyond what the curves explain, the fit warns.
# Then add [`ar1(date)`](series.md), or pass blocks of time as `groups`, as for [bikes](bikes.md).

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("additive")
