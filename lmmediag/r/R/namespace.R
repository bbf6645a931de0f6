# Offer Python the variables and functions that the formula finds in its environment.

# The functions that R must evaluate: the user's own, and those that lmmediag lacks.
r_functions <- function(formula, env) {
  ours <- reticulate::import("lmmediag.formula.rlang.functions", convert = FALSE)$FUNCTIONS
  names <- setdiff(as.character(calls(formula)), c("me", "replicates", "offset", "Q"))
  found <- mget(names, env, "function", ifnotfound = list(NULL), inherits = TRUE)
  is_own <- function(f) !is.primitive(f) && !isNamespace(environment(f))
  found <- Filter(Negate(is.null), found)
  found[vapply(found, is_own, NA) | !names(found) %in% plain(py$list(ours))]
}

outside_values <- function(formula, data, env, numbers) {
  names <- setdiff(all.vars(formula), c(names(data), "."))
  found <- mget(names, env, ifnotfound = list(NULL), inherits = TRUE)
  found <- Filter(function(x) is.atomic(x) && length(x), found)
  Map(function(x, name) if (is_time(x) && name %in% numbers) as.double(x) else x, found, names(found))
}

py_function <- function(f) {
  reticulate::r_to_py(function(...) {
    arguments <- lapply(list(...), function(x) {
      x <- to_r(x)
      if (inherits(x, "lmmediag")) fail("make a column of the factor or basis inside it")
      if (is.list(x)) unlist(x) else unname(x)
    })
    # Formulas spell na.rm as na_rm on their way through Python.
    given <- names(arguments)
    dotted <- !given %in% names(formals(args(f)))
    if (length(given)) names(arguments)[dotted] <- gsub("_", ".", given[dotted])
    result <- do.call(f, arguments)
    if (NCOL(result) > 1) return(to_python(unname(result)))
    if (is_time(result)) result <- as.double(result)
    is_one_row <- any(lengths(arguments) == 1 & vapply(list(...), is_a, NA, pd$Series))
    if (length(result) == 1 && !is_one_row) return(as.vector(result))
    if (is.numeric(result)) py_floats(result) else py_column(result)
  })
}

py_namespace <- function(values, functions, n) {
  values <- lapply(values, function(x) {
    if (is_column(x) && length(x) == n) py_column(x) else to_python(unname(x))
  })
  py$dict(c(values, lapply(functions[!names(functions) %in% names(values)], py_function)))
}
