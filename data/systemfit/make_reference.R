# Freeze systemfit's results for the tests. Run in this folder: Rscript make_reference.R
suppressPackageStartupMessages({
  library(systemfit)
  library(jsonlite)
})
data(Kmenta)
data(KleinI)
write.csv(Kmenta, "Kmenta.csv", row.names = FALSE, quote = FALSE)
write.csv(KleinI, "KleinI.csv", row.names = FALSE, quote = FALSE, na = "")

uk <- read.csv("../../lmmediag/datasets/uk_economy.csv")
uk$consumption_lag <- c(NA, head(uk$consumption, -1))
uk$income_lag <- c(NA, head(uk$national_income, -1))

describe <- function(fit) {
  list(names = names(coef(fit)), coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
       p = unname(coef(summary(fit, useDfSys = FALSE))[, 4]),
       resid = unname(as.matrix(residuals(fit))), logLik = as.numeric(logLik(fit)))
}
single_equation_fits <- function(equations, instruments, data) {
  list(ols = describe(systemfit(equations, "OLS", data = data)),
       `2sls` = describe(systemfit(equations, "2SLS", inst = instruments, data = data)))
}

reference <- list(
  version = as.character(packageVersion("systemfit")),
  uk = single_equation_fits(
    list(consumption ~ consumption_lag + national_income,
         investment ~ income_lag + minimum_lending_rate),
    ~ consumption_lag + income_lag + minimum_lending_rate + government_expenditure, uk[-1, ]),
  kmenta = single_equation_fits(
    list(consump ~ price + income, consump ~ price + farmPrice + trend),
    ~ income + farmPrice + trend, Kmenta),
  klein = single_equation_fits(
    list(consump ~ corpProf + corpProfLag + wages, invest ~ corpProf + corpProfLag + capitalLag,
         privWage ~ gnp + gnpLag + trend),
    ~ govExp + taxes + govWage + trend + capitalLag + corpProfLag + gnpLag, KleinI[-1, ]),
  # systemfit has no FIML, but with no endogenous regressor iterated SUR is FIML.
  sur = list(fiml = describe(systemfit(
    list(consump ~ income + trend, price ~ income + farmPrice), "SUR", data = Kmenta,
    methodResidCov = "noDfCor", maxiter = 1000, tol = 1e-13)))
)
write_json(reference, "reference.json", digits = I(17), auto_unbox = TRUE)
