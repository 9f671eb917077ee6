# The peers of survival.py: Rscript survival.R FUNCTION PLAN ANSWER, where the last two are JSON.
suppressPackageStartupMessages({
  library(survival)
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
plan <- jsonlite::read_json(arguments[2], simplifyVector = TRUE)

by_sample <- function(job) {
  rows <- read.csv(plan$rows)
  unname(lapply(split(rows, rows$sample), job))
}

# One of the package's tables, with its fits and the survival curves of some of its rows.
table_fit <- function(name, formula, weights) {
  rows <- get(name)
  rows <- rows[complete.cases(rows[all.vars(as.formula(formula))]), ]
  rows[] <- lapply(rows, function(column) if (is.factor(column)) as.character(column) else column)
  rows$w <- eval(parse(text = weights), rows)
  rows$row <- seq_len(nrow(rows))
  rows$subject <- if ("id" %in% names(rows)) rows$id else rows$row
  control <- coxph.control(eps = 1e-11, iter.max = 50)
  formula <- as.formula(formula)
  fit <- coxph(formula, rows, weights = w, robust = FALSE, control = control, model = TRUE)
  robust <- coxph(formula, rows, weights = w, cluster = subject, control = control)
  stops <- fit$y[fit$y[, "status"] == 1, ncol(fit$y) - 1]
  times <- unique(quantile(stops, c(0.1, 0.5, 0.9), names = FALSE, type = 1))
  shown <- c(1, nrow(rows) %/% 2, nrow(rows))
  curves <- lapply(shown, function(row) {
    summary(survfit(fit, rows[row, ]), times = times, extend = TRUE)
  })
  list(
    rows = rows, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    robust = unname(sqrt(diag(vcov(robust)))), loglik = fit$loglik[2], times = times,
    shown = shown - 1, survival = unlist(lapply(curves, `[[`, "surv")),
    survival_se = unlist(lapply(curves, `[[`, "std.err"))
  )
}
tables <- function() unname(Map(table_fit, plan$names, plan$formulas, plan$weights))

# A Poisson model on rows that are split at quantiles of the events' times.
split_fit <- function(rows, threads = 1) {
  cuts <- quantile(rows$time[rows$status == 1], seq_len(plan$pieces - 1) / plan$pieces)
  pieces <- survSplit(Surv(time, status) ~ trt + x + age, rows, cut = cuts, episode = "piece")
  ends <- c(0, cuts, max(rows$time))
  pieces$t <- ((ends[-1] + ends[-length(ends)]) / 2)[pieces$piece]
  pieces$exposure <- log(pieces$time - pieces$tstart)
  bam(status ~ s(t) + s(t, by = trt) + s(t, by = x) + s(age) + offset(exposure),
      family = poisson, data = pieces, discrete = TRUE, nthreads = threads)
}

split_curves <- function() by_sample(function(rows) {
  grid <- data.frame(t = plan$times, trt = 1, x = 0, age = 0.5, exposure = 0)
  predict(split_fit(rows), grid, type = "terms", discrete = FALSE)[, "s(t):trt"]
})

zph <- function() by_sample(function(rows) {
  fit <- coxph(Surv(time, status) ~ trt + x + splines::ns(age, 4), rows)
  cox.zph(fit)$table["trt", "p"]
})

seconds <- function(job) by_sample(function(rows) system.time(job(rows))[["elapsed"]])
split_seconds <- function() seconds(function(rows) split_fit(rows, 2))
coxph_seconds <- function() seconds(function(rows) coxph(Surv(time, status) ~ trt + x + age, rows))

jsonlite::write_json(get(arguments[1])(), arguments[3], digits = NA, auto_unbox = TRUE,
                     dataframe = "columns", na = "null")
