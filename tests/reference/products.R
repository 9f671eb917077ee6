# Writes products.json: the fits of mgcv and dlnm to simulated data, for products and random curves.
# Run it from this folder: Rscript products.R
suppressMessages({library(mgcv); library(dlnm); library(jsonlite)})
set.seed(29)
n <- 480
numbers <- function(values) signif(unname(as.numeric(values)), 5)
uniform <- function(count = n) round(runif(count), 3)
rows <- data.frame(a = uniform(), b = uniform(), c = uniform(), id = rep(1:30, each = 16),
                   t = rep(0:15, 30), g = rep(1:4, n / 4), day = 1:n)
rows$x <- round(as.numeric(arima.sim(list(ar = 0.5), n)), 2)
rows$area <- with(rows, 6 * pmin(floor(6 * a), 5) + pmin(floor(6 * b), 5) + 1)
rows$lat <- round(asin(2 * rows$a - 1) * 180 / pi, 1)
rows$lon <- round(360 * rows$b - 180, 1)
history <- embed(c(rep(NA, 6), rows$x), 7)
points <- matrix(uniform(4 * n), n)
loads <- matrix(round(rnorm(4 * n), 2), n)
own <- matrix(rnorm(90), 30)[rows$id, ]

truths <- with(rows, list(
  three = sin(3 * a + 2 * c) * cos(2 * b),
  interaction = sin(4 * a) + b^2 + 4 * (a - 0.5) * sin(3 * b - 1.5),
  departures = sin(4 * a) + (g - 2.5) * cos(3 * a) / 2,
  areas = sin(area %/% 6) + cos(area %% 6 / 2),
  globe = sin(lat / 40) + cos(lon * pi / 180) * cos(lat * pi / 180),
  curves = sin(t / 3) + own[, 1] / 2 + own[, 2] * t / 15 + own[, 3] * sin(t / 3) / 2,
  summed = rowSums(sin(3 * points) * loads) / 2,
  pinned = exp(a),
  lags = ifelse(day > 6, tanh(history) %*% (0.4 * 0.6^(0:6)), 0)
))
for (name in names(truths)) rows[[name]] <- round(truths[[name]] + rnorm(n, 0, 0.3), 2)

nb <- lapply(0:35, function(i) which(abs(0:35 %/% 6 - i %/% 6) + abs(0:35 %% 6 - i %% 6) == 1))
names(nb) <- 1:36
data <- c(as.list(rows), list(X = points, L = loads))
data[c("g", "id", "area")] <- lapply(data[c("g", "id", "area")], factor)
formulas <- c(
  "three ~ te(a, b, c, k = 6)", "interaction ~ s(a) + s(b) + ti(a, b, k = 7)",
  "departures ~ s(a) + s(g, a, bs = 'sz')", "areas ~ s(area, bs = 'mrf', xt = list(nb = nb))",
  "globe ~ s(lat, lon, bs = 'sos', k = 60)", "curves ~ s(t) + s(t, id, bs = 'fs')",
  "summed ~ s(X, by = L)", "pinned ~ s(a, pc = 0.2)"
)
fits <- lapply(formulas, function(formula) {
  fit <- gam(as.formula(formula), data = data, method = "REML")
  at <- predict(fit, se.fit = TRUE)
  list(formula = formula, fitted = numbers(at$fit), se = numbers(at$se.fit),
       intercept = numbers(summary(fit)$p.table[1, 1:2]))
})

basis <- crossbasis(rows$x, 6, list(fun = "ps", df = 7), list(fun = "ps", df = 6))
fit <- gam(rows$lags ~ basis, paraPen = list(basis = cbPen(basis)), method = "REML")
lagged <- crosspred(basis, fit, at = c(-1.5, 1.5), cen = 0)
write_json(
  list(rows = rows, X = points, L = loads, nb = nb, fits = fits,
       cumulative = list(estimate = numbers(lagged$allfit), se = numbers(lagged$allse)),
       by_lag = list(estimate = numbers(lagged$matfit[2, ]), se = numbers(lagged$matse[2, ]))),
  "products.json", dataframe = "columns", auto_unbox = TRUE, digits = NA
)
