# R's data and formulas reach Python whole, with the package sourced and not installed.
source(file.path(reticulate::import("lmmediag")$`__path__`, "lmmediag.R"))
added <- ls()
suppressPackageStartupMessages(library(lme4))

source(file.path(dirname(Sys.getenv("SCRIPT")), "checking.R"))
as_lmer <- function(formula, data = d) {
  ours <- lmer_me(formula, data)
  theirs <- lmer(formula, data, REML = FALSE, control = tight)
  same(fixef(ours), fixef(theirs))
  same(fitted(ours), fitted(theirs))
  same(c(logLik(ours)), c(logLik(theirs)))
  invisible(list(ours = ours, theirs = theirs))
}

set.seed(1)
n <- 120
d <- data.frame(
  x = rnorm(n), count = rpois(n, 3), flag = runif(n) < 0.5, g = sample(10, n, TRUE),
  arm = factor(sample(c("placebo", "low", "high"), n, TRUE), c("placebo", "unused", "low", "high")),
  text = sample(c("b", "A", "NA", "\u00e9"), n, TRUE),
  day = as.Date("2024-02-25") + sample(0:9, n, TRUE),
  grade = ordered(sample(c("lo", "mid", "hi"), n, TRUE), c("lo", "mid", "hi")),
  `weight (kg)` = rnorm(n), check.names = FALSE
)
d$time <- as.POSIXct("2024-01-01", tz = "UTC") + 86400 * 100 * runif(n)
d$y <- d$x + rnorm(10)[d$g] + rnorm(10)[factor(d$day)] + rnorm(n)
for (j in seq_along(d)) d[j, j] <- NA
named <- d
rownames(named) <- paste0("p", n:1)

