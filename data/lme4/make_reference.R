# Freeze lme4's and lmerTest's results for the tests. Run in this folder: Rscript make_reference.R
suppressPackageStartupMessages({
  library(lme4)
  library(jsonlite)
})

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5),
                     check.conv.singular = "ignore", calc.derivs = FALSE)

# Subjects keep 3 to 10 days; `phase` varies within subjects.
subject <- as.integer(sleepstudy$Subject)
unbalanced <- sleepstudy[sleepstudy$Days <= 2 + (5 * subject) %% 8, ]
unbalanced$phase <- factor(letters[1 + (unbalanced$Days + as.integer(unbalanced$Subject)) %% 3])
rownames(unbalanced) <- NULL

sets <- list(sleepstudy = sleepstudy, Penicillin = Penicillin, Pastes = Pastes,
             Dyestuff = Dyestuff, Dyestuff2 = Dyestuff2, sleepstudy_unbalanced = unbalanced)
for (name in names(sets)) {
  write.csv(sets[[name]], paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

model <- function(data, formula, by = NULL) list(data = data, formula = formula, by = by)
models <- list(
  sleepstudy_intercept = model("sleepstudy", "Reaction ~ Days + (1|Subject)"),
  sleepstudy_slope = model("sleepstudy", "Reaction ~ Days + (Days|Subject)", "Subject"),
  sleepstudy_uncorrelated = model("sleepstudy", "Reaction ~ Days + (Days||Subject)"),
  sleepstudy_slope_only = model("sleepstudy", "Reaction ~ Days + (0+Days|Subject)"),
  penicillin = model("Penicillin", "diameter ~ 1 + (1|plate) + (1|sample)", "plate"),
  pastes = model("Pastes", "strength ~ 1 + (1|batch/cask)", "batch"),
  dyestuff = model("Dyestuff", "Yield ~ 1 + (1|Batch)"),
  dyestuff2 = model("Dyestuff2", "Yield ~ 1 + (1|Batch)"),
  unbalanced_intercept = model("sleepstudy_unbalanced", "Reaction ~ Days + phase + (1|Subject)"),
  unbalanced_slope = model("sleepstudy_unbalanced", "Reaction ~ Days * phase + (Days|Subject)")
)

# I() keeps a vector of length one a JSON array.
vec <- function(x) I(unname(as.vector(x)))
mat <- function(x) matrix(as.vector(as.matrix(x)), nrow = NROW(x))

describe_fit <- function(fit, tested) {
  coefficients <- coef(summary(tested))
  terms <- anova(tested, type = 3)
  covariances <- VarCorr(fit)
  list(
    names = vec(names(fixef(fit))), fixef = vec(fixef(fit)),
    se = vec(sqrt(diag(as.matrix(vcov(fit))))), vcov = mat(vcov(fit)),
    logLik = as.numeric(logLik(fit)), AIC = AIC(fit), BIC = BIC(fit), sigma2 = sigma(fit)^2,
    theta = vec(getME(fit, "theta")), isSingular = isSingular(fit),
    VarCorr = lapply(seq_along(covariances), function(k) list(
      group = names(getME(fit, "cnms"))[k], columns = vec(colnames(covariances[[k]])),
      cov = mat(covariances[[k]]))),
    ranef = lapply(ranef(fit), function(effects) list(
      levels = vec(rownames(effects)), columns = vec(colnames(effects)), values = mat(effects))),
    hatvalues = vec(hatvalues(fit)), fitted = vec(fitted(fit)),
    satterthwaite = list(df = vec(coefficients[, "df"]), t = vec(coefficients[, "t value"]),
                         p = vec(coefficients[, "Pr(>|t|)"])),
    anova = list(terms = vec(rownames(terms)), NumDF = vec(terms$NumDF), DenDF = vec(terms$DenDF),
                 F = vec(terms$`F value`), p = vec(terms$`Pr(>F)`))
  )
}

# influence() refits with lmerControl()'s loose defaults whatever the fit used. This copy of it
# finds the tight settings under that name.
tight_influence <- getS3method("influence", "merMod")
environment(tight_influence) <- list2env(list(lmerControl = function(...) tight),
                                         parent = asNamespace("lme4"))

describe_influence <- function(fit, by) {
  deleted <- if (is.null(by)) tight_influence(fit) else tight_influence(fit, by)
  part <- function(prefix) deleted[[which(startsWith(names(deleted), prefix))]]
  list(deleted = vec(as.character(deleted$deleted)), fixef = mat(part("fixed.effects[")),
       var_cov_names = vec(colnames(part("var.cov.comps["))),
       var_cov = mat(part("var.cov.comps[")), cooks_distance = vec(cooks.distance(deleted)),
       dfbeta = mat(dfbeta(deleted)),
       se = do.call(rbind, lapply(unname(part("vcov[")), function(v) unname(sqrt(diag(v))))))
}

describe_model <- function(spec) {
  fits <- lapply(c(ML = FALSE, REML = TRUE), function(reml) {
    # influence() re-evaluates the call, so the call holds values, not local names.
    fit <- do.call(lmer, list(as.formula(spec$formula), sets[[spec$data]], REML = reml,
                              control = tight))
    described <- describe_fit(fit, lmerTest::as_lmerModLmerTest(fit))
    if (!is.null(spec$by)) {
      described$influence <- setNames(
        list(describe_influence(fit, NULL), describe_influence(fit, spec$by)), c("case", spec$by))
    }
    described
  })
  c(spec[c("data", "formula")], fits)
}

versions <- list(R = as.character(getRversion()), lme4 = as.character(packageVersion("lme4")),
                 lmerTest = as.character(packageVersion("lmerTest")))
write_json(list(versions = versions, models = lapply(models, describe_model)), "reference.json",
           digits = I(17), auto_unbox = TRUE)
