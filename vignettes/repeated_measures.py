# %% [markdown]
# # Repeated measures
#
# When one subject gives several rows, two things go wrong in a fit that takes the rows to be
# independent. Cross-validation picks too small a bandwidth, and the bands are too narrow. One
# argument, `groups=`, addresses both. All the data on this page are **simulated**, so that each fit
# can be checked against the truth.
#
# ## A simulated study
#
# Eighty subjects enrol at different ages, and each is measured eight times over two years. Each
# has a level of their own, which is what ties their rows together.

# %%
import os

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
# With `groups`, the defaults become `criterion="group"`, which leaves out a subject at a time, and
# `cov_type="cluster"`.

# %%
by_row = bcv.smooth_glm("y ~ s(age)", study)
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
# ## Over many studies
#
# One sample can be lucky. Here we repeat the study and count how often the 95% intervals hold the
# true curve, between ages 25 and 65. The second row of the table has the better bandwidth but
# model-based errors, which separates the two repairs.

# %%
STUDIES = 3 if os.environ.get("BREGMANCV_QUICK") else 100
ages = np.linspace(25, 65, 41)
records = []
for seed in range(1, STUDIES + 1):
    data = simulate_study(seed)
    grouped = bcv.smooth_glm("y ~ s(age)", data, groups="subject")
    same_bandwidth = bcv.smooth_glm("y ~ s(age)", data, bandwidth=grouped.bandwidth)
    for name, fit, band in [
        ("rows, model errors", bcv.smooth_glm("y ~ s(age)", data), "pointwise"),
        ("subjects, model errors", same_bandwidth, "pointwise"),
        ("subjects, cluster errors", grouped, "pointwise"),
        ("subjects, cluster errors, corrected", grouped, "corrected"),
    ]:
        curve, truth = fit.curves(at=ages, band=band), true_mean(ages)
        records.append(
            {
                "left out": name,
                "edf": fit.edf,
                "squared error": np.mean((curve["estimate"] - truth) ** 2),
                "width": np.mean(curve["upper"] - curve["lower"]),
                "coverage": np.mean((curve["lower"] <= truth) & (truth <= curve["upper"])),
            }
        )
results = pd.DataFrame(records).groupby("left out", sort=False)
print(f"Means over {STUDIES} simulated studies")
print(results.mean().assign(**{"its se": results["coverage"].sem()}).round(3).to_string())

# %% [markdown]
# Leaving out subjects cuts the squared error of the curve to about a quarter. On its own it makes
# the coverage worse, since model-based errors count eight rows as eight independent pieces of
# evidence. Cluster errors mend most of that. They still fall short of 95%, in part because
# pointwise intervals ignore the bias of smoothing. `band="corrected"` allows for that bias, and
# comes close to 95% at the price of wider intervals.
#
# ## In practice
#
# - Group by the unit that you want to predict for: a patient, a school, a block of time.
# - Cluster errors rest on the number of groups near each point, not on the number of rows.
# - The curve is the mean over subjects. The model has no random effects, and does not predict a
#   subject's own level.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("repeated_measures")
