# Writes serial.json: fits by gls and lme, with serial noise and unequal variances, to simulated
# series and to R's public-domain table Nile. Run it from this folder: Rscript serial.R
suppressMessages({library(nlme); library(jsonlite)})
set.seed(1)
d <- data.frame(id = rep(letters[1:8], each = 15), t = rep(1:15, 8), x = round(rnorm(120), 3))
d$g <- ifelse(d$t %% 8 < 4, "calm", "wild")
d$w <- round(runif(120, 0.5, 2), 2)
d$when <- d$t + round(runif(120, 0, 0.8), 2)
noise <- as.numeric(replicate(8, arima.sim(list(ar = 0.6), 15)))
d$y <- round(1 + d$x / 2 + rep(rnorm(8), each = 15) + noise * ifelse(d$g == "calm", 0.4, 1), 3)
d <- d[sort(sample(120, 105)), ]
nile <- data.frame(year = 1871:1970, flow = as.numeric(Nile), change = c(0, diff(Nile)))
nile$dam <- ifelse(nile$year > 1898, "yes", "no")

record <- function(table, formulas, fitter, ...) {
  reml <- fitter(..., method = "REML")
  # These errors are of the log ratio of two scales, and of the first log scale.
  errors <- sqrt(diag(reml$apVar))
  list(table = table, formulas = formulas, params = unname(summary(reml)$tTable[, 1]),
       bse = unname(summary(reml)$tTable[, 2]), scales = sort(unname(attr(reml$residuals, "std"))),
       correlation = unname(coef(reml$modelStruct$corStruct, FALSE)),
       scale_bse = unname(c(errors["lSigma"], errors[grep("varStruct", names(errors))])),
       variance = if (inherits(reml, "lme")) getVarCov(reml)[1, 1] else 0,
       llf = as.numeric(logLik(fitter(..., method = "ML"))))
}
by_g <- varIdent(form = ~ 1 | g)
by_dam <- varIdent(form = ~ 1 | dam)
fits <- list(
  gaps = record("simulated", c("y ~ x + ar1(t | id)", "scale ~ g"),
    function(...) gls(y ~ x, d, corAR1(0.5, ~ t | id), by_g, ...)),
  uneven = record("simulated", c("y ~ x + offset(w) + ar1(when | id)", "scale ~ x + offset(-log(w) / 2)"),
    function(...) gls(I(y - w) ~ x, d, corCAR1(0.5, ~ when | id),
                      varComb(varExp(form = ~x), varFixed(~ I(1 / w))), ...)),
  mixed = record("simulated", c("y ~ x + (1 | id) + ar1(t | id)", "scale ~ g"),
    function(...) lme(y ~ x, d, ~ 1 | id, corAR1(0.5, ~ t | id), by_g, ...)),
  nile = record("nile", c("flow ~ year + ar1(year)", "scale ~ dam"),
    function(...) gls(flow ~ year, nile, corAR1(0.5, ~year), by_dam, ...)),
  negative = record("nile", c("change ~ 1 + ar1(year)", "scale ~ dam"),
    function(...) gls(change ~ 1, nile, corAR1(0, ~year), by_dam, ...))
)
write_json(list(tables = list(simulated = as.list(d), nile = as.list(nile)), fits = fits),
           "serial.json", auto_unbox = TRUE, digits = 8)
