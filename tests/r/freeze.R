# Freeze a saved fit, once for each version of the recipe. Such files are never written again.
library(lmmediag)
d <- transform(lme4::sleepstudy, w = Days %% 3 + 1, shift = gl(3, 1, 180), start = as.Date("2024-01-01"))
d$day <- d$start + d$Days
fit <- local({
  spread <- 0.4
  half <- function(x) x / 2
  lmer_me(Reaction ~ me(as.numeric(day - start), sd = spread) + shift + half(w) + (1 | Subject), d,
          REML = TRUE, subset = Days > 0, weights = w, contrasts = list(shift = contr.sum))
})
new <- d[c(5, 50), ]
saveRDS(list(fit = fit, table = coef(summary(fit)), new = new, predicted = predict(fit, new)),
        "tests/r/frozen_v1.rds")
