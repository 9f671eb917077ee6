# Writes mixed_densities.json: simulated repeated measures, and their fits by glmmTMB.
suppressMessages({ library(jsonlite); library(glmmTMB) })
set.seed(5)
n <- 360
rows <- data.frame(id = rep(1:60, each = 6), item = sample(15, n, TRUE), x = round(rnorm(n), 3))
eta <- with(rows, 0.8 * rnorm(60)[id] + 0.5 * x); other <- rnorm(60)[rows$id]
rows$w <- 1 + rows$id %% 2
rows$real <- round(eta + 0.6 * other * rows$x + exp(0.3 * rows$x) * rnorm(n), 3)
rows$uneven <- round(eta + exp(0.6 * other) * rnorm(n), 3)
rows$heavy <- round(eta + rt(n, 3), 3)
rows$size <- signif(rgamma(n, 3, 3) * exp(eta), 4)
rows$share <- signif(rbeta(n, 8 * plogis(eta), 8 * plogis(-eta)), 5)
rows$count <- rnbinom(n, mu = exp(1 + eta + 0.5 * rnorm(15)[rows$item]), size = 2)
rows$zeros <- rpois(n, exp(1.2 + eta)) * (runif(n) > plogis(1.3 * other - 0.7))

# Continuous responses take their variances from REML. glmmTMB then reports the joint mode and its
# curvature, so coefficients come from the likelihood with the other parameters held at REML's, and
# standard errors from the plain likelihood.
mixed <- function(name, family, location, scale = NULL, zero = NULL, weights = NULL) {
  side <- function(text, otherwise) if (is.null(text)) otherwise else as.formula(paste("~", text))
  run <- function(...) {
    glmmTMB(as.formula(location), rows, family, side(zero, ~0), side(scale, ~1),
            weights = if (is.null(weights)) rep(1, n) else rows[[weights]], ...)
  }
  fit <- whole <- run(REML = !name %in% c("poisson", "negative_binomial"))
  stopifnot(fit$sdr$pdHess)
  if (fit$modelInfo$REML) {
    held <- split(unname(fit$fit$par), names(fit$fit$par))
    whole <- run(start = held, map = lapply(held, function(values) factor(NA * values)))
  }
  se <- summary(run())$coefficients
  list(family = unbox(name), weights = unbox(if (is.null(weights)) NA else weights),
       formulas = c(location, sprintf("scale ~ %s", scale), sprintf("zero ~ %s", zero)),
       estimate = c(fixef(whole)$cond, fixef(whole)$zi), se = c(se$cond[, 2], se$zi[, 2]),
       scale = fixef(fit)$disp,
       variance = unlist(lapply(VarCorr(fit)[c("cond", "disp", "zi")], lapply, diag)))
}
fits <- list(
  mixed("gaussian", gaussian, "real ~ x + (x | id)", scale = "x"),
  mixed("gaussian", gaussian, "uneven ~ x + (1 | id)", scale = "(1 | id)"),
  mixed("student_t", t_family, "heavy ~ x + (1 | id)"),
  mixed("gamma", Gamma("log"), "size ~ x + (1 | id)", scale = "x"),
  mixed("beta", beta_family, "share ~ x + (1 | id)"),
  mixed("negative_binomial", nbinom2, "count ~ x + (1 | id) + (1 | item)", scale = "x"),
  mixed("poisson", poisson, "zeros ~ x + (1 | id)", zero = "(1 | id)"),
  mixed("poisson", poisson, "zeros ~ x + (1 | id)", zero = "x", weights = "w")
)
write_json(list(rows = as.list(rows), fits = fits), "mixed_densities.json", digits = 7)
