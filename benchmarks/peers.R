# Times lme4 for speed.py.  Rscript peers.R TASK FORMULA CSV REPEATS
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
  refit = function() influence(model),
  bootstrap = function() bootMer(model, fixef, nsim = 200)
)
if (nrow(data) < 10000) invisible(fit())

seconds <- replicate(as.integer(arguments[4]), {
  invisible(gc())
  start <- Sys.time()
  suppressMessages(suppressWarnings(task()))
  as.numeric(Sys.time() - start, units = "secs")
})
cat(sprintf("%.6f %.6f\n", median(seconds), as.numeric(logLik(model))))
