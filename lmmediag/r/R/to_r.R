# Python's values as R's.

as_integers <- function(x) if (all(abs(x) < 2^31)) as.integer(x) else x

listed <- function(x) unlist(plain(x$tolist()))

r_vector <- function(x) {
  x <- pd$Series(x)
  if (is_a(x$dtype, pd$CategoricalDtype)) {
    levels <- r_vector(x$cat$categories)
    return(factor(levels[match(listed(x$cat$codes), seq_along(levels) - 1)], levels,
                  ordered = plain(x$cat$ordered)))
  }
  present <- x$dropna()
  texts <- function() as.character(listed(present$astype("object")$map(py$str)))
  result <- switch(plain(pd$api$types$infer_dtype(x)),
    floating = , `mixed-integer-float` = as.double(listed(present)),
    integer = {
      numbers <- as.double(listed(present$astype("float64")))
      if (all(abs(numbers) < 1e15)) as_integers(numbers) else texts()  # R prints 15 digits
    },
    boolean = as.logical(listed(present)),
    date = as.Date(texts()),
    texts()
  )
  result[match(seq_len(plain(x$size)), which(as.logical(listed(x$notna()))))]
}

r_frame <- function(x, times) {
  names <- as.character(r_vector(x$columns$to_flat_index()))
  columns <- lapply(seq_along(names) - 1L, function(j) r_vector(x$take(list(j), 1L)$squeeze(1L)))
  names(columns) <- names
  for (name in intersect(names(times), names)) {
    attributes(columns[[name]]) <- attributes(times[[name]])
  }
  rows <- r_vector(x$index$to_flat_index())
  if (is_a(x$index, pd$RangeIndex) && identical(rows, seq_along(rows) - 1L)) rows <- rows + 1L
  if (!is.integer(rows) || anyDuplicated(rows)) rows <- make.unique(as.character(rows))
  structure(columns, row.names = rows, class = "data.frame")
}

r_array <- function(x) {
  flat <- x$ravel("F")
  values <- if (plain(x$dtype$kind) == "f") as.double(listed(flat)) else r_vector(flat)
  values[is.nan(values)] <- NA
  if (plain(x$ndim) > 1) array(values, unlist(plain(x$shape))) else values
}

to_r <- function(x, context = list()) {
  if (is_a(x, np$generic)) return(plain(x$item()))
  if (is_a(x, py$str, py$int, py$float, py$type(NULL))) return(plain(x))
  if (is_a(x, pd$DataFrame)) return(r_frame(x, context$times))
  if (is_a(x, pd$Series)) return(setNames(r_vector(x), r_vector(x$index$to_flat_index())))
  if (is_a(x, pd$Index)) return(r_vector(x$to_flat_index()))
  if (is_a(x, np$ndarray)) return(r_array(x))
  if (is_a(x, py$dict)) {
    return(setNames(to_r(py$list(x$values()), context), r_vector(py$list(x$keys()))))
  }
  if (is_a(x, py$list, py$tuple)) {
    if (plain(py$all(py$map(py$type("")$`__instancecheck__`, x)))) return(as.list(plain(x)))
    return(lapply(seq_len(plain(py$len(x))) - 1L, function(i) to_r(x$`__getitem__`(i), context)))
  }
  if (plain(py$callable(x))) return(function(...) call_python(x, list(...), context))
  handle(x, context)
}
