# Freeze broom.mixed's tables for the tests. Run in this folder: Rscript make_reference.R
suppressPackageStartupMessages({
  library(lme4)
  library(broom.mixed)
})

set.seed(1)
n <- 70
d <- data.frame(site = sample(c(2, 5, 10, 11, 30, 31), n, TRUE), lot = sample(c("p", "q"), n, TRUE),
                run = sample(1:2, n, TRUE), rater = sample(LETTERS[1:8], n, TRUE),
                arm = sample(c("ctl", "high", "low"), n, TRUE), flag = runif(n) < 0.5,
                dose = sample(c(0.5, 1, 2), n, TRUE), x = rnorm(n), w = runif(n, 1, 3),
                `weight (kg)` = rnorm(n), check.names = FALSE)
effect <- function(...) {
  group <- interaction(...)
  rnorm(nlevels(group))[group]
}
d$y <- with(d, 2 + x * (1 + effect(site)) + w * effect(site) + 2 * effect(site) +
              effect(site, lot) + effect(site, lot, run) + effect(rater) + rnorm(n, sd = 0.5))
d[c("x", "w", "weight (kg)", "y")] <- round(d[c("x", "w", "weight (kg)", "y")], 3)
d$y[c(2, 40)] <- NA
write.csv(d, "sample.csv", row.names = FALSE)

model <- function(formula, reml = TRUE, satterthwaite = FALSE) as.list(environment())
models <- list(
  intercept = model("y ~ x * arm + (1 | site)"),
  correlated = model("y ~ x + (x + w | site)", reml = FALSE),
  independent = model("y ~ x + offset(w) + (x || site) + (1 | rater)", reml = FALSE),
  nested = model("y ~ flag + (1 | site/lot/run)"),
  nested_and_split = model("y ~ 1 + (1 | site/lot) + (0 + x | site)"),
  satterthwaite = model("y ~ x + arm + (1 | site:lot) + (1 | rater)", satterthwaite = TRUE)
)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5),
                     check.conv.singular = "ignore", calc.derivs = FALSE)
tables <- function(model) {
  fitter <- if (model$satterthwaite) lmerTest::lmer else lmer
  fit <- do.call(fitter, list(as.formula(model$formula), d, REML = model$reml, control = tight))
  c(model, lapply(list(
    default = tidy(fit),
    intervals = tidy(fit, conf.int = TRUE, conf.level = 0.9),
    fixed = tidy(fit, effects = "fixed"),
    ran_pars = tidy(fit, effects = "ran_pars", conf.int = TRUE),
    ran_vals = tidy(fit, effects = "ran_vals", conf.int = TRUE),
    ran_coefs = tidy(fit, effects = "ran_coefs"),
    mixed = tidy(fit, effects = c("ran_vals", "fixed")),
    glance = glance(fit),
    augment = augment(fit)
  ), as.list))
}

spellings <- c(
  "y ~ flag * factor(dose) + `weight (kg)`",
  "y ~ 0 + arm + arm:x",
  "y ~ w + x:w + log(w+1) + I(x**2) + I(x / 2.50) + I(x>0)",
  "y ~ relevel(factor(arm), ref='low') + C(factor(dose), contr.sum) + ordered(run)",
  "y ~ poly(x,2) + poly(w, 1) + scale(dose) + ns(`weight (kg)`,df=2)",
  "y ~ ordered(site) + C(factor(arm), contr.helmert)",
  "y ~ cut(x, 3) + cut(w, c(-Inf, 2, Inf)) + interaction(lot, run) + I(site %in% 2:5)"
)
ns <- splines::ns
spelled <- function(formula) colnames(model.matrix(as.formula(formula), d))

versions <- lapply(c(lme4 = "lme4", lmerTest = "lmerTest", broom.mixed = "broom.mixed"),
                   function(package) format(packageVersion(package)))
jsonlite::write_json(list(versions = versions, models = lapply(models, tables),
                          spellings = sapply(spellings, spelled, simplify = FALSE)),
                     "reference.json", digits = I(9), na = "null", auto_unbox = TRUE)