check("only three functions are defined", same(added, c("glmer_me", "lmer_me", "me_refit")))
check("every column type with NA", {
  as_lmer(y ~ x + count + flag + arm + text + `weight (kg)` + (1 | g))
})
check("row names", {
  as_lmer(y ~ x + (1 | g), named)
  as_lmer(y ~ x + (1 | g), d[n:20, ])
  same(nobs(lmer_me(y ~ x + (1 | g), named)$refit(c("p1", "p2"))), n - 5)
  same(fixef(lmer_me(y ~ x + (1 | g), d)$refit(c(20, 30))),
       fixef(lmer_me(y ~ x + (1 | g), d[-c(20, 30), ])))
})
check("labels too large for an integer", {
  fit <- lmer_me(y ~ x + (1 | id), transform(d, id = 12345678900 + g))
  same(rownames(fit$outlier_test(by = "id")), as.character(12345678900 + 1:10))
})
check("dates as covariates", {
  fit <- as_lmer(y ~ day + time + (1 | g))$ours
  same(predict(fit, d[20:22, ]), fitted(fit)[c("20", "21", "22")])
})
check("dates as labels", {
  fits <- as_lmer(y ~ x + (1 | day))
  same(ranef(fits$ours), ranef(fits$theirs))
  as_lmer(y ~ factor(day) + (1 | g))
  as_lmer(y ~ weekdays(day) + (1 | g))
})
check("long identifiers", {
  long <- transform(na.omit(d), id = bit64::as.integer64("1234567890123456700") + g)
  fits <- as_lmer(y ~ x + (1 | id), long)
  same(ranef(fits$ours), ranef(fits$theirs))
  same(predict(fits$ours, long[1:9, ]), fitted(fits$ours)[1:9])
  same(rownames(fits$ours$outlier_test(by = "id")), rownames(ranef(fits$theirs)$id))
})
check("a known label of another type", {
  typed <- transform(na.omit(d), id = factor(paste0(g, "00000")))
  fit <- lmer_me(y ~ x + (1 | id) + (1 | count), typed)
  other <- transform(typed, id = g * 1e5, count = factor(count))
  same(predict(fit, other, allow.new.levels = TRUE), fitted(fit))
})
check("arithmetic on times", {
  timed <- transform(na.omit(d), stay = as.difftime(x^2, units = "hours"),
                     wait = as.difftime(count * 20, units = "mins"), end = time + 86400 * (count + 2))
  start <- as.Date("2024-02-28")
  for (formula in c(y ~ as.numeric(end - time) + (1 | g), y ~ I(stay + wait) + I(stay > wait) + (1 | g),
                    y ~ as.numeric(wait, units = "hours") + pmax(stay, wait) + (1 | g),
                    y ~ I(day - min(day)) + I(day > start) + (1 | g),
                    y ~ difftime(end, time, units = "weeks") + (1 | g))) {
    fit <- as_lmer(formula, timed)$ours
    same(predict(fit, timed[5:6, ]), fitted(fit)[5:6])
  }
  fit <- lmer_me(y ~ as.numeric(end - time) + (1 | g), timed)
  soon <- transform(timed[c(1, 1), ], end = time + c(0, 3600))
  same(unname(diff(predict(fit, soon[2:1, ]))), -fixef(fit)[[2]] / 24)
  says(predict(lmer_me(y ~ I(day - rev(day)) + (1 | g), timed), timed), "depends on the other rows")
})
check("columns come back as they went", {
  for (formula in c(y ~ count + flag + arm + day + time + (1 | g),
    y ~ x + (1 | day) + (1 | grade))) {
    table <- lmer_me(formula, named)$augment()
    stopifnot(identical(class(table), "data.frame"))
    stopifnot(identical(table[all.vars(formula)], named[rownames(table), all.vars(formula)]))
  }
})
check("a long formula", {
  wide <- cbind(d, matrix(rnorm(30 * n), n,
    dimnames = list(NULL, paste0(strrep("name_", 6), 1:30))))
  formula <- reformulate(c(tail(names(wide), 30), "(1 | g)"), "y")
  stopifnot(length(deparse(formula, width.cutoff = 500)) > 1)
  as_lmer(formula, wide)
})
check("variables of the formula's environment", {
  make <- function(power = 2, z = rnorm(n), f = gl(3, 1, n), knots = c(-0.5, 0.5)) {
    y ~ I(count^power) + z + f + splines::bs(x, knots = knots, Boundary.knots = c(-4, 4)) + (1 | g)
  }
  formula <- make()
  same(fitted(lmer_me(formula, d)), fitted(lmer(formula, d, REML = FALSE, control = tight)))
  error_sd <- 0.3
  same(lmer_me(y ~ me(x, sd = error_sd) + (1 | g), d)$params,
       lmer_me("y ~ me(x, var = 0.09) + (1 | g)", d)$params)
})
check("R's functions", {
  hinge <- function(x, at.least = 0) pmax(x, at.least)
  scale <- function(x) x / 2
  fit <- as_lmer(y ~ hinge(x, at.least = 0.2) + scale(count) + pnorm(x) + toupper(arm) +
    (1 | g))$ours
  same(predict(fit, d[20, ]), fitted(fit)["20"])
  says(predict(lmer_me(y ~ rank(x) + (1 | g), d), d[20:22, ]), "depends on the other rows")
  broken <- function(x) stop("my own message")
  says(lmer_me(y ~ broken(x) + (1 | g), d), "my own message")
})
check("subset", {
  expected <- fitted(lmer_me(y ~ x + (1 | g), d[which(d$count > 1), ]))
  same(fitted(lmer_me(y ~ x + (1 | g), d, subset = count > 1)), expected)
  same(fitted(lmer_me(y ~ x + (1 | g), d, subset = which(count > 1))), expected)
  says(lmer_me(y ~ x + (1 | g), d, subset = c(1:n, 20)), "repeats rows")
})
check("me_cov", {
  expected <- lmer_me(y ~ me(x, var = 0.1) + (1 | g), d)$params
  same(lmer_me(y ~ me(x) + (1 | g), d, me_cov = c(x = 0.1))$params, expected)
  same(lmer_me(y ~ me(x) + (1 | g), d, me_cov = matrix(0.1, dimnames = list("x", "x")))$params,
       expected)
})
check("odd columns", {
  odd <- d
  odd$z <- scale(d$count)
  odd$pair <- cbind(d$x, d$count)
  odd$items <- as.list(1:n)
  as_lmer(y ~ z + (1 | g), odd)
  says(lmer_me(y ~ pair + (1 | g), odd), "'pair' is a matrix")
  says(lmer_me(y ~ x + (1 | g), cbind(d, x = 1)), "Several columns")
  as_lmer(y ~ . - g + (1 | g), d[c("y", "x", "day", "g")])
  as_lmer(y ~ x + day + (1 | g), structure(d, class = c("tbl_df", "tbl", "data.frame")))
})
check("contrasts", {
  says(lmer_me(y ~ grade + (1 | g), d), "'grade' gets treatment contrasts")
  same(names(suppressWarnings(fixef(lmer_me(y ~ grade + (1 | g), d))))[-1],
       c("grademid", "gradehi"))
  as_lmer(y ~ C(grade, contr.poly) + (1 | g))
  for (contrasts in list(list(arm = "contr.sum", grade = "contr.poly"),
                         list(arm = contr.helmert, grade = "contr.treatment"),
                         list(arm = cbind(any = c(-2, 1, 1)), grade = contr.treatment(3, base = 2)))) {
    formula <- y ~ x * arm + grade + (1 | g)
    ours <- lmer_me(formula, d, contrasts = contrasts)
    same(fixef(ours), fixef(lmer(formula, d, REML = FALSE, contrasts = contrasts, control = tight)))
    same(predict(ours, d[20:22, ]), fitted(ours)[c("20", "21", "22")])
  }
  same(names(fixef(update(ours, . ~ . - grade)))[4], "x:armany")
  says(lmer_me(y ~ x + (1 | g), d, contrasts = list(arm = "contr.sum")), "names arm")
  as_lmer(y ~ I(grade > "lo") + (1 | g))
  summed <- droplevels(d)
  contrasts(summed$arm) <- contr.sum(3)
  says(lmer_me(y ~ arm + (1 | g), summed), "'arm' gets treatment contrasts")
})
check("generics", {
  ours <- lmer_me(y ~ x + arm + (1 | g), d, REML = TRUE)
  theirs <- lmer(y ~ x + arm + (1 | g), d, control = tight)
  for (f in c(AIC, BIC, nobs, sigma, residuals, predict)) same(f(ours), f(theirs))
  same(coef(ours), coef(theirs))
  same(vcov(ours), as.matrix(vcov(theirs)))
  same(confint(ours, level = 0.9), confint(theirs, "beta_", level = 0.9, method = "Wald"))
  same(predict(ours, d[20:25, ], random = FALSE), predict(theirs, d[20:25, ], re.form = NA))
  library(broom.mixed)
  same(tidy(ours, conf.int = TRUE), as.data.frame(tidy(theirs, conf.int = TRUE)))
  same(glance(ours), as.data.frame(glance(theirs)))
  same(augment(ours)$.cooksd, unname(cooks.distance(theirs)))
})
check("the Python interface", {
  fit <- lmer_me(y ~ me(x, sd = 0.3) + (1 | g), named, ddf = "satterthwaite")
  stopifnot(any(grepl("Measurement error", capture.output(fit))), "df" %in% names(fit$tidy()))
  same(capture.output(summary(fit)), capture.output(fit))
  same(rownames(fit$influence()$summary_frame()), names(fitted(fit)))
  same(rownames(fit$outlier_test(by = "g")), as.character(1:10))
  same(nrow(fit$outlier_test(cutoff = 1e-12)), 0)
  same(length(fit$influence(by = list(c("p1", "p2"), c("p3", "p4")))$cooks_distance[[1]]), 2)
  same(fit$model$fit_liu(0.5)$d, 0.5)
  same(c(fit$t_test("x = 0")$effect), fit$params[["x"]])
  stopifnot(is.data.frame(fit$compare_deleted(list("p1"))), isFALSE(fit$is_singular))
  stopifnot(is.data.frame(fit$bootstrap(20, seed = 1)$conf_int()))
})
check("offsets", {
  expected <- fitted(lmer(y ~ x + (1 | g), d, offset = log1p(count), REML = FALSE, control = tight))
  ours <- lmer_me(y ~ x + (1 | g), d, offset = log1p(count))
  same(fitted(ours), expected)
  same(predict(ours, d[20:22, ]), expected[c("20", "21", "22")])
  same(fitted(lmer_me(y ~ x + (1 | g), d, offset = log1p(d$count))), expected)
})
check("weights and the steps after a fit", {
  whole <- transform(na.omit(d), w = count + 1)
  ours <- lmer_me(y ~ x + arm + (1 | g), whole, weights = w)
  theirs <- lmer(y ~ x + arm + (1 | g), whole, weights = w, REML = FALSE, control = tight)
  same(c(logLik(ours)), c(logLik(theirs)))
  same(fixef(lmer_me(y ~ x + arm + (1 | g), whole, weights = count + 1)), fixef(theirs))
  same(anova(update(ours, . ~ . - arm), ours)$`Pr(>Chisq)`,
       anova(update(theirs, . ~ . - arm), theirs)$`Pr(>Chisq)`)
  same(anova(ours, type = 2)["arm", "F value"], anova(theirs)["arm", "F value"])
  same(ours$marginal_means("arm", at = list(x = 0))$summary_frame()$mean[1], fixef(theirs)[[1]])
  same(ours$marginal_means("arm")$pairs()["placebo - low", "estimate"], -fixef(theirs)[["armlow"]])
  same(ours$get_prediction(whole[1:2, ])$summary_frame()$mean, unname(fitted(theirs)[1:2]))
  same(dim(simulate(ours, 2, seed = 1)), dim(simulate(theirs, 2)))
})
check("errors and warnings are R's", {
  says(lmer_me(y ~ cuont + (1 | g), d), "^There is no column 'cuont'.*count")
  says(lmer_me(y ~ x + (1 | g), d, control = tight), "no control=")
  says(lmer_me(y ~ x + (1 | g), d, na.action = na.fail), "missing")
  says(lmer_me(y ~ x + (1 | g), d, family = binomial), "glmer_me")
  says(lmer_me(y ~ x + (1 | g), d, tolerance = 1), "tolerance")
  says(lmer_me(y ~ toupper(factor(arm)) + (1 | g), d), "make a column")
  says(lmer_me(y ~ x + (x | g), d, maxiter = 1), "converge")
  says(lmer_me(y ~ x, as.matrix(d)), "must be a data frame")
})
check("the differences that docs/coming-from.md states", {
  whole <- na.omit(d)
  ours <- lmer_me(y ~ x + (1 | g), whole)$influence(by = "g", method = "refit")
  theirs <- lmer(y ~ x + (1 | g), whole, REML = FALSE, control = tight)
  theirs <- influence(theirs, "g", data = whole)
  near <- function(a, b) stopifnot(isTRUE(all.equal(c(a), c(b), 1e-3, check.attributes = FALSE)))
  order <- as.character(theirs$deleted)
  near(as.matrix(ours$dfbeta[order, ]), -dfbeta(theirs))
  near(ours$cooks_beta[order] * (10 - 2) / (10 * 2), cooks.distance(theirs))
  same(fitted(lmer_me(y ~ arm:flag + (1 | g), d)),
       fitted(suppressMessages(lmer(y ~ arm:flag + (1 | g), d, REML = FALSE, control = tight))))
  same(length(suppressWarnings(lmer_me(y ~ x:count + x:flag + (1 | g), d))$params),
       length(fixef(lmer(y ~ x:count + x:flag + (1 | g), d, control = tight))) + 1)
})
