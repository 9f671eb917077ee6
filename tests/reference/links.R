# Writes links.json: fits by polr, clmm and glmmTMB, with other links than the usual, to the
# simulated data of distributions.json. Run it from this folder: Rscript links.R
suppressMessages({library(MASS); library(ordinal); library(glmmTMB); library(jsonlite)})
d <- as.data.frame(read_json("distributions.json", simplifyVector = TRUE)$data)
d <- transform(d, share = GA / (3 + GA), id = (seq_along(x) - 1) %/% 8)
d$shifted <- pmin(d$grade + (d$id %% 3 == 0), 4)

fits <- list()
record <- function(formulas, family, link, fit, params, bse, means = NULL) {
  fits[[length(fits) + 1]] <<- list(formulas = I(formulas), family = family, link = link,
    llf = as.numeric(logLik(fit)), params = unname(params), bse = unname(bse), means = means)
}

for (link in c("probit", "cloglog", "loglog")) {
  fit <- polr(factor(grade) ~ x + z, d, method = link, Hess = TRUE, control = list(reltol = 1e-15))
  record("grade ~ x + z", "ordinal", link, fit, c(coef(fit), fit$zeta), sqrt(diag(vcov(fit))),
         unname(fitted(fit)[1:3, ]))
}
# polr cuts the Cauchy's tails at 100 and clm at 1e5, so the likelihood is summed here.
fit <- clm(factor(grade) ~ x + z, data = d, link = "cauchit")
edges <- c(-Inf, fit$alpha, Inf)
location <- drop(cbind(d$x, d$z) %*% fit$beta)
fit$logLik <- sum(log(pcauchy(edges[d$grade + 1] - location) - pcauchy(edges[d$grade] - location)))
order <- c(4, 5, 1:3)
record("grade ~ x + z", "ordinal", "cauchy", fit, coef(fit)[order], sqrt(diag(vcov(fit)))[order])

# The last number turns glmmTMB's log dispersion into our log scale.
cases <- list(
  list("GA", "gaussian", gaussian, "log", 1), list("GA", "gamma", Gamma, "inverse", -0.5),
  list("GA", "gamma", Gamma, "identity", -0.5), list("share", "beta", beta_family, "probit", -0.5),
  list("share", "beta", beta_family, "cloglog", -0.5),
  list("NBI", "negative_binomial", nbinom2, "sqrt", -1))
for (one in cases) {
  first <- paste(one[[1]], "~ x")
  start <- c(make.link(one[[4]])$linkfun(mean(d[[one[[1]]]])), 0)
  fit <- glmmTMB(as.formula(first), d, one[[3]](link = one[[4]]), dispformula = ~z,
                 start = list(beta = start))
  units <- c(1, 1, one[[5]], one[[5]])
  record(c(first, "scale ~ z"), one[[2]], one[[4]], fit, fit$fit$par * units,
         sqrt(diag(vcov(fit, full = TRUE))) * abs(units), fitted(fit)[1:3])
}
fit <- glmmTMB(counts ~ x, d, poisson("sqrt"), ziformula = ~z, start = list(beta = c(2, 0)))
record(c("counts ~ x", "zero ~ z"), "poisson", "sqrt", fit, fit$fit$par,
       sqrt(diag(vcov(fit, full = TRUE))), fitted(fit)[1:3])

fit <- clmm(factor(shifted) ~ x + z + (1 | id), data = d, link = "probit")
mixed <- list(params = unname(coef(fit)[order]), bse = unname(sqrt(diag(vcov(fit)))[order]),
              variance = VarCorr(fit)$id[1])
write_json(list(fits = fits, mixed = mixed), "links.json", digits = I(9), auto_unbox = TRUE,
           null = "null")
