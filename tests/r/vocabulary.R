# lme4's vocabulary gives lme4's answers, with the package installed.
library_folder <- tempfile()
dir.create(library_folder)
install.packages(file.path(reticulate::import("lmmediag")$`__path__`, "r"), library_folder,
                 repos = NULL, type = "source", quiet = TRUE)
library(lmmediag, lib.loc = library_folder)
suppressPackageStartupMessages(library(lme4))
here <- dirname(Sys.getenv("SCRIPT"))
source(file.path(here, "checking.R"))
emmeans::emm_options(msg.interaction = FALSE)

set.seed(2)
n <- 150
d <- data.frame(g = factor(sample(12, n, TRUE)), h = sample(letters[1:3], n, TRUE), x = rnorm(n),
                a = factor(sample(c("p", "q", "r"), n, TRUE)), visit = sample(3, n, TRUE),
                w = runif(n, 0.5, 2), row.names = paste0("r", 1:n))
d$y <- with(d, 9 + x * (1 + rnorm(12)[g]) + 1.5 * rnorm(12)[g] + rnorm(36)[g:factor(h)] + (a == "q") + rnorm(n))
d$reading <- d$x + rnorm(n, sd = 0.4)
d$again <- replace(d$x + rnorm(n, sd = 0.4), 7, NA)
d$y[3] <- NA

both <- function(formula) {
  list(ours = lmer_me(formula, d, REML = TRUE),
       theirs = suppressMessages(eval(bquote(lmer(.(formula), d, control = tight)))))
}
agree <- function(fits, code, tolerance = 1e-4, ...) {
  code <- substitute(code)
  found <- lapply(fits, function(m) suppressMessages(eval(code, list(m = m), parent.frame(3))))
  tryCatch(same(found[[1]], found[[2]], tolerance, ...),
           error = function(e) stop(deparse(code), " ", conditionMessage(e)))
}
numbers <- function(table) as.matrix(Filter(is.numeric, as.data.frame(table)))
slopes <- both(y ~ x * a + (x | g))
weighted <- list(lmer_me(y ~ a + x + (1 | g / h), d, weights = w),
                 lmer(y ~ a + x + (1 | g / h), d, weights = w, REML = FALSE, control = tight))
each <- list(slopes, weighted, both(y ~ w + I(w^2) + factor(visit) + (x || g)))

