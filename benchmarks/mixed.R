# Fit each model of mixed.py with lme4 or nlme, and write its estimates as JSON.
# Usage: Rscript mixed.R jobs.json answers.json
suppressMessages({ library(jsonlite); library(lmerTest); library(nlme) })
arguments <- commandArgs(TRUE)
answers <- lapply(read_json(arguments[1]), function(job) {
  rows <- read.csv(job$rows, stringsAsFactors = TRUE)
  for (name in job$factors) rows[[name]] <- factor(rows[[name]])
  run <- function() suppressMessages(suppressWarnings(eval(parse(text = job$call))))
  seconds <- min(sapply(seq_len(job$samples), function(n) system.time(fit <<- run())[["elapsed"]]))
  if (inherits(fit, "merMod")) {
    parts <- as.data.frame(VarCorr(fit))
    if (isLMM(fit) && nrow(rows) < 10000) fit <- as_lmerModLmerTest(fit)
    table <- coef(summary(fit))
    own <- parts$grp != "Residual"
    list(seconds = seconds, estimate = table[, 1], se = table[, 2], names = rownames(table),
         df = if ("df" %in% colnames(table)) table[, "df"], sd = parts$sdcor[own & is.na(parts$var2)],
         correlation = parts$sdcor[!is.na(parts$var2)])
  } else {
    table <- summary(fit)$tTable
    list(seconds = seconds, estimate = table[, 1], se = table[, 2], names = rownames(table),
         correlation = coef(fit$modelStruct$corStruct, unconstrained = FALSE))
  }
})
write_json(answers, arguments[2], digits = NA, null = "null")
