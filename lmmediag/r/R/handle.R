# A handle is a Python object whose members are reached with `$`. Its context says how the
# formula was translated, so that new rows and names can be translated alike.

handle <- function(python, context, ...) {
  structure(list(cell = list2env(list(python = python), parent = emptyenv()), context = context, ...),
            class = "lmmediag")
}

context_of <- function(x) .subset2(x, "context")

# readRDS() restores all but the pointer to Python, so a fit is made again from its recipe.
python_of <- function(x) {
  cell <- .subset2(x, "cell")
  if (!is.null(cell) && !reticulate::py_is_null_xptr(cell$python)) return(cell$python)
  recipe <- .subset2(x, "recipe")
  if (is.null(recipe)) {
    fail("This object lived in an earlier session's Python. saveRDS() keeps what lmer_me() and ",
         "glmer_me() return, so make this again from that; or keep a fit with $save(path).")
  }
  again <- suppressWarnings(realize(recipe, context_of(x)))
  if (!isTRUE(all(abs(again$params - recipe$params) <= 1e-3 * again$bse))) {
    warning("The estimates differ from those that were saved. One of the formula's functions may ",
            "have changed.", call. = FALSE)
  }
  cell$facts <- NULL
  cell$python <- python_of(again)
}

`$.lmmediag` <- function(x, name) {
  .subset2(x, "members")[[name]] %||% call_python(py$getattr, list(x, name), context_of(x))
}

.DollarNames.lmmediag <- function(x, pattern = "") {
  grep(pattern, grep("^[^_]", plain(py$dir(python_of(x))), value = TRUE), value = TRUE)
}

print.lmmediag <- function(x, ...) {
  refuse_others(..., signal = function(...) warning(..., call. = FALSE))
  shown <- python_of(x)
  if (plain(py$hasattr(shown, "summary"))) shown <- shown$summary()
  cat(in_r(plain(py$str(shown))), "\n", sep = "")
  invisible(x)
}

summary.lmmediag <- function(object, ...) {
  found <- object$summary(...)
  if (!plain(py$hasattr(python_of(object), "cov_re"))) return(found)
  table <- object$tidy(effects = "fixed")
  statistic <- if (is_generalized(object)) "z" else "t"
  titles <- c(estimate = "Estimate", std.error = "Std. Error", df = "df",
              statistic = paste(statistic, "value"), p.value = sprintf("Pr(>|%s|)", statistic))
  titles <- titles[names(titles) %in% names(table)]
  members <- list(
    coefficients = `dimnames<-`(as.matrix(table[names(titles)]),
                                list(fixed_names(object), unname(titles))),
    varcor = VarCorr.lmmediag(object), sigma = sigma(object), ngrps = ngrps.lmmediag(object),
    vcov = vcov(object), logLik = logLik(object)
  )
  found <- handle(python_of(found), context_of(object), members = members)
  `class<-`(found, c("summary.lmmediag", class(found)))
}

coef.summary.lmmediag <- function(object, ...) {
  refuse_others(...)
  object$coefficients
}
