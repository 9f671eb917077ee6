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
import warnings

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
# family fits the same means and estimates the excess, the *dispersion*. `k=5` holds the curve to
# four degrees of freedom beyond its level; the last section lifts that limit.

# %%
CONSTANTS = "lncoins + idp + physlm + hlthg + hlthf + hlthp"
formula = f"mdvis ~ s(disea, k=5) + {CONSTANTS}"
first = bcv.smooth_glm(formula, rand, family="quasipoisson")
print(f"The dispersion is {first.scale:.1f}.")

# %% [markdown]
# The warning is right: the same people were followed for several years. The blocks of rows that it
# suggests would serve, but we can get nearer to the person.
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
# dependence inside a run.

# %% alt="Adjusted mean visits against the disease score"
fit.plot_effect("disea").set_label("curve")
print(f"{(rand['disea'] > 40).sum()} rows have a score over 40.")

# %% [markdown]
# Visits rise with the score. Few people have the highest scores, so do not trust the curve at the
# far right, or its band: cluster errors need many groups near each point.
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
fixed = {"formula": f"mdvis ~ s(disea) + {CONSTANTS}", "data": rand, "bandwidth": fit.bandwidth}
with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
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
# over half as much again. Fair health (`hlthf`) looks clearly significant under the first, and not
# under the last.
#
# ## The effect of price
#
# With the log link, a contrast gives a ratio of expected visits: here, against free care.

# %%
shares = [25, 50, 95]
ratios = fit.contrast({"lncoins": np.log1p(shares)}, {"lncoins": 0}, type="ratio")
print(ratios.set_axis([f"paying {share}%" for share in shares]).round(2))

# %% [markdown]
# These ratios take the effect to be linear in `lncoins`, and leave out the plans' other terms. The
# intervals are probably still too narrow, as plans were assigned to families, which we cannot see.
#
# ## Did the curve matter?

# %%
fits = {"s(disea, k=5)": fit}
for term in ("disea", "s(disea)"):
    fits[term] = bcv.smooth_glm(f"mdvis ~ {term} + {CONSTANTS}", rand, "quasipoisson", groups="run")
table = bcv.compare(*fits.values()).set_axis(list(fits))[["edf", "total", "difference", "se"]]
print(table.round(1).assign(lncoins=[round(one.params["lncoins"], 3) for one in fits.values()]))

# %% [markdown]
# The smooth curve predicts about as well as a straight line. With no limit, the search gives each
# value of `disea` a level of its own, and that does predict other people better: those who share a
# score have something in common that the model lacks. The effect of price moves by about one
# standard error, so the conclusion does not rest on the shape that is given to `disea`.

# %% [markdown]
# ## Which distribution?
#
# The quasi-Poisson fit gives means and their errors, but cannot say how many people see no doctor,
# or see one very often. For that we need a distribution. Two things could make the variance so
# large: extra zeros, from people who would not go at all, or a long tail. In `gam`, a further
# formula gives the chance of an extra `zero` its own terms, or the negative binomial's `scale`.
# `compare` ranks the models by the likelihood of each run when it is left out.

# %%
zero, scale = "zero ~ lncoins + disea", "scale ~ lncoins + disea"
models = {
    "Poisson": ([formula], "poisson"),
    "Poisson, extra zeros": ([formula, zero], "poisson"),
    "neg. binomial": ([formula], "negative_binomial"),
    "neg. binomial, extra zeros": ([formula, zero], "negative_binomial"),
    "neg. binomial, changing scale": ([formula, scale], "negative_binomial"),
}
counts = [bcv.gam(formulas, rand, family, groups="run") for formulas, family in models.values()]
table = bcv.compare(*counts).set_axis(list(models))[["edf", "difference", "se"]].round(1)
price = {"lncoins": np.log1p(95)}, {"lncoins": 0}
table["ratio"] = [round(one.contrast(*price, type="ratio")["estimate"][0], 2) for one in counts]
table["% over 99th"] = [
    round(100 * (rand["mdvis"] > one.quantiles(0.99)[0.99]).mean(), 1) for one in counts
]
print(table.to_string())

# %% [markdown]
# The long tail matters far more than the zeros: both Poisson models put too many people above their
# own 99th centile. Given the tail, extra zeros or a changing scale help a little. The ratio of mean
# visits at 95% of the cost to those under free care is about 0.7 in every model.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("doctor_visits")
