# %% [markdown]
# # Losses and prediction error
#
# How good a fit is depends on how its mistakes are scored. This page shows the family of losses
# that `bregmancv` works with, tunes one data set under several of them, and compares three ways to
# estimate prediction error. The theory and Figures 1 and 2 follow section 2 of Fan and Zhang,
# *Assessing Prediction Error of Nonparametric Regression and Classification under Bregman
# Divergence*.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

import bregmancv as bcv

QUICK = bool(os.environ.get("BREGMANCV_QUICK"))

# %% [markdown]
# ## A loss from a concave function
#
# Any concave function $q$ gives a *Bregman loss* for predicting the mean $m$ when $y$ is seen:
#
# $$Q(y, m) = q(m) + q'(m)(y - m) - q(y).$$
#
# | `loss=` | $q(m)$, for 0/1 data |
# |---|---|
# | `"quadratic"` | $m(1 - m)$ |
# | `"deviance"` | $-2 [m \log m + (1 - m) \log(1 - m)]$ |
# | `"exponential"` | $2 \sqrt{m(1 - m)}$ |
# | `"misclassification"` | $\min(m, 1 - m)$ |
# | `"hinge"` | $2 \min(m, 1 - m)$ |
#
# The paper gives the last with a factor of 0.5, but the loss that it prints needs 2. The package
# knows all five by name. To draw them, we build them from $q$ and $q'$ with `bcv.Loss`.

# %%
losses = {
    "quadratic": bcv.Loss(lambda m: m * (1 - m), lambda m: 1 - 2 * m),
    "deviance": bcv.Loss(
        lambda m: -2 * (xlogy(m, m) + xlogy(1 - m, 1 - m)), lambda m: 2 * np.log((1 - m) / m)
    ),
    "exponential": bcv.Loss(
        lambda m: 2 * np.sqrt(m * (1 - m)), lambda m: (1 - 2 * m) / np.sqrt(m * (1 - m))
    ),
    "misclassification": bcv.Loss(
        lambda m: np.minimum(m, 1 - m), lambda m: np.where(m > 0.5, -1.0, 1.0)
    ),
}

# %% [markdown]
# ### Figure 1: losses against the margin
#
# For a 0/1 response, the margin is $(2y - 1) F$, where $F$ is a score that is positive when 1 is
# the likelier outcome. Here $F$ is the log odds, or half of them for the exponential loss, as in
# AdaBoost. Each curve is scaled to be 1 at a margin of 0. The hinge is drawn as support vector
# machines use it. The paper's Bregman form puts the *sign* of $F$ into it, which makes
# `loss="hinge"` exactly twice the misclassification loss.

# %% alt="Figure 1: four losses against the margin"
margin = np.linspace(-2, 2, 801)
_, ax = plt.subplots(num="figure1", figsize=(6, 3.8), layout="constrained")
for name, log_odds in [("misclassification", 1), ("deviance", 1), ("exponential", 2)]:
    loss = losses[name]
    ax.plot(margin, loss(1, expit(log_odds * margin)) / loss(1, 0.5), label=name)
ax.plot(margin, np.maximum(1 - margin, 0), "--", label="hinge")
ax.set(xlabel="margin", ylabel="loss", ylim=(-0.1, 4))
ax.legend(frameon=False)

# %% [markdown]
# ### Figure 2: the loss as a gap
#
# Draw the tangent to $q$ at the prediction. The loss is its height above $q$ at the response.

