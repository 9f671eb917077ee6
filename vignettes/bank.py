# %% [markdown]
# # Promotion at the Fifth National Bank
#
# A bank was sued for paying women less than men. Pay there mostly follows job grade, so Fan and
# Zhang ask, in section 8 of *Assessing Prediction Error of Nonparametric Regression and
# Classification under Bregman Divergence*, whether women were less likely to hold a high grade than
# men of the same age and experience. This page repeats their analysis and then tests it further.
#
# The table of 208 employees in 1995 is Example 11.3 of Albright, Winston and Zappe (1999). It has
# no licence to redistribute, so you supply it: set `BREGMANCV_BANK` to its path, or save it as
# `data/bank.csv`. Without it, `bcv.datasets.load_bank()` tells you where a public copy is, and this
# script runs on a simulated table. The findings in the text are about the real one.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bregmancv as bcv

REAL_DATA = bool(os.environ.get("BREGMANCV_BANK")) or Path("data/bank.csv").exists()
if REAL_DATA:
    bank = bcv.datasets.load_bank()
    print("Using the real bank table.")
else:
    bank = bcv.datasets.simulate_bank()
    print("SIMULATED DATA: these results say nothing about the bank, and will not match the paper.")
    print("For the real table, set BREGMANCV_BANK to its path or save it as data/bank.csv.")

# %% [markdown]
# ## The data
#
# `load_bank` leaves out employees who are over 60 or have over 30 years of experience. It adds
# `jobgrade4` (1 for grade 4 or above, of 6), `female`, `age` and `workexp`, the years spent at this
# bank and others.

# %%
pay = bcv.smooth_glm("Salary ~ C(JobGrade)", bank)
explained = 100 * pay.deviance_explained
print(f"{len(bank)} employees. Job grade explains {explained:.2f}% of the variance of salary.")
for gender, high in bank.groupby("Gender")["jobgrade4"]:
    print(f"{gender}: {high.sum()} of {len(high)} are in grade 4 or above ({high.mean():.0%}).")
print(f"Age and experience have correlation {bank['age'].corr(bank['workexp']):.2f}.")

# %% [markdown]
# ## The model, with age as the index
#
# The log odds of a high grade are $a_0(u) + a_1(u) x_1 + a_2(u) x_2$, where $u$ is age, $x_1$ is
# `female` and $x_2$ is experience. The curve $a_1$ is the gap between women and men.
#
# Experience rises with age, which makes $a_0$ and $a_2$ hard to tell apart. The paper therefore
# *de-correlates* it: $x_2$ is experience less its local linear fit on age, the years that someone
# has beyond what is usual at that age. `decorrelate` does this inside the formula. The defaults
# are the paper's: local linear fits, the Epanechnikov kernel and the hybrid criterion.

# %%
by_age = bcv.smooth_glm("jobgrade4 ~ vc(age, female + decorrelate(workexp))", bank, "binomial")
print(by_age.summary())

# %% [markdown]
# ### Figure 7
#
# Panels (a) and (b) show the de-correlation, as a fit of its own. Panel (c) is the search for the
# model's bandwidth. Panels (d) to (f) are the three curves, with 1.96 standard errors either side.


# %% alt="Figure 7: de-correlation, the bandwidth search and the three curves against age"
def paper_figure(
    label: str, fit: bcv.SmoothGLMResult, trend: bcv.SmoothGLMResult, index: str, other: str
) -> None:
    line = trend.curves()
    _, axes = plt.subplots(2, 3, num=label, figsize=(11, 6.6), layout="constrained")
    axes[0, 0].scatter(bank[index], bank[other], s=12, color="0.4", alpha=0.5, linewidths=0)
    axes[0, 0].plot(line["point"], line["estimate"])
    axes[0, 0].set(xlabel=index, ylabel=other)
    trend.plot_cv(axes[0, 1])
    fit.plot_cv(axes[0, 2])
    fit.plot(axes[1])
    titles = [f"{other} on {index}", "its bandwidth", "the model's bandwidth"]
    titles += ["intercept", "female", f"de-correlated {other}"]
    for ax, letter, title in zip(axes.flat, "abcdef", titles, strict=True):
        ax.set_title("")
        ax.set_title(f"({letter}) {title}", loc="left")


usual_experience = bcv.smooth_glm("workexp ~ s(age)", bank)
paper_figure("figure7", by_age, usual_experience, index="age", other="workexp")

# %% [markdown]
# For a man with the usual experience, the log odds of a high grade climb until about 40 and change
# little afterwards. Extra experience helps from the late thirties on; among the young its effect
# is too uncertain to tell. The curve for women is below zero at every age.
#
# ## Figure 8: experience as the index
#
# The two variables now change places: experience is the index, and age is de-correlated from it.

