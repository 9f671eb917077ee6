# Fits the jobs that product_terms.py writes, each a JSON file named on the command line.
# A job's results go to its `target`, as JSON too. A fit that fails leaves its `error` there.
suppressPackageStartupMessages(library(mgcv))
options(warn = -1)

# Text becomes a factor. An area's levels are those of the map, so that empty areas are kept.
with_factors <- function(columns, nb) {
  lapply(columns, function(values) {
    if (!is.character(values)) return(values)
    if (length(nb)) factor(values, names(nb)) else factor(values)
  })
}

# P-splines in both margins, or in the lag alone, as on dlnm's help page for cbPen.
penalised_crossbasis <- function(histories, exposure) {
  longest <- ncol(histories) - 1
  argvar <- if (exposure == "lin") list(fun = "lin") else list(fun = "ps", df = 9)
  dlnm::crossbasis(histories, c(0, longest), argvar, list(fun = "ps", df = min(10, longest)))
}

fit_model <- function(job, engine, rows, nb) {
  formula <- as.formula(job$formula)
  penalties <- NULL
  if (nzchar(job$exposure)) {
    rows$cb <- penalised_crossbasis(rows$X, job$exposure)
    penalties <- list(cb = dlnm::cbPen(rows$cb))
  }
  fit <- switch(engine,
    gam = gam(formula, job$family, rows, method = "REML", paraPen = penalties,
              drop.unused.levels = FALSE),
    bam(formula, job$family, rows, discrete = engine == "discrete", paraPen = penalties,
        drop.unused.levels = FALSE)
  )
  list(fit = fit, rows = rows)
}

design <- function(model, rows) predict(model$fit, rows, type = "lpmatrix")

# The design of rows whose exposure is `x` at every lag.
held_design <- function(model, x) {
  first <- rep(1, length(x))
  rows <- list(X = matrix(x, length(x), ncol(model$rows$X)), L = model$rows$L[first, ],
               day = model$rows$day[first])
  if (!is.null(cb <- model$rows$cb)) {
    rows$cb <- dlnm::crossbasis(rows$X, attr(cb, "lag"), attr(cb, "argvar"), attr(cb, "arglag"))
  }
  design(model, rows)
}

probe_design <- function(model, job, nb) {
  if (is.null(job$reference)) return(design(model, with_factors(job$probe, nb)))
  held_design(model, job$probe$x) - held_design(model, rep(job$reference, length(job$probe$x)))
}

estimates <- function(x, fit) {
  list(estimate = drop(x %*% coef(fit)), se = sqrt(rowSums(x %*% fit$Vp * x)))
}

describe <- function(job, rows, nb) {
  seconds <- system.time(model <- fit_model(job, job$engine, rows, nb))[["elapsed"]]
  fit <- model$fit
  results <- list(seconds = seconds, edf = sum(fit$edf), size = length(fit$edf),
                  rows = estimates(design(model, model$rows), fit))
  if (length(job$probe)) results$probe <- estimates(probe_design(model, job, nb), fit)
  results
}

# The least time of bam(discrete=TRUE) and gam. A fit is stopped once it cannot be the fastest.
# bam fails on the two penalties of a dlnm surface, which leaves gam alone there.
race <- function(job, rows, nb) {
  best <- list(seconds = Inf, error = "neither bam nor gam fitted it")
  for (engine in rep(c("discrete", "gam"), job$repeats)) {
    seconds <- tryCatch({
      gc()
      setTimeLimit(elapsed = best$seconds + 1)
      start <- Sys.time()
      fit_model(job, engine, rows, nb)
      as.numeric(Sys.time() - start, units = "secs")
    }, error = function(error) Inf, finally = setTimeLimit())
    if (seconds < best$seconds) best <- list(seconds = seconds, engine = engine)
  }
  best
}

for (path in commandArgs(trailingOnly = TRUE)) {
  job <- jsonlite::fromJSON(path)
  # Another run may have filled the cache since this one began.
  if (file.exists(job$target)) next
  nb <- lapply(job$neighbours, match, names(job$neighbours))
  results <- tryCatch(
    (if (job$repeats > 0) race else describe)(job, with_factors(job$rows, nb), nb),
    error = function(error) list(error = conditionMessage(error))
  )
  # Renaming keeps an interrupted run from leaving half a file in the cache.
  partial <- paste0(job$target, ".", Sys.getpid())
  jsonlite::write_json(results, partial, auto_unbox = TRUE, digits = 10)
  file.rename(partial, job$target)
}
