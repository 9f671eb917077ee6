# %% [markdown]
# # Getting started
#
# A logistic regression gives each covariate one coefficient. `bregmancv` lets a coefficient be a
# smooth curve in another variable, and picks how smooth by cross-validation.
#
# The data are 944 respondents to the 1996 American National Election Study. They are in the public
# domain and come with statsmodels. `vote` is 1 for Dole and 0 for Clinton. `selfLR` is where people
# place themselves, from 1 (extremely liberal) to 7 (extremely conservative), and `income` is a
# bracket from 1 to 24.
#
# ## From a frame to a figure
#
# Does ideology count for more at some ages than at others?

# %% alt="The odds ratio of a Dole vote for one step to the right, against age"
import statsmodels.api as sm

import bregmancv as bcv

anes = sm.datasets.anes96.load_pandas().data
anes["ideology"] = anes["selfLR"] - 4
fit = bcv.smooth_glm("vote ~ vc(age, ideology) + income", anes, family="binomial")
fit.plot_contrast({"ideology": 1}, {"ideology": 0}, along="age", type="ratio")

# %% [markdown]
# One step to the right multiplies the odds of voting for Dole by much the same factor at every age.
#
# In the formula, `vc(age, ideology)` makes the intercept and the slope of `ideology` vary with
# `age`. Terms outside it, here `income`, keep one coefficient. For a single curve, write `s(age)`.
#
# `contrast` gives the figure's numbers. `band="corrected"` allows for the bias of smoothing, so use
# it for intervals that you report.

# %%
step = {"ideology": 1}, {"ideology": 0}
print(fit.contrast(*step, along="age", at=[25, 50, 75], type="ratio", band="corrected").round(3))

# %% [markdown]
# ## Probabilities
#
# `effect` gives everyone the same age and ideology, leaves their incomes as they are, and averages
# the predictions.

# %% alt="The adjusted probability of a Dole vote against age, for three ideologies"
fit.plot_effect("age", by="ideology", at={"ideology": [-1, 0, 1]})

# %% [markdown]
# For particular people, `predict` gives probabilities and `predict_frame` adds intervals.

# %%
print(fit.predict_frame({"age": 30, "ideology": [-1, 1], "income": 17}).round(3))

# %% [markdown]
# ## Read the summary

# %%
print(fit.summary())

# %% [markdown]
# - The *bandwidth* is in years. The estimate at each age uses the people within that many years of
#   it, and gives the nearest most weight. `fit.plot_cv()` shows how it was chosen.
# - The *edf*, or effective degrees of freedom, count how many parameters a curve is worth.
# - Under *Terms*, `p-value` asks if a term or a curve has any effect, and `constant` if that effect
#   is the same at every age. Ideology matters, but nothing suggests that its slope changes.
# - The *varying coefficients* are in log odds. `fit.plot()` draws them, and `fit.curves()` gives
#   them as a frame.
# - The *left-out error* estimates the deviance on new votes.
#
# ## Are the curves needed?
#
# A formula with no smooth term is an ordinary GLM. `compare` sets fits side by side.

# %%
plain = bcv.smooth_glm("vote ~ ideology + age + income", anes, family="binomial")
print(bcv.compare(fit, plain, method="alo").round(1).to_string(index=False))

# %% [markdown]
# `"alo"` asks for the left-out error, which is `total`. The `difference` is within the noise, `se`,
# so for these data the plain regression will do. That is a result too: the constant slope has now
# been checked.
#
# ## Where next
#
# - [The bank's promotions](bank.md): a full analysis, with simultaneous bands.
# - [Deaths in Chicago](additive.md): several smooth terms, the two presets and a relative risk.
# - [Bicycle hires](bikes.md): a cycle, a surface and overdispersed counts.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("getting_started")