# %% alt="Figure 8: the same six panels, with experience as the index"
usual_age = bcv.smooth_glm("age ~ s(workexp)", bank)
by_experience = bcv.smooth_glm(
    "jobgrade4 ~ vc(workexp, female + decorrelate(age))", bank, "binomial"
)
paper_figure("figure8", by_experience, usual_age, index="workexp", other="age")

# %% [markdown]
# The estimated gap is again below zero throughout, and of much the same size.
#
# ## Without de-correlation
#
# De-correlation moves part of one curve into the intercept, and leaves the true gap as it was. The
# estimates do move, mostly at the ends of the range, but they stay below zero.

# %% alt="The gap against age and against experience, with and without de-correlation"
fits = {
    "age, de-correlated": by_age,
    "age, raw": bcv.smooth_glm("jobgrade4 ~ vc(age, female + workexp)", bank, "binomial"),
    "workexp, de-correlated": by_experience,
    "workexp, raw": bcv.smooth_glm("jobgrade4 ~ vc(workexp, female + age)", bank, "binomial"),
}


def gap(fit: bcv.SmoothGLMResult) -> pd.DataFrame:
    return fit.curves().query("term == 'female'")


_, axes = plt.subplots(1, 2, num="raw", figsize=(9, 3.4), sharey=True, layout="constrained")
for (name, fit), ax in zip(fits.items(), axes.repeat(2), strict=True):
    index, kind = name.split(", ")
    curve = gap(fit)
    ax.plot(curve["point"], curve["estimate"], label=f"{kind}, bandwidth {fit.bandwidth:.1f}")
    ax.axhline(0, color="0.6", linewidth=1)
    ax.set(xlabel=index)
    ax.legend(frameon=False)
axes[0].set(ylabel="female, in log odds")

# %% [markdown]
# ## The paper's numbers beside ours

# %%
rows = [
    ("employees kept", "199", f"{len(bank)}"),
    ("salary explained by grade", "77.29%", f"{explained:.2f}%"),
    ("bandwidth: age, de-correlated", "16.9", f"{by_age.bandwidth:.1f}"),
]
for name, fit in fits.items():
    estimate = gap(fit)["estimate"]
    rows.append((f"gap: {name}", "below 0", f"{estimate.min():.2f} to {estimate.max():.2f}"))
pvalues = by_age.test_terms().query("null == 'zero'").set_index("term")["pvalue"]
for term in ("Intercept", "decorrelate(workexp)"):
    rows.append((f"effect of {term}", "significant", f"p = {pvalues[term]:.3f}"))
for label, claim, fit, term in [
    ("intercept", "rises, then level", by_age, "Intercept"),
    ("raw workexp", "falls", fits["age, raw"], "workexp"),
]:
    estimate = fit.curves(at=[25, 40, 55]).set_index("term").loc[term, "estimate"]
    rows.append((f"{label} at 25, 40, 55", claim, ", ".join(map("{:.2f}".format, estimate))))
table = pd.DataFrame(rows, columns=["", "paper", "ours"]).set_index("").rename_axis(None)
print(table, end="\n\n")

at_paper = bcv.smooth_glm(
    "jobgrade4 ~ vc(age, female + decorrelate(workexp))", bank, "binomial", bandwidth=16.9
)
for fit in (by_age, at_paper):
    print(f"Hybrid score at bandwidth {fit.bandwidth:.2f}: {fit.prediction_error().total:.3f}")

# %% [markdown]
# The count of rows and the share of salary match exactly. The bandwidth does not quite. The paper
# does not give its grid for this example, our search is not tied to one, and the score is so flat
# there that the two bandwidths are as good as each other.
#
# The paper's text gives no other numbers, so the rest of the table checks its statements and not
# its curves. They hold, except that our test of the intercept against zero is borderline.
#
# ## Odds ratios and probabilities
#
# To compare people of different ages, experience cannot be held fixed: nobody of 25 has worked for
# 20 years. We hold fixed the years beyond what is usual at that age. With those as a column, the
# model is the same as before.

# %% alt="The odds ratio of women to men by age, and the adjusted probabilities of each"
bank["extra_years"] = usual_experience.resid_response
fit = bcv.smooth_glm("jobgrade4 ~ vc(age, Gender + extra_years)", bank, "binomial")
women_to_men = {"Gender": "Female"}, {"Gender": "Male"}

