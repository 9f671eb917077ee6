"""The real tables, and the model that people fit to each. See data/README.md for their origins."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import bregmancv as bcv


@dataclass(frozen=True)
class Model:
    """One model in both dialects. Each mgcv basis is large enough that REML does not fill it."""

    formula: str
    mgcv_formula: str
    family: str
    response: str
    trials: str | None = None
    # For a series, each row's day.
    day: Callable[[pd.DataFrame], pd.Series] | None = None


MODELS = {
    "bank": Model(
        "jobgrade4 ~ vc(age, female + workexp)",
        "jobgrade4 ~ s(age) + s(age, by=female) + s(age, by=workexp)",
        "binomial",
        "jobgrade4",
    ),
    "saheart": Model(
        "chd ~ vc(age, famhist) + ldl + tobacco",
        "chd ~ s(age) + s(age, by=as.numeric(famhist == 'Present')) + ldl + tobacco",
        "binomial",
        "chd",
    ),
    "mcycle": Model("accel ~ s(times)", "accel ~ s(times, k=30)", "gaussian", "accel"),
    "ethanol": Model("NOx ~ vc(E, C)", "NOx ~ s(E, k=15) + s(E, by=C, k=15)", "gaussian", "NOx"),
    "morths": Model(
        "cbind(deaths, n - deaths) ~ s(age)",
        "cbind(deaths, n - deaths) ~ s(age)",
        "binomial",
        "deaths",
        "n",
    ),
    "chicago": Model(
        "death ~ vc(time, o3median) + s(tmpd)",
        "death ~ s(time, bs='cr', k=300) + s(time, by=o3median, bs='cr', k=40) + s(tmpd, k=20)",
        "poisson",
        "death",
        day=lambda table: table["time"],
    ),
    "car_claims": Model(
        "numclaims ~ vc(veh_value, gender) + area + offset(log(exposure))",
        "numclaims ~ s(veh_value) + s(veh_value, by=as.numeric(gender == 'M')) + area"
        " + offset(log(exposure))",
        "poisson",
        "numclaims",
    ),
    "bike_hour": Model(
        "cnt ~ vc(hr, workingday) + s(temp)",
        "cnt ~ s(hr, k=24) + s(hr, by=workingday, k=24) + s(temp, k=20)",
        "quasipoisson",
        "cnt",
        day=lambda table: pd.to_datetime(table["dteday"], format="%m/%d/%y").rank(method="dense"),
    ),
}


def real_table(name: str) -> pd.DataFrame:
    """Read the complete rows of the columns that a table's model uses. A series gets `block`."""
    if "BREGMANCV_DATA" not in os.environ:
        raise SystemExit("Set BREGMANCV_DATA to the folder of real tables; see data/README.md.")
    path = Path(os.environ["BREGMANCV_DATA"], f"{name}.csv")
    table = bcv.datasets.load_bank(path) if name == "bank" else pd.read_csv(path)
    words = re.findall(r"\w+", MODELS[name].formula)
    if day := MODELS[name].day:
        table["block"] = ((day(table) - day(table).min()) // 7).astype(int)
        words.append("block")
    return table[[column for column in table if column in words]].dropna()
