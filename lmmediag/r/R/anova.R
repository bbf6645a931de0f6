# Tests of terms and of nested models, in the tables of lme4, lmerTest and car.

anova_table <- function(columns, rows, heading) {
  structure(data.frame(columns, row.names = rows, check.names = FALSE), heading = heading,
            class = c("anova", "data.frame"))
}

# "Kenward-Roger", "KR", "Satterthwaite" or "asymptotic", as fit() spells it.
ddf_option <- function(name) {
  choices <- c("satterthwaite", "kenward-roger", "asymptotic")
  name <- match.arg(sub("^kr$", choices[2], tolower(name)), choices)
  if (name != "asymptotic") name
}

type_number <- function(type) {
  found <- c(`1` = 1, `2` = 2, `3` = 3, I = 1, II = 2, III = 3)[as.character(type)]
  if (length(found) != 1 || is.na(found)) fail("type must be 1, 2 or 3, or \"I\", \"II\" or \"III\".")
  unname(found)
}

# For each term, Wald's hypothesis that it is zero, given that the terms `after` it are.
term_hypotheses <- function(fit, after, intercept = FALSE, covariance = vcov(fit)) {
  terms <- fixed_terms(fit)
  identity <- diag(nrow(covariance))
  numbers <- setNames(seq_along(terms$variables), names(terms$variables))
  if (intercept && 0 %in% terms$assign) numbers <- c(`(Intercept)` = 0, numbers)
  lapply(numbers, function(k) {
    own <- terms$assign == k
    others <- terms$assign %in% after(k, terms$variables)
    if (!any(others)) return(identity[own, , drop = FALSE])
    slopes <- t(solve(covariance[others, others], covariance[others, own, drop = FALSE]))
    identity[own, , drop = FALSE] - slopes %*% identity[others, , drop = FALSE]
  })
}

later_terms <- function(k, terms) seq_along(terms)[-seq_len(k)]
containing_terms <- function(k, terms) {
  setdiff(which(vapply(terms, function(other) all(terms[[k]] %in% other), NA)), k)
}

chi_squares <- function(fit, hypotheses) {
  estimates <- fit$params
  covariance <- vcov(fit)
  vapply(hypotheses, function(rows) {
    c(crossprod(rows %*% estimates, solve(rows %*% covariance %*% t(rows), rows %*% estimates)))
  }, 0)
}

f_tests <- function(fit, hypotheses) {
  t(vapply(hypotheses, function(rows) {
    test <- fit$f_test(rows)
    c(F = c(test$fvalue), df_num = nrow(rows), df_denom = test$df_denom, pvalue = c(test$pvalue))
  }, c(F = 0, df_num = 0, df_denom = 0, pvalue = 0)))
}

sequential_table <- function(fit) {
  hypotheses <- term_hypotheses(fit, later_terms)
  npar <- vapply(hypotheses, nrow, 0L)
  f <- chi_squares(fit, hypotheses) / npar
  squares <- f * sigma(fit)^2
  anova_table(list(npar = npar, `Sum Sq` = npar * squares, `Mean Sq` = squares, `F value` = f),
              names(hypotheses), "Analysis of Variance Table")
}

tested_table <- function(fit, type) {
  tests <- if (type > 1) fit$anova(type) else {
    unweighted <- solve(crossprod(model.matrix(fit)))  # as lmerTest orders them
    as.data.frame(f_tests(fit, term_hypotheses(fit, later_terms, covariance = unweighted)))
  }
  squares <- tests$F * sigma(fit)^2
  anova_table(
    list(`Sum Sq` = tests$df_num * squares, `Mean Sq` = squares, NumDF = tests$df_num,
         DenDF = tests$df_denom, `F value` = tests$F, `Pr(>F)` = tests$pvalue),
    names(fixed_terms(fit)$variables), paste("Type", strrep("I", type), "Analysis of Variance Table")
  )
}

comparison_table <- function(fits, names) {
  sizes <- vapply(fits, function(fit) facts_of(fit)$npar, 0)
  fits <- unname(fits[order(sizes)])
  names <- make.unique(names[order(sizes)])
  found <- call_python(package$compare, fits)
  tests <- setdiff(found$test, c(NA, "", "likelihood ratio"))
  anova_table(
    list(npar = found$npar, AIC = found$aic, BIC = found$bic, logLik = found$llf, deviance = -2 * found$llf,
         Chisq = found$statistic, Df = found$df, `Pr(>Chisq)` = found$pvalue),
    names, c("Models:", paste0(names, ": ", vapply(lapply(fits, formula), as_text, "")),
             if (length(tests)) paste("Tests:", toString(found$test[-1])))
  )
}

anova.lmmediag <- function(object, ..., type = NULL, ddf = NULL) {
  fits <- list(object, ...)
  if (!all(vapply(fits, inherits, NA, "lmmediag"))) {
    fail("anova() takes fits from lmer_me() or glmer_me(), type= and ddf=, and nothing else.")
  }
  if (length(fits) > 1) {
    if (length(c(type, ddf))) fail("type= and ddf= are for the terms of one fit. Leave them out.")
    codes <- as.list(substitute(list(object, ...)))[-1]
    names <- vapply(seq_along(codes), function(k) {
      if (is.name(codes[[k]])) as.character(codes[[k]]) else paste0("model", k)
    }, "")
    return(comparison_table(fits, names))
  }
  if (!length(c(type, ddf))) return(sequential_table(object))
  if (!is.null(ddf)) object <- ask(object, "with_ddf", ddf_option(ddf))
  tested_table(object, type_number(type %||% 3))
}

Anova.lmmediag <- function(mod, type = "II", test.statistic = c("Chisq", "F"), ...) {
  refuse_others(...)
  type <- type_number(type)
  if (type == 1) fail("For sequential tests, use anova(fit, type = 1).")
  is_f <- match.arg(test.statistic) == "F"
  if (is_f) mod <- ask(mod, "with_ddf", "kenward-roger")
  hypotheses <- term_hypotheses(mod, if (type == 2) containing_terms else function(...) NULL, type == 3)
  df <- vapply(hypotheses, nrow, 0)
  columns <- if (is_f) {
    setNames(as.data.frame(f_tests(mod, hypotheses)), c("F", "Df", "Df.res", "Pr(>F)"))
  } else {
    statistic <- chi_squares(mod, hypotheses)
    list(Chisq = statistic, Df = df, `Pr(>Chisq)` = pchisq(statistic, df, lower.tail = FALSE))
  }
  tests <- if (is_f) "F tests with Kenward-Roger df" else "chisquare tests"
  anova_table(columns, names(hypotheses), c(
    sprintf("Analysis of Deviance Table (Type %s Wald %s)\n", strrep("I", type), tests),
    paste("Response:", one_line(formula(mod)[[2]]))
  ))
}
