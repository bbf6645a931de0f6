# The two methods through which emmeans reads a model.

recover_data.lmmediag <- function(object, data = NULL, ...) {
  read <- as_read(object, fixed.only = TRUE)
  terms <- delete.response(terms(object))
  data <- data %||% read$data[read$rows, intersect(names(read$data), all.vars(terms)), drop = FALSE]
  pweights <- if (!is.null(.subset2(object, "recipe")$weights)) weights(object)
  if (!is.null(pweights) && length(pweights) == nrow(data)) data[["(weights)"]] <- pweights
  emmeans::recover_data(call("lmer_me", read$formula), terms, NULL, data = data, ...)
}

# The fit's own degrees of freedom, or else those that emmeans would give lmer's.
default_ddf <- function(fit, facts) {
  if (!is.null(facts$ddf)) return(facts$ddf)
  is_plain <- is.null(facts$link) && !facts$is_clustered && !facts$is_shrunk
  if (!is_plain || nobs(fit) > emmeans::get_emm_option("pbkrtest.limit")) return(NULL)
  chosen <- ddf_option(emmeans::get_emm_option("lmer.df"))
  if (!facts$reml && !is.null(chosen)) "satterthwaite" else chosen
}

# emmeans hands all of its own options on in the dots.
emm_basis.lmmediag <- function(object, trms, xlev, grid, vcov., lmer.df = mode, mode = NULL, ...) {
  facts <- facts_of(object)
  ddf <- if (is.null(lmer.df)) default_ddf(object, facts) else ddf_option(lmer.df)
  object <- ask(object, "with_ddf", ddf)
  columns <- ask(object, "fixed_columns", grid)
  estimates <- fixef.lmmediag(object, add.dropped = TRUE)
  colnames(columns) <- names(estimates)
  df <- function(k, dfargs) dfargs$of(k)
  of <- function(k) Inf
  if (!is.null(ddf) || facts$is_clustered) {
    of <- function(k) if (any(k != 0)) ask(object, "contrast_df", matrix(k, 1)) else Inf
    attr(df, "mesg") <- ddf %||% "clusters"
  }
  list(
    X = columns, bhat = unname(estimates),
    nbasis = if (length(facts$null)) qr.Q(qr(facts$null)) else matrix(NA),
    V = if (missing(vcov.)) vcov(object) else emmeans::.my.vcov(object, vcov.),
    dffun = df, dfargs = list(of = of),
    misc = if (is.null(facts$link)) list() else emmeans::.std.link.labels(family(object), list())
  )
}
