# What the model is made of.

# Unlike R's, our "." leaves out the columns of groups, weights and errors.
with_dot_expanded <- function(formula, fit) {
  terms <- fixed_terms(fit)$variables
  alone <- lapply(unlist(terms[lengths(terms) == 1], use.names = FALSE), str2lang)
  with_error <- lapply(Filter(function(e) head_of(e) == "me", variables_of(formula)), covariate_in)
  columns <- Filter(is.name, setdiff(alone, with_error))
  dot <- call("(", Reduce(function(a, b) call("+", a, b), columns) %||% 1)
  map_variables(formula, function(e) if (identical(e, quote(.))) dot else e)
}

formula.lmmediag <- function(x, fixed.only = FALSE, ...) {
  refuse_others(...)
  whole <- .subset2(x, "formula") %||% as.formula(x$model$formula, env = context_of(x)$env)
  if ("." %in% all.vars(whole)) whole <- with_dot_expanded(whole, x)
  if (check_flag(fixed.only)) without_bars(whole) else whole
}

# The formula as model.frame() can read it, and the fit's data with each covariate as it was read.
as_read <- function(fit, fixed.only) {
  data <- context_of(fit)$data
  formula <- formula(fit, fixed.only)
  offset <- .subset2(fit, "offset")
  if (!is.null(offset)) formula[[3]] <- call("+", formula[[3]], offset)
  for (e in Filter(function(e) head_of(e) == "me", variables_of(formula))) {
    if (is.name(covariate_in(e))) {
      readings <- do.call(cbind, lapply(readings_in(e), eval, data, environment(formula)))
      data[[as.character(covariate_in(e))]] <- rowMeans(readings, na.rm = TRUE)
    }
  }
  flat <- function(bar) map_parts(`[[<-`(bar, 1, quote(`+`)), covariate_in)
  data <- data[setdiff(names(data), setdiff(names(context_of(fit)$computed), all.vars(formula)))]
  list(formula = map_variables(formula, covariate_in, flat), data = data,
       rows = match(names(fitted(fit)), rownames(data)))
}

model.frame.lmmediag <- function(formula, fixed.only = FALSE, ...) {
  refuse_others(...)
  read <- as_read(formula, fixed.only)
  frame <- do.call(model.frame, list(read$formula, read$data, subset = read$rows,
                                     na.action = na.pass, drop.unused.levels = TRUE))
  groups <- unlist(lapply(random_terms(formula), function(term) all.vars(str2lang(term$factor))))
  numbers <- all.vars(without_bars(formula(formula)))
  for (name in names(frame)) {
    if (is.character(frame[[name]]) || name %in% setdiff(groups, numbers)) {
      frame[[name]] <- factor(frame[[name]])
    }
  }
  if (!is.null(.subset2(formula, "recipe")$weights)) frame[["(weights)"]] <- weights(formula)
  frame
}

terms.lmmediag <- function(x, fixed.only = TRUE, ...) {
  refuse_others(...)
  attr(model.frame(x, fixed.only), "terms")
}

# For each coefficient the number of its term, and each term's variables under its label.
fixed_terms <- function(fit) {
  parts <- lapply(facts_of(fit)$terms, respell, fit)
  labels <- vapply(parts, paste, "", collapse = ":")
  terms <- setNames(parts, labels)[!duplicated(labels) & nzchar(labels)]
  list(assign = match(labels, names(terms), nomatch = 0L), variables = terms)
}

model.matrix.lmmediag <- function(object, type = "fixed", ...) {
  refuse_others(...)
  if (!identical(type, "fixed")) fail("Only the fixed effects' matrix is given.")
  structure(object$model$exog, dimnames = list(names(fitted(object)), fixed_names(object)),
            assign = fixed_terms(object)$assign)
}

nobs.lmmediag <- function(object, ...) {
  refuse_others(...)
  object$nobs
}

weights.lmmediag <- function(object, type = "prior", ...) {
  refuse_others(...)
  if (!identical(type, "prior")) fail("Only the prior weights are given.")
  ask(object, "response")$weights
}

family.lmmediag <- function(object, ...) {
  refuse_others(...)
  link <- facts_of(object)$link
  if (is.null(link)) gaussian() else if (link == "log") poisson() else do.call(binomial, list(link))
}

ngrps.lmmediag <- function(object, ...) {
  refuse_others(...)
  vapply(by_group(random_terms(object)), function(terms) terms[[1]]$size, 0)
}

isREML.lmmediag <- function(x, ...) {
  refuse_others(...)
  facts_of(x)$reml
}

# The Cholesky factor, which a singular matrix has too.
lower_root <- function(covariance) {
  root <- 0 * covariance
  for (j in seq_len(ncol(root))) {
    rest <- covariance[, j] - root %*% root[j, ]
    below <- j:nrow(root)
    if (rest[j] > 1e-12 * covariance[j, j]) root[below, j] <- rest[below] / sqrt(rest[j])
  }
  root
}

lower_part <- function(x) x[lower.tri(x, diag = TRUE)]

# lme4's isSingular() reads theta and lower.
getME.lmmediag <- function(object, name, ...) {
  refuse_others(...)
  if (length(name) > 1) return(sapply(name, getME.lmmediag, object = object, simplify = FALSE))
  each_term <- function(f) as.double(unlist(lapply(random_terms(object), function(t) lower_part(f(t$covariance)))))
  switch(name,
    X = model.matrix(object), fixef = fixef.lmmediag(object), beta = unname(object$params),
    y = , offset = ask(object, "response")[[name]], mu = unname(fitted(object)),
    sigma = sigma(object), n = , N = nobs(object), p = length(object$params),
    theta = each_term(lower_root) / sigma(object),
    lower = each_term(function(covariance) ifelse(diag(nrow(covariance)) == 1, 0, -Inf)),
    flist = lapply(by_group(random_terms(object, effects = TRUE)), function(terms) {
      levels <- unlist(terms[[1]]$levels)
      factor(levels[terms[[1]]$codes], levels)
    }),
    fail("getME() has no ", name, " here. It has X, y, offset, mu, fixef, beta, sigma, theta, ",
         "lower, flist, n and p.")
  )
}
