\name{lmer_me}
\alias{lmer_me}
\alias{glmer_me}
\alias{me}
\title{Fit a Mixed Model Whose Covariates Have Error}
\description{
\code{lmer_me} is for a continuous response, and \code{glmer_me} for a yes/no response or a count.
Without \code{me()} in the formula they fit the models of \code{lmer} and \code{glmer}.
}
\usage{
lmer_me(formula, data, REML = FALSE, subset = NULL, me_cov = NULL, ...,
        weights = NULL, offset = NULL, contrasts = NULL, na.action = na.omit,
        calibrate = FALSE)

glmer_me(formula, data, family, nAGQ = 1, subset = NULL, me_cov = NULL, ...,
         weights = NULL, offset = NULL, contrasts = NULL, na.action = na.omit)
}
\arguments{
  \item{formula}{As in \pkg{lme4}, with \code{me()} around each covariate that has error.}
  \item{data}{A data frame.}
  \item{REML}{Whether to use the restricted likelihood. The default differs from \code{lmer}'s.}
  \item{family}{\code{binomial}, with the logit or probit link, or \code{poisson}.}
  \item{nAGQ}{Quadrature points, for a single random intercept. 1 is Laplace's approximation.}
  \item{subset}{A condition on the columns, row positions or row names.}
  \item{me_cov}{Named error variances, or their covariance matrix with row and column names.}
  \item{...}{Options of the Python method: \code{ddf = "satterthwaite"} or \code{"kenward-roger"},
    \code{cov_type = "cluster"}, \code{cluster}, \code{collinear = "drop"}, \code{maxiter} and
    \code{tol}.}
  \item{weights}{Each row's precision, or the trials behind a proportion.}
  \item{offset}{A term whose coefficient is 1. If it is made from the data's columns,
    \code{predict} computes it for new rows.}
  \item{contrasts}{A named list of contrast matrices, functions or their names. Any other factor
    gets treatment contrasts, with a warning if \code{lmer} would have chosen others.}
  \item{na.action}{\code{na.omit} or \code{na.fail}.}
  \item{calibrate}{Whether to fit by regression calibration, which allows \code{me()} in a random
    slope and suits a covariate that varies mostly between groups.}
}
\details{
State the size of the error inside \code{me()}: as a variance (\code{var = 0.25}), a standard
deviation or a column of them (\code{sd = se}), or the share of the variance that is real
(\code{reliability = 0.8}). \code{me(replicates(x1, x2))} estimates it from repeated readings.
Add \code{by = g} if all the rows of a group share one reading.

\code{saveRDS} keeps the fit, with its data. The first use in a new session fits it again.
}
\value{An object of class \code{"lmmediag"}; see \link{lmmediag-methods}.}
\examples{
set.seed(1)
d <- data.frame(clinic = gl(50, 10), exposure = rnorm(500))
d$y <- 2 * d$exposure + rnorm(50)[d$clinic] + rnorm(500)
d$reading <- d$exposure + rnorm(500, sd = 0.5)

if (reticulate::py_module_available("lmmediag")) withAutoprint({
  fixef(lmer_me(y ~ reading + (1 | clinic), d))
  fixef(lmer_me(y ~ me(reading, sd = 0.5) + (1 | clinic), d))
  glmer_me(I(y > 0) ~ me(reading, sd = 0.5) + (1 | clinic), d, binomial)
})
}
