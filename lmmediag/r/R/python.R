# Reach Python, and raise its warnings and errors as R's.

py <- np <- pd <- package <- for_r <- NULL

.onLoad <- function(...) {
  later <- function(module) reticulate::import(module, convert = FALSE, delay_load = TRUE)
  package <<- later("lmmediag")
  for_r <<- later("lmmediag.for_r")
  py <<- later("builtins")
  np <<- later("numpy")
  pd <<- later("pandas")
}

plain <- function(x) reticulate::py_to_r(x)
is_a <- function(x, ...) plain(py$isinstance(x, reticulate::tuple(...)))
fail <- function(...) stop(..., call. = FALSE)
`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x

connect <- function() {
  if (!reticulate::py_module_available("lmmediag")) {
    fail("The Python that reticulate chose has no lmmediag. Start R again, and before anything ",
         "else run Sys.setenv(RETICULATE_PYTHON = \"path/to/python\") with one that has it.")
  }
  home <- environment(connect)
  theirs <- plain(package$`__version__`)
  if (isNamespace(home) && getNamespaceVersion(home) != theirs) {
    fail("This R package is version ", getNamespaceVersion(home), ", and Python's is ", theirs,
         ". Run install.packages(file.path(reticulate::import(\"lmmediag\")$`__path__`, \"r\"), ",
         "repos = NULL, type = \"source\"), and start R again.")
  }
}

# A message of Python's, with its advice as it is typed in R.
in_r <- function(text) {
  spellings <- c(
    "\\bfit_calibrated\\(\\)" = "calibrate=TRUE",
    "\\bfit_calibrated\\(([^()]+)\\)" = "calibrate=TRUE, \\1",
    "\\bfit\\(((reml|cov_type)=[^()]+)\\)" = "\\1",
    "\\breml=True" = "REML=TRUE", "\\ballow_new_levels=" = "allow.new.levels=",
    "\\brandom=False" = "re.form=NA", "=True\\b" = "=TRUE", "=False\\b" = "=FALSE",
    "(?<![\\w.$])(outlier_test|check|envelope|me_sensitivity|refit|bootstrap)\\(" = "fit$\\1("
  )
  for (pattern in names(spellings)) text <- gsub(pattern, spellings[[pattern]], text, perl = TRUE)
  text
}

call_python <- function(f, arguments, context = list()) {
  warnings <- reticulate::import("warnings", convert = FALSE)
  recorder <- warnings$catch_warnings(record = TRUE)
  caught <- recorder$`__enter__`()
  on.exit({
    recorder$`__exit__`(NULL, NULL, NULL)
    for (one in to_r(caught)) warning(in_r(plain(py$str(python_of(one)$message))), call. = FALSE)
  })
  arguments <- lapply(arguments, to_python, context)
  result <- tryCatch(do.call(reticulate::py_call, c(list(f), arguments)), error = function(e) {
    text <- sub("\\s*Run .*py_last_error.*", "", conditionMessage(e))
    fail(sub("^lmmediag\\.exceptions\\.\\w+: ", "", in_r(trimws(text))))
  })
  to_r(result, context)
}

# Call a function of the Python module for_r on a fit.
ask <- function(fit, name, ...) {
  arguments <- list(python_of(fit), ...)
  call_python(for_r[[name]], arguments, context_of(fit))
}

# For the dots that a generic forces on its method.
refuse_others <- function(..., signal = fail) {
  if (!...length()) return(invisible())
  given <- names(substitute(list(...)))[-1]
  what <- if (length(given) && nzchar(given[1])) paste0(given[1], "=") else "further argument"
  method <- sub("\\.(summary\\.)?lmmediag$", "", deparse(sys.call(-1)[[1]])[1])
  signal(method, "() takes no ", what, " for a fit from lmmediag. Leave it out.")
}

check_flag <- function(x) {
  if (!isTRUE(x) && !isFALSE(x)) fail(deparse(substitute(x)), " must be TRUE or FALSE.")
  x
}

need <- function(name, purpose) {
  if (!requireNamespace(name, quietly = TRUE)) fail("Install ", name, " for ", purpose, ".")
}
