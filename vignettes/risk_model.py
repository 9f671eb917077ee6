# %% [markdown]
# # A risk model: built in Rotterdam, validated in Germany
#
# What is a woman's chance of a recurrence or death within five years of surgery for breast cancer?
# We build a model on the Rotterdam tumour bank, and test it on the trial of the German Breast
# Cancer Study Group (Schumacher and others, 1994). The pairing is Royston and Altman's (2013).
#
# Both tables come with R's survival package, and are not shipped with `bregmancv`. Write them with
# `write.csv(survival::rotterdam, "rotterdam.csv")`, and likewise `gbsg`, and set `BREGMANCV_DATA`
# to their folder. Without them the script runs on simulated tables. The findings in the text are
# about the real ones.

# %%
import os
from pathlib import Path

import numpy as np
import pandas as pd

import bregmancv as bcv

SIZES = ["<=20", "20-50", ">50"]


def read_cohorts(folder: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    dutch, german = (pd.read_csv(Path(folder, f"{name}.csv")) for name in ("rotterdam", "gbsg"))
    # A death counts as an event only if the woman was still being followed for a recurrence.
    died = (dutch["death"] == 1) & (dutch["dtime"] <= dutch["rtime"])
    dutch = dutch.assign(years=dutch["rtime"] / 365.25, event=(dutch["recur"] == 1) | died)
    german = german.assign(years=german["rfstime"] / 365.25, event=german["status"] == 1)
    dutch["size"] = pd.Categorical(dutch["size"], SIZES)
    german["size"] = pd.cut(german["size"], [0, 20, 50, np.inf], labels=SIZES)
    # The trial took only women with positive nodes.
    return dutch[dutch["nodes"] > 0], german


def simulate_cohort(rows: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    women = pd.DataFrame(
        {"age": random.uniform(25, 85, rows), "nodes": random.geometric(0.2, rows)}
    )
    women["size"] = pd.Categorical(random.choice(SIZES, rows), SIZES)
    women["pgr"], women["hormon"] = random.exponential(100, rows), random.integers(2, size=rows)
    years, lost = random.exponential(12 / women["nodes"] ** 0.5), random.uniform(1, 9, rows)
    return women.assign(years=np.minimum(years, lost), event=years < lost)


folder = os.environ.get("BREGMANCV_DATA", "")
REAL_DATA = bool(folder) and Path(folder, "rotterdam.csv").exists()
dutch, german = read_cohorts(folder) if REAL_DATA else map(simulate_cohort, (1500, 700), (0, 1))
print("Using the real tables." if REAL_DATA else "SIMULATED DATA: these are not real women.")

# %% [markdown]
# ## Build
#
# Age, the number of positive nodes and the level of progesterone receptors get curves.

# %% alt="The log hazard against age, the log of the nodes and the log of the receptors"
curves = "s(age) + s(log(nodes)) + s(log1p(pgr))"
fit = bcv.gam(f"Surv(years, event) ~ {curves} + size + hormon", dutch)
print(fit.anova().round(4))
fit.plot()

# %% [markdown]
# `anova` gives one p-value for each term, even for `size`, which has two coefficients. All of them
# matter. Are the curves needed, and which sizes differ?

# %%
lines = bcv.gam("Surv(years, event) ~ age + log(nodes) + log1p(pgr) + size + hormon", dutch)
print(bcv.anova(lines, fit).round(4))
print(fit.pairwise("size", type="ratio").round(3))

# %% [markdown]
# The curves fit better than lines. The hazard rises with each step in size, and Tukey's limits,
# which hold for all three pairs at once, exclude a ratio of 1.
#
# ## Validate
#
# First on the Dutch women themselves, each predicted by a fit that has not seen her. Then on the
# German ones.

# %%
print(fit.validate(times=5).round(3))
print(fit.validate(german, times=5).round(3))

# %% [markdown]
# The model ranks the German women as well as the Dutch: the concordance is 0.68 beside 0.67. A
# calibration slope above 1 means that their risks differ more than the model says, though its
# limits include 1. A few of them are younger, or have more nodes, than any Dutch woman. The rest
# of this page leaves those out.

# %% alt="Observed against predicted risks at two and five years, near the diagonal"
german = german[(german["age"] >= dutch["age"].min()) & (german["nodes"] <= dutch["nodes"].max())]
fit.plot_calibration(german, times=[2, 5])

# %% [markdown]
# The observed risks are near the predicted ones, though the lowest at two years are a little
# overstated.
#
# Do the curves pay on new women? `prediction_error` scores both models by the German women's own
# partial likelihood. Lower is better, so they do, slightly.

# %%
for name, model in (("curves", fit), ("lines", lines)):
    print(f"{name}: {model.prediction_error(data=german).total:.1f}")

# %% [markdown]
# ## Use
#
# `data=` averages over other rows than the fitted ones, and `within=` parts them into groups.
# Here is the five-year survival that the model gives the German women by the size of their tumours,
# with hormone therapy and without. The Dutch women's therapy was not given at random, so that is
# an adjusted association.

# %%
asked = {"at": {"years": 5}, "type": "survival", "data": german, "within": "size"}
print(fit.effect("hormon", **asked).round(3))

# %% [markdown]
# [Validation](../docs/validation.md) defines each measure.

# %% tags=["script-only"]
if __name__ == "__main__":
    from _output import save_figures

    save_figures("risk_model")
