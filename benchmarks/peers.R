# Carries out the plan that peers.py writes. Each job's results go to a file of their own: a line
# of JSON with their names and lengths, and then the doubles.
suppressPackageStartupMessages(library(mgcv))
plan <- jsonlite::read_json(commandArgs(trailingOnly = TRUE))
threads <- plan$threads
options(warn = -1)

read_frame <- function(about) {
  file <- file(about$path, "rb")
  on.exit(close(file))
  list2DF(sapply(unlist(about$names), simplify = FALSE, function(name) {
    values <- readBin(file, "double", about$length)
    levels <- unlist(about$levels[[name]])
    if (is.null(levels)) values else structure(as.integer(values), levels = levels, class = "factor")
  }))
}

write_results <- function(results, target) {
  # Renaming keeps an interrupted run from leaving half a file in the cache.
  partial <- paste0(target, ".", Sys.getpid())
  file <- file(partial, "wb")
  writeLines(jsonlite::toJSON(lapply(results, length), auto_unbox = TRUE), file)
  for (values in results) writeBin(as.double(values), file)
  close(file)
  file.rename(partial, target)
}

locfit_search <- function(rows, family) {
  library(locfit)
  fits <- lapply(exp(seq(log(0.01), log(0.5), length.out = 30)), function(h) {
    locfit(y ~ lp(u, h = h, nn = 0, deg = 1), data = rows, family = family, kern = "epan",
           maxk = 5000)
  })
  fits[[which.min(sapply(fits, function(fit) -2 * fit$dp["lk"] + 2 * fit$dp["df1"]))]]
}

predictor <- function(fit, rows) {
  if (inherits(fit, "try-error")) return(numeric())
  if (inherits(fit, "gam")) return(fit$linear.predictors)
  if (inherits(fit, "locfit")) predict(fit, rows, tr = identity) else predict(fit)
}

# A model's only level curve includes the intercept, as it does in bregmancv.
on_grid <- function(fit, grid) {
  design <- predict(fit, grid, type = "lpmatrix", discrete = FALSE)
  alone <- sum(sapply(fit$smooth, `[[`, "by") == "NA") == 1
  parts <- lapply(fit$smooth, function(smooth) {
    kept <- c(if (alone && smooth$by == "NA") 1, smooth$first.para:smooth$last.para)
    x <- design[, kept]
    cbind(x %*% coef(fit)[kept], sqrt(rowSums(x %*% fit$Vp[kept, kept] * x)))
  })
  parts <- do.call(rbind, parts)
  list(curves = parts[, 1], curves_se = parts[, 2])
}

describe <- function(fit, frames) {
  places <- lapply(fit$smooth, function(smooth) smooth$first.para:smooth$last.para)
  found <- list(edf = sapply(places, function(at) sum(fit$edf[at])), size = lengths(places))
  if (!is.null(fit$family$getTheta)) found$theta <- fit$family$getTheta(TRUE)
  if (!is.null(frames$new)) {
    new <- predict(fit, frames$new, se.fit = TRUE, discrete = FALSE)
    found <- c(found, list(new = new$fit, se = new$se.fit))
  }
  c(found, if (!is.null(frames$grid)) on_grid(fit, frames$grid))
}

for (job in plan$jobs) {
  frames <- lapply(job$frames, read_frame)
  rows <- frames$rows
  seconds <- Inf
  for (attempt in seq_len(plan$samples)) {
    took <- system.time(gcFirst = threads > 1, {
      fit <- eval(parse(text = job$call))
      eta <- predictor(fit, rows)
    })
    seconds <- min(seconds, took[["elapsed"]])
  }
  results <- list(seconds = seconds, eta = eta)
  if (inherits(fit, "rq")) results$coefficients <- summary(fit, se = "nid")$coefficients[, 1:2]
  write_results(c(results, if (inherits(fit, c("gam", "scam"))) describe(fit, frames)), job$target)
}
