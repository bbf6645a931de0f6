# Confidence intervals, with lme4's rows.

# For each of lme4's variance parameters, its two names and its row in variance_table().
variance_parameters <- function(fit) {
  rows <- lapply(random_terms(fit), function(term) {
    pairs <- function(names, own, both) {
      lower_part(outer(names, names, function(i, j) ifelse(i == j, own(i), both(i, j))))
    }
    data.frame(
      name = paste0(pairs(term$columns, function(i) paste0("sd_", i),
                          function(i, j) paste0("cor_", i, ".", j)), "|", term$group),
      row = pairs(term$labels, identity, function(i, j) sprintf("corr(%s, %s)", j, i))
    )
  })
  table <- do.call(rbind, c(list(data.frame(name = character(), row = character())), rows))
  table$old <- sprintf(".sig%02d", seq_len(nrow(table)))
  if (is_generalized(fit)) table else rbind(table, list("sigma", "Residual", ".sigma"))
}

variance_limits <- function(fit, rows, level, method, draws) {
  is_sd <- !startsWith(rows, "corr(")
  limits <- matrix(NA_real_, length(rows), 2)
  if (method == "profile") {
    if (is_generalized(fit)) {
      fail("A generalized model's variances have no profile here. Use parm = \"beta_\", ",
           "method = \"boot\" or fit$variance_table().")
    }
    limits[] <- as.matrix(fit$variance_table(1 - level, method = "profile")[rows, c("lower", "upper")])
  } else if (method == "boot") {
    variances <- cbind(draws$vcomp, Residual = draws$scale)[rows[is_sd]]
    limits[is_sd, ] <- t(vapply(variances, quantile, c(0, 0), (1 + c(-1, 1) * level) / 2, type = 6))
  }
  limits[is_sd, ] <- sqrt(limits[is_sd, ])
  limits
}

confint.lmmediag <- function(object, parm = TRUE, level = 0.95, method = "Wald", nsim = 500,
                             oldNames = TRUE, ...) {
  refuse_others(...)
  method <- match.arg(method, c("Wald", "profile", "boot"))
  if (!missing(nsim) && method != "boot") fail("nsim= goes with method = \"boot\".")
  fixed <- fixed_names(object)
  variances <- variance_parameters(object)
  own <- if (check_flag(oldNames)) variances$old else variances$name
  names <- c(own, fixed)
  if (is.character(parm)) {
    parm <- unlist(lapply(parm, function(one) switch(one, beta_ = fixed, theta_ = own, one)))
  } else {
    parm <- (if (method == "Wald") fixed else names)[parm]
  }
  for (name in setdiff(parm, names)) fail("parm has ", name, ", but the fit has ", toString(names), ".")

  limits <- matrix(NA_real_, length(names), 2, dimnames = list(names, paste(50 + c(-50, 50) * level, "%")))
  draws <- if (method == "boot") object$bootstrap(nsim, seed = seed_from_r())
  if (any(own %in% parm)) limits[own, ] <- variance_limits(object, variances$row, level, method, draws)
  if (method == "profile") {
    for (name in intersect(fixed, parm)) {
      limits[name, ] <- ask(object, "profile_limits", match(name, fixed) - 1L, level)
    }
  } else {
    limits[fixed, ] <- as.matrix((draws %||% object)$conf_int(1 - level))
  }
  limits[parm, , drop = FALSE]
}
