# Simulates small data sets, fits them with locfit, and writes both to locfit.json, so that the
# tests need no R. From the repository root: Rscript tests/reference/locfit.R

suppressMessages(library(locfit))

ROWS <- 120
LINKS <- c(gaussian = "identity", poisson = "log", binomial = "logit", gamma = "log")
# The prefix q makes locfit estimate the dispersion; without it the dispersion is 1.
FAMILIES <- c(gaussian = "qgaussian", poisson = "poisson", binomial = "binomial", gamma = "qgamma")
KERNELS <- c(epanechnikov = "epan", tricube = "tcub", biweight = "bisq", triangular = "tria",
             uniform = "rect", gaussian = "gauss")
# locfit's Gaussian kernel is exp(-(2.5 t)^2 / 2), so its h is 2.5 standard deviations.
GAUSSIAN_WIDTH <- 2.5

NOTE <- list(
  about = "Simulated data and locfit's fits of y ~ s(u), written by tests/reference/locfit.R.",
  arguments = paste("family, link, kernel, degree, bandwidth and span are smooth_glm's. One of",
                    "bandwidth and span is null. A Gaussian bandwidth is a standard deviation."),
  span = paste("The half-width is the distance to the floor(n * span)-th nearest row, the row at",
               "the centre being the first."),
  data = paste("u and y, and weights or offset where the case has them. With weights, a binomial",
               "y is the share of successes in that many trials."),
  information = paste("locfit uses the observed information in leverage, se, df1 and df2. That is",
                      "the expected one, except for gamma, where a row's is y / mean and not 1."),
  linear_predictor = "The fit at each row on the link scale, the offset included.",
  leverage = "locfit's influence at each row, times the row's prior weight and information.",
  se = paste("The sandwich standard error of linear_predictor. It includes the dispersion: it is",
             "multiplied by the square root of residual_variance."),
  df1 = "The sum of the leverages.",
  df2 = "The sum of prior weight * information * se^2 / residual_variance.",
  residual_variance = paste("1 for poisson and binomial. Otherwise the Pearson statistic over",
                            "n - 2 df1 + df2; for gamma, also over the average of y / mean."),
  seed = paste("locfit raises a row's influence and se to those of the global polynomial fit",
               "where they are smaller. Each case uses the first seed at which no row is raised.")
)

simulate_rows <- function(family, seed, weighted, shifted) {
  set.seed(seed)
  u <- round(runif(ROWS), 5)
  weights <- if (weighted) sample(1:5, ROWS, replace = TRUE) else rep(1, ROWS)
  offset <- if (shifted) round(log(runif(ROWS, 0.5, 3)), 4) else rep(0, ROWS)
  eta <- 0.5 * sin(2 * pi * u) + offset
  y <- switch(family,
    gaussian = round(rnorm(ROWS, eta, 0.5 / sqrt(weights)), 4),
    poisson = rpois(ROWS, exp(1 + eta)),
    binomial = rbinom(ROWS, weights, plogis(eta)) / weights,
    gamma = round(rgamma(ROWS, shape = 5, rate = 5 / exp(eta)), 4)
  )
  data.frame(u, y, weights, offset)
}

fit_rows <- function(rows, family, degree, kernel, bandwidth, span) {
  h <- if (is.null(bandwidth)) 0 else bandwidth * if (kernel == "gaussian") GAUSSIAN_WIDTH else 1
  nn <- if (is.null(span)) 0 else span
  # locfit's binomial response is the number of successes, not their share.
  y <- if (family == "binomial") round(rows$y * rows$weights) else rows$y
  link <- sub("identity", "ident", LINKS[[family]])
  locfit.raw(lp(rows$u, h = h, nn = nn, deg = degree), y, weights = rows$weights,
             base = rows$offset, family = FAMILIES[[family]], link = link,
             kern = KERNELS[[kernel]], ev = dat(), maxit = 200)
}

# Columns 3 and 5 hold the se and the influence, less those of the global polynomial fit. locfit
# reads a negative difference as zero, and its output is then no longer the plain local formula.
is_raised <- function(fit) any(fit$eva$coef[, c(3, 5)] < 0)

describe_fit <- function(fit, rows, family) {
  curve <- preplot(fit, where = "fitp", band = "global")
  eta <- curve$fit + rows$offset
  information <- switch(family,
    gaussian = 1, poisson = exp(eta), binomial = dlogis(eta), gamma = rows$y / exp(eta)
  )
  list(
    linear_predictor = eta,
    leverage = preplot(fit, where = "fitp", what = "infl")$fit * rows$weights * information,
    se = curve$se.fit,
    df1 = fit$dp[["df1"]],
    df2 = fit$dp[["df2"]],
    residual_variance = fit$dp[["rv"]]
  )
}

make_case <- function(name, family, degree = 1, kernel = "epanechnikov", bandwidth = NULL,
                      span = NULL, weighted = FALSE, shifted = FALSE) {
  for (seed in 1:200) {
    rows <- simulate_rows(family, seed, weighted, shifted)
    fit <- fit_rows(rows, family, degree, kernel, bandwidth, span)
    if (!is_raised(fit)) break
  }
  stopifnot(!is_raised(fit))
  c(
    list(name = name, family = family, link = LINKS[[family]], kernel = kernel, degree = degree,
         bandwidth = bandwidth, span = span, seed = seed,
         data = as.list(rows[c(TRUE, TRUE, weighted, shifted)])),
    describe_fit(fit, rows, family)
  )
}

by_degree <- function(family) {
  lapply(0:3, function(degree) {
    bandwidth <- c(0.25, 0.25, 0.3, 0.5)[degree + 1]
    make_case(paste0(family, "_degree", degree), family, degree, bandwidth = bandwidth)
  })
}

cases <- c(
  unlist(lapply(names(LINKS), by_degree), recursive = FALSE),
  list(
    make_case("tricube_kernel", "binomial", kernel = "tricube", bandwidth = 0.4),
    make_case("biweight_kernel", "poisson", 2, kernel = "biweight", bandwidth = 0.3),
    make_case("triangular_kernel", "gaussian", kernel = "triangular", bandwidth = 0.25),
    # The last digit keeps every row off the edge of every window.
    make_case("uniform_kernel", "poisson", kernel = "uniform", bandwidth = 0.200005),
    make_case("gaussian_kernel", "poisson", kernel = "gaussian", bandwidth = 0.15),
    make_case("nearest_neighbours", "poisson", span = 0.4),
    make_case("prior_weights", "gaussian", bandwidth = 0.25, weighted = TRUE),
    make_case("binomial_trials", "binomial", bandwidth = 0.3, weighted = TRUE),
    make_case("offset", "poisson", bandwidth = 0.25, shifted = TRUE)
  )
)

# One case a line keeps the file small and its diffs readable.
as_json <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, null = "null", digits = I(12))
writeLines(
  c(
    paste0('{"locfit":', as_json(as.character(packageVersion("locfit"))), ","),
    paste0('"note":', jsonlite::toJSON(NOTE, auto_unbox = TRUE, pretty = TRUE), ","),
    '"cases":[',
    paste(vapply(cases, as_json, ""), collapse = ",\n"),
    "]}"
  ),
  "tests/reference/locfit.json"
)
