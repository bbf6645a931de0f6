# Freezes R's model matrices and lme4's random terms: Rscript model_matrices.R, in this folder.
library(splines)
set.seed(1)
n <- 36
d <- data.frame(
  y = round(rnorm(n), 2), x = round(rnorm(n), 2), w.1 = round(rnorm(n), 2),
  pos = round(runif(n, 0.5, 3), 2), k = sample(c(10L, 20L, 30L), n, TRUE),
  a = rep(c("p", "q", "r"), 12), b = rep(c("hi", "lo"), each = 3, times = 6),
  g = rep(1:3, each = 12), h = rep(c("u", "v"), each = 6, times = 3), flag = runif(n) < 0.5
)
new <- transform(d[c(2, 9, 30), ], x = c(-4, 0.3, 5))

fixed <- c(
  "y ~ x + w.1", "y ~ x:w.1 + pos - 1", "y ~ -1 + a + b", "y ~ a * b", "y ~ a / x", "y ~ a / b",
  "y ~ (x + w.1 + b)^2", "y ~ (x + w.1 + pos)^3 - x:w.1", "y ~ (a + b) / x", "y ~ a + x %in% a",
  "y ~ 0 + a:b", "y ~ x * a * b", "y ~ x + +w.1 + -1", "y ~ . - g - h", "y ~ flag * x",
  "y ~ I(x^2) + I(-x^3) + I(2^-k) + I(k %% 20) + I(k %/% 15 * x)",
  "y ~ I(x > 0 & w.1 < 0) + I(!flag | x > 1) + I(a %in% c('p', 'q')) + I(flag + (x > 0))",
  "y ~ factor(k) + as.factor(g)", "y ~ relevel(factor(a), ref = 'q') + relevel(factor(g), 3)",
  "y ~ factor(a, levels = c('r', 'p', 'q'))",
  "y ~ factor(k, levels = c(30, 10, 20), labels = c('C', 'A', 'B'))",
  "y ~ poly(x, 3)", "y ~ poly(x, 2, raw = TRUE)", "y ~ poly(x, degree = 2) * b",
  "y ~ scale(x) + scale(pos, scale = FALSE) + scale(w.1, center = F)",
  "y ~ log(pos) + sqrt(pos) + abs(x) + exp(x) + log1p(pos) + log10(k) + log2(g) + log(x + 9, 3)",
  "y ~ ifelse(x > 0, x, 0) + pmin(w.1, 0) + round(pos, 1) + as.numeric(flag) + sin(2 * pi * x)",
  "y ~ bs(x, df = 5)", "y ~ bs(x, knots = c(-0.5, 0.5), degree = 2)", "y ~ ns(x, df = 4)",
  "y ~ ns(x, knots = 0, Boundary.knots = c(-1, 1))",
  "y ~ C(factor(a), contr.sum) + C(factor(g), contr.helmert)",
  "y ~ C(factor(a), contr.poly) + C(factor(g), contr.SAS)",
  "y ~ C(factor(a), contr.treatment(3, base = 2))",
  "log(pos) ~ x + offset(w.1) + offset(log(k))", "y / 2 + x ~ pos",
  "y ~ splines::ns(x, 2) + as.integer(3 * w.1) + offset(pos) + offset(pos)"
)
random <- c(
  "y ~ (1 | g)", "y ~ (x | g)", "y ~ (0 + x | g)", "y ~ (x - 1 | g) + (1 | g)", "y ~ (x || g)",
  "y ~ (0 + x + pos || g)", "y ~ (1 | g/h)", "y ~ (1 | g/h/b)", "y ~ (1 | g:h)", "y ~ (a | g)",
  "y ~ (0 + b | g)", "y ~ (x * b | g)", "y ~ (x | g/h) + (1 | a)", "y ~ (log(pos) | g)"
)

freeze_fixed <- function(formula) {
  frame <- model.frame(as.formula(formula), d)
  # R's C() and relevel() need every level, which three new rows do not have.
  predicts <- grepl("poly\\(x|scale|s\\(x,", formula)
  list(
    exog = unname(model.matrix(terms(frame), frame)), endog = unname(model.response(frame)),
    offset = model.offset(frame),
    new = if (predicts) unname(suppressWarnings(model.matrix(terms(frame), new)))
  )
}
freeze_random <- function(formula) {
  lapply(lme4::lFormula(as.formula(formula), d)$reTrms$Ztlist, function(zt) {
    z <- t(as.matrix(zt))
    list(effects = ncol(z), action = unname(drop(z %*% crossprod(z, d$y))))
  }) |> unname()
}
jsonlite::write_json(
  list(
    data = d, new = new, fixed = sapply(fixed, freeze_fixed, simplify = FALSE),
    random = sapply(random, freeze_random, simplify = FALSE)
  ),
  "model_matrices.json", digits = 10, dataframe = "columns", auto_unbox = TRUE, null = "null"
)
