# Clustered and survey errors on simulated data. Run from the repository's root:
#   Rscript tests/reference/clusters.R
suppressMessages({library(estimatr); library(sandwich); library(survey); library(survival)})
set.seed(5)
sizes <- c(4, 6, 9, 12, 15, 20, 8, 30, 11, 7, 14, 24)
id <- rep(seq_along(sizes), sizes)
n <- length(id)
d <- data.frame(id, stratum = c(1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 4, 4)[id], a = round(rnorm(12), 2)[id],
                x = round(rnorm(n), 2), w = round(rlnorm(n, 7, 0.6)))
# Labels that recur in each stratum.
d$psu <- ave(d$id, d$stratum, FUN = function(v) v - min(v))
eta <- d$x / 2 + rnorm(12, sd = 0.5)[id]
d <- transform(d, y = round(eta + rnorm(n), 2), event = rbinom(n, 1, plogis(eta)), count = rpois(n, exp(eta)),
               size = round(rgamma(n, 4, 4 / exp(eta)), 3), time = ceiling(10 * rexp(n, exp(eta))),
               grade = findInterval(eta + rlogis(n), c(-1, 1)))
# A subpopulation that lacks one cluster of two, and one of four.
d$part <- ifelse(d$id %in% c(4, 7), NA, d$y)
tight <- glm.control(1e-13, 100)

# CR2 of a GLM is that of its working linear model.
reduced <- function(formula, family, weights = NULL) {
  fit <- do.call(glm, list(as.formula(formula), family, d, weights = if (!is.null(weights)) d$w, control = tight))
  X <- model.matrix(fit) * sqrt(fit$weights)
  z <- residuals(fit, "working") * sqrt(fit$weights)
  robust <- lm_robust(z ~ 0 + X, clusters = id, se_type = "CR2")
  list(formula = formula, family = family, weights = weights, bse = robust$std.error, dof = robust$df)
}
surveyed <- function(formula, name, family = NULL, link = NULL, weights = "w", clusters = "psu", strata = "stratum") {
  side <- function(column) if (!is.null(column)) reformulate(column)
  design <- suppressWarnings(svydesign(side(if (is.null(clusters)) "1" else clusters), strata = side(strata),
                                       weights = side(weights), data = d, nest = TRUE))
  fit <- switch(name, cox = svycoxph(as.formula(formula), design),
                ordinal = svyolr(as.formula(formula), design, control = list(reltol = 1e-14)),
                svyglm(as.formula(formula), design, family = family, control = tight))
  list(formula = formula, family = name, link = link, design = list(weights, clusters, strata), params = coef(fit),
       bse = SE(fit), dof = if (name == "cox") fit$degf.resid else fit$df.residual)
}
jsonlite::write_json(list(
  data = d,
  vcovCL = vcovCL(lm(y ~ x + a, d), cluster = id, type = "HC2"),
  reduced = list(reduced("y ~ x + a", "gaussian"), reduced("y ~ x + a", "gaussian", "w"),
                 reduced("event ~ x + a", "binomial"), reduced("count ~ x + a", "poisson")),
  surveyed = list(
    surveyed("y ~ x + a", "gaussian", gaussian()),
    surveyed("part ~ x", "gaussian", gaussian()),
    surveyed("y ~ x + a", "gaussian", gaussian(), clusters = NULL),
    surveyed("y ~ x + a", "gaussian", gaussian(), weights = NULL, clusters = "id", strata = NULL),
    surveyed("event ~ x + a", "binomial", quasibinomial("probit"), "probit"),
    surveyed("count ~ x + a", "poisson", quasipoisson()),
    surveyed("size ~ x + a", "gamma", Gamma("log")),
    surveyed("Surv(time, event) ~ x + a", "cox"),
    surveyed("factor(grade) ~ x + a", "ordinal"))
), "tests/reference/clusters.json", digits = 12, auto_unbox = TRUE, null = "null", dataframe = "columns", na = "null")
