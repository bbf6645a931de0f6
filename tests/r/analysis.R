# What lme4, lmerTest, pbkrtest, emmeans and performance give for test_analysis.py.
suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
})
d <- read.csv("data.csv", stringsAsFactors = TRUE)
asked <- jsonlite::read_json("asked.json", simplifyVector = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
fit <- function(formula, data = d, ...) {
  suppressMessages(do.call(lmer, list(as.formula(formula), data, control = tight, ...)))
}
numbers <- function(table) unname(as.matrix(Filter(is.numeric, as.data.frame(table))))
found <- list()

for (formula in asked$models) {
  for (reml in c(FALSE, TRUE)) {
    m <- fit(formula, weights = d$w, REML = reml)
    found[[paste("weights", formula, reml)]] <- list(
      llf = as.numeric(logLik(m)), params = fixef(m), cov = as.matrix(vcov(m)), scale = sigma(m)^2,
      resid = residuals(m), pearson = residuals(m, "pearson") / sigma(m), hat = hatvalues(m),
      df = coef(summary(m))[, "df"], effects = as.matrix(ranef(m)$g)
    )
  }
  m <- fit(formula)
  found[[paste("fit", formula)]] <- list(
    r2 = unlist(performance::r2_nakagawa(m, tolerance = 0)),
    icc = performance::icc(m, tolerance = 0)$ICC_adjusted,
    cov = as.matrix(pbkrtest::vcovAdj(m)), df = coef(summary(m, ddf = "Kenward-Roger"))[, "df"],
    conditional = aperm(attr(ranef(m, condVar = TRUE)$g, "postVar"), c(3, 1, 2))
  )
}

for (formula in asked$anovas) {
  for (cells in c("full", "empty")) {
    m <- fit(formula, if (cells == "full") d else subset(d, a != "mid" | b != "m"))
    for (type in 2:3) {
      for (ddf in c("Satterthwaite", "Kenward-Roger")) {
        table <- suppressMessages(anova(m, type = type, ddf = ddf))
        found[[paste(formula, cells, type, tolower(ddf))]] <- numbers(table[c(5, 3, 4, 6)])
      }
    }
  }
}

m <- fit(asked$means)
for (ddf in c("asymptotic", "satterthwaite", "kenward-roger")) {
  emm_options(lmer.df = ddf, msg.interaction = FALSE)
  grids <- list(
    plain = emmeans(m, "a"), by = emmeans(m, "a", by = "b", at = list(x = 2)),
    cells = emmeans(m, c("b", "a")), visits = emmeans(m, "visit"), slopes = emtrends(m, "a", var = "x")
  )
  for (name in names(grids)) {
    tail_of <- function(table, k) numbers(table)[, tail(seq_len(ncol(numbers(table))), k)]
    found[[paste(name, ddf)]] <- tail_of(summary(grids[[name]]), 5)
    for (adjust in c("tukey", "holm", "none")) {
      table <- summary(pairs(grids[[name]], adjust = adjust), infer = TRUE)
      found[[paste(name, ddf, adjust)]] <- tail_of(table, 7)[, c(1:3, 6:7, 4:5)]
    }
  }
  custom <- contrast(grids$by, list(one = c(-1, 0.5, 0.5), two = c(0, 1, -1)), adjust = "holm")
  found[[paste("custom", ddf)]] <- numbers(summary(custom, infer = TRUE))[, c(1:3, 6:7, 4:5)]
  at <- emmeans(m, ~ a + b + visit + x, at = list(a = "mid", b = "m", visit = 2, x = c(-1, 3)))
  found[[paste("prediction", ddf)]] <- tail_of(summary(at), 5)
}

found$compare <- numbers(suppressMessages(do.call(anova, unname(lapply(asked$nested, fit)))))
found$updates <- sapply(asked$updates, \(change) logLik(fit(update(as.formula(asked$models[2]), change))))
jsonlite::write_json(found, "found.json", digits = NA, na = "null", auto_unbox = TRUE)
