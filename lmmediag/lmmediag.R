# Fit lmmediag's mixed models from R, through reticulate:
#
#   source(file.path(reticulate::import("lmmediag")$`__path__`, "lmmediag.R"))
#   fit <- lmer_me(y ~ w + me(x, sd = 0.5) + (1 | g), data)
#
# Values cross as plain vectors and lists, since older versions of reticulate cannot convert the
# tables of pandas 3. Only lmer_me() is added to the workspace.
lmer_me <- local({
  py <- reticulate::import_builtins(convert = FALSE)
  np <- reticulate::import("numpy", convert = FALSE)
  pd <- reticulate::import("pandas", convert = FALSE)
  package <- reticulate::import("lmmediag", convert = FALSE)
  from_formula <- package$MixedMEModel$from_formula
  plain <- reticulate::py_to_r
  is_a <- function(x, ...) plain(py$isinstance(x, reticulate::tuple(...)))
  fail <- function(...) stop(..., call. = FALSE)
  is_time <- function(x) inherits(x, c("Date", "POSIXt", "difftime"))

  # R to Python -----------------------------------------------------------------------------------

  py_list <- function(x) reticulate::r_to_py(if (length(x) == 1) list(x) else x)
  # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
  py_floats <- function(x) np$array(py_list(replace(as.double(x), is.na(x), NaN)))

  py_column <- function(x) {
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
    data <- as.data.frame(data)
    columns <- Filter(is_column, as.list(data))
    frame <- pd$DataFrame(setNames(lapply(columns, py_column), enc2utf8(names(columns))))
    frame$set_axis(py_list(attr(data, "row.names")))
  }

  # `times` holds the date columns that the formula counts as numbers, as R's model.matrix() does.
  to_python <- function(x, times = list()) {
    if (inherits(x, "python.builtin.object")) return(x)
    if (inherits(x, "lmmediag")) return(.subset2(x, "python"))
    if (is.data.frame(x)) {
      shared <- intersect(names(times), names(x))
      x[shared] <- Map(as_number, x[shared], times[shared])
      return(py_frame(x))
    }
    if (is.matrix(x)) {
      values <- py_floats(t(x))$reshape(dim(x))
      if (is.null(rownames(x)) || is.null(colnames(x))) return(values)
      return(pd$DataFrame(values, py_list(rownames(x)), py_list(colnames(x))))
    }
    if (is.factor(x) || is_time(x)) x <- as.character(x)
    if (identical(x, NA)) return(NaN)  # which reticulate would send as True
    if (is.list(x) || length(x) > 1 || !is.null(names(x))) return(lapply(x, to_python, times))
    # R writes 99 for Python's whole numbers too: n_sim = 99, drop = 9.
    if (is.double(x) && isTRUE(x == round(x))) as_integers(x) else x
  }

  as_number <- function(x, like) {
    if (inherits(x, "difftime")) as.double(x, units = units(like)) else as.double(x)
  }

  # Python to R -----------------------------------------------------------------------------------

  as_integers <- function(x) if (all(abs(x) < 2^31)) as.integer(x) else x

  r_vector <- function(x) {
    x <- pd$Series(x)
    values <- function(x) unlist(plain(x$tolist()))
    if (is_a(x$dtype, pd$CategoricalDtype)) {
      levels <- r_vector(x$cat$categories)
      return(factor(levels[match(values(x$cat$codes), seq_along(levels) - 1)], levels,
                    ordered = plain(x$cat$ordered)))
    }
    kind <- plain(pd$api$types$infer_dtype(x))
    present <- x$dropna()
    result <- switch(kind,
      floating = , `mixed-integer-float` = as.double(values(present)),
      integer = as_integers(as.double(values(present$astype("float64")))),
      boolean = as.logical(values(present)),
      date = as.Date(values(present$map(py$str))),
      as.character(values(present$map(py$str)))
    )
    result[match(seq_len(plain(x$size)), which(as.logical(values(x$notna()))))]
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

  to_r <- function(x, times = list()) {
    if (is_a(x, pd$DataFrame)) return(r_frame(x, times))
    if (is_a(x, pd$Series)) return(setNames(r_vector(x), r_vector(x$index$to_flat_index())))
    if (is_a(x, pd$Index)) return(r_vector(x$to_flat_index()))
    if (is_a(x, np$generic)) return(plain(x$item()))
    if (is_a(x, np$ndarray)) {
      values <- r_vector(x$ravel("F"))
      return(if (plain(x$ndim) > 1) array(values, unlist(plain(x$shape))) else values)
    }
    if (is_a(x, py$dict)) {
      return(setNames(to_r(py$list(x$values()), times), r_vector(py$list(x$keys()))))
    }
    if (is_a(x, py$list, py$tuple)) {
      return(lapply(seq_len(plain(py$len(x))) - 1L, function(i) to_r(x$`__getitem__`(i), times)))
    }
    if (is_a(x, py$str, py$int, py$float, py$type(NULL))) return(plain(x))
    if (plain(py$callable(x))) return(function(...) call_python(x, list(...), times))
    structure(list(python = x, times = times), class = "lmmediag")
  }

  # Call a Python function with R's values, and raise its warnings and errors as R's.
  call_python <- function(f, arguments, times = list()) {
    warnings <- reticulate::import("warnings", convert = FALSE)
    recorder <- warnings$catch_warnings(record = TRUE)
    caught <- recorder$`__enter__`()
    on.exit({
      recorder$`__exit__`(NULL, NULL, NULL)
      for (one in to_r(caught)) warning(plain(py$str(to_python(one)$message)), call. = FALSE)
    })
    arguments <- lapply(arguments, to_python, times)
    result <- tryCatch(do.call(reticulate::py_call, c(list(f), arguments)), error = function(e) {
      fail(sub("^lmmediag\\.exceptions\\.\\w+: ", "", trimws(conditionMessage(e))))
    })
    to_r(result, times)
  }

  # The formula -----------------------------------------------------------------------------------

  as_text <- function(formula) {
    enc2utf8(paste(trimws(deparse(as.formula(formula), width.cutoff = 500L)), collapse = " "))
  }

  # The names of the functions called, without the operators.
  calls <- function(e) {
    if (!is.call(e)) return(NULL)
    name <- deparse(e[[1]])[1]
    unique(c(name[name == make.names(name)], unlist(lapply(as.list(e), calls))))
  }

  # The functions that R must evaluate: the user's own, and those that lmmediag lacks.
  r_functions <- function(formula) {
    ours <- reticulate::import("lmmediag.formula.rlang.functions", convert = FALSE)$FUNCTIONS
    names <- setdiff(as.character(calls(formula)), c("me", "replicates", "offset", "Q"))
    found <- mget(names, environment(formula), "function", ifnotfound = list(NULL), inherits = TRUE)
    is_own <- function(f) !is.primitive(f) && !isNamespace(environment(f))
    found <- Filter(Negate(is.null), found)
    found[vapply(found, is_own, NA) | !names(found) %in% plain(py$list(ours))]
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

  # The variables that stand as numbers, rather than as labels or as arguments to R's functions.
  counted <- function(e, others) {
    if (!is.call(e)) return(all.vars(e))
    name <- deparse(e[[1]])[1]
    if (name %in% c("factor", "as.factor", "C", "interaction", "paste", others)) return(NULL)
    parts <- if (name %in% c("|", "||")) e[2] else e[-1]
    if (name == "me") parts$by <- NULL
    unlist(lapply(as.list(parts), counted, others))
  }

  # The same for a whole formula, in which "." stands for the columns that it does not name.
  counted_in <- function(formula, data, others) {
    found <- counted(formula, others)
    c(found, if ("." %in% found) setdiff(names(data), all.vars(formula)))
  }

  # Python would count from 0, and patsy does not complete a contrast matrix as R does.
  check_calls <- function(e, data, env) {
    if (!is.call(e)) return(invisible())
    value <- function(part) tryCatch(eval(part, data, env), error = function(error) NULL)
    name <- deparse(e[[1]])[1]
    if (name %in% c("[", "[[") && length(e) == 3 && !is.logical(value(e[[3]]))) {
      fail("lmer_me() cannot take the subscript in ", deparse(e), ". Compute it before the fit.")
    }
    contrast <- if (name == "C" && length(e) == 3) value(e[[3]])
    if (is.numeric(contrast) && NCOL(contrast) < NROW(contrast) - 1) {
      fail("R would add columns to the contrast in ", deparse(e), ". Give them all, or how.many=.")
    }
    invisible(lapply(as.list(e), check_calls, data, env))
  }

  check_columns <- function(formula, data, numbers) {
    for (name in intersect(c(numbers, all.vars(formula)), names(data))) {
      if (sum(names(data) == name) > 1) fail("Several columns are named '", name, "'. Rename them.")
      if (!is_column(data[[name]])) {
        fail("'", name, "' is a matrix, list or complex column. Make plain columns of it.")
      }
    }
    for (name in intersect(counted_in(formula, data, calls(formula)), names(data))) {
      x <- data[[name]]
      is_usual <- is.null(attr(x, "contrasts")) && !is.ordered(x) &&
        getOption("contrasts")[[1]] == "contr.treatment"
      if (!is_usual && (is.factor(x) || is.character(x) || is.logical(x))) {
        warning("'", name, "' gets treatment contrasts, unlike in lmer(). To choose, write C(",
                name, ", contr.treatment), contr.sum or contr.poly in the formula.", call. = FALSE)
      }
    }
  }

  fit <- function(formula, data, REML = FALSE, subset = NULL, me_cov = NULL, ..., weights = NULL) {
    formula <- as.formula(formula, env = parent.frame())
    if (!is.data.frame(data)) fail("data must be a data frame, not a ", class(data)[1], ".")
    lacking <- intersect(names(match.call()), c("offset", "contrasts", "control"))
    if (length(lacking)) {
      fail("lmer_me() has no ", lacking[1], "=. Offsets and contrasts go in the formula, as ",
           "offset(x) and C(f, contr.sum); lmerControl() is not supported.")
    }
    data <- as.data.frame(data)
    rows <- eval(substitute(subset), data, parent.frame())
    if (!is.null(rows)) {
      positions <- setNames(seq_len(nrow(data)), rownames(data))
      chosen <- positions[rows]
      if (anyDuplicated(na.omit(chosen))) fail("subset repeats rows. Pass data[rows, ] instead.")
      rows <- py_column(positions %in% chosen)
    }
    named <- substitute(weights)
    weights <- eval(named, data, parent.frame())
    if (is.name(named) && as.character(named) %in% names(data)) weights <- as.character(named)
    if (is.numeric(weights)) weights <- py_floats(weights)
    check_calls(formula, data, environment(formula))
    functions <- r_functions(formula)
    numbers <- counted_in(formula, data, names(functions))
    check_columns(formula, data, numbers)
    times <- lapply(Filter(is_time, data[names(data) %in% numbers]), function(x) {
      if (inherits(x, "POSIXlt")) as.POSIXct(x)[0] else unname(x[0])
    })

    outside <- mget(setdiff(all.vars(formula), c(names(data), ".")), environment(formula),
                    ifnotfound = list(NULL), inherits = TRUE)
    outside <- Filter(function(x) is.atomic(x) && length(x), outside)
    namespace <- Map(function(x, name) {
      if (is_time(x) && name %in% numbers) x <- as.double(x)
      if (is_column(x) && length(x) == nrow(data)) py_column(x) else to_python(unname(x))
    }, outside, names(outside))
    namespace <- c(namespace, lapply(functions[!names(functions) %in% names(outside)], py_function))

    # from_formula() looks names up among its caller's globals, so it is called from these.
    build <- py$eval("lambda _f, *_a, **_k: _f(*_a, **_k)", py$dict(namespace))
    arguments <- list(from_formula, as_text(formula), data, me_cov = me_cov, subset = rows,
                      weights = weights)
    call_python(build, arguments, times)$fit(reml = REML, ...)
  }

  # Methods ---------------------------------------------------------------------------------------

  method <- function(package, generic, f) {
    register <- function(...) registerS3method(generic, "lmmediag", f, asNamespace(package))
    if (isNamespaceLoaded(package)) register()
    setHook(packageEvent(package, "onLoad"), register)
  }
  terms_of <- function(x) x$tidy(effects = "fixed")$term
  by_group <- function(x, effects) {
    long <- x$tidy(effects = effects)
    lapply(split(long, factor(long$group, unique(long$group))), function(one) {
      names <- list(unique(one$level), unique(one$term))
      as.data.frame(matrix(one$estimate, length(names[[1]]), dimnames = names))
    })
  }

  method("base", "$", function(x, name) to_r(py$getattr(to_python(x), name), .subset2(x, "times")))
  method("base", "print", function(x, ...) {
    shown <- if (plain(py$hasattr(to_python(x), "summary"))) x$summary() else x
    cat(plain(py$str(to_python(shown))), "\n", sep = "")
    invisible(x)
  })
  method("base", "summary", function(object, ...) object$summary(...))
  method("utils", ".DollarNames", function(x, pattern = "") {
    grep(pattern, grep("^[^_]", plain(py$dir(to_python(x))), value = TRUE), value = TRUE)
  })
  method("nlme", "fixef", function(object, ...) setNames(object$params, terms_of(object)))
  method("nlme", "ranef", function(object, ...) by_group(object, "ran_vals"))
  method("stats", "coef", function(object, ...) by_group(object, "ran_coefs"))
  method("stats", "vcov", function(object, ...) {
    `dimnames<-`(as.matrix(object$cov_params()), rep(list(terms_of(object)), 2))
  })
  method("stats", "confint", function(object, parm = TRUE, level = 0.95, method = "Wald") {
    if (method != "Wald") fail("Only Wald intervals are given. For others, use fit$bootstrap().")
    names <- list(terms_of(object), paste(50 + c(-50, 50) * level, "%"))
    `dimnames<-`(as.matrix(object$conf_int(1 - level)), names)[parm, , drop = FALSE]
  })
  method("stats", "fitted", function(object, ...) object$fittedvalues)
  method("stats", "residuals", function(object, ...) object$residuals(...))
  method("stats", "predict", function(object, newdata = NULL, ...) object$predict(newdata, ...))
  method("stats", "simulate", function(object, nsim = 1, seed = NULL, ...) {
    object$simulate(nsim, seed = seed, ...)
  })
  method("stats", "update", function(object, formula., ...) object$update(as_text(formula.), ...))
  method("stats", "anova", function(object, ...) {
    if (!any(vapply(list(...), inherits, NA, "lmmediag"))) return(object$anova(...))
    call_python(package$compare, list(object, ...))
  })
  method("stats", "nobs", function(object, ...) object$nobs)
  method("stats", "sigma", function(object, ...) sqrt(object$scale))
  method("stats", "logLik", function(object, ...) {
    structure(object$llf, nobs = object$nobs, df = object$nobs - object$glance()$df.residual,
              class = "logLik")
  })
  method("generics", "tidy", function(x, conf.int = FALSE, conf.level = 0.95, ...) {
    x$tidy(conf_int = conf.int, conf_level = conf.level, ...)
  })
  method("generics", "glance", function(x, ...) x$glance(...))
  method("generics", "augment", function(x, ...) x$augment(...))

  fit
})
