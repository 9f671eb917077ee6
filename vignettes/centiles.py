# %% [markdown]
# # A centile chart
#
# Is this boy heavy for his age? A mean cannot say. Body mass index (BMI) spreads out as boys grow,
# and becomes skewed, so a reference chart needs the whole distribution at each age. The LMS method
# of Cole and Green gives it three curves: a Box-Cox power L, a median M and a coefficient of
# variation S. In `gam` they are `skew`, the location and `scale`.
#
# The table has 7,294 boys of the Fourth Dutch Growth Study, and comes with R's gamlss.data package.
# Write it out, and set `BREGMANCV_DATA` to the folder that holds the file:
#
# ```r
# install.packages("gamlss.data")
# write.csv(gamlss.data::dbbmi, "dbbmi.csv", row.names = FALSE)
# ```
#
# Without it the script runs on a simulated table. The findings in the text are about the real one.

# %%
import os
from pathlib import Path

import numpy as np
import pandas as pd

import bregmancv as bcv


def simulate_boys() -> pd.DataFrame:
    random = np.random.default_rng(0)
    age = random.uniform(0, 21, 2000)
    median = 15 + 3 * age * np.exp(1 - age) + 7 / (1 + np.exp((14 - age) / 3))
    return pd.DataFrame({"age": age, "bmi": median / random.normal(1, 0.07 + 0.002 * age)})


path = Path(os.environ.get("BREGMANCV_DATA", ""), "dbbmi.csv")
REAL_DATA = path.exists()
boys = pd.read_csv(path) if REAL_DATA else simulate_boys()
if not REAL_DATA:
    print("SIMULATED DATA: these results say nothing about real boys.")

# %% [markdown]
# ## The chart
#
# Each parameter gets a formula, and a smoothness of its own. BMI changes far faster in the first
# year than later, and no transformation of age is needed to follow that. We keep a fifth of the
# boys back, to check the chart on.

# %% alt="Centiles of BMI from the 3rd to the 97th against age, over the boys"
held_out = boys.sample(frac=0.2, random_state=0)
known = boys.drop(held_out.index)
fit = bcv.gam(["bmi ~ s(age)", "scale ~ s(age)", "skew ~ s(age)"], known, "box_cox")
fit.plot_quantiles("age").set_label("chart")

# %% alt="The curves of the log median, the log scale and the Box-Cox power against age"
fit.plot().set_label("parameters")
ages = pd.DataFrame({"age": [0.5, 2, 6, 12, 18]})
table = [ages, fit.predict(ages, type="parameters"), fit.quantiles([0.03, 0.97], ages)]
print(pd.concat(table, axis=1).round(2).to_string(index=False))

# %% [markdown]
# A power of 1 is a symmetric distribution, and lower powers have longer upper tails. The babies are
# mildly skewed, and boys of school age much more so.
#
# ## One boy
#
# `zscores` places a measurement on the chart, in standard deviations of a normal distribution.

# %%
patients = pd.DataFrame({"age": [6, 12, 18], "bmi": 20})
print(patients.assign(z=fit.zscores(patients)).round(2).to_string(index=False))

# %% [markdown]
# ## Does the chart hold?
#
# In each band of age, about 3% of the held-out boys should lie below the 3rd centile, and 3% above
# the 97th.

# %%
limits = fit.quantiles([0.03, 0.5, 0.97], held_out)
below = limits.gt(held_out["bmi"], axis=0)
bands = below.groupby(pd.cut(held_out["age"], [0, 2, 10, 15, 22]), observed=True)
print((100 * bands.mean()).round(1).assign(boys=bands.size()))

# %% [markdown]
# With a few hundred boys in a band, the outer shares have a sampling error of about one percentage
# point, and the median's is under three. The furthest off is the babies' median, by 2.4 of those.
#
# ## Were the extra curves needed?
#
# `compare` ranks models of different families by the likelihood of each boy when he is left out.

# %%
fits = {
    "normal, one spread": bcv.gam("bmi ~ s(age)", known),
    "normal, changing spread": bcv.gam(["bmi ~ s(age)", "scale ~ s(age)"], known),
    "Box-Cox, one skew": bcv.gam(["bmi ~ s(age)", "scale ~ s(age)"], known, "box_cox"),
    "Box-Cox, changing skew": fit,
}
table = bcv.compare(*fits.values()).set_axis(list(fits))
print(table[["edf", "total", "difference", "se"]].round(1))

# %% [markdown]
# The changing spread and the skew each gain a great deal. Letting the skew change too gains less
# than two standard errors.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("centiles")
