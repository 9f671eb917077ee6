# Writes survival.json: simulated rows, and what coxph and survfit make of them.
# Run it in this folder: Rscript survival.R
library(survival)
set.seed(20)
n <- 90
rows <- data.frame(
  x = round(rnorm(n), 2), trt = rbinom(n, 1, 0.5), g = sample(c("a", "b", "c"), n, TRUE),
  id = rep(1:30, 3), w = round(runif(n, 0.5, 3), 1), o = round(rnorm(n, 0, 0.3), 2)
)
frailty <- rnorm(30, 0, 0.8)[rows$id]
rows$time <- round(rexp(n, exp(0.6 * rows$x - 0.5 * rows$trt + frailty)), 3) + 0.001
rows$status <- rbinom(n, 1, 0.75)
rows$week <- ceiling(4 * rows$time)
rows$entry <- floor(rows$week * runif(n) * rbinom(n, 1, 0.5))

control <- coxph.control(eps = 1e-11, iter.max = 50)
describe <- function(formula, weighted = FALSE) {
  rows$v <- if (weighted) rows$w else 1
  model <- as.formula(formula)
  fit <- coxph(model, rows, weights = v, robust = FALSE, control = control, model = TRUE)
  errors <- function(clusters) {
    rows$clusters <- clusters
    sqrt(diag(vcov(coxph(model, rows, weights = v, cluster = clusters, control = control))))
  }
  times <- if (grepl("week", formula)) c(1, 3, 6) else c(0.1, 0.5, 2)
  curves <- lapply(1:3, function(row) {
    summary(survfit(fit, rows[row, ], conf.type = "log-log"), times = times, extend = TRUE)
  })
  of_curves <- function(name) unlist(lapply(curves, `[[`, name))
  lapply(list(
    formula = formula, weighted = weighted, coef = coef(fit), se = sqrt(diag(vcov(fit))),
    HC0 = errors(1:n), cluster = errors(rows$id), loglik = fit$loglik,
    martingale = resid(fit), deviance = resid(fit, "deviance"),
    concordance = fit$concordance[["concordance"]], times = times, estimate = of_curves("surv"),
    se_curve = of_curves("std.err"), lower = of_curves("lower"), upper = of_curves("upper")
  ), unname)
}
fits <- list(
  plain = describe("Surv(time, status) ~ x + trt + g"),
  tied = describe("Surv(week, status) ~ x + trt"),
  weighted = describe("Surv(week, status) ~ x + trt + strata(g)", TRUE),
  late = describe("Surv(entry, week, status) ~ x + trt + offset(o)"),
  everything = describe("Surv(entry, week, status) ~ x * trt + offset(o) + strata(g)", TRUE)
)
mixed <- coxph(Surv(time, status) ~ x + trt + frailty(id, dist = "gauss", sparse = FALSE), rows)
frailties <- list(
  coef = unname(coef(mixed)[1:2]), se = unname(sqrt(diag(mixed$var))[1:2]),
  variance = mixed$history[[1]]$theta
)
jsonlite::write_json(list(rows = rows, fits = fits, frailties = frailties), "survival.json",
                     digits = I(10), auto_unbox = TRUE, dataframe = "columns")
