# %% [markdown]
# # Bicycle hires: a cycle, a surface and an estimated shape
#
# Hires of shared bicycles follow the clock and the weather, and vary far more than Poisson counts
# would. This page fits all three in one model.
#
# The table is `hour.csv` of the Bike Sharing data set (Fanaee-T and Gama, 2013) in the UCI Machine
# Learning Repository: hourly hires in Washington, D.C. It is not shipped with `bregmancv`. Save it
# as `bike_hour.csv`, and set `BREGMANCV_DATA` to its folder. Without it the script runs on a
# simulated table. The findings in the text are about the real one.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bregmancv as bcv


def simulate_hires() -> pd.DataFrame:
    random, times = np.random.default_rng(0), pd.date_range("2012-01-01", periods=8784, freq="h")
    hr, working = times.hour.to_numpy(), (times.day_of_week < 5).astype(int)
    temp, hum, wet = random.uniform(0.2, 0.9, (3, len(times)))
    clock = -np.cos((hr - 3) * np.pi / 12) + 0.5 * working * np.cos((hr - 7) * np.pi / 6)
    mean = np.exp(5 + clock - 3 * (temp - 0.7) ** 2 - 0.5 * hum - 0.5 * (wet > 0.8))
    columns = {"dteday": times.normalize(), "hr": hr, "workingday": working, "temp": temp}
    counts = random.poisson(random.gamma(8, mean / 8))
    return pd.DataFrame(columns).assign(hum=hum, weathersit=1 + 2 * (wet > 0.8), cnt=counts)


folder = os.environ.get("BREGMANCV_DATA")
REAL_DATA = bool(folder) and Path(folder, "bike_hour.csv").exists()
table = pd.read_csv(Path(folder, "bike_hour.csv")) if REAL_DATA else simulate_hires()
print("Using the real table." if REAL_DATA else "SIMULATED DATA: these are not real hires.")

# %% [markdown]
# We take 2012, and put temperature and humidity back into their units. The hours of one day share
# events that no column records, so whole days are the units: every fifth is held out, and the rest
# are the fit's `groups`.

# %%
hours = pd.DataFrame(
    {
        "hires": table["cnt"],
        "date": pd.to_datetime(table["dteday"], format="mixed"),
        "hour": table["hr"],
        "working": table["workingday"] == 1,
        "celsius": 47 * table["temp"] - 8,
        "humidity": 100 * table["hum"],
        "wet": table["weathersit"] >= 3,
    }
).query("date >= '2012-01-01'")
if os.environ.get("BREGMANCV_QUICK"):
    hours = hours.head(24 * 42)
held_out = hours[hours["date"].dt.day_of_year % 5 == 3]
train = hours.drop(held_out.index)

# %% [markdown]
# ## The model
#
# | part | means |
# |---|---|
# | `vc(hour, working, period=24)` | a daily cycle, and how working days differ from it |
# | `te(celsius, humidity)` | a surface, with a bandwidth in each direction |
# | `s(date, k=6)` | a slow trend, of at most five degrees of freedom |
# | `"negative_binomial"` | counts of variance $m + m^2 / \theta$, with $\theta$ estimated |

# %%
formula = "hires ~ vc(hour, working, period=24) + te(celsius, humidity) + s(date, k=6) + wet"
fit = bcv.smooth_glm(formula, train, "negative_binomial", groups="date")
print(fit.summary())

# %% alt="The daily cycle, its change on working days, the weather surface and the trend"
fit.plot().set_label("terms")

# %% [markdown]
# All four panels are on the log scale. The cycles meet at midnight. The surface is blank where no
# hour had such weather, and a prediction there warns.
#
# ## The daily cycle, in hires

# %% alt="Adjusted hires by hour on working and other days, and the ratio of the two"
_, (left, right) = plt.subplots(1, 2, num="cycle", figsize=(10, 3.8), layout="constrained")
fit.plot_effect("hour", by="working", ax=left)
fit.plot_contrast({"working": True}, {"working": False}, along="hour", type="ratio", ax=right)

# %% [markdown]
# Working days have two rush hours. Other days have one broad afternoon, and busier nights.
#
# ## The weather
#
# A contrast can move both columns of the surface at once. The first two compare a cold hour, and a
# hot and humid one, with a mild and dry one. The last is the effect of rain or snow.

# %%
mild = {"celsius": 22, "humidity": 45}
changes = {
    "cold": ({"celsius": 5, "humidity": 45}, mild),
    "hot and humid": ({"celsius": 28, "humidity": 75}, mild),
    "wet": ({"wet": True}, {"wet": False}),
}
ratios = [fit.contrast(*sides, type="ratio", band="corrected") for sides in changes.values()]
print(pd.concat(ratios).set_axis(list(changes)).round(3))

# %% [markdown]
# ## Was the shape needed?
#
# Deviances of different families cannot be compared, so `compare` ranks them by the log-likelihood
# of the days that are left out. We also count the held-out hours that fall outside each fit's 90%
# prediction intervals.

# %%
fits = {
    "negative binomial": fit,
    "Poisson": bcv.smooth_glm(formula, train, "poisson", groups="date"),
}
scores = bcv.compare(*fits.values()).set_axis(list(fits))[["edf", "total", "difference", "se"]]
for name, one in fits.items():
    limits = one.predict_frame(held_out, interval="prediction", level=0.9)
    scores.loc[name, "% below"] = 100 * (held_out["hires"] < limits["lower"]).mean()
    scores.loc[name, "% above"] = 100 * (held_out["hires"] > limits["upper"]).mean()
print(scores.round(1))

# %% [markdown]
# Poisson intervals are far too narrow. The negative binomial's are much nearer to 5% on each side.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("bikes")
