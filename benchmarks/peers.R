# Fits one peer model to each numbered sample of a CSV file.
# Arguments: input, output, engine, family, formula, repeats.
# Rows with held_out = 1 are predicted but not fitted. The output has each row's linear
# predictor, and the fastest time that its sample's fit took.
suppressPackageStartupMessages({
  library(mgcv)
  library(locfit)
})
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
family <- given[4]
formula <- as.formula(given[5])

locfit_search <- function(rows) {
  fit_at <- function(h) {
    locfit(y ~ lp(u, h = h, nn = 0, deg = 1), data = rows, family = family, kern = "epan",
           maxk = 5000)
  }
  fits <- lapply(exp(seq(log(0.01), log(0.5), length.out = 30)), fit_at)
  fits[[which.min(sapply(fits, function(fit) -2 * fit$dp["lk"] + 2 * fit$dp["df1"]))]]
}
fit_with <- switch(given[3],
  gam = function(rows) gam(formula, family = family, data = rows, method = "REML"),
  bam = function(rows) bam(formula, family = family, data = rows, discrete = TRUE, nthreads = 2),
  locfit = locfit_search
)

results <- lapply(split(data, data$sample), function(part) {
  rows <- part[part$held_out == 0, ]
  seconds <- Inf
  for (attempt in seq_len(as.integer(given[6]))) {
    seconds <- min(seconds, system.time(fit <- fit_with(rows))[["elapsed"]])
  }
  eta <- if (given[3] == "locfit") predict(fit, part, tr = identity) else predict(fit, part)
  data.frame(eta = as.vector(eta), seconds = seconds)
})
write.csv(do.call(rbind, results), given[2], row.names = FALSE)
