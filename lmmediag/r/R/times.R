# Times reach Python as numbers, as model.matrix() has them. Arithmetic on them converts units, so
# R does that first, and sends each result as a column.

is_time <- function(x) inherits(x, c("Date", "POSIXt", "difftime"))

# The same kind of time with no values, to say what a number stands for.
time_kind <- function(x) if (inherits(x, "POSIXlt")) as.POSIXct(x)[0] else unname(x[0])

as_number <- function(x, like) {
  if (inherits(x, "difftime") && inherits(like, "difftime")) return(as.double(x, units(like)))
  if (is_time(x) && !identical(class(time_kind(x))[1], class(like)[1])) {
    fail("A column that was a ", class(like)[1], " in the fit is now a ", class(x)[1], ". Convert it.")
  }
  as.double(x)
}

times_as_numbers <- function(data, times) {
  shared <- intersect(names(times), names(data))
  data[shared] <- Map(as_number, data[shared], times[shared])
  data
}

converts_units <- function(e, data, env) {
  operators <- c("+", "-", "*", "/", "%%", "%/%", "<", "<=", ">", ">=", "==", "!=", "%in%")
  (head_of(e) %in% c(operators, "pmin", "pmax", "difftime", "round") || "units" %in% names(e)) &&
    any(vapply(as.list(e)[-1], function(part) is_time(value_of(part, data, env)), NA))
}

# With single values, such as min(day), held as they are in the fit.
held <- function(e, data, env) {
  if (!is.language(e) || identical(e, quote(expr = ))) return(e)
  value <- value_of(e, data, env)
  if (is.atomic(value) && length(value) == 1) return(value)
  if (is.call(e)) e[-1] <- lapply(as.list(e)[-1], held, data, env)
  e
}

# The formula with a column's name in place of each such operation, and how to compute those.
lift_time_arithmetic <- function(formula, data, env) {
  computed <- list()
  lift <- function(e) {
    if (!is.call(e)) return(e)
    if (!converts_units(e, data, env)) return(`[<-`(e, -1, lapply(as.list(e)[-1], lift)))
    value <- eval(e, data, env)
    if (length(value) != nrow(data)) return(`[<-`(e, -1, lapply(as.list(e)[-1], lift)))
    step <- list(code = held(e, data, env), env = env, label = one_line(e), value = value)
    step$needs <- intersect(all.vars(step$code), names(data))
    # Whether each row's value stands alone, so that new rows can have one.
    some <- nrow(data):(nrow(data) %/% 2 + 1)
    again <- value_of(step$code, data[some, , drop = FALSE], env)
    step$is_row_wise <- isTRUE(all.equal(as_number(again, value), as.double(value)[some]))
    name <- gsub("`", "", step$label)
    computed[[name]] <<- step
    as.name(name)
  }
  has_times <- any(vapply(all.vars(formula), function(name) {
    is_time(if (name %in% names(data)) data[[name]] else get0(name, env))
  }, NA))
  if (has_times) formula <- map_variables(formula, lift)
  data[names(computed)] <- lapply(computed, `[[`, "value")
  list(formula = formula, data = data, computed = lapply(computed, `[[<-`, "value", NULL))
}

with_computed <- function(data, computed) {
  for (name in names(computed)) {
    step <- computed[[name]]
    if (!all(step$needs %in% names(data))) next
    if (!step$is_row_wise) {
      fail(name, " depends on the other rows, so it has no value in new ones. Make a column of it.")
    }
    data[[name]] <- eval(step$code, data, step$env)
  }
  data
}
