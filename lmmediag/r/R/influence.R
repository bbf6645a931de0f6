# lme4's diagnostics. fit$influence() has many more, without refitting.

hatvalues.lmmediag <- function(model, ...) {
  refuse_others(...)
  model$influence()$hat_matrix_diag
}

cooks.distance.lmmediag <- function(model, ...) {
  refuse_others(...)
  hat <- hatvalues(model)
  pearson <- if (is_generalized(model)) model$residuals("pearson") else model$residuals(scaling = "pearson")
  hat * (pearson / (1 - hat))^2 / length(model$params)
}

rstudent.lmmediag <- function(model, ...) {
  refuse_others(...)
  hat <- hatvalues(model)
  if (!is_generalized(model)) return(model$residuals(scaling = "pearson") / sqrt(1 - hat))
  deviance <- model$residuals("deviance")
  sign(deviance) * sqrt(deviance^2 + model$residuals("pearson")^2 * hat / (1 - hat))
}

# A row of variances and covariances for each deletion, named as lme4 names them.
variance_columns <- function(terms, labels, covariances, scale) {
  columns <- list(`sigma^2` = scale)
  for (term in terms) {
    at <- match(term$labels, labels)
    prefix <- if (length(terms) > 1) paste0(term$name, ":") else ""
    for (j in seq_along(at)) for (i in j:length(at)) {
      name <- paste0(prefix, if (i == j) "v[" else "C[", paste(unique(term$columns[c(i, j)]), collapse = ","), "]")
      columns[[name]] <- covariances[, at[i], at[j]]
    }
  }
  do.call(cbind, columns)
}

influence.lmmediag <- function(model, groups = NULL, data = NULL, ...) {
  refuse_others(...)
  need("lme4", "influence(); fit$influence() does without it")
  rows <- names(fitted(model))
  data <- as.data.frame(data %||% context_of(model)$data)
  for (name in setdiff(groups, names(data))) fail("The data have no column ", name, ".")
  if (!all(rows %in% rownames(data))) fail("data= lacks some of the fit's rows. Leave it out.")
  units <- if (is.null(groups)) rows else do.call(paste, c(data[rows, groups, drop = FALSE], sep = "."))
  deleted <- unique(units)
  found <- ask(model, "deletions", py_floats(match(units, deleted)))
  if (anyNA(found$scale)) {
    warning("There is no fit without ", toString(deleted[is.na(found$scale)], 60), ".", call. = FALSE)
  }
  names <- fixed_names(model)
  variances <- function(...) variance_columns(random_terms(model), unlist(found$labels), ...)
  whole <- as.matrix(model$cov_re)
  groups <- paste(groups %||% "case", collapse = ".")
  parts <- list(
    fixef.lmmediag(model), `dimnames<-`(found$params, list(deleted, names)),
    variances(array(whole, c(1, dim(whole))), sigma(model)^2)[1, ],
    `rownames<-`(variances(found$cov_re, found$scale), deleted),
    vcov(model), lapply(setNames(seq_along(deleted), deleted), function(k) {
      matrix(found$vcov[k, , ], length(names), dimnames = list(names, names))
    })
  )
  names(parts) <- paste0(rep(c("fixed.effects", "var.cov.comps", "vcov"), each = 2), c("", sprintf("[-%s]", groups)))
  structure(c(parts, list(groups = groups, deleted = deleted, converged = setNames(!is.na(found$scale), deleted),
                          function.evals = setNames(found$iterations, deleted))),
            class = "influence.merMod")
}

dfbeta.lmmediag <- function(model, ...) dfbeta(influence(model, ...))

dfbetas.lmmediag <- function(model, ...) dfbetas(influence(model, ...))

plot.lmmediag <- function(x, y, ..., xlab = "Fitted value", ylab = "Pearson residual") {
  if (!missing(y)) fail("plot() takes no formula here. For other plots, see fit$plot_diagnostics().")
  graphics::plot(fitted(x), residuals(x, type = "pearson"), xlab = xlab, ylab = ylab, ...)
  graphics::abline(h = 0, col = "grey")
  invisible(x)
}
