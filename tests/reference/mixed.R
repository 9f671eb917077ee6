# Writes mixed.json: simulated repeated measures, and their fits by lme4, lmerTest and nlme.
suppressMessages({ library(jsonlite); library(lmerTest); library(nlme) })
set.seed(11)
rows <- expand.grid(t = 0:7, id = 1:24)
rows <- rows[runif(nrow(rows)) < 0.85, ]
rows <- within(rows, {
  site <- (id - 1) %/% 4; arm <- id %% 2; x <- round(rnorm(length(t)), 3)
  f <- c("a", "b", "c")[t %% 3 + 1]
})
level <- rnorm(24); slope <- 0.1 * level + rnorm(24, sd = 0.2)
eta <- with(rows, level[id] + (0.1 + slope[id]) * t + 0.5 * x + rnorm(6)[site + 1] + (f == "b") * rnorm(24)[id])
rows$y <- round(eta + rnorm(nrow(rows), sd = 0.7), 3)
rows$count <- rpois(nrow(rows), exp(1 + eta / 2))
rows$event <- rbinom(nrow(rows), 1, plogis(eta))
rows$jumpy <- round(rows$x + (-1)^rows$t * rnorm(24)[rows$id] + rnorm(nrow(rows)), 3)

mixed <- function(formula, family = "gaussian") {
  fit <- if (family == "gaussian") lmer(formula, rows) else glmer(formula, rows, family)
  table <- coef(summary(fit)); parts <- as.data.frame(VarCorr(fit))
  list(formula = unbox(formula), family = unbox(family), estimate = table[, 1], se = table[, 2],
       df = if (family == "gaussian") table[, "df"] else numeric(),
       sd = parts$sdcor[is.na(parts$var2) & parts$grp != "Residual"],
       correlation = parts$sdcor[!is.na(parts$var2)])
}
serial <- function(formula, fit) {
  table <- summary(fit)$tTable
  list(formula = unbox(formula), family = unbox("gaussian"), estimate = table[, 1], se = table[, 2],
       df = numeric(), sd = if (inherits(fit, "lme")) sqrt(getVarCov(fit)[1]) else numeric(),
       correlation = coef(fit$modelStruct$corStruct, unconstrained = FALSE)[1])
}
fits <- list(
  mixed("y ~ t + arm + x + (t | id)"),
  mixed("y ~ f + (0 + f | id)"),
  mixed("y ~ t + arm + (1 | site/id)"),
  mixed("y ~ x + (1 | id) + (1 | t)"),
  mixed("count ~ t + x + (t | id)", "poisson"),
  mixed("event ~ arm + x + (1 | id)", "binomial"),
  serial("y ~ arm + x + ar1(t | id)", gls(y ~ arm + x, rows, corAR1(0.5, form = ~ t | id))),
  serial("jumpy ~ x + ar1(t | id)", gls(jumpy ~ x, rows, corAR1(-0.5, form = ~ t | id))),
  serial("y ~ x + (1 | id) + ar1(t | id)", lme(y ~ x, rows, ~ 1 | id, corAR1(0.3, form = ~ t | id)))
)
write_json(list(rows = as.list(rows), fits = fits), "mixed.json", digits = 7)
