"""Do the tests, pairs, subgroup effects and measures equal R's and scikit-learn's, on real tables?

No model has a smooth term. R needs car, lmerTest, emmeans, marginaleffects and survival.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import brier_score_loss, r2_score, roc_auc_score

import bregmancv as bcv

from .common import print_row, run_parts
from .distribution_designs import values_of
from .peers import Job, fit_r
from .r_tables import exported


class Model(NamedTuple):
    """A model, the same without its last fixed term, and a factor that is in no interaction."""

    table: str
    response: str
    terms: str
    last: str
    family: str
    factor: str
    # A column of numbers, whose slope is averaged within the factor's levels.
    number: str = ""
    random: str = ""

    def formula(self, with_last: bool = True) -> str:
        terms = [self.terms, self.last * with_last, self.random]
        return f"{self.response} ~ {' + '.join(filter(None, terms))}"


MODELS = (
    Model("datasets::warpbreaks", "breaks", "wool", "tension", "poisson", "tension"),
    Model("datasets::mtcars", "mpg", "gear + wt + hp", "wt:hp", "gaussian", "gear", "wt"),
    Model("datasets::iris", "Sepal_Length", "Species + Petal_Width", "Sepal_Width", "gamma",
          "Species", "Petal_Width"),
    Model("datasets::infert", "case", "education + induced + age", "induced:age", "binomial",
          "education", "induced"),
    Model("datasets::esoph", "cbind(ncases, ncontrols)", "agegp + alcgp", "tobgp", "binomial",
          "alcgp"),
    Model("MASS::birthwt", "low", "race + smoke + lwt", "smoke:lwt", "binomial", "race", "lwt"),
    Model("MASS::genotype", "Wt", "Litter", "Mother", "gaussian", "Mother"),
    Model("MASS::quine", "Days", "Age + Eth + Sex", "Eth:Sex", "quasipoisson", "Age"),
    Model("MASS::Cars93", "Price", "Type + Origin + Horsepower", "Origin:Horsepower", "gaussian",
          "Type", "Horsepower"),
    Model("MASS::Pima.tr", "type", "glu + bmi", "age", "binomial", ""),
    Model("MASS::anorexia", "Postwt", "Prewt", "Treat", "gaussian", "Treat", "Prewt"),
    Model("AER::CPS1985", "wage", "occupation + gender + education", "gender:education", "gamma",
          "occupation", "education"),
    Model("AER::DoctorVisits", "visits", "gender + illness + age", "illness:age", "poisson",
          "gender", "illness"),
    Model("AER::SwissLabor", "participation", "foreign + income + age", "youngkids", "binomial",
          "foreign", "income"),
    Model("MASS::oats", "Y", "V", "N", "gaussian", "V", "", "(1 | B) + (1 | B:V)"),
    Model("lme4::cake", "angle", "recipe", "temperature", "gaussian", "recipe", "",
          "(1 | recipe:replicate)"),
    Model("nlme::Machines", "score", "1", "Machine", "gaussian", "Machine", "", "(1 | Worker)"),
    Model("datasets::ChickWeight", "weight", "Time + Diet", "Time:Diet", "gaussian", "", "",
          "(1 | Chick)"),
    Model("nlme::Orthodont", "distance", "age + Sex", "age:Sex", "gaussian", "", "",
          "(1 | Subject)"),
    Model("lme4::cbpp", "cbind(incidence, size - incidence)", "1", "period", "binomial", "period",
          "", "(1 | herd)"),
    Model("survival::veteran", "Surv(time, status)", "karno + trt", "celltype", "cox", "celltype"),
    Model("survival::rotterdam", "Surv(dtime, death)", "age + nodes", "size", "cox", "size"),
    Model("survival::mgus2", "Surv(futime, death)", "age + sex", "age:sex", "cox", ""),
)  # fmt: skip
# These hold labels, whatever they look like.
LABELS = ("gear", "race", "Diet", "Chick", "period", "herd", "replicate", "temperature", "Worker")
IN_R = {"gamma": "Gamma(link='log')"}


def _table(model: Model) -> pd.DataFrame:
    frame = pd.DataFrame(exported()[model.table]).rename(columns=lambda n: n.replace(".", "_"))
    frame = frame[[name for name in frame if name in model.formula()]].dropna()
    labels = [n for n in frame if n in LABELS or not pd.api.types.is_numeric_dtype(frame[n])]
    return frame.astype(dict.fromkeys(labels, "category")).reset_index(drop=True)


def _call(model: Model, with_last: bool = True) -> str:
    formula, family = model.formula(with_last), IN_R.get(model.family, model.family)
    if model.family == "cox":
        return f"survival::coxph(survival::{formula}, rows)"
    if model.random:
        if model.family == "gaussian":
            return f"lmerTest::lmer({formula}, rows)"
        return f"lme4::glmer({formula}, rows, {family})"
    return f"glm({formula}, {family}, rows, control=list(epsilon=1e-13, maxit=100))"


def _questions(model: Model) -> dict[str, str]:
    """Return R's code for each answer, as p-values, or as estimates and then their errors."""
    known = model.family in ("binomial", "poisson", "cox")
    asked = {
        "terms": "a <- car::Anova(fit, test.statistic='Wald'); a[, ncol(a)]" if known
        else "a <- car::Anova(fit, test.statistic='Wald'); "
        "pf(a$Chisq / a$Df, a$Df, df.residual(fit), lower.tail=FALSE)",
        "nested": f"a <- anova({_call(model, False)}, fit, test='{'Chisq' if known else 'F'}'); "
        "a[2, ncol(a)]",
    }  # fmt: skip
    if model.random and known:
        asked["terms"] = "car::Anova(fit)[, 3]"
    elif model.random:
        # Its type 2 tests a factor where a number that it interacts with is 0. Its type 1 has the
        # factor beside that number alone, as we do. And it leaves the boundary to its user.
        kind = 1 if ":" in model.last else 2
        asked["terms"] = (
            "p <- anova(fit, type=2)[, 6]; "
            f"if (length(p) > 1) p[2] <- anova(fit, type={kind})[2, 6]; "
            "c(p, lmerTest::ranova(fit)[-1, 6] / 2)"
        )
        asked["nested"] = "tail(anova(fit, type=2)[, 6], 1)"
    if model.factor:
        dof = "Inf" if known else "df.residual(fit)"
        options = "lmer.df='satterthwaite'" if model.random else f"df={dof}"
        asked["pairs"] = (
            f"a <- summary(pairs(emmeans::emmeans(fit, '{model.factor}', data=rows, {options}))); "
            "c(-a$estimate, a$SE, a$p.value)"
        )
    if model.number:
        asked["subgroups"] = (
            f"a <- marginaleffects::avg_slopes(fit, variables='{model.number}', newdata=rows, "
            f"by='{model.factor}', numderiv='richardson'); a <- a[order(a${model.factor}), ]; "
            "c(a$estimate, a$std.error)"
        )
    return asked


