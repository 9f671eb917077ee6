# Writes terms.json: R's fits of surfaces, cycles, random effects and shapes to simulated data.
# Run it from this folder: Rscript terms.R
suppressMessages({library(locfit); library(lme4); library(mgcv); library(MASS); library(jsonlite)})
set.seed(12)
uniform <- function(n, high = 1) round(runif(n, 0, high), 3)
numbers <- function(values) signif(unname(as.numeric(values)), 7)

# Local fits, each at every row with a fixed bandwidth.
n <- 300
plane <- data.frame(a = uniform(n), b = uniform(n), hour = round(runif(n, 0, 24), 2))
height <- with(plane, sin(3 * a) * cos(2 * b) + a * b)
cycle <- with(plane, sin(2 * pi * hour / 24) + 0.5 * cos(4 * pi * hour / 24))
plane$surface_gaussian <- round(height + rnorm(n, 0, 0.3), 2)
plane$surface_poisson <- rpois(n, exp(1.5 + height))
plane$cycle_gaussian <- round(cycle + rnorm(n, 0, 0.3), 2)
plane$cycle_poisson <- rpois(n, exp(1.5 + cycle))

local_fit <- function(kind, family, degree, h) {
  response <- paste0(kind, "_", family)
  # ang() measures distance by the chord, 2 sin(angle / 2), and h is in its units.
  term <- sprintf(switch(kind, surface = "lp(a, b, h = %g, nn = 0, deg = %d)",
                         cycle = "ang(hour, h = %g, nn = 0, deg = %d, scale = 24 / (2 * pi))"),
                  h, degree)
  fit <- do.call(locfit, list(as.formula(paste(response, "~", term)), data = quote(plane),
                              family = family, kern = "epan", kt = "sph", ev = dat(), maxk = 1000))
  list(kind = kind, response = response, family = family, degree = degree, bandwidth = h,
       edf = numbers(fit$dp["df1"]), fitted = numbers(predict(fit, where = "fitp")))
}
local <- list()
for (family in c("gaussian", "poisson")) for (degree in 1:2) {
  local <- c(local, list(local_fit("surface", family, degree, c(0.35, 0.5)[degree]),
                         local_fit("cycle", family, degree, c(0.5, 0.8)[degree])))
}

# Random effects: 40 levels of g, crossed with 25 of h, and 4 of b within each g.
n <- 1600
mixed <- data.frame(x = round(rnorm(n), 2), u = uniform(n), g = rep(1:40, each = 40),
                    h = sample(25, n, TRUE), b = rep(1:4, length.out = n))
effect <- function(levels, sd) rnorm(max(levels), 0, sd)[levels]
base <- with(mixed, 0.3 + 0.5 * x + effect(g, 0.8))
shapes <- with(mixed, list(
  intercept = list(eta = base, ours = "x + (1 | g)", mgcv = "x + s(g, bs = 're')",
                   terms = c(g = "(1 | g)")),
  slope = list(eta = base + effect(g, 0.6) * x, ours = "x + (1 | g) + (0 + x | g)",
               mgcv = "x + s(g, bs = 're') + s(x, g, bs = 're')",
               terms = c(g = "(1 | g)", g = "(0 + x | g)")),
  crossed = list(eta = base + effect(h, 0.7), ours = "x + (1 | g) + (1 | h)",
                 mgcv = "x + s(g, bs = 're') + s(h, bs = 're')",
                 terms = c(g = "(1 | g)", h = "(1 | h)")),
  nested = list(eta = base + effect(4 * (g - 1) + b, 0.7), ours = "x + (1 | g) + (1 | g:b)",
                mgcv = "x + s(g, bs = 're') + s(g, b, bs = 're')",
                terms = c(g = "(1 | g)", "g:b" = "(1 | g:b)")),
  smooth = list(eta = base + sin(2 * pi * u), ours = "x + s(u) + (1 | g)",
                mgcv = "x + s(g, bs = 're') + s(u)", terms = c(g = "(1 | g)"))))
families <- list(gaussian = gaussian(), poisson = poisson(), binomial = binomial(),
                 gamma = Gamma("log"))
draw <- function(family, eta) switch(family,
  gaussian = round(eta + rnorm(n, 0, 0.7), 2), poisson = rpois(n, exp(eta + 1)),
  binomial = rbinom(n, 1, plogis(eta)), gamma = signif(rgamma(n, 5, 5 / exp(eta)), 3))

