# Writes distributions.json: fits by polr, zeroinfl and gamlss to simulated data.
# Run it from this folder: Rscript distributions.R
suppressMessages({library(MASS); library(pscl); library(gamlss); library(jsonlite)})
set.seed(21)
n <- 200
d <- data.frame(x = round(runif(n, -1, 1), 2), z = round(rnorm(n), 2), w = rep(1:2, n / 2),
                t = round(runif(n, 1, 3), 1))
d <- transform(d,
  NO = round(rNO(n, x, exp(0.4 * z)), 3), TF = round(rTF(n, x, exp(0.4 * z), 3), 3),
  GA = round(rGA(n, exp(1 + x), exp(0.3 * z - 1)), 3),
  BCCGo = round(rBCCGo(n, exp(2 + x / 3), exp(0.2 * z - 1.7), x), 3),
  NBI = rNBI(n, exp(2 + x), exp(0.5 * z - 1)),
  counts = rZINBI(n, t * exp(1 + x), 0.3, plogis(z - 1)),
  grade = cut(2 * x + z + rlogis(n), c(-Inf, -1.5, 0, 1, Inf), labels = FALSE))

fits <- list()
record <- function(formulas, family, weights, fit, params, bse, ...) {
  fits[[length(fits) + 1]] <<- list(
    formulas = I(formulas), family = family, weights = weights, llf = as.numeric(logLik(fit)),
    params = unname(params), bse = unname(bse), ...)
}

fit <- polr(factor(grade) ~ x + z, d, weights = w, Hess = TRUE, control = list(reltol = 1e-15))
record("grade ~ x + z", "ordinal", "w", fit, c(coef(fit), fit$zeta), sqrt(diag(vcov(fit))),
       means = unname(fitted(fit)[1:3, ]))

for (dist in c("poisson", "negbin")) {
  fit <- zeroinfl(counts ~ x + offset(log(t)) | z + offset(x), d, dist = dist, reltol = 1e-15)
  se <- sqrt(diag(vcov(fit)))
  record(c("counts ~ x + offset(log(t))", "zero ~ z + offset(x)"),
         if (dist == "negbin") "negative_binomial" else dist, NULL, fit,
         c(coef(fit, "count"), if (dist == "negbin") -log(fit$theta), coef(fit, "zero")),
         c(se[1:2], fit$SE.logtheta, se[3:4]), means = unname(fitted(fit)[1:3]))
}

families <- c(NO = "gaussian", TF = "student_t", GA = "gamma", BCCGo = "box_cox",
              NBI = "negative_binomial")
for (name in names(families)) {
  first <- paste(name, "~ x")
  fit <- do.call(gamlss, list(as.formula(first), ~z, if (name == "BCCGo") ~x else ~1, family = name,
                              data = quote(d), weights = quote(w), c.crit = 1e-11, n.cyc = 500,
                              trace = FALSE))
  own <- lapply(setNames(nm = fit$parameters), function(p) fitted(fit, p)[1:3])
  record(c(first, "scale ~ z", if (name == "BCCGo") "skew ~ x"), families[[name]], "w", fit,
         unlist(coefAll(fit)), vcov(fit, type = "se"), scales = unname(own$sigma),
         upper = unname(do.call(paste0("q", name), c(list(0.9), own))))
}
write_json(list(data = d, fits = fits), "distributions.json", digits = I(9), dataframe = "columns",
           auto_unbox = TRUE, null = "null")
