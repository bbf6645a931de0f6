# Fits the models in models.json with glmer, and writes their data and figures.
suppressPackageStartupMessages(library(lme4))
models <- jsonlite::fromJSON("models.json", simplifyVector = FALSE)
# glmer's default leaves the random effects' mode loose enough to show in the fourth decimal.
control <- glmerControl("bobyqa", tolPwrss = 1e-11)
# That tolerance can also stop glmer short, which shows in a standard error many times too small.
is_spoilt <- function(fit) {
  suppressWarnings(any(diag(vcov(fit)) < diag(vcov(fit, use.hessian = FALSE)) / 4))
}
found <- lapply(models, function(model) {
  data <- get(data(list = model$data, package = model$package))
  if (model$data == "ships") data <- subset(data, service > 0)
  data$row <- seq_len(nrow(data))
  write.csv(data, paste0(model$data, ".csv"), row.names = FALSE)
  family <- if (model$link == "log") poisson() else binomial(model$link)
  data$trials <- if (is.null(model$weights)) 1 else data[[model$weights]]
  fit <- suppressMessages(suppressWarnings(glmer(
    as.formula(model$formula), data, family,
    weights = trials, nAGQ = model$nodes, control = control
  )))
  if (is_spoilt(fit)) fit <- update(fit, control = glmerControl())
  figures <- list(
    llf = as.numeric(logLik(fit)), aic = AIC(fit), singular = isSingular(fit),
    eta = predict(fit, re.form = NA), fitted = fitted(fit),
    last_z = tail(suppressWarnings(coef(summary(fit)))[, 3], 1),
    variances = sort(unlist(lapply(VarCorr(fit), diag), use.names = FALSE)),
    pearson = residuals(fit, "pearson"), deviance = residuals(fit, "deviance")
  )
  if (isTRUE(model$more)) {
    grid <- emmeans::emmeans(fit, "period", type = "response")
    figures$means <- summary(grid)[, c(2, 3, 5, 6)]
    figures$ratios <- summary(pairs(grid))[, c("odds.ratio", "SE", "p.value")]
    figures$effects <- as.data.frame(ranef(fit))[, c("condval", "condsd")]
    figures$tidy <- broom.mixed::tidy(fit, conf.int = TRUE, exponentiate = TRUE)
  }
  figures
})
jsonlite::write_json(found, "found.json", digits = NA, auto_unbox = TRUE)
