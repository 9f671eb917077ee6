# Likelihood ratios of a random intercept, on simulated data. Run from the repository's root:
#   Rscript tests/reference/variance_tests.R
library(glmmTMB)
library(nlme)
set.seed(29)
n <- 240
d <- data.frame(id = rep(1:20, 12), x = round(rnorm(n), 2))
eta <- d$x / 2 + rnorm(20, sd = 0.3)[d$id]
d$gamma <- signif(rgamma(n, 3, 3 / exp(eta)), 4)
d$negative_binomial <- rnbinom(n, 3, mu = exp(1 + eta))
d$tweedie <- signif(rgamma(n, 2 * rpois(n, 2 * exp(eta / 2)), 4 / exp(eta / 2)), 4)
d$beta <- signif(rbeta(n, 12 * plogis(eta), 12 * plogis(-eta)), 4)
d$student_t <- round(eta + rt(n, 5) / 2, 3)
families <- list(gamma = Gamma("log"), negative_binomial = nbinom2(), tweedie = tweedie(),
                 beta = beta_family(), student_t = t_family())

ratio <- function(name) {
  # We restrict the likelihood wherever the size of the noise is estimated.
  fit <- function(terms) {
    glmmTMB(reformulate(terms, name), d, families[[name]], REML = name != "negative_binomial")
  }
  2 * as.numeric(logLik(fit("x + (1 | id)")) - logLik(fit("x")))
}
d$day <- rep(1:12, each = 20)
d$serial <- round(eta + c(t(replicate(20, arima.sim(list(ar = 0.5), 12, sd = 0.3)))), 3)
noise <- corAR1(form = ~ day | id)
serial <- logLik(lme(serial ~ x, d, ~ 1 | id, noise)) - logLik(gls(serial ~ x, d, noise))
found <- list(data = as.list(d), ratios = sapply(names(families), ratio, simplify = FALSE),
              serial = 2 * as.numeric(serial))
jsonlite::write_json(found, "tests/reference/variance_tests.json", digits = 8, auto_unbox = TRUE)
