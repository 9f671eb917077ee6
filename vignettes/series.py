# %% [markdown]
# # A trend in a time series
#
# Has the sea off Peru warmed since 1950? One warm month is followed by another, so 732 months hold
# far less than 732 independent readings. `ar1()` puts that into the model.
#
# The data are monthly surface temperatures in the Niño 1+2 region, from the US National Oceanic and
# Atmospheric Administration. They come with statsmodels.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import elnino

import bregmancv as bcv

wide = elnino.load_pandas().data.set_index("YEAR")
months = pd.date_range("1950-01-01", periods=wide.size, freq="MS")
sea = pd.DataFrame({"date": months, "month": months.month, "celsius": wide.to_numpy().ravel()})

# %% [markdown]
# ## Without a model of the noise
#
# One curve is the trend, and a second, a cycle, is the season. A fit that takes the
# months to be independent puts every El Niño into the trend.

# %%
formula = "celsius ~ s(date) + s(month, period=12)"
naive = bcv.gam(formula, sea)
print(naive.edf_terms.round(1))

# %% [markdown]
# ## With `ar1`
#
# Times may be numbers or dates, in any order and at any spacing. These are 28 to 31 days apart.

# %%
fit = bcv.gam(f"{formula} + ar1(date)", sea)
print(fit.summary())

# %% alt="The trend with and without serial noise, over the seasonally adjusted months"
_, axes = plt.subplots(2, 1, num="trend", figsize=(10, 6), sharey=True, layout="constrained")
for ax, one, title in zip(axes, [naive, fit], ["Independent noise", "ar1(date)"], strict=True):
    trend = one.curves(at={"date": months})
    ax.plot(months, trend["estimate"] + one.resid_response, ".", color="0.7", markersize=3)
    ax.fill_between(months, trend["lower"], trend["upper"], alpha=0.3)
    ax.plot(months, trend["estimate"])
    ax.set(title=title, ylabel="°C from the average")

# %% [markdown]
# ## Is the noise described well?
#
# The last two panels of the diagnostics show the residuals' autocorrelation, before and after
# `ar1` has taken out what each month predicts of the next.

# %% alt="Diagnostics, with the autocorrelation before and after"
fit.plot_diagnostics().set_label("diagnostics")

# %% [markdown]
# Most of it is gone. Some is left at one month, and the first panel turns negative after a year,
# as a warm spell gives way to a cold one. First-order noise cannot do that, so the limits for a
# trend are probably on the wide side.
#
# ## How much warmer?

# %%
decades = sea.assign(decade=(sea["date"] - sea["date"][0]).dt.days / 3652.5)
for name, noise in [("independent", ""), ("ar1", " + ar1(date)")]:
    line = bcv.gam(f"celsius ~ decade + s(month, period=12){noise}", decades)
    low, high = line.conf_int().loc["decade"]
    print(f"{name + ':':13}{line.params['decade']:.3f} °C a decade ({low:.3f} to {high:.3f})")

# %% [markdown]
# The estimate hardly moves, but its interval is five times as wide. This one region, with its large
# swings, does not show the warming beyond doubt.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("series")
