# Write origins.json: fits by coxph, lmer and gls to simulated rows, whose times and slopes the
# tests then move, rescale or compute another way.
# Run from the repository's root: Rscript tests/reference/origins.R
suppressMessages({library(survival); library(lme4); library(nlme); library(jsonlite)})
set.seed(1)
coefficients <- function(fit) list(coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))))

n <- 120
trial <- data.frame(x = round(rnorm(n), 3), arm = sample(c("a", "b", "c"), n, TRUE),
                    site = sample(1:3, n, TRUE), ward = sample(c("p", "q"), n, TRUE),
                    entry = sample(15000:20000, n), start = sample(0:2, n, TRUE))
trial$stop <- trial$start + ceiling(2 * rexp(n, exp(trial$x)))
trial$event <- rbinom(n, 1, 0.8)
formulas <- c("Surv(stop, event) ~ x", "Surv(start, stop, event) ~ x",
              "Surv(stop, event) ~ x * strata(site)", "Surv(stop, event) ~ strata(ward) * arm",
              "Surv(stop, event) ~ x:strata(ward)", "Surv(stop, event) ~ x * strata(site) + arm * strata(ward)")
cox <- sapply(formulas, function(f) coefficients(coxph(as.formula(f), trial)), simplify = FALSE)

panel <- data.frame(id = rep(1:12, 10), t = rep(0:9, each = 12))
eta <- rnorm(12, 1, 0.6)[panel$id] + rnorm(12, 0, 0.15)[panel$id] * (panel$t - 4)
panel$y <- round(eta + rnorm(n, 0, 0.3), 3)
panel$k <- rpois(n, exp(eta))
described <- function(fit) list(slope = unname(fixef(fit)["t"]), se = sqrt(vcov(fit)["t", "t"]),
                                covariance = unclass(VarCorr(fit)$id)[, ])
mixed <- list(gaussian = described(lmer(y ~ t + (t | id), panel)),
              poisson = described(glmer(k ~ t + (t | id), panel, poisson)))

series <- data.frame(t = 0:149, x = round(rnorm(150), 3))
series$y <- round(series$x + c(arima.sim(list(ar = -0.6), 150)), 3)
kept <- list(all = 0:149, most = setdiff(0:149, c(7, 30, 60:95)), half = sort(sample(0:149, 70)))
serial <- lapply(kept, function(times) {
  fit <- gls(y ~ x, series[times + 1, ], corAR1(-0.3, ~t))
  c(coefficients(fit), list(times = times, correlation = unname(coef(fit$modelStruct$corStruct, FALSE))))
})
write_json(list(trial = trial, cox = cox, panel = panel, mixed = mixed, series = series, serial = serial),
           "tests/reference/origins.json", dataframe = "columns", digits = 10, auto_unbox = TRUE)