# %% alt="Figure 2: a concave curve, its tangent at m, and the gap between them at y"
loss, m, y = losses["deviance"], 0.35, 0.85
grid = np.linspace(0, 1, 201)
_, ax = plt.subplots(num="figure2", figsize=(6, 3.8), layout="constrained")
ax.plot(grid, loss.q(grid), label="$q$")
ax.plot(grid, loss.q(m) + loss.dq(m) * (grid - m), label="its tangent at $m$")
ax.vlines([m, y], 0, loss.q(np.array([m, y])), colors="0.5", linestyles="dashed")
bottom, top = loss.q(y), loss.q(y) + loss(y, m)
ax.annotate("", (y, bottom), (y, top), arrowprops={"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0})
ax.text(y + 0.015, (bottom + top) / 2, "$Q(y, m)$")
ax.set_xticks([0, m, y, 1], ["0", "$m$", "$y$", "1"])
ax.set(xlim=(0, 1), ylim=(0, 2.2))
ax.legend(frameon=False, loc="upper left")

# %% [markdown]
# ## One data set, tuned under several losses
#
# The data are simulated from the paper's second logistic design, so we know the true curve.
# `loss=` changes what the search for a bandwidth scores. Each fit is still a local likelihood.
#
# One loss is our own. With $q(m) = -m^3$ the curvature $-q''(m) = 6m$ grows with $m$, so an error
# costs more where the probability is high. The second derivative is optional.

# %% alt="Cross-validation scores under five losses, and the fits that they choose"
data = bcv.datasets.simulate("logistic2", n=400, seed=1)
truth = expit(data["eta"])
cubic = bcv.Loss(q=lambda m: -(m**3), dq=lambda m: -3 * m**2, d2q=lambda m: -6 * m)

choices = {name: name for name in losses} | {"cubic (our own)": cubic}
candidates = np.geomspace(0.06, 0.6, 6 if QUICK else 25)
tuned = {
    name: bcv.smooth_glm(
        "y ~ s(u)", data, "binomial", bandwidth=candidates, criterion="acv", loss=loss
    )
    for name, loss in choices.items()
}

order = data["u"].sort_values().index
_, (left, right) = plt.subplots(1, 2, num="tuned", figsize=(10, 3.8), layout="constrained")
right.plot(data["u"][order], truth[order], "k--", label="truth")
for name, fit in tuned.items():
    print(f"{name:18} bandwidth {fit.bandwidth:.3f}, edf {fit.edf:.1f}")
    curve = fit.cv_curve.query("admissible")
    left.plot(curve["bandwidth"], curve["score"] / curve["score"].min())
    right.plot(data["u"][order], fit.fittedvalues[order], label=name)
left.set(xlabel="bandwidth", ylabel="score over its minimum")
right.set(xlabel="u", ylabel="probability")
right.legend(frameon=False)

# %% [markdown]
# On this sample the four smooth losses agree, so their curves lie on top of one another. They weigh
# errors differently, and need not agree on other data.
#
# Misclassification is another matter. Its score moves in jumps, and asks only which side of one
# half a probability is on. An over-smoothed curve crosses one half at the right place, so it
# classifies well while its probabilities are poor. Tune under it only if the class is all that you
# need.
#
# ## Fitting under a loss
#
# `bcv.Family(loss, link)` goes further: each local fit minimises that loss in place of the
# deviance. With the exponential loss, this is a local form of what AdaBoost minimises.

# %%
likelihood = tuned["deviance"]
boosting = bcv.smooth_glm("y ~ s(u)", data, bcv.Family("exponential", "logit"), loss="exponential")
for loss in ("exponential", "quadratic"):
    table = bcv.compare(likelihood, boosting, loss=loss).loc[:, "edf":"se"]
    table.index = pd.Index(["local likelihood", "local exponential"])
    print(f"Scored under the {loss} loss\n{table.round(2)}\n")

# %% [markdown]
# Both estimate the same probabilities, and here they predict about equally well. Name a loss when
# you compare such fits: for a `Family`, `"deviance"` means the loss that it was fitted under.
#
# ## Three estimates of the penalty
#
# The loss on the rows that were fitted, the *apparent* error, is too low. Prediction error adds a
# penalty to it. By Efron's optimism theorem the expected shortfall is
# $\sum_i \mathrm{cov}(-q'(\hat m_i), y_i)$, and the paper names three ways to estimate it:
#
# | `method` | how | cost |
# |---|---|---|
# | `"loo"` | cross-validation: predict each row without it | one more local fit for each row |
# | `"bootstrap"` | draw new responses from the fit, and refit | 200 refits |
# | `"perturbation"` | move the responses a little, and refit | 200 refits |
#
# `"acv"` and `"ecv"` approximate the first with no refit, and are the paper's contribution. `"alo"`
# does so by a step toward the fit without each row. As the truth is known, we can also get the
# expected shortfall by drawing responses from it.

# %%
draws = 20 if QUICK else 200
control = bcv.Control(resamples=draws, evaluation="mesh")
options = {"bandwidth": likelihood.bandwidth, "seed": 0, "control": control}
fit = bcv.smooth_glm("y ~ s(u)", data, "binomial", **options)
methods = ["loo", "alo", "acv", "ecv", "bootstrap", "perturbation"]
penalties = pd.DataFrame(
    {
        loss: [fit.prediction_error(method, loss).penalty for method in methods]
        for loss in ("deviance", "quadratic", "exponential")
    },
    index=methods,
)

random = np.random.default_rng(0)
responses = random.binomial(1, truth, size=(draws, len(data)))
means = np.array(
    [
        bcv.smooth_glm("y ~ s(u)", data.assign(y=y), "binomial", **options).fittedvalues
        for y in responses
    ]
)
for name in penalties.columns:
    score = -losses[name].dq(means)
    shortfall = ((score - score.mean(axis=0)) * (responses - truth.to_numpy())).sum(axis=1)
    penalties.loc["from the truth", name] = shortfall.mean()
    penalties.loc["  its Monte Carlo se", name] = shortfall.std() / np.sqrt(draws)
print(penalties.round(2))

# %% [markdown]
# The three estimators agree closely, and `"acv"` gives nearly what leaving each row out does.
# `"ecv"`, which gives every row the same leverage, is the lowest here under the deviance and the
# quadratic loss. The estimates come from one sample, while the row from the truth is a mean over
# samples, so they are near it and not equal to it.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("losses")