check("estimates", for (fits in each) {
  agree(fits, ranef(m))
  agree(fits, as.data.frame(ranef(m)))
  agree(fits, ranef(m, condVar = FALSE, whichel = "g"))
  agree(fits, VarCorr(m))
  agree(fits, coef(summary(m)))
  agree(fits, list(logLik(m), logLik(m, REML = TRUE), logLik(m, REML = FALSE), df.residual(m)))
  agree(fits, list(isSingular(m), isREML(m), ngrps(m), unname(getME(m, "theta")), weights(m)))
})
check("a singular fit", {
  fits <- both(y ~ x + (1 | g) + (1 | visit))
  stopifnot(isSingular(fits$ours))
  agree(fits, isSingular(m))
})
check("structure", for (fits in each) {
  agree(fits, model.matrix(m)[, ])
  agree(fits, attr(model.matrix(m), "assign"))
  agree(fits, lapply(model.frame(m), c)[sort(names(model.frame(m)))])
  agree(fits, rownames(model.frame(m)))
  agree(fits, list(formula(m, fixed.only = TRUE), labels(terms(m))))
})
check("residuals and influence", for (fits in each) {
  for (type in c("response", "pearson", "deviance", "working")) agree(fits, residuals(m, type))
  agree(fits, residuals(m, scaled = TRUE))
  agree(fits, cbind(hatvalues(m), cooks.distance(m), rstudent(m)))
})
check("refits without each group and case", {
  fits <- list(lmer_me(Reaction ~ Days + (Days | Subject), sleepstudy, REML = TRUE),
               lmer(Reaction ~ Days + (Days | Subject), sleepstudy, control = tight))
  found <- lapply(fits, influence, "Subject")
  agree(found, m[1:6], 1e-3)
  agree(found, list(dfbeta(m), dfbetas(m), cooks.distance(m)), 1e-3)
  few <- sleepstudy[1:40, ]
  theirs <- lmer(Reaction ~ Days + (1 | Subject), few, control = tight)
  same(dfbetas(me_refit(theirs)), dfbetas(influence(theirs, data = few)), 1e-3)
})
check("prediction", {
  new <- transform(d[1:9, ], g = c(1:8, 99))
  for (form in list(NULL, NA, ~0, ~ (1 | g), ~ (1 | h:g))) {
    agree(weighted, predict(m, new, re.form = form, allow.new.levels = TRUE))
  }
  same(predict(slopes$ours, random = NA), predict(slopes$theirs, re.form = NA))
  says(predict(slopes$ours, new), "not in the fit")
  says(predict(slopes$ours, re.form = ~ (1 | g)), "all of a factor's terms")
})
check("simulation", {
  agree(slopes, dimnames(simulate(m, 3)))
  set.seed(1)
  first <- simulate(slopes$ours)
  set.seed(1)
  same(simulate(slopes$ours), first)
  agree(weighted, mean(apply(simulate(m, 300, seed = 1), 1, var)), 0.1)
  given <- simulate(weighted[[1]], 2000, seed = 1, use.u = TRUE)
  same(rowMeans(given), fitted(weighted[[2]]), 0.01)
  same(unname(apply(given, 1, sd)), sigma(weighted[[2]]) / sqrt(weights(weighted[[2]])), 0.03)
})
check("intervals", {
  fits <- list(lmer_me(Reaction ~ Days + (Days | Subject), sleepstudy, REML = TRUE),
               lmer(Reaction ~ Days + (Days | Subject), sleepstudy))
  found <- lapply(fits, function(m) suppressMessages(confint(m, method = "profile", oldNames = FALSE)))
  same(dimnames(found[[1]]), dimnames(found[[2]]))
  stopifnot(abs(found[[1]] / found[[2]] - 1) < 2e-3)
  agree(fits, confint(m, c("theta_", "Days"), 0.9, method = "Wald")[".sigma", ])
  set.seed(1)
  same(confint(fits[[1]], method = "boot", nsim = 200, oldNames = FALSE)[-2, ], found[[2]][-2, ], 0.1)
})
check("anova", {
  for (fits in each) {
    agree(fits, anova(m))
    agree(fits, car::Anova(m))
    agree(fits, car::Anova(m, type = 3))
  }
  agree(slopes, car::Anova(m, test.statistic = "F"), 1e-3)
  agree(slopes, unname(numbers(anova(m, update(m, . ~ . - x:a)))))
  tested <- lmerTest::lmer(y ~ x * a + (x | g), d, control = tight)
  for (type in 1:3) {
    same(numbers(anova(slopes$ours, type = type, ddf = "Kenward-Roger")),
         numbers(anova(tested, type = type, ddf = "Kenward-Roger")), 1e-3)
  }
})
check("update", {
  agree(slopes, fixef(update(m, . ~ . - x:a + w, data = d[1:100, ], REML = FALSE)))
  fit <- local({
    own <- d
    lmer_me(y ~ a + me(reading, sd = 0.4) + (1 | g), own)
  })
  same(names(fixef(update(fit, . ~ . - reading))), c("(Intercept)", "aq", "ar"))
  same(fixef(update(fit, . ~ . + a:reading)), fixef(lmer_me(y ~ a * me(reading, sd = 0.4) + (1 | g), d)))
  dotted <- lmer_me(y ~ . + (1 | g), d[c("y", "a", "x", "g")])
  same(fixef(update(dotted, . ~ . - a)), fixef(lmer_me(y ~ x + (1 | g), d)))
  same(length(ranef(update(dotted, . ~ . - (1 | g)))), 0)
  same(nobs(update(fit$refit("r1"), . ~ . - a)), 148)
})
check("emmeans", {
  agree(slopes, numbers(emmeans::emmeans(m, ~a, at = list(x = 1))), 1e-3)
  agree(slopes, numbers(pairs(emmeans::emtrends(m, ~a, "x", lmer.df = "satterthwaite"))), 1e-3)
  agree(each[[3]], numbers(emmeans::emmeans(m, ~visit)), 1e-3)
  agree(weighted, numbers(emmeans::emmeans(m, ~1, weights = "proportional", lmer.df = "asymptotic")))
  agree(both(log(y) ~ a + offset(w / 9) + (1 | g)), numbers(emmeans::emmeans(m, ~a, type = "response")), 1e-3)
  shifted <- list(lmer_me(y ~ a + (1 | g), d, REML = TRUE, offset = d$w), both(y ~ a + offset(w) + (1 | g))[[2]])
  agree(shifted, numbers(emmeans::emmeans(m, ~a)), 1e-3)
  holes <- subset(d, a != "r" | h != "c")
  fits <- list(lmer_me(y ~ a * h + (1 | g), holes, REML = TRUE),
               suppressMessages(lmer(y ~ a * h + (1 | g), holes, control = tight)))
  agree(fits, numbers(emmeans::emmeans(m, ~a)), 1e-3)
  agree(fits, fixef(m, add.dropped = TRUE))
})
check("with error", for (calibrate in c(FALSE, TRUE)) {
  fit <- lmer_me(y ~ a * me(replicates(reading, again)) + (1 | g), d, calibrate = calibrate)
  means <- summary(emmeans::emmeans(fit, ~a, at = list(reading = 1), lmer.df = "asymptotic"))
  own <- fit$marginal_means("a", at = list(reading = 1))$summary_frame()
  same(c(means$emmean, means$SE), c(own[[1]], own[[2]]))
  same(car::Anova(fit)["a:reading", "Chisq"], 2 * fit$anova()$F[3])
  same(model.frame(fit)$reading, unname(model.matrix(fit)[, "reading"]))
  says(confint(fit, "beta_", method = "profile"), "wrong interval")
})
check("generalized models", {
  formula <- cbind(incidence, size - incidence) ~ period + (1 | herd)
  fits <- list(glmer_me(formula, cbpp, binomial), glmer(formula, cbpp, binomial, glmerControl(tolPwrss = 1e-11)))
  for (type in c("link", "response")) agree(fits, predict(m, cbpp[1:5, ], type = type), 1e-3)
  for (type in c("response", "pearson", "deviance", "working")) agree(fits, residuals(m, type), 1e-3)
  agree(fits, list(residuals(m), fitted(m), ranef(m), VarCorr(m), logLik(m), deviance(m), weights(m)), 2e-3)
  agree(fits, coef(summary(m))[, 1:3], 2e-3)
  agree(fits, car::Anova(m), 1e-2)
  agree(fits, numbers(emmeans::emmeans(m, ~period, type = "response")), 2e-3)
  agree(fits, rowSums(simulate(m)[[1]]), check.attributes = FALSE)
  agree(fits, confint(m, "period2", method = "profile"), 2e-3)
  agree(fits, unname(numbers(anova(m, update(m, . ~ . - period)))), 1e-3)
  same(fixef(glmer_me(incidence / size ~ period + (1 | herd), cbpp, "binomial", weights = size)), fixef(fits[[1]]))
  same(fixef(glmer_me(incidence ~ period + (1 | herd), cbpp, poisson, nAGQ = 7, offset = log(size))),
       fixef(glmer(incidence ~ period + (1 | herd), cbpp, poisson, nAGQ = 7, offset = log(size))), 1e-3)
  same(levels(simulate(glmer_me(y ~ week + (1 | ID), MASS::bacteria, binomial("probit")))[[1]]), c("n", "y"))
  says(glmer_me(y ~ x + (1 | g), d, Gamma), "binomial")
})
check("adding error to a fit of lme4's", {
  ranked <- transform(d, a = ordered(a))
  naive <- lmer(y ~ a + reading + (1 | g), ranked, weights = w, subset = visit > 1, control = tight)
  same(fixef(me_refit(naive)), fixef(naive))
  direct <- function(formula, ...) {
    lmer_me(formula, ranked, weights = w, subset = visit > 1, contrasts = list(a = "contr.poly"), ...)
  }
  spread <- 0.4
  same(coef(summary(me_refit(naive, me(reading, sd = spread)))),
       coef(summary(direct(y ~ a + me(reading, sd = 0.4) + (1 | g), REML = TRUE))))
  same(fixef(me_refit(naive, reading = me(replicates(reading, again)), REML = FALSE)),
       fixef(direct(y ~ a + me(replicates(reading, again)) + (1 | g))))
  says(me_refit(naive, me(x, sd = 1)), "not a covariate")
  says(me_refit(update(naive, . ~ . + I(reading^2)), me(reading, sd = 1)), "shares the error")
  says(me_refit(naive, data = transform(ranked, reading = 2 * reading)), "no longer")
  counts <- glmer(round(y) ~ reading + (1 | g), d, poisson)
  same(fixef(me_refit(counts, me(reading, sd = 0.4))),
       fixef(glmer_me(round(y) ~ me(reading, sd = 0.4) + (1 | g), d, poisson)))
})
check("saveRDS", {
  fit <- local({
    spread <- 0.4
    lmer_me(y ~ a + me(reading, sd = spread) + (1 | g), d, weights = w, contrasts = list(a = contr.sum))
  })
  saveRDS(list(fit, fit$influence()), "fit.rds")
  again <- readRDS("fit.rds")
  same(capture.output(again[[1]]), capture.output(fit))
  same(predict(again[[1]], d[1:5, ]), predict(fit, d[1:5, ]))
  says(again[[2]]$cooks_beta, "earlier session")
})
check("a fit saved by an earlier release", {
  frozen <- readRDS(file.path(here, "frozen_v1.rds"))
  same(coef(summary(frozen$fit)), frozen$table)
  same(predict(frozen$fit, frozen$new), frozen$predicted)
})
check("advice is spelt for R", {
  says(lmer_me(y ~ me(reading, sd = 0.4) + (me(reading) | g), d), "Use calibrate=TRUE,")
  says(predict(slopes$ours, transform(d, g = 99)), "allow.new.levels=TRUE.*re.form=NA")
  printed <- paste(capture.output(lmer_me(y ~ x + (1 | g), d)), collapse = " ")
  stopifnot(grepl("Use +REML=TRUE, +ddf='kenward-roger'\\.", printed))
})
check("plots and printing", {
  pdf("plot.pdf")
  plot(slopes$ours, pch = 2)
  same(mean(par("usr")[1:2]), mean(range(fitted(slopes$theirs))))
  dev.off()
  stopifnot(any(grepl("Constraints", capture.output(slopes$ours$t_test("x = 0")))))
})
check("no method swallows an argument", {
  methods <- parseNamespaceFile("lmmediag", library_folder)$S3methods
  methods <- methods[!methods[, 1] %in% c("$", ".DollarNames", "recover_data", "emm_basis", "getME"), ]
  pdf(NULL)
  for (k in seq_len(nrow(methods))) {
    method <- get(paste(methods[k, 1:2], collapse = "."), asNamespace("lmmediag"))
    says(method(slopes$ours, nonsense = 1), "nonsense|nothing else")
  }
  says(getME(slopes$ours, "X", nonsense = 1), "nonsense")
})
