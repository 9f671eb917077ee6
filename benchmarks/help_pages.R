# Runs the examples of the installed mgcv's help pages, and saves the models that they fit.
#   Rscript help_pages.R FOLDER       writes the code of each page with a model to FOLDER/PAGE.R
#   Rscript help_pages.R FOLDER PAGE  runs that code, and writes each model to FOLDER/PAGE/N.json
# help_pages.py calls both, and limits the time. The examples own the global environment, since
# some define S3 methods, so everything here is local.
suppressPackageStartupMessages(library(mgcv))

local({
  FITTERS <- c("gam", "bam", "gamm")

  text_of <- function(code) paste(trimws(deparse(code, width.cutoff = 500)), collapse = " ")

  matched <- function(call) match.call(getExportedValue("mgcv", text_of(call[[1]])), call)

  is_model <- function(code) {
    if (!text_of(code[[1]]) %in% FITTERS) return(FALSE)
    call <- matched(code)
    is.null(call[["G"]]) && !isFALSE(call[["fit"]])
  }

  # Replaces each model's call by `change(call)`, except within the example's own functions.
  rewrite <- function(code, change) {
    if (is.call(code) && identical(code[[1]], quote(`function`))) return(code)
    if (is.call(code) && is_model(code)) return(change(code))
    for (i in seq_along(code)) if (is.call(code[[i]])) code[[i]] <- rewrite(code[[i]], change)
    code
  }

  encode <- function(x) {
    if (is.list(x)) return(list(kind = "list", names = I(as.character(names(x))),
                                values = unname(lapply(x, encode))))
    if (is.factor(x) && NCOL(x) > 1) x <- matrix(as.character(x), nrow(x))
    if (is.factor(x)) return(list(kind = "factor", values = I(match(x, levels(x), 0) - 1),
                                  levels = I(levels(x)), ordered = is.ordered(x)))
    if (inherits(x, "Matrix")) x <- as.matrix(x)
    if (is.null(x) || !is.atomic(x)) return(list(kind = "none"))
    shape <- if (NCOL(x) > 1) dim(x) else length(x)
    list(kind = mode(x), values = I(as.vector(x)), shape = I(shape))
  }

  # The names that can be found, in `data` or else among the example's variables, attached or not.
  look_up <- function(names, data = NULL) {
    find <- function(name) {
      if (name %in% names(data)) return(data[[name]])
      found <- get0(name, globalenv())
      if (!is.function(found) && !identical(found, baseenv()[[name]])) found
    }
    Filter(Negate(is.null), sapply(names, find, simplify = FALSE))
  }

  describe_family <- function(code, family) {
    if (is.null(code)) code <- "gaussian"
    name <- as.character(if (is.call(code)) code[[1]] else code)
    shape <- switch(name, negbin = family$getTheta(), Tweedie = log(family$variance(exp(1))))
    list(name = name, link = family$link[1], shape = shape)
  }

  describe_correlation <- function(structure) {
    if (is.null(structure)) return(NULL)
    list(name = class(structure)[1], form = text_of(formula(structure)[[2]]))
  }

  describe <- function(call, data, fit) {
    value <- function(name, within = NULL) eval(call[[name]], within, globalenv())
    formula <- value("formula")
    formulas <- if (is.list(formula)) formula else list(formula)
    random <- value("random")
    correlation <- value("correlation")
    read <- c(all.vars(interpret.gam(formula)$fake.formula), lapply(formulas, function(one) {
      if (length(one) == 3) all.vars(one[[2]])
    }))
    grouping <- c(names(random), lapply(random, all.vars), all.vars(attr(correlation, "formula")))
    variables <- look_up(unique(unlist(c(read, grouping))), data)
    variables <- variables[sapply(variables, NROW) == max(sapply(variables, NROW))]
    objects <- look_up(setdiff(unlist(lapply(formulas, all.vars)), names(variables)))
    by_row <- sapply(c("weights", "offset", "subset", "AR.start"), value, data, simplify = FALSE)
    others <- setdiff(names(call)[-1], c("formula", "family", "data"))
    predicted <- predict(fit, se.fit = TRUE)
    list(
      fitter = text_of(call[[1]]),
      formulas = I(sapply(formulas, text_of)),
      family = describe_family(call[["family"]], fit$family),
      arguments = lapply(as.list(call)[others], text_of),
      gamma = value("gamma"),
      rho = value("rho"),
      random = lapply(random, function(one) text_of(one[[2]])),
      correlation = describe_correlation(correlation),
      variables = lapply(variables, encode),
      objects = lapply(objects, encode),
      by_row = lapply(Filter(Negate(is.null), by_row), encode),
      dropped = I(as.integer(fit$na.action) - 1),
      eta = encode(predicted$fit),
      se = encode(predicted$se.fit)
    )
  }

  # Fits a model for the example, and saves it. `data=` may draw random numbers, so it is
  # evaluated from the same seed twice.
  fit_and_save <- function(call, path) {
    seed <- globalenv()$.Random.seed
    data <- eval(matched(call)[["data"]], globalenv())
    assign(".Random.seed", seed, globalenv())
    fit <- eval(call, globalenv())
    try({
      model <- describe(matched(call), data, if (inherits(fit, "gamm")) fit$gam else fit)
      partial <- paste0(path, ".partial")
      jsonlite::write_json(model, partial, auto_unbox = TRUE, digits = I(17), null = "null")
      file.rename(partial, path)
    })
    fit
  }

  run_page <- function(folder, page) {
    count <- 0
    catch <- function(call) {
      count <<- count + 1
      path <- file.path(folder, page, paste0(count, ".json"))
      # A call in a loop is saved once.
      as.call(list(function() {
        if (file.exists(path)) eval(call, globalenv()) else fit_and_save(call, path)
      }))
    }
    code <- rewrite(parse(file.path(folder, paste0(page, ".R"))), catch)
    # With one core, no example starts a cluster.
    assign("detectCores", function(...) 1, globalenv())
    setwd(tempdir())
    pdf(NULL)
    set.seed(1)
    for (statement in code) try(eval(statement, globalenv()))
  }

  write_pages <- function(folder) {
    pages <- tools::Rd_db("mgcv")
    counts <- list()
    for (file in names(pages)) {
      page <- tools::file_path_sans_ext(basename(file))
      path <- file.path(folder, paste0(page, ".R"))
      tools::Rd2ex(pages[[file]], path, commentDontrun = FALSE, commentDonttest = FALSE)
      count <- 0
      if (file.exists(path)) rewrite(parse(path), function(call) count <<- count + 1)
      if (count) counts[[page]] <- count else unlink(path)
    }
    jsonlite::write_json(counts, file.path(folder, "pages.json"), auto_unbox = TRUE)
  }

  given <- commandArgs(trailingOnly = TRUE)
  folder <- normalizePath(given[1])
  if (length(given) == 1) write_pages(folder) else run_page(folder, given[2])
})
