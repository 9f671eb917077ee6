# The peers of censoring.py and competing.py: Rscript censoring.R FUNCTION PLAN ANSWER.
suppressPackageStartupMessages({
  library(survival)
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
plan <- jsonlite::read_json(arguments[2], simplifyVector = TRUE)
options(warn = -1)

# A table such as "MASS::Melanoma", after some R code has changed its columns.
table_of <- function(name, change, formulas) {
  parts <- strsplit(name, "::")[[1]]
  rows <- tryCatch(eval(parse(text = name)), error = function(e) get(data(list = parts[2], package = parts[1])))
  rows <- eval(parse(text = sprintf("within(rows, {w <- 1; %s})", change)))
  used <- c(intersect(unlist(lapply(formulas, all.vars)), names(rows)), "w")
  rows <- rows[used]
  rows[complete.cases(rows[setdiff(used, c("low", "high"))]) & rows$w > 0, ]
}
levels_of <- function(rows) lapply(Filter(is.factor, rows), function(column) I(levels(column)))

in_survreg <- function(formulas, rows, family) {
  control <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  fit <- survreg(formulas[[1]], rows, weights = w, dist = family, control = control)
  list(llf = fit$loglik[2], params = c(coef(fit), log(fit$scale)), bse = sqrt(diag(vcov(fit))))
}

# pscl models the chance of a positive count, and theta where we have its inverse.
in_hurdle <- function(formulas, rows, family) {
  both <- as.formula(paste(deparse1(formulas[[1]]), "|", deparse1(formulas[[2]][[3]])))
  dist <- if (family == "poisson") "poisson" else "negbin"
  fit <- pscl::hurdle(both, rows, dist = dist, reltol = 1e-15)
  errors <- split(sqrt(diag(vcov(fit))), sub("_.*", "", names(coef(fit))))
  list(llf = fit$loglik, bse = c(errors$count, fit$SE.logtheta, errors$zero),
       params = c(fit$coefficients$count, if (dist == "negbin") -log(fit$theta), -fit$coefficients$zero))
}

in_gamlss <- function(formulas, rows, family) {
  suppressPackageStartupMessages(library(gamlss))
  rows <<- rows
  own <- switch(family, gamma = ZAGA(), beta = BEZI(), box_cox_t = BCTo())
  other <- formulas[[2]][-2]
  fit <- do.call(gamlss, list(formulas[[1]], if (family == "box_cox_t") other else ~1,
    if (family == "box_cox_t") ~1 else other, family = own, data = quote(rows),
    control = gamlss.control(c.crit = 1e-10, n.cyc = 3000, trace = FALSE)))
  each <- lapply(fit$parameters, function(what) coef(fit, what))
  # BEZI has the log precision, which is -2 times our log scale.
  unit <- rep(ifelse(fit$parameters == "sigma" & family == "beta", -0.5, 1), lengths(each))
  list(llf = as.numeric(logLik(fit)), params = unlist(each) * unit, bse = vcov(fit, "se") * abs(unit))
}

exact <- function() lapply(seq_len(nrow(plan$models)), function(number) {
  model <- plan$models[number, ]
  formulas <- lapply(model$formulas[[1]], as.formula)
  rows <- table_of(model$table, model$change, formulas)
  fit <- get(paste0("in_", model$peer))(formulas, rows, model$family)
  c(lapply(fit, unname), list(rows = rows, levels = levels_of(rows)))
})

# Breslow's method for ties is the default of a multi-state fit.
incidences <- function() lapply(seq_len(nrow(plan$models)), function(number) {
  model <- plan$models[number, ]
  formula <- as.formula(model$formulas[[1]])
  rows <- table_of(model$table, model$change, list(formula))
  rows$subject <- seq_len(nrow(rows))
  fit <- coxph(formula, rows, id = subject, weights = w, ties = "breslow", model = TRUE, robust = TRUE)
  stops <- fit$y[fit$y[, "status"] > 0, ncol(fit$y) - 1]
  times <- unique(quantile(stops, c(0.1, 0.5, 0.9), names = FALSE, type = 1))
  shown <- c(1, nrow(rows) %/% 2, nrow(rows))
  risks <- sapply(shown, function(row) {
    curve <- survfit(fit, rows[row, ], p0 = c(1, rep(0, length(fit$states) - 1)))
    if (!is.null(curve$strata)) curve <- curve[as.character(with(rows, eval(
      attr(terms(formula, "strata"), "variables")[[1 + attr(terms(formula, "strata"), "specials")$strata]]
    ))[row]), , ]
    states <- matrix(curve$pstate, length(curve$time))
    states[findInterval(times, curve$time), -1]
  })
  at_times <- function(curve) {
    as.vector(matrix(curve$pstate, length(curve$time))[findInterval(times, curve$time), -1])
  }
  # With no effects, both estimate the same risks. coxph needs a covariate, so one is held at zero.
  plain <- survfit(update(formula, . ~ 1), rows, id = subject, weights = w, se.fit = FALSE)
  null <- coxph(update(formula, . ~ subject), rows, id = subject, weights = w, ties = "breslow",
                model = TRUE, iter.max = 0)
  null <- survfit(null, rows[1, ], p0 = c(1, rep(0, length(fit$states) - 1)))
  list(rows = rows, levels = levels_of(rows), params = unname(coef(fit)), times = times,
       bse = unname(sqrt(diag(vcov(fit)))), shown = shown - 1, risks = as.vector(risks),
       aalen_johansen = at_times(plain), null = at_times(null))
})

# Each call fits `rows`, and gives the linear predictors in our order, or else their parameters.
curves <- function() {
  suppressPackageStartupMessages(library(gamlss))
  every <- read.csv(plan$rows)
  unname(lapply(split(every, every$sample), function(own) {
    rows <<- own
    took <- system.time(found <- try(eval(parse(text = plan$call)), silent = TRUE))[["elapsed"]]
    list(seconds = took, predictors = if (is.list(found)) lapply(found, function(one) I(unname(one))))
  }))
}

jsonlite::write_json(get(arguments[1])(), arguments[3], digits = NA, auto_unbox = TRUE,
                     dataframe = "columns", na = "null", null = "null")
