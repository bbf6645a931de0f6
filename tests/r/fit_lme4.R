# Fit each line of formulas.txt to data.csv by ML and REML, and write fits.json.
suppressPackageStartupMessages({
  library(lme4)
  library(splines)
})
data <- read.csv("data.csv", check.names = FALSE)
data$arm <- factor(data$arm, c("placebo", "low", "high"))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5),
                     check.conv.singular = "ignore", calc.derivs = FALSE)

describe <- function(reml, formula) {
  fit <- lmer(as.formula(formula), data, REML = reml, control = tight)
  list(coefficients = as.list(fixef(fit)), errors = I(sqrt(diag(as.matrix(vcov(fit))))),
       loglik = c(logLik(fit)), aic = AIC(fit), singular = isSingular(fit),
       variances = as.data.frame(VarCorr(fit), order = "lower.tri"),
       rows = as.integer(names(fitted(fit))), fitted = fitted(fit))
}
both <- function(formula) lapply(c(ML = FALSE, REML = TRUE), describe, formula)
jsonlite::write_json(sapply(readLines("formulas.txt"), both, simplify = FALSE), "fits.json",
                     digits = NA, na = "null", auto_unbox = TRUE)
