# %% [markdown]
# # Repeated measures
#
# When one subject gives several rows, two things go wrong in a fit that takes the rows to be
# independent. Cross-validation picks too small a bandwidth, and the bands are too narrow. There
# are two cures: `groups=`, and a random effect. All the data on this page are **simulated**, so
# that each fit can be checked against the truth.
#
# ## A simulated study
#
# Eighty subjects enrol at different ages, and each is measured eight times over two years. Each
# has a level of their own, which is what ties their rows together.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import bregmancv as bcv

SUBJECTS, VISITS = 80, 8


def true_mean(age: np.ndarray) -> np.ndarray:
    return 1.5 * np.sin((age - 20) / 9)


def simulate_study(seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    subject = np.repeat(np.arange(SUBJECTS), VISITS)
    age = random.uniform(20, 68, SUBJECTS)[subject] + random.uniform(0, 2, len(subject))
    own_level = random.normal(0, 0.8, SUBJECTS)[subject]
    y = true_mean(age) + own_level + random.normal(0, 0.5, len(subject))
    return pd.DataFrame({"subject": subject, "age": age, "y": y})


study = simulate_study(seed=0)

# %% [markdown]
# ## Leaving out rows, or subjects
#
# A fit that is told nothing of the subjects finds that its residuals are dependent, and says so.

# %%
by_row = bcv.smooth_glm("y ~ s(age)", study)

# %% [markdown]
# With `groups`, the defaults become `criterion="group"`, which leaves out a subject at a time, and
# `cov_type="cluster"`.

# %%
by_subject = bcv.smooth_glm("y ~ s(age)", study, groups="subject")
print(by_subject.summary())

# %% alt="The fits and cross-validation scores from leaving out rows and leaving out subjects"
_, axes = plt.subplots(2, 2, num="fits", figsize=(10, 6.4), layout="constrained")
axes[0, 1].sharey(axes[0, 0])
for (top, bottom), fit, unit in zip(
    axes.T, [by_row, by_subject], ["rows", "subjects"], strict=True
):
    curve = fit.curves(at=np.linspace(study["age"].min(), study["age"].max(), 400))
    top.scatter(study["age"], study["y"], s=5, color="0.7", linewidths=0)
    top.fill_between(curve["point"], curve["lower"], curve["upper"], alpha=0.3)
    top.plot(curve["point"], curve["estimate"], label="fit")
    top.plot(curve["point"], true_mean(curve["point"]), "k--", label="truth")
    top.set(title=f"Leaving out {unit}: edf {fit.edf:.1f}", xlabel="age", ylabel="y")
    fit.plot_cv(bottom)
axes[0, 1].legend(frameon=False)

# %% [markdown]
# A row that is left out has seven others from the same subject close by. A narrow window predicts
# it well by copying them, so the fit on the left traces individuals. That skill is of no use for a
# new subject, as fresh simulated subjects show.

# %%
fresh = pd.concat([simulate_study(seed) for seed in range(1000, 1050)], ignore_index=True)
fresh = fresh[fresh["age"].between(study["age"].min(), study["age"].max())]
for unit, fit in [("rows", by_row), ("subjects", by_subject)]:
    actual = np.mean((fresh["y"] - fit.predict(fresh)) ** 2)
    print(
        f"Leaving out {unit + ':':9} estimated squared error {fit.prediction_error().mean:.2f}, "
        f"on new subjects {actual:.2f}"
    )

# %% [markdown]
# ## A random effect
#
# `(1 | subject)` puts each subject's level into the model, as a draw from a normal distribution
# whose variance is estimated. Age hardly changes within a subject here, so leaving out rows says
# little about the curve. We use `gam`, which weighs smoothness by the likelihood.

# %% alt="The curve for age and the subjects' predicted levels"
mixed = bcv.gam("y ~ s(age) + (1 | subject)", study)
mixed.plot().set_label("random")
between, within = np.sqrt([mixed.variance_components.item(), mixed.scale])
print(f"Standard deviations: {between:.2f} between subjects, {within:.2f} within\n")
print(mixed.random_effects.head(3).round(2))

# %% [markdown]
# The simulation used 0.8 and 0.5. The fit can now predict a known subject's next measurement. Data
# without the column get the population's curve, and an interval wide enough for any subject.

# %%
age = study["age"][0]
for who, new in [("subject 0", {"age": age, "subject": 0}), ("anyone", {"age": age})]:
    row = mixed.predict_frame(new, interval="prediction", level=0.9).iloc[0]
    print(f"{who + ':':11}{row.estimate:5.2f}, 90% interval {row.lower:.2f} to {row.upper:.2f}")

# %% [markdown]
# ## Over many studies
#
# One sample can be lucky. Here we repeat the study and count how often the 95% intervals hold the
# true curve, between ages 25 and 65.

# %%
STUDIES = 2 if os.environ.get("BREGMANCV_QUICK") else 50
ages = np.linspace(25, 65, 41)
records = []
for seed in range(1, STUDIES + 1):
    data = simulate_study(seed)
    with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
        neither = bcv.smooth_glm("y ~ s(age)", data)
    grouped = bcv.smooth_glm("y ~ s(age)", data, groups="subject")
    mixed = bcv.gam("y ~ s(age) + (1 | subject)", data)
    for name, fit, band in [
        ("neither", neither, "pointwise"),
        ("groups", grouped, "pointwise"),
        ("groups, corrected", grouped, "corrected"),
        ("random effect", mixed, "pointwise"),
    ]:
        # Some of these ages fall between two subjects, and the roughest fits warn of it.
        with warnings.catch_warnings(action="ignore", category=bcv.BregmanCVWarning):
            curve, truth = fit.curves(at=ages, band=band), true_mean(ages)
        records.append(
            {
                "fit": name,
                "edf": fit.edf_terms.item(),
                "squared error": np.mean((curve["estimate"] - truth) ** 2),
                "width": np.mean(curve["upper"] - curve["lower"]),
                "coverage": np.mean((curve["lower"] <= truth) & (truth <= curve["upper"])),
            }
        )
results = pd.DataFrame(records).groupby("fit", sort=False)
print(f"Means over {STUDIES} simulated studies")
print(results.mean().assign(**{"its se": results["coverage"].sem()}).round(3).to_string())

# %% [markdown]
# Either cure removes most of the curve's error, and most of the shortfall in coverage. The
# intervals of `smooth_glm` still ignore the bias of smoothing. `band="corrected"` allows for it, at
# the price of wider intervals. Those of `gam` allow for it already.
#
# ## Subjects who change at their own rates
#
# Now half of the subjects are treated, which lowers `y` by 0.3 a year. Each also has a rate of
# their own, with a standard deviation of 0.5, and those who start high tend to fall.
# `(years | subject)` gives each a level and a slope, and estimates their correlation.

# %%
random = np.random.default_rng(1)
level, rate = random.multivariate_normal([0, 0], [[0.64, -0.2], [-0.2, 0.25]], SUBJECTS).T
trial = study.assign(years=np.tile(np.linspace(0, 2, VISITS), SUBJECTS), treated=study.subject % 2)
trial["y"] = random.normal(true_mean(trial.age) + level[trial.subject], 0.5)
trial["y"] += (rate[trial.subject] - 0.3 * trial.treated) * trial.years

slopes = bcv.gam("y ~ s(age) + years * treated + (years | subject)", trial)
print(slopes.summary())

# %% [markdown]
# The simulation's correlation is -0.5. The treatment's test has about as many degrees of freedom as
# there are subjects, not rows. `contrast` is likewise about the population from which they came.
# With a level alone for each subject, its interval would be too narrow.

# %%
levels = bcv.gam("y ~ s(age) + years * treated + (1 | subject)", trial)
for name, fit in [("own rates", slopes), ("levels only", levels)]:
    row = fit.contrast({"years": 2}, {"years": 0}, at={"treated": 1}).iloc[0]
    print(
        f"{name + ':':13}change if treated {row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
    )

# %% [markdown]
# [Dependent rows](../docs/dependent-rows.md) says when to use `groups`, a random effect or `ar1`.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("repeated_measures")