def _ours(model: Model, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    fit, smaller = (bcv.gam(model.formula(last), frame, model.family) for last in (True, False))
    found = {"terms": fit.anova()["pvalue"], "nested": bcv.anova(smaller, fit)["pvalue"]}
    if model.random and model.family != "gaussian":
        found["terms"] = found["terms"][:-1]
    if model.factor:
        found["pairs"] = fit.pairwise(model.factor)[["estimate", "se", "pvalue"]].T
    if model.number:
        found["subgroups"] = fit.slopes(model.number, within=model.factor)[["estimate", "se"]].T
    return {name: np.ravel(values) for name, values in found.items()}


def _apart(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Give the largest relative difference. R does not resolve a p-value under 1e-8."""
    if len(ours) != len(theirs):
        return "R failed"
    return f"{np.max(np.abs(ours - theirs) / (np.abs(theirs) + 1e-8)):.0e}"


def tests() -> None:
    """Give the largest relative difference from R, in p-values, estimates and standard errors."""
    parts = "terms", "nested", "pairs", "subgroups"
    print_row("table", "family", "formula", *parts, header=True)
    for model in MODELS:
        frame, asked = _table(model), _questions(model)
        fit = f"library(survival); fit <- {_call(model)}"
        codes = (f"{fit}; suppressMessages({{{one}}})" for one in asked.values())
        jobs = [Job(values_of(code), frame) for code in codes]
        ours, theirs = _ours(model, frame), dict(zip(asked, fit_r(jobs), strict=True))
        cells = (_apart(ours[one], theirs[one]["eta"]) if one in asked else "" for one in parts)
        print_row(model.table, model.family, model.formula(), *cells)


def _peers_measures(model: Model, new: pd.DataFrame, fit: bcv.SmoothGLMResult) -> dict[str, float]:
    predicted, y = fit.predict(new), new.get(model.response)
    if model.family == "binomial":
        y = y.cat.codes if y.dtype == "category" else y
        return {"auc": roc_auc_score(y, predicted), "brier": brier_score_loss(y, predicted)}
    reverse = str(model.family == "cox").upper()
    code = f"concordance({model.response} ~ predicted, rows, reverse={reverse})$concordance"
    job = Job(values_of(f"library(survival); {code}"), new.assign(predicted=predicted))
    found = {"concordance": fit_r([job])[0]["eta"].item()}
    return found if y is None else found | {"r2": r2_score(y, predicted)}


def measures() -> None:
    """Fit to every other row, and give the largest difference in the measures of the rest."""
    print_row("table", "measures", "largest difference", header=True)
    for model in (one for one in MODELS if not (one.random or "cbind" in one.response)):
        frame = _table(model)
        fit, new = bcv.gam(model.formula(), frame[::2], model.family), frame[1::2]
        ours, theirs = fit.validate(new).set_index("measure"), _peers_measures(model, new, fit)
        apart = max(abs(ours["estimate"][name] - value) for name, value in theirs.items())
        print_row(model.table, ", ".join(theirs), f"{apart:.0e}")


if __name__ == "__main__":
    run_parts(tests, measures)
