# Fitted, predicted and simulated responses, and residuals.

fitted.lmmediag <- function(object, ...) {
  refuse_others(...)
  object$fittedvalues
}

# re.form as Python's random=: all the random effects, none, or those of some factors.
chosen_effects <- function(fit, re.form) {
  if (is.null(re.form)) return(TRUE)
  if (identical(re.form, NA)) return(FALSE)
  if (!inherits(re.form, "formula")) fail("re.form must be NULL, NA or a formula such as ~ (1 | g).")
  need("lme4", "a formula in re.form")
  bars <- function(formula) {
    found <- lme4::findbars(map_variables(formula, covariate_in))
    split(vapply(found, one_line, ""), vapply(found, function(bar) one_line(bar[[3]]), ""))
  }
  chosen <- bars(re.form)
  own <- bars(formula(fit))
  terms <- by_group(random_terms(fit))
  for (group in names(chosen)) {
    if (!setequal(chosen[[group]], own[[group]]) || is.null(terms[[group]])) {
      fail("re.form must have all of a factor's terms or none. The fit has ", toString(unlist(own)), ".")
    }
  }
  if (length(chosen)) lapply(unname(terms[names(chosen)]), function(own) own[[1]]$factor) else FALSE
}

predict.lmmediag <- function(object, newdata = NULL, ..., re.form, allow.new.levels,
                             type = c("link", "response")) {
  type <- match.arg(type)
  options <- list(...)
  if (identical(options[["random"]], NA)) options$random <- FALSE  # as re.form = NA is
  add <- function(name, value, ours) {
    if (name %in% names(options)) fail("Give ", ours, "= or ", name, "=, not both.")
    options[[name]] <<- value
  }
  if (!missing(re.form)) add("random", chosen_effects(object, re.form), "re.form")
  if (!missing(allow.new.levels)) add("allow_new_levels", allow.new.levels, "allow.new.levels")
  if (is_generalized(object)) add("which", c(link = "linear", response = "mean")[[type]], "type")
  if (is.list(newdata)) newdata <- as.data.frame(newdata, check.names = FALSE)
  do.call(object$predict, c(list(newdata), options))
}

lme4_residuals <- function(fit, type = if (is_generalized(fit)) "deviance" else "response",
                           scaled = FALSE, ...) {
  if (...length()) fail("residuals() takes type= and scaled=, or Python's options, but not both.")
  type <- match.arg(type, c("response", "pearson", "deviance", "working"))
  found <- if (!is_generalized(fit)) {
    fit$resid * if (type %in% c("pearson", "deviance")) sqrt(weights(fit)) else 1
  } else if (type == "working") {
    fit$residuals("response") / family(fit)$mu.eta(predict(fit))
  } else {
    fit$residuals(type)
  }
  if (check_flag(scaled)) found / sigma(fit) else found
}

residuals.lmmediag <- function(object, ...) {
  options <- list(...)
  is_python <- !any(c("type", "scaled") %in% names(options)) &&
    (any(nzchar(names(options))) || any(unlist(options) %in% c("conditional", "marginal", "quantile")))
  if (is_python) object$residuals(...) else lme4_residuals(object, ...)
}

# So that set.seed() governs Python's draws too.
seed_from_r <- function() sample.int(.Machine$integer.max, 1)

conditional_draws <- function(fit, nsim) {
  if (facts_of(fit)$has_error) {
    fail("With error, simulation must draw the covariates and random effects anew. Use re.form = NA.")
  }
  response <- ask(fit, "response")
  mean <- fitted(fit)
  n <- length(mean) * nsim
  values <- switch(family(fit)$family,
    gaussian = rnorm(n, mean, sigma(fit) / sqrt(response$weights)),
    poisson = rpois(n, mean),
    rbinom(n, response$weights, mean) / if (response$is_matrix) 1 else response$weights
  )
  as.data.frame(matrix(values, ncol = nsim, dimnames = list(names(mean), NULL)))
}

simulate.lmmediag <- function(object, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA, ...) {
  refuse_others(...)
  if (!missing(use.u) && !missing(re.form)) fail("Give use.u= or re.form=, not both.")
  keeps_effects <- check_flag(use.u) || is.null(re.form)
  if (!keeps_effects && !isFALSE(chosen_effects(object, re.form))) {
    fail("simulate() keeps all the random effects or none: re.form = NULL or NA.")
  }
  if (!is.null(seed)) {
    before <- get0(".Random.seed", globalenv())
    on.exit(if (!is.null(before)) assign(".Random.seed", before, globalenv()))
    set.seed(seed)
  }
  draws <- if (keeps_effects) conditional_draws(object, nsim) else object$simulate(nsim, seed = seed_from_r())
  response <- ask(object, "response")
  levels <- unlist(response$levels)
  for (j in seq_along(draws)) {
    if (response$is_matrix) draws[[j]] <- cbind(draws[[j]], response$weights - draws[[j]])
    if (is.character(levels)) draws[[j]] <- factor(levels[draws[[j]] + 1], levels)
  }
  setNames(draws, paste0("sim_", seq_along(draws)))
}
