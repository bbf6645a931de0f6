# The estimates, in the shapes that lme4 gives them.

# Nearly every method needs these, and each crossing to Python is slow.
facts_of <- function(fit) {
  python_of(fit)
  cell <- .subset2(fit, "cell")
  cell$facts <- cell$facts %||% ask(fit, "facts")
}

is_generalized <- function(fit) !is.null(facts_of(fit)$link)
fixed_names <- function(fit) respell(facts_of(fit)$names, fit)

random_terms <- function(fit, effects = FALSE) {
  lapply(ask(fit, "random_terms", effects), function(term) {
    term$columns <- respell(term$columns, fit)
    term$labels <- unlist(term$labels)
    dimnames(term$covariance) <- list(term$columns, term$columns)
    term
  })
}

by_group <- function(terms) {
  groups <- vapply(terms, `[[`, "", "group")
  split(terms, factor(groups, unique(groups)))
}

# lme4's own methods print, plot and reshape its classes.
as_lme4 <- function(x, class) if (requireNamespace("lme4", quietly = TRUE)) `class<-`(x, class) else x

fixef.lmmediag <- function(object, add.dropped = FALSE, ...) {
  refuse_others(...)
  estimates <- setNames(object$params, fixed_names(object))
  if (!check_flag(add.dropped)) return(estimates)
  all_names <- respell(facts_of(object)$all_names, object)
  setNames(estimates[all_names], all_names)
}

vcov.lmmediag <- function(object, complete = FALSE, correlation = FALSE, ...) {
  refuse_others(...)
  if (check_flag(correlation)) fail("For correlations, use cov2cor(vcov(fit)).")
  names <- names(fixef.lmmediag(object, complete))
  at <- match(names, fixed_names(object))
  `dimnames<-`(as.matrix(object$cov_params())[at, at, drop = FALSE], list(names, names))
}

ranef.lmmediag <- function(object, condVar = TRUE, drop = FALSE, whichel = NULL, ...) {
  refuse_others(...)
  groups <- by_group(random_terms(object, effects = TRUE))
  for (name in setdiff(whichel, names(groups))) fail(name, " is not a grouping factor of the fit.")
  tables <- lapply(groups[whichel %||% seq_along(groups)], function(terms) {
    part <- function(name) lapply(terms, `[[`, name)
    table <- do.call(cbind, part("effects"))
    dimnames(table) <- list(unlist(terms[[1]]$levels), unlist(part("columns")))
    errors <- setNames(part("errors"), vapply(part("columns"), paste, "", collapse = ""))
    errors <- if (check_flag(condVar)) (if (length(terms) == 1) errors[[1]] else errors)
    if (check_flag(drop) && ncol(table) == 1) return(structure(table[, 1], postVar = c(errors)))
    structure(as.data.frame(table), postVar = errors)
  })
  as_lme4(tables, "ranef.mer")
}

coef.lmmediag <- function(object, ...) {
  refuse_others(...)
  long <- tidy.lmmediag(object, effects = "ran_coefs")
  as_lme4(lapply(split(long, factor(long$group, unique(long$group))), function(one) {
    names <- list(unique(one$level), unique(one$term))
    as.data.frame(matrix(one$estimate, length(names[[1]]), dimnames = names))
  }), "coef.mer")
}

VarCorr.lmmediag <- function(x, sigma, ...) {
  refuse_others(...)
  if (!missing(sigma)) fail("VarCorr() takes no sigma= for a fit from lmmediag. Leave it out.")
  terms <- random_terms(x)
  blocks <- lapply(terms, function(term) {
    sd <- setNames(sqrt(diag(term$covariance)), term$columns)
    structure(term$covariance, stddev = sd, correlation = `diag<-`(term$covariance / outer(sd, sd), 1))
  })
  names(blocks) <- vapply(terms, `[[`, "", "name")
  as_lme4(structure(blocks, sc = stats::sigma(x), useSc = !is_generalized(x)), "VarCorr.merMod")
}

sigma.lmmediag <- function(object, ...) {
  refuse_others(...)
  if (is_generalized(object)) 1 else sqrt(object$scale)
}

logLik.lmmediag <- function(object, REML = NULL, ...) {
  refuse_others(...)
  facts <- facts_of(object)
  is_own <- is.null(REML) || check_flag(REML) == facts$reml
  value <- if (is_own) object$llf else ask(object, "log_likelihood", REML)
  structure(value, nobs = object$nobs, nall = object$nobs, df = facts$npar, class = "logLik")
}

deviance.lmmediag <- function(object, REML = NULL, ...) {
  refuse_others(...)
  if (is_generalized(object) && !isTRUE(REML)) return(object$glance()$deviance)
  -2 * c(logLik(object, REML))
}

df.residual.lmmediag <- function(object, ...) {
  refuse_others(...)
  object$nobs - facts_of(object)$npar
}

tidy.lmmediag <- function(x, conf.int = FALSE, conf.level = 0.95, ...) {
  table <- x$tidy(conf_int = conf.int, conf_level = conf.level, ...)
  table$term <- respell(table$term, x)
  table
}

glance.lmmediag <- function(x, ...) x$glance(...)

augment.lmmediag <- function(x, ...) x$augment(...)
