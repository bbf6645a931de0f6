# contrasts= is sent as C() in the formula, and taken out of the names again.

named_contrasts <- c("contr.sum", "contr.poly", "contr.helmert", "contr.SAS")

contrast_matrix <- function(x, contrast, label) {
  x <- factor(x)
  if (is.character(contrast)) contrast <- get(contrast, mode = "function")
  if (is.function(contrast)) contrast <- contrast(levels(x))
  if (NROW(contrast) != nlevels(x)) {
    fail("The contrasts for ", label, " need a row for each of its ", nlevels(x), " levels in use.")
  }
  as.matrix(contrast)
}

# The formula, the matrices that it now names, and the spellings to undo.
apply_contrasts <- function(formula, contrasts, data, env) {
  if (length(contrasts) && (!is.list(contrasts) || is.null(names(contrasts)))) {
    fail("contrasts must be a named list, such as list(arm = \"contr.sum\").")
  }
  matrices <- list()
  spellings <- seen <- character()
  wrap <- function(e) {
    key <- if (is.name(e)) as.character(e) else one_line(e)
    contrast <- contrasts[[key]]
    if (is.null(contrast)) return(e)
    seen <<- c(seen, key)
    if (identical(contrast, "contr.treatment")) return(e)
    if (is.character(contrast) && contrast %in% named_contrasts) {
      wrapped <- call("C", e, as.name(contrast))
    } else {
      name <- paste0("contrasts_", match(key, names(contrasts)))
      matrices[[name]] <<- coding <- contrast_matrix(eval(e, data, env), contrast, key)
      wrapped <- call("C", e, as.name(name))
      for (j in rev(seq_along(colnames(coding)))) {
        spellings[paste0(one_line(wrapped), j)] <<- paste0(one_line(e), colnames(coding)[j])
      }
    }
    spellings[one_line(wrapped)] <<- one_line(e)
    wrapped
  }
  formula[[3]] <- map_variables(formula[[3]], wrap, on_bar = identity)
  for (key in setdiff(names(contrasts), seen)) {
    fail("contrasts names ", key, ", which the formula's fixed part does not. Correct one of them.")
  }
  list(formula = formula, matrices = matrices, spellings = spellings)
}

warn_of_contrasts <- function(names, data) {
  for (name in intersect(names, names(data))) {
    x <- data[[name]]
    is_usual <- is.null(attr(x, "contrasts")) && !is.ordered(x) &&
      getOption("contrasts")[[1]] == "contr.treatment"
    if (!is_usual && (is.factor(x) || is.character(x) || is.logical(x))) {
      warning("'", name, "' gets treatment contrasts, unlike in lmer(). To choose, pass contrasts = ",
              "list(", name, " = \"contr.treatment\"), or another.", call. = FALSE)
    }
  }
}

# Names from Python, as R would spell them for the formula that the user wrote.
respell <- function(names, fit) {
  names <- as.character(unlist(names))
  spellings <- context_of(fit)$spellings
  for (sent in names(spellings)) names <- gsub(sent, spellings[[sent]], names, fixed = TRUE)
  names
}