_, (left, right) = plt.subplots(1, 2, num="effects", figsize=(10, 3.8), layout="constrained")
fit.plot_contrast(*women_to_men, along="age", type="ratio", ax=left)
fit.plot_effect("age", by="Gender", ax=right)
print(fit.effect("Gender", band="corrected").round(3), end="\n\n")
print(fit.contrast(*women_to_men, type="response", band="corrected").round(3))

# %% [markdown]
# The first table gives the share who would hold a high grade if the whole staff were treated as the
# women were, or as the men were. The second gives the gap between those shares.
#
# ## Does the gap hold under a simultaneous band?
#
# The paper's bands are pointwise, and ignore the bias of smoothing. A claim about every age at once
# needs a band that holds the whole curve with 95% confidence. That band is wider, and is centred
# on a bias-corrected estimate.


# %% alt="The odds ratio with a simultaneous band, against age and against experience"
def below_one(ratios: pd.DataFrame, index: str) -> str:
    """Describe the stretches of the index where the whole band is below 1."""
    below = ratios["upper"] < 1
    stretches = ratios[index][below].groupby((~below).cumsum())
    return ", ".join(f"{x.min():.0f} to {x.max():.0f}" for _, x in stretches) or "nowhere"


sides = {"female": 1}, {"female": 0}
_, axes = plt.subplots(1, 2, num="bands", figsize=(10, 3.8), layout="constrained")
for index, fit, ax in [("age", by_age, axes[0]), ("workexp", by_experience, axes[1])]:
    fit.plot_contrast(*sides, along=index, type="ratio", band="simultaneous", ax=ax)
    print(f"{index} runs from {bank[index].min()} to {bank[index].max()}")
    for band in ("pointwise", "simultaneous"):
        ratios = fit.contrast(*sides, along=index, type="ratio", band=band)
        print(f"  the {band} band is below 1: {below_one(ratios, index)}")

# %% [markdown]
# **Only in the middle of the range.** Elsewhere the simultaneous band includes 1, and at both ends
# it is too wide to say anything. It is nowhere above 1. So the data show a gap, but they do not
# show one at *every* age: that is true of the estimate, as the paper says, and not of its band. The
# same goes for experience.
#
# ## Does the gap vary with age?
#
# `test_terms` tests each curve against zero and against a constant. Its p-values come from
# resampling, so the smallest that it can give by default is 0.001.

# %%
tests = {"age": by_age.test_terms(), "workexp": by_experience.test_terms()}
print(pd.concat(tests, names=["index", None]).droplevel(1).round(3).to_string())

# %% [markdown]
# The gap is not zero, and nothing suggests that it varies, with age or with experience. That does
# not prove it constant, since 199 rows could miss a moderate change. It does mean that one number
# is a fair summary, which we get by moving `female` out of `vc`.

# %%
constant = bcv.smooth_glm("jobgrade4 ~ vc(age, decorrelate(workexp)) + female", bank, "binomial")
ratio = constant.contrast(*sides, type="ratio").iloc[0]
interval = f"95% interval {ratio.lower:.2f} to {ratio.upper:.2f}"
print(f"Odds ratio, women to men: {ratio.estimate:.2f} ({interval})\n")
print(bcv.compare(by_age, constant, method="alo").round(1).to_string(index=False))

# %% [markdown]
# ## All six grades
#
# The paper cuts the six grades in two. An ordinal model keeps them all: it gives the odds of a
# higher grade, taken to be the same wherever the grades are cut.

# %% alt="The adjusted probability of each job grade, for women and for men"
terms = "s(age) + s(workexp) + Gender"
grades = bcv.gam(f"JobGrade ~ {terms}", bank, "ordinal")
grades.plot_effect("Gender").set_label("grades")
ratios = {"any cut": grades.contrast(*women_to_men, type="ratio")}
for cut in range(2, 6):
    at_cut = bcv.gam(f"I(JobGrade >= {cut}) ~ {terms}", bank, "binomial")
    ratios[f"grade {cut} or above"] = at_cut.contrast(*women_to_men, type="ratio")
print(pd.concat(ratios).droplevel(1)[["estimate", "lower", "upper"]].round(2))

# %% [markdown]
# Over all grades, a woman's odds are about a fifth of a man's. The separate cuts check the model's
# assumption, and strain it: the gap is wider between the upper grades than between the lower ones.
# No woman holds grade 6, so that cut has no finite estimate of its own.
#
# At the same age and experience, a woman's odds of holding a high grade were a small fraction of a
# man's. This is an association in one year's staff list. The model leaves out education, the kind
# of job and those who had left the bank, so it cannot by itself say why the gap is there.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("bank")
