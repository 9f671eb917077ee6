# Writes shapes_quantiles.json: simulated data, and fits to them by scam, rq and qgam.
# Run it from this folder: Rscript shapes_quantiles.R
suppressMessages({library(scam); library(quantreg); library(qgam); library(jsonlite)})
set.seed(30)
n <- 400
d <- data.frame(x = round(runif(n), 4), z = round(rnorm(n), 4), w = sample(1:4, n, TRUE))
d$rising <- round(2 * pmax(d$x - 0.5, 0) + d$z / 2 + rnorm(n, 0, 0.3), 4)
d$counts <- rpois(n, exp(1 + 5 * (d$x - 0.4)^2 + d$z / 4))
skewed_response <- function() sin(5 * d$x) + d$z / 2 + (0.3 + d$x) * rgamma(n, 3) / 2
d$skewed <- round(skewed_response(), 4)
new <- data.frame(x = seq(0.05, 0.95, 0.1), z = 0)
band <- function(fit) lapply(predict(fit, new, se.fit = TRUE), as.vector)

shapes <- list(
  rising = band(scam(rising ~ s(x, bs = "mpi") + z, data = d)),
  counts = band(scam(counts ~ s(x, bs = "cx") + z, poisson, d)))

# rq's errors are as rough as ours, so the spread of its estimates over new responses stands in.
linear <- list()
for (p in c(0.1, 0.5, 0.85)) for (weighted in c(FALSE, TRUE)) {
  d$v <- if (weighted) d$w else 1
  fit_to <- function(rows) rq(skewed ~ x + I(x^2) + z, p, rows, weights = v)
  again <- replicate(1000, coef(fit_to(transform(d, skewed = skewed_response()))))
  left <- resid(fit <- fit_to(d))
  linear[[length(linear) + 1]] <- list(p = p, weighted = weighted, params = unname(coef(fit)),
    spread = unname(apply(again, 1, sd)), loss = sum(d$v * left * (p - (left < 0))))
}
d$v <- NULL
curves <- lapply(c(0.2, 0.5, 0.8), function(p)
  c(p = p, band(qgam(list(skewed ~ s(x) + z, ~ s(x)), d, p))))

write_json(list(data = d, new = new, shapes = shapes, linear = linear, curves = curves),
           "shapes_quantiles.json", digits = I(9), auto_unbox = TRUE, dataframe = "columns")
