# Writes every table of six R packages to the JSON file that the command line names. Time series,
# matrices and contingency tables are made into frames. r_tables.py reads the file.
PACKAGES <- c("datasets", "MASS", "nlme", "lme4", "survival", "AER")
MOST_ROWS <- 2000
options(warn = -1)

as_frame <- function(x) {
  if (is.data.frame(x)) return(x)
  if (is.ts(x) || inherits(x, "zoo")) {
    values <- if (is.matrix(x)) as.data.frame(unclass(x)) else data.frame(value = as.vector(x))
    if (is.ts(x) && frequency(x) %in% 2:12) values$season <- as.vector(cycle(x))
    return(cbind(values, time = as.numeric(time(x))))
  }
  if (is.table(x) || (is.matrix(x) && !is.null(colnames(x)))) as.data.frame(x)
}

as_column <- function(x) {
  if (!is.null(dim(x)) || is.list(x)) return(NULL)
  if (is.factor(x) || is.character(x) || is.logical(x)) as.character(x) else as.numeric(x)
}

tables <- list()
for (package in PACKAGES) {
  suppressPackageStartupMessages(loadNamespace(package))
  for (item in data(package = package)$results[, "Item"]) {
    # An item reads "name", or "name (the file that holds it)".
    words <- strsplit(item, "[ ()]+")[[1]]
    found <- new.env()
    data(list = words[length(words)], package = package, envir = found)
    frame <- as_frame(found[[words[1]]])
    if (is.null(frame)) next
    set.seed(1)
    kept <- sort(sample(nrow(frame), min(nrow(frame), MOST_ROWS)))
    columns <- Filter(Negate(is.null), lapply(frame, as_column))
    tables[[paste0(package, "::", words[1])]] <- lapply(columns, `[`, kept)
  }
}
jsonlite::write_json(tables, commandArgs(trailingOnly = TRUE), digits = NA, na = "null")
