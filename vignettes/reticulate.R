# Fit from R, and compare with lmer. Run with RETICULATE_PYTHON set to a Python that has lmmediag.
source(file.path(reticulate::import("lmmediag")$`__path__`, "lmmediag.R"))
suppressPackageStartupMessages(library(lme4))

## An R data frame, with a factor in its own order and some missing values
sleep <- sleepstudy
sleep$shift <- factor(c("night", "day", "evening")[as.integer(sleep$Subject) %% 3 + 1],
                      levels = c("night", "evening", "day"))
sleep$Reaction[c(5, 60)] <- NA
sleep$shift[100] <- NA

formula <- Reaction ~ Days + shift + (Days | Subject)
fit <- lmer_me(formula, sleep, REML = TRUE)
print(fit$tidy(), digits = 4)

## Without measurement error, the fit is lmer's
reference <- lmer(formula, sleep, control = lmerControl("bobyqa"))
figures <- function(model) {
  c(fixef(model), se_Days = sqrt(vcov(model)[2, 2]), sigma = sigma(model), logLik = logLik(model))
}
print(round(cbind(lmmediag = figures(fit), lmer = figures(reference)), 3))
stopifnot(all.equal(figures(fit), figures(reference), tolerance = 1e-5),
          all.equal(fitted(fit), fitted(reference), tolerance = 1e-5))

## With it, lmer's slope is too small: the true one is 2
set.seed(1)
trial <- data.frame(clinic = gl(50, 10), exposure = rnorm(500))
trial$y <- 2 * trial$exposure + rnorm(50)[trial$clinic] + rnorm(500)
error_sd <- 0.5
trial$reading <- trial$exposure + rnorm(500, sd = error_sd)

naive <- lmer(y ~ reading + (1 | clinic), trial, REML = FALSE)
corrected <- me_refit(naive, me(reading, sd = error_sd))
print(round(rbind(lmmediag = fixef(corrected), lmer = fixef(naive)), 3))

## Diagnostics come back as data frames, under the data's row names
print(head(fit$outlier_test(order = TRUE), 3), digits = 3)
subjects <- fit$influence(by = "Subject")$summary_frame(c("cooks_distance", "cooks_ranef"))
print(head(subjects[order(-subjects[[1]]), ], 3), digits = 3)
