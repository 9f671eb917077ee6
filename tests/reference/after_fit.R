# Joint tests, pairs, subgroup effects and concordances on simulated data. Run from the
# repository's root:  Rscript tests/reference/after_fit.R
suppressMessages({library(lmerTest); library(emmeans); library(survival); library(survey)})
set.seed(28)
n <- 150
id <- c(1:15, sample(15, n - 15, TRUE))
d <- data.frame(id, x = round(rnorm(n), 2), f = sample(c("p", "q", "r"), n, TRUE, c(0.5, 0.3, 0.2)),
                h = sample(c("u", "v"), n, TRUE), arm = c("a", "b", "c")[id %% 3 + 1], w = sample(9, n, TRUE))
eta <- with(d, x / 2 + (f == "q") * (h == "v") + rnorm(15, sd = 0.7)[id] + rnorm(15, sd = 0.5)[id] * x)
d <- transform(d, y = round(eta + rnorm(n), 2), event = rbinom(n, 1, plogis(eta)), count = rnbinom(n, 3, mu = exp(eta)),
               time = ceiling(10 * rexp(n, exp(eta))), grade = findInterval(eta + rlogis(n), c(-1, 1)))
d$entry <- floor(d$time * runif(n) / 2)
d$died <- rbinom(n, 1, 0.75)
last <- function(table) unname(table[[ncol(table)]])
pairs_of <- function(fit, spec, ...) summary(pairs(emmeans(fit, spec, lmer.df = "satterthwaite"), reverse = TRUE), infer = TRUE, ...)
tight <- glm.control(1e-13, 100)

linear <- lm(y ~ x + f * h, d)
logistic <- glm(event ~ x + f * h, binomial, d, control = tight)
mixed <- lmer(y ~ x + arm + f * h + (1 | id), d)
slopes <- lmer(y ~ x + (1 + x | id), d)
counts <- MASS::glm.nb(count ~ x + f, d, control = tight)
cox <- coxph(Surv(entry, time, died) ~ x + f + strata(h), d[1:90, ])
levels <- nnet::multinom(grade ~ x + f, d, trace = FALSE, reltol = 1e-14)
design <- svydesign(~id, weights = ~w, data = d)
ratio <- function(small, large) 2 * as.numeric(logLik(large) - logLik(small))
new <- transform(d[91:n, ], risk = predict(cox, d[91:n, ], reference = "zero"))
ranked <- concordance(Surv(entry, time, died) ~ risk + strata(h), new, reverse = TRUE)
recalibrated <- coxph(Surv(entry, time, died) ~ risk + strata(h), new, id = seq_len(nrow(new)), robust = TRUE)

found <- list(
  data = as.list(d),
  terms = list(
    linear = head(last(car::Anova(linear)), -1),
    logistic = last(car::Anova(logistic, test.statistic = "Wald")),
    mixed = c(last(anova(mixed, type = 2)), last(ranova(mixed))[2] / 2),
    multinomial = drop(coef(levels)[, "x"] %*% solve(vcov(levels)[c("1:x", "2:x"), c("1:x", "2:x")], coef(levels)[, "x"])),
    survey = regTermTest(svyglm(y ~ x + f, design), ~f)$p[1]),
  nested = list(
    linear = last(anova(lm(y ~ x, d), lm(y ~ x + f, d), linear))[-1],
    counts = ratio(MASS::glm.nb(count ~ x, d, control = tight), counts),
    glmer = ratio(glmer(event ~ x + (1 | id), d, binomial), glmer(event ~ x + f + (1 | id), d, binomial)),
    intercepts = ratio(glm(event ~ x, binomial, d), glmer(event ~ x + (1 | id), d, binomial)),
    slopes = ratio(lmer(y ~ x + (1 | id), d), slopes),
    correlation = ratio(lmer(y ~ x + (1 + x || id), d), slopes)),
  pairs = list(tukey = pairs_of(linear, ~ f | h), holm = pairs_of(linear, ~ f | h, adjust = "holm"),
               mixed = pairs_of(mixed, "arm"),
               plots = pairs_of(lmer(y ~ f + (1 | id) + (1 | id:f), d), "f")),
  subgroups = as.data.frame(marginaleffects::avg_slopes(logistic, variables = "x", by = "f", numderiv = "richardson"))[c("f", "estimate", "std.error")],
  cox = list(concordance = c(ranked$concordance, sqrt(ranked$var)), slope = unname(c(coef(recalibrated), sqrt(vcov(recalibrated)))),
             deviance = -2 * coxph(Surv(entry, time, died) ~ offset(risk) + strata(h), new)$loglik))
jsonlite::write_json(found, "tests/reference/after_fit.json", digits = 10, auto_unbox = TRUE, dataframe = "columns", force = TRUE)
