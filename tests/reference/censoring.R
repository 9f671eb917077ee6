# Writes censoring.json: simulated data, and fits to them by survreg, hurdle, gamlss and coxph.
# Run it from this folder: Rscript censoring.R
suppressMessages({library(survival); library(pscl); library(gamlss); library(jsonlite)})
set.seed(31)
n <- 250
d <- data.frame(x = runif(n), z = rnorm(n), g = sample(c("a", "b"), n, TRUE), w = sample(1:3, n, TRUE))
d$id <- seq_len(n) %% 50
life <- exp(d$x + d$z / 2) * rweibull(n, 1.5)
limit <- runif(n, 0.5, 5)
d$time <- pmin(life, limit)
d$seen <- as.integer(life < limit)
d$low <- ifelse(life < 0.5, NA, pmin(floor(2 * life) / 2, 3))
d$high <- ifelse(life > 3, NA, ceiling(2 * life) / 2)
d$level <- pmax(d$x + d$z + rnorm(n), 0)
d$entry <- d$time * runif(n) * (runif(n) < 0.4)
d$cause <- d$seen * (1 + rbinom(n, 1, plogis(d$z)))
some <- rbinom(n, 1, plogis(0.5 + d$z))
d$count <- some * rnbinom(n, mu = exp(0.5 + d$x), size = 2)
d$amount <- some * rgamma(n, 3, 3 / exp(d$x))
d$share <- some * rbeta(n, 8 * plogis(d$x - 1), 8 * plogis(1 - d$x))
d$heavy <- rBCTo(n, exp(d$x), exp(-1.3 + d$z / 4), 0, 5)
d[] <- lapply(d, function(column) if (is.double(column)) signif(column, 7) else column)
case <- function(formulas, family, llf, params, bse, ...) list(formulas = I(formulas),
  family = family, llf = as.numeric(llf), params = unname(params), bse = unname(bse), ...)

in_survreg <- function(response, family, ...) {
  formula <- paste(response, "~ x + z")
  fit <- survreg(as.formula(formula), d, dist = family, rel.tolerance = 1e-13, ...)
  case(formula, family, fit$loglik[2], c(coef(fit), log(fit$scale)), sqrt(diag(vcov(fit))),
       upper = unname(predict(fit, d[1:3, ], "quantile", p = 0.6)))
}
in_hurdle <- function(family, dist) {
  fit <- hurdle(count ~ x | z, d, dist = dist, reltol = 1e-15)
  errors <- sqrt(diag(vcov(fit)))
  case(c("count ~ x", "hurdle ~ z"), family, fit$loglik,
       c(fit$coefficients$count, if (dist == "negbin") -log(fit$theta), -fit$coefficients$zero),
       c(errors[1:2], fit$SE.logtheta, errors[3:4]), means = unname(predict(fit, d[1:3, ])))
}
whole <- d[setdiff(names(d), c("low", "high"))]
# BEZI has the log precision, which is -2 times our log scale.
in_gamlss <- function(formulas, family, own, sigma, nu, unit = 1) {
  fit <- do.call(gamlss, list(as.formula(formulas[1]), sigma, nu, family = own, data = quote(whole),
    control = gamlss.control(c.crit = 1e-11, n.cyc = 2000, trace = FALSE)))
  params <- unlist(lapply(fit$parameters, function(what) coef(fit, what)))
  case(formulas, family, logLik(fit), params * unit, vcov(fit, "se") * abs(unit))
}
responses <- c("Surv(time, seen)", "Surv(low, high, type='interval2')")
fits <- c(
  Map(in_survreg, rep(responses, each = 3), c("weibull", "lognormal", "loglogistic")),
  list(
    in_survreg("Surv(level, level > 0, type='left')", "gaussian"),
    in_hurdle("poisson", "poisson"),
    in_hurdle("negative_binomial", "negbin"),
    in_gamlss(c("amount ~ x", "hurdle ~ z"), "gamma", ZAGA(), ~1, ~z),
    in_gamlss(c("share ~ x", "hurdle ~ z"), "beta", BEZI(), ~1, ~z, c(1, 1, -0.5, 1, 1)),
    in_gamlss(c("heavy ~ x", "scale ~ z"), "box_cox_t", BCTo(), ~z, ~1)))

d$subject <- seq_len(n)
times <- c(0.5, 1.5, 3)
multi_state <- function(formula, weighted) {
  d$v <- if (weighted) 1.0 * d$w else 1
  fit <- coxph(as.formula(formula), d, id = subject, weights = v, robust = TRUE, model = TRUE)
  risks <- sapply(1:2, function(row) {
    curve <- survfit(fit, d[row, ], p0 = c(1, 0, 0))
    if (!is.null(curve$strata)) curve <- curve[match(d$g[row], c("a", "b")), , ]
    matrix(curve$pstate, length(curve$time))[findInterval(times, curve$time), -1]
  })
  list(formula = formula, weighted = weighted, params = unname(coef(fit)),
       bse = unname(sqrt(diag(vcov(fit)))), risks = as.vector(risks))
}
causes <- list(
  multi_state("Surv(time, factor(cause)) ~ x + z", FALSE),
  multi_state("Surv(entry, time, factor(cause)) ~ x + z", TRUE),
  multi_state("Surv(time, factor(cause)) ~ z + strata(g)", TRUE))
d$subject <- NULL
write_json(list(data = d, fits = unname(fits), times = times, causes = causes), "censoring.json",
           digits = NA, auto_unbox = TRUE, dataframe = "columns", na = "null")
