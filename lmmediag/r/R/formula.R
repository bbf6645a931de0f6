# Take R's formulas apart, and check that Python will read them as R does.

formula_operators <- c("~", "+", "-", "*", "/", ":", "^", "(", "%in%")

head_of <- function(e) if (is.call(e)) deparse(e[[1]])[1] else ""
is_bar <- function(e) head_of(e) %in% c("|", "||")
one_line <- function(e) paste(trimws(deparse(e, width.cutoff = 500L, backtick = TRUE)), collapse = " ")
as_text <- function(formula) enc2utf8(one_line(as.formula(formula)))

# The formula with `change` applied to each variable, and `on_bar` to each random term.
map_variables <- function(e, change, on_bar = function(bar) map_parts(bar, change)) {
  if (is_bar(e)) return(on_bar(e))
  if (!head_of(e) %in% formula_operators) return(if (is.language(e)) change(e) else e)
  map_parts(e, change, on_bar)
}

map_parts <- function(e, ...) {
  for (i in seq_along(e)[-1]) e[[i]] <- map_variables(e[[i]], ...)
  e
}

variables_of <- function(formula) {
  found <- list()
  map_variables(formula, function(e) found[[one_line(e)]] <<- e)
  found
}

without_bars <- function(e) {
  if (is_bar(e)) return(NULL)
  if (!head_of(e) %in% c("~", "+", "-", "(")) return(e)
  parts <- lapply(as.list(e)[-1], without_bars)
  if (head_of(e) == "~") return(`[[<-`(e, length(e), parts[[length(parts)]] %||% 1))
  parts <- Filter(Negate(is.null), parts)
  if (!length(parts)) return(NULL)
  if (length(parts) < length(e) - 1 && head_of(e) == "+") parts[[1]] else as.call(c(e[[1]], parts))
}

# What me() stands around, and the name of its coefficient.
readings_in <- function(e) {
  if (head_of(e[[2]]) == "replicates") as.list(e[[2]])[-1] else list(e[[2]])
}
covariate_in <- function(e) {
  if (head_of(e) != "me") e else if (is.null(e$name)) readings_in(e)[[1]] else as.name(e$name)
}

# The names of the functions called, without the operators.
calls <- function(e) {
  if (!is.call(e)) return(NULL)
  name <- head_of(e)
  unique(c(name[name == make.names(name)], unlist(lapply(as.list(e), calls))))
}

# The variables that stand as numbers, rather than as labels or as arguments to R's functions.
counted <- function(e, others) {
  if (!is.call(e)) return(all.vars(e))
  name <- head_of(e)
  if (name %in% c("factor", "as.factor", "C", "interaction", "paste", others)) return(NULL)
  parts <- if (is_bar(e)) e[2] else e[-1]
  if (name == "me") parts$by <- NULL
  unlist(lapply(as.list(parts), counted, others))
}

# The same for a whole formula, in which "." stands for the columns that it does not name.
counted_in <- function(formula, data, others) {
  found <- counted(formula, others)
  c(found, if ("." %in% found) setdiff(names(data), all.vars(formula)))
}

value_of <- function(e, data, env) {
  tryCatch(suppressWarnings(eval(e, data, env)), error = function(error) NULL)
}

# Python would count from 0, and patsy does not complete a contrast matrix as R does.
check_calls <- function(e, data, env) {
  if (!is.call(e)) return(invisible())
  if (head_of(e) %in% c("[", "[[") && length(e) == 3 && !is.logical(value_of(e[[3]], data, env))) {
    fail("The formula cannot take the subscript in ", deparse(e), ". Compute it before the fit.")
  }
  contrast <- if (head_of(e) == "C" && length(e) == 3) value_of(e[[3]], data, env)
  if (is.numeric(contrast) && NCOL(contrast) < NROW(contrast) - 1) {
    fail("R would add columns to the contrast in ", deparse(e), ". Give them all, or how.many=.")
  }
  invisible(lapply(as.list(e), check_calls, data, env))
}

check_columns <- function(names, data) {
  for (name in intersect(names, names(data))) {
    if (sum(names(data) == name) > 1) fail("Several columns are named '", name, "'. Rename them.")
    if (!is_column(data[[name]])) {
      fail("'", name, "' is a matrix, list or complex column. Make plain columns of it.")
    }
  }
}
