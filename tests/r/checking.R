# What the scripts of checks share. Each check prints one line, "name: ok" or what went wrong.
check <- function(name, code) {
  outcome <- tryCatch({ code; "ok" }, error = conditionMessage, warning = conditionMessage)
  cat(name, ": ", gsub("\n", " ", outcome), "\n", sep = "")
}
same <- function(ours, theirs, tolerance = 1e-5, ...) {
  verdict <- all.equal(ours, theirs, tolerance = tolerance, ...)
  if (!isTRUE(verdict)) stop(deparse(substitute(ours)), ": ", paste(verdict, collapse = "; "))
}
says <- function(code, text) {
  said <- tryCatch({ code; "nothing" }, error = conditionMessage, warning = conditionMessage)
  if (!grepl(text, said)) stop(deparse(substitute(code)), ": expected '", text, "' but got: ", said)
}
tight <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), calc.derivs = FALSE,
                           check.conv.singular = "ignore", check.scaleX = "ignore")
