# %% [markdown]
# # Doctor visits: a semiparametric model for counts
#
# Do people see a doctor less when they pay more of the bill? The RAND Health Insurance Experiment
# assigned families to plans with different shares of the cost. We want one number for the effect
# of that share, and we want to adjust for chronic illness without guessing the shape of its effect.
# A *semiparametric* model does both: constant terms, plus a curve.
#
# The 20,190 rows are in the public domain and come with statsmodels.
#
# | column | meaning |
# |---|---|
# | `mdvis` | outpatient visits to a doctor |
# | `lncoins` | log(1 + the percentage of the cost that the patient pays) |
# | `idp` | 1 for a plan with an individual deductible |
# | `disea` | a score for chronic disease |
# | `physlm` | 1 for a physical limitation; a few rows hold fractions |
# | `hlthg`, `hlthf`, `hlthp` | self-rated health is good, fair or poor, against excellent |

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm

import bregmancv as bcv

rand = sm.datasets.randhie.load_pandas().data
print(f"Visits have mean {rand['mdvis'].mean():.2f} and variance {rand['mdvis'].var():.2f}.")
print(f"disea takes {rand['disea'].nunique()} values, from 0 to {rand['disea'].max()}.")

# %% [markdown]
# ## A first fit, and why not to trust it
#
# Poisson counts have a variance equal to their mean, and these have far more. The quasi-Poisson
# family fits the same means and estimates the excess, the *dispersion*.

# %%
CONSTANTS = "lncoins + idp + physlm + hlthg + hlthf + hlthp"
formula = f"mdvis ~ s(disea) + {CONSTANTS}"
first = bcv.smooth_glm(formula, rand, family="quasipoisson")
print(f"bandwidth {first.bandwidth:.2f}, edf {first.edf:.1f}, dispersion {first.scale:.1f}")

# %% [markdown]
# The bandwidth is so small that nearly every value of `disea` gets a level of its own. When
# cross-validation asks for this, suspect that the rows are not independent. Here the same people
# were followed for several years, so a row that is left out is predicted from its own person's
# other years.
#
# This copy of the table has no identifier for a person. But neighbouring rows repeat the same
# covariates, mostly three or five times, so we take each such run as a group. It is only a
# stand-in: it can merge relatives, and it splits anyone whose covariates change.

# %%
covariates = rand.drop(columns="mdvis")
rand["run"] = covariates.ne(covariates.shift()).any(axis=1).cumsum()
lengths = rand["run"].value_counts()
print(f"{len(lengths):,} runs, {lengths.isin([3, 5]).mean():.0%} of them of 3 or 5 rows\n")

fit = bcv.smooth_glm(formula, rand, family="quasipoisson", groups="run")
print(fit.summary())

# %% [markdown]
# With `groups`, the search leaves out a whole run at a time, and the standard errors allow for
# dependence inside a run. The plot shows both fits for someone with free care and excellent health.

# %% alt="Expected visits against the disease score, tuned by leaving out rows or runs"
profile = pd.DataFrame({"disea": np.sort(rand["disea"].unique())})
profile[CONSTANTS.split(" + ")] = 0.0
smooth = fit.predict_frame(profile)

_, ax = plt.subplots(num="curve", figsize=(7, 4), layout="constrained")
ax.plot(profile["disea"], first.predict(profile), ".-", color="0.6", label="leaving out rows")
ax.plot(profile["disea"], smooth["estimate"], label="leaving out runs, with 95% intervals")
ax.fill_between(profile["disea"], smooth["lower"], smooth["upper"], alpha=0.2)
ax.set(xlabel="chronic disease score", ylabel="expected visits")
ax.legend(frameon=False)
print(f"{(rand['disea'] > 40).sum()} rows have a score over 40.")

# %% [markdown]
# Visits rise with the score. Few people have the highest scores, so do not read the turn at the far
# right, or trust the intervals there: cluster errors need many groups near each point.
#
# ## Four kinds of standard error
#
# At one bandwidth, these four fits have the same estimates. They differ in what they assume.
#
# | fit | assumes |
# |---|---|
# | Poisson | independent rows, with variance equal to the mean |
# | quasi-Poisson | independent rows, with variance proportional to the mean |
# | `cov_type="HC0"` | independent rows, with any variance |
# | `groups=` | independent groups |

# %%
fixed = {"formula": formula, "data": rand, "bandwidth": fit.bandwidth}
errors = pd.DataFrame(
    {
        "estimate": fit.params,
        "Poisson": bcv.smooth_glm(**fixed, family="poisson").bse,
        "quasi-Poisson": bcv.smooth_glm(**fixed, family="quasipoisson").bse,
        "HC0": bcv.smooth_glm(**fixed, family="poisson", cov_type="HC0").bse,
        "cluster": fit.bse,
    }
)
print(errors.round(4))

# %% [markdown]
# Allowing for overdispersion more than doubles the Poisson errors. Allowing for repeated rows adds
# over half as much again. Fair health (`hlthf`) looks clearly significant under the first, and is
# within one standard error of zero under the last.
#
# ## The effect of price
#
# With the log link, a coefficient gives a ratio of expected visits.

# %%
effect = np.array([fit.params["lncoins"], *fit.conf_int().loc["lncoins"]])
for share in (25, 95):
    ratio, low, high = np.exp(effect * np.log1p(share))
    print(f"Paying {share}%: {ratio:.2f} times the visits of free care ({low:.2f} to {high:.2f})")

# %% [markdown]
# These ratios take the effect to be linear in `lncoins`, and leave out the plans' other terms. The
# intervals are probably still too narrow, as plans were assigned to families, which we cannot see.
#
# ## Did the curve matter?

# %%
line = bcv.smooth_glm(f"mdvis ~ disea + {CONSTANTS}", rand, family="quasipoisson", groups="run")
table = bcv.compare(fit, line).drop(columns="formula").set_axis(["s(disea)", "disea"])
table["lncoins"] = [fit.params["lncoins"], line.params["lncoins"]]
print(table.round({"lncoins": 4} | dict.fromkeys(table.columns[:-1], 1)))

# %% [markdown]
# Hardly. The two prediction errors are within the noise of each other, and the effect of price is
# nearly the same. The conclusion does not rest on the shape that is given to `disea`.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("doctor_visits")
