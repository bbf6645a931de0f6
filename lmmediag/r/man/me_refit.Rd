\name{me_refit}
\alias{me_refit}
\title{Add Measurement Error to a Fit from lme4}
\description{
Fits the same model again, with the same data, rows, weights, offset, contrasts and criterion, but
corrected for the errors that you state.
}
\usage{me_refit(fit, ...)}
\arguments{
  \item{fit}{From \code{lmer} or \code{glmer}.}
  \item{...}{The errors, written as in the formula of \code{\link{lmer_me}}. One with a name takes
    the place of that covariate, as in \code{x = me(replicates(x1, x2))}. Other named arguments go
    to \code{lmer_me} or \code{glmer_me}; give \code{data} if the original has moved.}
}
\details{It is an error if the data have changed since \code{fit} was made.}
\value{As from \code{\link{lmer_me}}.}
\examples{
if (reticulate::py_module_available("lmmediag") && requireNamespace("lme4")) withAutoprint({
  naive <- lme4::lmer(Reaction ~ Days + (1 | Subject), lme4::sleepstudy)
  fixef(me_refit(naive, me(Days, sd = 1)))
})
}