from_mgcv <- function(shape, family, data) {
  fit <- gam(as.formula(paste("y ~", shape$mgcv)), families[[family]], data, method = "REML")
  terms <- seq_along(shape$terms)
  variances <- fit$reml.scale / fit$sp[terms] * sapply(fit$smooth[terms], `[[`, "S.scale")
  levels <- fit$smooth[[1]]$first.para + 0:7
  errors <- sqrt(diag(fit$Vp))
  list(variances = as.list(setNames(numbers(variances), shape$terms)), scale = numbers(fit$sig2),
       params = numbers(coef(fit)[1:2]), bse = numbers(errors[1:2]),
       effects = numbers(coef(fit)[levels]), effects_se = numbers(errors[levels]))
}
from_lme4 <- function(shape, family, data) {
  formula <- as.formula(paste("y ~", shape$ours))
  fit <- if (family == "gaussian") lmer(formula, data) else glmer(formula, data, families[[family]])
  table <- as.data.frame(VarCorr(fit))
  table <- table[table$grp != "Residual", ]
  labels <- sprintf("(%s | %s)", ifelse(table$var1 == "x", "0 + x", "1"), sub("\\.1$", "", table$grp))
  list(variances = as.list(setNames(numbers(table$vcov), labels))[shape$terms],
       scale = numbers(sigma(fit)^2), params = numbers(fixef(fit)),
       bse = numbers(sqrt(diag(as.matrix(vcov(fit))))),
       effects = numbers(ranef(fit)$g[1:8, "(Intercept)"]))
}
random <- list()
for (name in names(shapes)) for (family in names(families)) {
  if (name == "smooth" && !family %in% c("gaussian", "poisson")) next
  shape <- shapes[[name]]
  response <- paste0(name, "_", family)
  mixed[[response]] <- draw(family, shape$eta)
  data <- transform(mixed, y = mixed[[response]], g = factor(g), h = factor(h), b = factor(b))
  case <- list(response = response, family = family, terms = shape$ours,
               mgcv = from_mgcv(shape, family, data))
  # For a gamma response, lme4 1.1-31 reports a quarter of the variances that were simulated.
  if (name != "smooth" && family != "gamma") case$lme4 <- from_lme4(shape, family, data)
  random <- c(random, list(case))
}

# Shapes, with no smooth term.
n <- 600
shaped <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.4), w = sample(3, n, TRUE),
                     o = round(runif(n, -0.5, 0.5), 2))
mu <- with(shaped, exp(0.8 + 0.6 * x - 0.5 * z + o))
shaped$mild <- rnbinom(n, mu = mu, size = 5)
shaped$wild <- rnbinom(n, mu = mu, size = 0.3)
shaped$low <- signif(rTweedie(mu, 1.25, 1.5), 4)
shaped$high <- signif(rTweedie(mu, 1.7, 3), 4)
model <- function(response) as.formula(paste(response, "~ x + z + offset(o)"))
described <- function(fit, ...) list(..., params = numbers(coef(fit)),
                                     bse = numbers(sqrt(diag(vcov(fit)))))
counts <- function(response, weighted) {
  data <- transform(shaped, prior = if (weighted) w else 1)
  fit <- glm.nb(model(response), data, weights = prior, control = glm.control(1e-12, 100))
  reml <- gam(model(response), nb(), data, weights = prior, method = "REML")
  described(fit, response = response, weighted = weighted, theta = numbers(fit$theta),
            aic = numbers(AIC(fit)), reml_theta = numbers(reml$family$getTheta(TRUE)))
}
amounts <- function(response) {
  fit <- gam(model(response), tw(), shaped, method = "REML")
  ml <- gam(model(response), tw(), shaped, method = "ML")
  described(fit, response = response, power = numbers(fit$family$getTheta(TRUE)),
            ml_power = numbers(ml$family$getTheta(TRUE)), scale = numbers(fit$sig2))
}

packages <- c("locfit", "lme4", "mgcv", "MASS")
output <- list(
  versions = as.list(sapply(packages, function(name) as.character(packageVersion(name)))),
  plane = as.list(plane), local = local, mixed = as.list(mixed), random = random,
  shaped = as.list(shaped),
  negative_binomial = list(counts("mild", FALSE), counts("wild", FALSE), counts("mild", TRUE)),
  tweedie = list(amounts("low"), amounts("high")))
parts <- sapply(output, toJSON, auto_unbox = TRUE, digits = NA)
writeLines(c("{", paste0(sprintf('"%s":%s', names(parts), parts), collapse = ",\n"), "}"), "terms.json")
