# Fit again from another fit's call.

getCall.lmmediag <- function(x, ...) {
  refuse_others(...)
  .subset2(x, "call")
}

# Where the call's data are found: the caller's frame, or else the formula's.
scope_of <- function(call, caller, formula) {
  if (all(vapply(all.vars(call$data), exists, NA, caller))) caller else environment(formula)
}

# In an update that does not mention error, x and me(x) stand for the formula's me(x, sd = 1).
updated_formula <- function(old, change) {
  change <- as.formula(change)
  with_error <- Filter(function(e) head_of(e) == "me", variables_of(old))
  names(with_error) <- vapply(with_error, function(e) one_line(covariate_in(e)), "")
  mentions_error <- "me" %in% calls(change)
  update(old, map_variables(change, function(e) {
    is_short <- if (head_of(e) == "me") length(e) == 2 else !mentions_error
    (if (is_short) with_error[[one_line(covariate_in(e))]]) %||% e
  }))
}

update.lmmediag <- function(object, formula., ..., evaluate = TRUE) {
  call <- getCall(object)
  if (is.null(call)) {  # one that a Python method returned
    refuse_others(...)
    if (missing(formula.) || !evaluate) fail("This fit has no call. Only its formula can change.")
    return(object$update(as_text(formula.)))
  }
  old <- formula(object)
  call$formula <- if (missing(formula.)) old else updated_formula(old, formula.)
  changes <- match.call(expand.dots = FALSE)$...
  if (sum(nzchar(names(changes))) < length(changes)) fail("Name each argument after the formula.")
  if (!"contrasts" %in% names(changes) && !is.null(call$contrasts)) {
    contrasts <- eval(call$contrasts, scope_of(call, parent.frame(), old))
    left <- gsub("`", "", names(variables_of(without_bars(call$formula))))
    call$contrasts <- contrasts[names(contrasts) %in% left]
  }
  for (name in names(changes)) call[name] <- changes[name]
  if (!check_flag(evaluate)) return(call)
  run_call(call, if (is_generalized(object)) "glmer_me" else "lmer_me",
           if ("data" %in% names(changes)) parent.frame() else scope_of(call, parent.frame(), old))
}

run_call <- function(call, name, env) {
  call[[1]] <- as.name(name)
  eval(call, setNames(list(get(name, environment(run_call))), name), env)
}

with_errors <- function(formula, errors) {
  keys <- names(errors) %||% character(length(errors))
  keys <- ifelse(nzchar(keys), keys, vapply(errors, function(e) one_line(covariate_in(e)), ""))
  if (anyDuplicated(keys)) fail("The error of ", keys[duplicated(keys)][1], " is given twice.")
  variables <- variables_of(formula[-2])
  for (key in keys) {
    if (!key %in% names(variables)) {
      fail(key, " is not a covariate of the fit, which has ", toString(names(variables)),
           ". To replace one, name it: x = me(replicates(x1, x2)).")
    }
    for (other in setdiff(names(variables), keys)) {
      if (any(all.vars(variables[[key]]) %in% all.vars(variables[[other]]))) {
        fail(other, " shares the error of ", key, ", but only a linear term can be corrected.")
      }
    }
  }
  names(errors) <- keys
  formula[[3]] <- map_variables(formula[[3]], function(e) errors[[one_line(e)]] %||% e)
  formula
}

# An lmer fit keeps only the name of its data, which may have changed since.
check_same_data <- function(ours, theirs, replaced) {
  now <- model.frame(ours)
  before <- model.frame(theirs)
  shared <- setdiff(intersect(names(now), names(before)), replaced)
  values <- function(frame) lapply(frame[shared], function(x) if (is.numeric(x)) c(x) else as.character(x))
  if (!all(rownames(now) %in% rownames(before)) ||
      !isTRUE(all.equal(values(now), values(before[rownames(now), ]), check.attributes = FALSE))) {
    fail("The data are no longer those of the fit. Pass the original ones as data=.")
  }
  if (nrow(now) < nrow(before)) {
    warning("The new fit has ", nrow(now), " rows, and the old one had ", nrow(before), ".", call. = FALSE)
  }
}

# The call of an lme4 fit, with whatever lme4 chose by default made explicit.
explicit_call <- function(fit) {
  call <- getCall(fit)
  call[intersect(names(call), c("control", "start", "verbose"))] <- NULL  # they steer lme4's solver
  columns <- lme4::getME(fit, "X")
  call$contrasts <- attr(columns, "contrasts")
  if (length(attr(columns, "col.dropped"))) call$collinear <- "drop"
  if (lme4::isGLMM(fit)) {
    call$family <- call(family(fit)$family, family(fit)$link)
  } else {
    call$REML <- lme4::isREML(fit)
  }
  call
}

me_refit <- function(fit, ...) {
  if (!inherits(fit, c("lmerMod", "glmerMod"))) fail("fit must come from lmer() or glmer().")
  caller <- parent.frame()
  given <- as.list(match.call(expand.dots = FALSE)$...)
  errors <- Filter(function(e) head_of(e) == "me", given)
  changes <- Filter(function(e) head_of(e) != "me", given)
  if (sum(nzchar(names(changes))) < length(changes)) {
    fail("State each error as in the formula, such as me(x, sd = 0.5), and name other arguments.")
  }
  call <- explicit_call(fit)
  old <- formula(fit)
  call$formula <- with_errors(old, errors)
  # The errors' own variables are the caller's.
  own <- as.character(setdiff(unlist(lapply(errors, all.vars)), all.vars(old)))
  own <- Filter(Negate(is.null), mget(own, caller, ifnotfound = list(NULL), inherits = TRUE))
  environment(call$formula) <- list2env(own, parent = environment(old))
  for (name in names(changes)) {
    is_lazy <- name %in% c("subset", "weights", "offset")
    call[name] <- if (is_lazy) changes[name] else list(eval(changes[[name]], caller))
  }
  if (is.null(call$data)) fail("The fit was made without data=. Pass a data frame as data=.")
  ours <- run_call(call, if (lme4::isGLMM(fit)) "glmer_me" else "lmer_me", environment(old))
  means <- Filter(function(e) head_of(e[[2]]) == "replicates", errors)
  replaced <- c(vapply(lapply(means, covariate_in), one_line, ""), sprintf("(%s)", names(changes)))
  check_same_data(ours, fit, replaced)
  ours
}
