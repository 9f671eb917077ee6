# %% [markdown]
# # Getting started
#
# A logistic regression gives each covariate one coefficient. `bregmancv` lets a coefficient be a
# smooth curve in another variable, and picks how smooth by cross-validation. This page fits such a
# model, reads it, checks it against the plain regression, and predicts from it.
#
# The data are 944 respondents to the 1996 American National Election Study. They are in the public
# domain and come with statsmodels.

# %%
import pandas as pd
import statsmodels.api as sm

import bregmancv as bcv

anes = sm.datasets.anes96.load_pandas().data
anes["ideology"] = anes["selfLR"] - 4
print(anes[["vote", "ideology", "age", "income"]].describe().round(2))

# %% [markdown]
# `vote` is 1 for Dole and 0 for Clinton. `ideology` is where people place themselves, from -3
# (extremely liberal) to 3 (extremely conservative). `income` is a bracket, from 1 to 24.
#
# ## Fit a model
#
# Does ideology count for more at some ages than at others? In the formula, `vc(age, ideology)`
# makes the intercept and the slope of `ideology` vary with `age`. Terms outside it, here `income`,
# keep one coefficient. For a single curve with no slopes, write `s(age)`.

# %%
fit = bcv.smooth_glm("vote ~ vc(age, ideology) + income", data=anes, family="binomial")
print(fit.summary())

# %% [markdown]
# The *bandwidth* is in years: the estimate at each age uses the people within that many years of
# it, and gives the nearest most weight. The *effective degrees of freedom* count how many
# parameters the fit is worth. The *prediction error* estimates the deviance on new votes.
#
# ## Look at the curves

# %% alt="The intercept and the slope of ideology against age, with pointwise bands"
fit.plot()

# %% [markdown]
# Both curves are on the scale of log odds. The intercept belongs to a moderate with `income` at 0,
# so read its shape and not its level. A step to the right adds about 1 to the log odds of voting
# for Dole, at every age. `curves` gives the same numbers as a frame.

# %%
print(fit.curves(at=[25, 50, 75]).round(2))

# %% [markdown]
# ## See how the bandwidth was chosen
#
# A narrow window follows the noise, and a wide one flattens real features. The criterion
# estimates the prediction error at each bandwidth without refitting for each row left out.

# %% alt="The cross-validation score against the bandwidth"
fit.plot_cv()

# %% [markdown]
# ## Are the curves needed?
#
# `test_terms` asks of each curve whether it could be zero, and whether it could be constant. A
# formula with no smooth term is an ordinary GLM, and `compare` sets fits side by side. We ask it
# for `"acv"`, approximate leave-one-out, since the default for 0/1 data is made for choosing a
# bandwidth and runs a little low as an estimate of error.

# %%
print(fit.test_terms().round(3), end="\n\n")

plain = bcv.smooth_glm("vote ~ ideology + age + income", data=anes, family="binomial")
print(bcv.compare(fit, plain, method="acv").round(1).to_string(index=False))

# %% [markdown]
# Ideology matters, but there is no evidence that its slope changes with age. The two prediction
# errors differ by less than the standard error of their difference, so for these data the plain
# regression will do. That is a result too: the constant slope has now been checked.
#
# ## Predict
#
# `predict` gives probabilities, and `predict_frame` adds confidence intervals.

# %%
people = pd.DataFrame({"age": [30, 30, 70, 70], "ideology": [-1, 1, -1, 1], "income": 17})
print(people.join(fit.predict_frame(people)).round(3))

# %% [markdown]
# ## Where next
#
# - [The bank's promotions](bank.md): a full analysis, with simultaneous bands.
# - [Doctor visits](doctor_visits.md): counts, overdispersion and robust errors.
# - [Deaths in Chicago](additive.md): several smooth terms, and the two presets.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("getting_started")
