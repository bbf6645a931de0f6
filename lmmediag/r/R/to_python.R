# R's values as Python's. They cross as plain vectors and lists, since older versions of reticulate
# cannot convert the tables of pandas 3.

py_list <- function(x) reticulate::r_to_py(if (length(x) == 1) list(x) else x)

# R's NA is a signalling NaN, on which NumPy's arithmetic warns.
py_floats <- function(x) np$array(py_list(replace(as.double(x), is.na(x), NaN)))

# As text, since a double would merge long identifiers.
py_long_integers <- function(x) {
  need("bit64", "columns of class integer64")
  digits <- as.character(x)
  values <- np$array(py_list(replace(digits, is.na(digits), "0")))$astype("int64")
  pd$arrays$IntegerArray(values, np$array(py_list(is.na(digits)), dtype = "bool"))
}

py_column <- function(x) {
  if (inherits(x, "integer64")) return(py_long_integers(x))
  if (inherits(x, "Date")) return(pd$to_datetime(py_floats(x), unit = "D")$date)
  if (is.character(x) || is_time(x)) x <- factor(as.character(x))  # sorted as R sorts
  if (is.factor(x)) {
    codes <- replace(as.integer(x) - 1L, is.na(x), -1L)
    levels <- enc2utf8(replace(levels(x), is.na(levels(x)), "<NA>"))
    return(pd$Categorical$from_codes(py_list(codes), py_list(levels), is.ordered(x)))
  }
  if (is.double(x)) return(py_floats(x))
  pd$array(py_floats(x), dtype = if (is.logical(x)) "boolean" else "Int64")
}

is_column <- function(x) is.atomic(x) && NCOL(x) == 1 && !is.complex(x) && !is.raw(x)

py_frame <- function(data) {
  columns <- Filter(is_column, as.list(data))
  rows <- pd$RangeIndex(nrow(data))
  frame <- pd$DataFrame(setNames(lapply(columns, py_column), enc2utf8(names(columns))), rows)
  frame$set_axis(py_list(attr(data, "row.names")))
}

# R matches labels by their text, so subject 309 is the level "309".
as_in_fit <- function(x, like) {
  is_text <- function(x) is.factor(x) || is.character(x)
  if (is_text(like) && is.numeric(x)) {
    text <- as.character(x)
    whole <- format(x, scientific = FALSE, trim = TRUE, digits = 15, drop0trailing = TRUE)
    return(ifelse(text %in% like | is.na(x), text, whole))
  }
  if (is.numeric(like) && is_text(x)) {
    parse <- if (inherits(like, "integer64")) bit64::as.integer64 else as.numeric
    numbers <- suppressWarnings(parse(as.character(x)))
    if (identical(is.na(numbers), is.na(x))) return(numbers)
  }
  x
}

# New rows, with their columns as the fit had them.
new_rows <- function(data, context) {
  data <- with_computed(as.data.frame(data), context$computed)
  for (name in intersect(context$variables, names(data))) {
    data[[name]] <- as_in_fit(data[[name]], context$data[[name]])
  }
  times_as_numbers(data, context$times)
}

to_python <- function(x, context = list()) {
  if (inherits(x, "python.builtin.object")) return(x)
  if (inherits(x, "lmmediag")) return(python_of(x))
  if (is.data.frame(x)) return(py_frame(new_rows(x, context)))
  if (is.matrix(x)) {
    values <- py_floats(t(x))$reshape(dim(x))
    if (is.null(rownames(x)) || is.null(colnames(x))) return(values)
    return(pd$DataFrame(values, py_list(rownames(x)), py_list(colnames(x))))
  }
  if (inherits(x, "formula")) return(as_text(x))
  if (is.factor(x) || is_time(x)) x <- as.character(x)
  if (identical(x, NA)) return(NaN)  # which reticulate would send as True
  if (is.list(x) || length(x) > 1 || !is.null(names(x))) return(lapply(x, to_python, context))
  if (inherits(x, "integer64")) return(py$int(as.character(x)))
  # R writes 99 for Python's whole numbers too: n_sim = 99, drop = 9.
  if (is.double(x) && isTRUE(x == round(x))) as_integers(x) else x
}
