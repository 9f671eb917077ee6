"""R's real tables with censored responses, competing causes, many zeros or heavy tails."""

from typing import Any, NamedTuple

import pandas as pd

from .survival import in_r


class Model(NamedTuple):
    """A table, R code that changes its columns, and a model of it."""

    table: str
    change: str
    formulas: list[str]
    family: str | None = None
    peer: str = ""


_TIMES = [
    ("survival::lung", "", "Surv(time, status) ~ age + sex + wt.loss"),
    ("survival::veteran", "w <- 1 + prior / 10", "Surv(time, status) ~ trt + karno + celltype"),
    ("survival::ovarian", "", "Surv(futime, fustat) ~ age + rx"),
    ("survival::pbc", "", "Surv(time, status == 2) ~ age + log(bili) + edema + albumin"),
    ("survival::kidney", "", "Surv(time, status) ~ age + sex + disease"),
    ("survival::rats", "", "Surv(time, status) ~ rx + litter"),
    ("survival::flchain", "w <- futime > 0", "Surv(futime, death) ~ age + sex + kappa"),
    ("survival::capacitor", "", "Surv(time, status) ~ temperature + voltage"),
    ("survival::mgus2", "y <- pmax(mspike, 1)", "Surv(y, mspike > 1, type='left') ~ age + hgb"),
    (
        "survival::colon",
        "w <- etype == 2; low <- time %/% 180 * 180; high <- ifelse(status, low + 180, NA);"
        "low[low == 0] <- NA; w <- w & !(is.na(low) & is.na(high))",
        "Surv(low, high, type='interval2') ~ rx + nodes + age",
    ),
]
_TOBITS = [
    ("survival::tobin", "", "Surv(durable, durable > 0, type='left') ~ age + quant"),
    ("AER::Affairs", "", "Surv(affairs, affairs > 0, type='left') ~ age + religiousness + rating"),
    ("AER::PSID1976", "", "Surv(hours, hours > 0, type='left') ~ youngkids + age + education"),
    ("MASS::Boston", "", "Surv(medv, medv < 50) ~ rm + lstat + crim"),
]
_COUNTS = [
    ("pscl::bioChemists", "art ~ fem + mar + kid5 + ment", "kid5 + ment"),
    ("AER::NMES1988", "visits ~ adl + chronic + gender + school", "chronic + insurance"),
    ("AER::RecreationDemand", "trips ~ quality + ski + costS", "quality + income"),
    ("AER::Medicaid1986", "visits ~ health1 + access + age", "health1 + school"),
    ("AER::Affairs", "affairs ~ age + yearsmarried + rating", "religiousness + rating"),
    ("AER::CreditCard", "reports ~ age + income + active", "active + owner"),
    ("MASS::quine", "Days ~ Eth + Sex + Age", "Eth"),
    ("MASS::epil", "y ~ lbase + trt + lage", "lbase"),
]
_AMOUNTS = [
    ("AER::PSID1976", "", "hours ~ age + youngkids", "hurdle ~ youngkids + education", "gamma"),
    ("AER::CreditCard", "", "expenditure ~ income + age", "hurdle ~ income + active", "gamma"),
    ("survival::tobin", "", "durable ~ age", "hurdle ~ age", "gamma"),
    ("MASS::Boston", "zn <- zn / 101", "zn ~ dis + rm", "hurdle ~ dis", "beta"),
    ("AER::PSID1976", "hours <- hours / 5000", "hours ~ age", "hurdle ~ education", "beta"),
]
_TAILS = [
    ("survival::flchain", "kappa ~ age + sex", "age"),
    ("gamlss.data::dbbmi", "bmi ~ sqrt(age) + age", "age"),
    ("gamlss.data::abdom", "y ~ log(x)", "x"),
    ("AER::CPS1985", "wage ~ education + experience + gender", "education"),
    ("MASS::Boston", "medv ~ rm + log(lstat)", "lstat"),
    ("survival::pbc", "albumin ~ age + log(bili)", "age"),
    ("survival::mgus2", "creat ~ age + sex", "age"),
    ("AER::HousePrices", "price ~ log(lotsize) + bathrooms", "bathrooms"),
]
EXACT = [
    *(
        Model(table, change, [formula], family, "survreg")
        for table, change, formula in _TIMES
        for family in ("weibull", "lognormal", "loglogistic")
    ),
    *(Model(table, change, [formula], "gaussian", "survreg") for table, change, formula in _TOBITS),
    *(
        Model(table, "", [formula, f"hurdle ~ {zeros}"], family, "hurdle")
        for table, formula, zeros in _COUNTS
        for family in ("poisson", "negative_binomial")
    ),
    *(Model(table, change, own, family, "gamlss") for table, change, *own, family in _AMOUNTS),
    *(Model(t, "", [f, f"scale ~ {scale}"], "box_cox_t", "gamlss") for t, f, scale in _TAILS),
]

_MGUS = "time <- ifelse(pstat, ptime, futime); cause <- factor(ifelse(pstat, 1, 2 * death))"
CAUSES = [
    Model(table, change, [formula])
    for table, change, formula in [
        ("survival::mgus2", _MGUS, "Surv(time, cause) ~ age + sex + mspike"),
        (
            "survival::mgus2",
            f"{_MGUS}; old <- age + time / 12",
            "Surv(age, old, cause) ~ sex + hgb",
        ),
        ("survival::pbc", "cause <- factor(status)", "Surv(time, cause) ~ age + log(bili)"),
        ("survival::transplant", "futime <- futime + 1", "Surv(futime, event) ~ age + sex + abo"),
        (
            "MASS::Melanoma",
            "cause <- factor(status, c(2, 1, 3))",
            "Surv(time, cause) ~ age + thickness + strata(sex)",
        ),
        (
            "survival::rotterdam",
            "time <- ifelse(recur, rtime, dtime); cause <- factor(ifelse(recur, 1, 2 * death));"
            "w <- 1 + meno",
            "Surv(time, cause) ~ age + size + nodes + hormon",
        ),
        (
            "survival::myeloid",
            "time <- pmin(crtime, txtime, futime, na.rm=TRUE);"
            "cause <- factor(ifelse(time == futime, 2 * death, 1))",
            "Surv(time, cause) ~ trt + sex",
        ),
        (
            "survival::flchain",
            "futime <- futime + 1; cause <- factor(death * (1 + (chapter %in% 'Circulatory') +"
            "2 * (chapter %in% 'Neoplasms')))",
            "Surv(futime, cause) ~ age + sex + kappa",
        ),
        (
            "survival::jasa",
            "time <- 1 + ifelse(transplant, wait.time, futime);"
            "cause <- factor(ifelse(transplant, 1, 2 * fustat))",
            "Surv(time, cause) ~ age + surgery",
        ),
        (
            "survival::hoel",
            "cause <- factor(outcome, c('censor', setdiff(unique(outcome), 'censor')))",
            "Surv(days, cause) ~ trt",
        ),
    ]
]


def fitted_in_r(function: str, models: list[Model]) -> list[tuple[Model, pd.DataFrame, Any]]:
    """Return each model with its rows and R's results."""
    found = []
    results = in_r(function, script="censoring", models=[model._asdict() for model in models])
    for model, theirs in zip(models, results, strict=True):
        frame = pd.DataFrame(theirs["rows"]).astype({"w": float})
        for name, levels in dict(theirs["levels"]).items():
            frame[name] = pd.Categorical(frame[name], levels)
        found.append((model, frame, theirs))
    return found
