# Fit a model: translate the call into a recipe of plain R values, and carry that out in Python.

lmer_me <- function(formula, data, REML = FALSE, subset = NULL, me_cov = NULL, ..., weights = NULL,
                    offset = NULL, contrasts = NULL, na.action = na.omit, calibrate = FALSE) {
  if ("family" %in% names(match.call())) fail("For a family, use glmer_me().")
  estimator <- list(class = "MixedMEModel", options = list(reml = REML, ...),
                    method = if (check_flag(calibrate)) "fit_calibrated" else "fit")
  by_row <- list(subset = substitute(subset), weights = substitute(weights), offset = substitute(offset))
  fit_model(match.call(), parent.frame(), formula, data, by_row, me_cov, contrasts, na.action, estimator)
}

glmer_me <- function(formula, data, family, nAGQ = 1, subset = NULL, me_cov = NULL, ...,
                     weights = NULL, offset = NULL, contrasts = NULL, na.action = na.omit) {
  if (missing(family)) fail("Give family = binomial or poisson; or use lmer_me().")
  if (is.character(family)) family <- get(family, mode = "function", envir = parent.frame())
  if (is.function(family)) family <- family()
  if (identical(family$family, "gaussian")) fail("For a normal response, use lmer_me().")
  estimator <- list(class = "GeneralizedMixedMEModel", options = list(n_agq = nAGQ, ...),
                    method = "fit", model = family[c("family", "link")])
  by_row <- list(subset = substitute(subset), weights = substitute(weights), offset = substitute(offset))
  fit_model(match.call(), parent.frame(), formula, data, by_row, me_cov, contrasts, na.action, estimator)
}

chosen_rows <- function(rows, data) {
  if (is.null(rows)) return(rep(TRUE, nrow(data)))
  positions <- setNames(seq_len(nrow(data)), rownames(data))
  chosen <- positions[rows]
  if (anyDuplicated(na.omit(chosen))) fail("subset repeats rows. Pass data[rows, ] instead.")
  positions %in% chosen
}

missing_option <- function(na.action) {
  na.action <- match.fun(na.action)
  if (identical(na.action, na.omit)) return("drop")
  if (identical(na.action, na.fail)) return("raise")
  fail("na.action must be na.omit or na.fail. Results carry row names, by which they can be placed.")
}

# An expression in the data's columns serves new rows too; anything else becomes a column.
offset_term <- function(code, value, data) {
  if (!is.numeric(value) || length(value) != nrow(data)) fail("offset needs a number for each row.")
  is_plain <- is.language(code) && length(all.vars(code)) && all(all.vars(code) %in% names(data))
  call("offset", if (is_plain) code else quote(given_offset))
}

fit_model <- function(call, caller, formula, data, by_row, me_cov, contrasts, na.action, estimator) {
  written <- as.formula(formula, env = caller)
  env <- environment(written)
  if (length(written) != 3) fail("The formula needs a response, as in y ~ x + (1 | g).")
  if (!is.data.frame(data)) fail("data must be a data frame, not a ", class(data)[1], ".")
  for (name in intersect(names(call), c("control", "start", "verbose"))) {
    fail("There is no ", name, "=, since the solver is not lme4's. It takes maxiter= and tol=.")
  }
  connect()
  data <- as.data.frame(data)
  values <- lapply(by_row, eval, data, caller)
  rows <- chosen_rows(values$subset, data)
  if (is.name(by_row$weights) && as.character(by_row$weights) %in% names(data)) {
    values$weights <- as.character(by_row$weights)
  }
  formula <- written
  offset <- NULL
  if (!is.null(values$offset)) {
    offset <- offset_term(by_row$offset, values$offset, data)
    if ("given_offset" %in% all.vars(offset)) data$given_offset <- values$offset
    formula[[3]] <- call("+", formula[[3]], offset)
  }
  check_calls(formula, data, env)
  used <- intersect(all.vars(map_variables(formula, covariate_in)), names(data))
  coded <- apply_contrasts(formula, contrasts, rows_in_use(data, used, rows), env)
  lifted <- lift_time_arithmetic(coded$formula, data, env)
  formula <- lifted$formula
  functions <- r_functions(formula, env)
  numbers <- counted_in(formula, lifted$data, names(functions))
  check_columns(c(numbers, all.vars(formula)), lifted$data)
  warn_of_contrasts(setdiff(counted_in(formula, data, calls(formula)), names(contrasts)), data)

  labels <- vapply(lifted$computed, `[[`, "", "label")
  context <- list(
    data = lifted$data, env = env, variables = all.vars(formula), computed = lifted$computed,
    times = lapply(Filter(is_time, lifted$data[names(lifted$data) %in% numbers]), time_kind),
    spellings = c(coded$spellings, setNames(labels, sprintf("`%s`", names(labels))))
  )
  for_model <- names(estimator$options) %in% "collinear"
  recipe <- list(
    version = 1L, formula = as_text(formula), class = estimator$class, method = estimator$method,
    values = c(coded$matrices, outside_values(formula, c(lifted$data, coded$matrices), env, numbers)),
    functions = functions, rows = if (!is.null(values$subset)) rows, weights = values$weights,
    model = c(estimator$model, estimator$options[for_model],
              list(me_cov = me_cov, missing = missing_option(na.action))),
    options = estimator$options[!for_model]
  )
  fitted <- realize(recipe, context)
  recipe$params <- fitted$params
  handle(python_of(fitted), context, recipe = recipe, call = call, formula = written, offset = offset)
}

# The rows that the fit will use, which decide a factor's levels.
rows_in_use <- function(data, used, rows) {
  data[rows & complete.cases(data[used], seq_along(rows)), , drop = FALSE]
}

realize <- function(recipe, context) {
  if (recipe$version > 1) fail("This fit was saved by a later lmmediag. Upgrade to open it.")
  connect()
  data <- context$data
  # from_formula() looks names up among its caller's globals, so it is called from these.
  namespace <- py_namespace(recipe$values, recipe$functions, nrow(data))
  build <- py$eval("lambda _f, *_a, **_k: _f(*_a, **_k)", namespace)
  arguments <- list(
    py$getattr(package, recipe$class)$from_formula, recipe$formula,
    py_frame(times_as_numbers(data, context$times)),
    subset = if (!is.null(recipe$rows)) py_column(recipe$rows),
    weights = if (is.numeric(recipe$weights)) py_floats(recipe$weights) else recipe$weights
  )
  model <- python_of(call_python(build, c(arguments, recipe$model)))
  call_python(py$getattr(model, recipe$method), recipe$options, context)
}
