# Simulates a table, fits formulas in R's own spellings with glm, and writes the fitted and the
# predicted values to spellings.json, so that the tests need no R. The tests run the same text.
# From the repository root: Rscript tests/reference/spellings.R

library(splines)

FORMULAS <- c(
  "y ~ factor(k) + as.factor(g)",
  "y ~ factor(k, levels=c(4, 0, 1, 2), labels=c('d', 'a', 'b', 'b'))",
  "y ~ relevel(factor(g), ref='b') + relevel(factor(k), ref=2)",
  "y ~ ordered(k) + as.numeric(factor(g)) + as.numeric(x > 1)",
  "y ~ as.numeric(ordered(g, levels=c('c', 'a', 'b'))) + as.numeric(factor(k))",
  "y ~ interaction(g, h)",
  "y ~ interaction(h, x > 1, sep='_', drop=TRUE)",
  "y ~ cut(k, 3) + cut(z, c(-Inf, -0.5, 0.12345, Inf))",
  "y ~ cut(k, c(0, 1, 2, 4), include.lowest=TRUE)",
  "y ~ cut(k, breaks=c(0, 1, 4), right=FALSE, include.lowest=T) + cut(x, c(0, 1, 9) * 0.7, labels=FALSE)",
  "y ~ cut(x, c(0, 1, 9), labels=c('low', 'high'))",
  "y ~ ifelse(x > 1, x, z) + ifelse(g == 'a', 'first', 'rest')",
  "y ~ ifelse(x > 1 & z < 0 | k == 2, 1, 0) + I(z > 0 & b) + I(!b | k == 1) + I(!x > 1 & b)",
  "y ~ pmin(x, 1) + pmax(z, 0, x - 1) + log1p(x)",
  "y ~ I(-z^2) + I(2^x^0.5) + I(x^-1 * 3) + exp(-(x - 1)^2 / 2)",
  "y ~ I(g %in% c('a', 'c')) + I(x * k %in% c(1, 4)) + I(!k %in% c('0', '1')) + I(b == TRUE)",
  "y ~ I(k == '2') + I(factor(k) != '1') + I(4 == factor(k))",
  "y ~ I(x * k %% 2) + I(k %/% 2) + I((k * 3) %% 4)",
  "y ~ g + x %in% g",
  "y ~ ns(x, df=4) + ns(z, 2)",
  "y ~ ns(x, knots=c(0.8, 1.2), Boundary.knots=c(0.5, 1.5)) + ns(z, knots=0)",
  "y ~ 0 + ns(x, df=4, intercept=TRUE) + ns(z)",
  "y ~ ns(x, 2) * h",
  "y ~ bs(x, df=5) + bs(z, knots=c(0.5, -0.5), degree=2)",
  "y ~ bs(x, df=5, Boundary.knots=c(0.5, 1.5))",
  "y ~ poly(x, 2, raw=TRUE) + poly(z, degree=2) + scale(k, center=TRUE, scale=FALSE)",
  "y ~ x + offset(log(x^2))"
)

set.seed(1)
simulate <- function(rows, spread) {
  data <- data.frame(
    x = round(1.1 + spread * runif(rows, -0.9, 0.9), 3), z = round(spread * rnorm(rows), 3),
    k = sample(c(0, 1, 2, 4), rows, TRUE), g = sample(c("a", "b", "c"), rows, TRUE),
    h = sample(c("p", "q"), rows, TRUE), b = runif(rows) < 0.5
  )
  data$y <- rpois(rows, exp(1 + 0.4 * data$x + 0.2 * data$z + 0.1 * data$k))
  data
}
data <- simulate(60, 1)
new <- simulate(5, 1.1)
# Two rows beyond the fitted range.
new$x[1:2] <- c(0.1, 2.2)
# R does not remember cut(k, 3) or the codes of factor(g), so the new rows have every level.
new$k <- c(0, 1, 2, 4, 2)
new$g <- c("a", "b", "c", "a", "c")

cases <- lapply(FORMULAS, function(formula) suppressWarnings({
  fit <- glm(as.formula(formula), poisson, data, control = list(epsilon = 1e-12))
  list(formula = formula, params = I(unname(coef(fit))), names = I(names(coef(fit))),
       fitted = unname(fitted(fit)), predicted = unname(predict(fit, new, type = "response")))
}))
about <- paste("Simulated data and Poisson fits by glm, written by tests/reference/spellings.R in",
               R.version.string)
lines <- vapply(cases, jsonlite::toJSON, "", digits = I(10), auto_unbox = TRUE)
columns <- function(frame) jsonlite::toJSON(frame, dataframe = "columns")
writeLines(c(sprintf('{"about": "%s",', about), sprintf('"data": %s,', columns(data)),
             sprintf('"new": %s,', columns(new)), '"cases": [', paste(lines, collapse = ",\n"), "]}"),
           "tests/reference/spellings.json")
