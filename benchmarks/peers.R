# Times lme4 for speed.py.  Rscript peers.R TASK FORMULA CSV
# Prints the median seconds and the log-likelihood. Reading the file is not timed.
suppressPackageStartupMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
formula <- as.formula(arguments[2])
data <- read.csv(arguments[3])
for (name in all.vars(as.call(c(quote(list), lapply(findbars(formula), `[[`, 3))))) {
  data[[name]] <- factor(data[[name]])
}

model <- NULL
fit <- function() model <<- lmer(formula, data, REML = FALSE)
task <- switch(arguments[1],
  fit = fit,
  binomial = function() model <<- glmer(formula, data, binomial),
  refit = function() influence(model),
  items = function() influence(model, groups = "i"),
  bootstrap = function() bootMer(model, fixef, nsim = 200),
  few = function() bootMer(model, fixef, nsim = 30)
)
if (!arguments[1] %in% c("fit", "binomial")) invisible(suppressMessages(fit()))

# Quick tasks are repeated for two seconds.
seconds <- numeric()
while (sum(seconds) < 2 && length(seconds) < 21) {
  start <- Sys.time()
  suppressMessages(suppressWarnings(task()))
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf("%.6f %.6f\n", median(seconds), as.numeric(logLik(model))))
