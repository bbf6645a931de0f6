\name{lmmediag-package}
\alias{lmmediag-package}
\alias{lmmediag}
\docType{package}
\title{Mixed Models with Measurement Error}
\description{
A covariate that is measured with error gets too small a slope, and misleads the other coefficients.
\code{\link{lmer_me}} and \code{\link{glmer_me}} correct for that, and \code{\link{me_refit}} adds
the correction to a fit from \pkg{lme4}. The usual \link[=lmmediag-methods]{methods} work on them.
}
\section{Python}{
The work is done by the Python package of the same name and version. Before the first fit, point
\pkg{reticulate} at a Python that has it: set the environment variable \env{RETICULATE_PYTHON}, or
call \code{reticulate::use_virtualenv()}.

Every member of the Python object is reached with \code{$}, as in \code{fit$outlier_test()} or
\code{fit$report("report.html")}. Tables come back as data frames.
}
