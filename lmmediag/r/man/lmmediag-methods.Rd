\name{lmmediag-methods}
\alias{lmmediag-methods}
\alias{fixef}
\alias{ranef}
\alias{VarCorr}
\alias{anova.lmmediag}
\alias{confint.lmmediag}
\alias{influence.lmmediag}
\alias{predict.lmmediag}
\alias{residuals.lmmediag}
\alias{simulate.lmmediag}
\alias{update.lmmediag}
\title{Methods for a Fit}
\description{
These work as on a fit from \pkg{lme4}, and without error give its answers. An argument that a
method cannot honour is an error, or for \code{print} a warning.

\describe{
  \item{Estimates}{\code{summary}, \code{coef(summary())}, \code{fixef}, \code{ranef}, \code{coef},
    \code{VarCorr}, \code{vcov}, \code{sigma}, \code{logLik}, \code{deviance}, \code{AIC},
    \code{BIC}, \code{df.residual}, \code{isSingular}}
  \item{The model}{\code{formula}, \code{terms}, \code{model.frame}, \code{model.matrix},
    \code{weights}, \code{family}, \code{nobs}, \code{ngrps}, \code{isREML}, the commonest parts of
    \code{getME}, and \code{update}}
  \item{Responses}{\code{fitted}, \code{predict}, \code{residuals}, \code{simulate}}
  \item{Diagnostics}{\code{hatvalues}, \code{cooks.distance}, \code{rstudent}, \code{influence},
    \code{dfbeta}, \code{dfbetas}, \code{plot}}
  \item{Other packages}{\code{emmeans::emmeans}, \code{car::Anova}, and \code{tidy}, \code{glance}
    and \code{augment} from \pkg{generics}}
}
}
\usage{
\method{anova}{lmmediag}(object, ..., type = NULL, ddf = NULL)
\method{confint}{lmmediag}(object, parm = TRUE, level = 0.95, method = "Wald",
        nsim = 500, oldNames = TRUE, ...)
\method{influence}{lmmediag}(model, groups = NULL, data = NULL, ...)
\method{predict}{lmmediag}(object, newdata = NULL, ..., re.form, allow.new.levels,
        type = c("link", "response"))
\method{residuals}{lmmediag}(object, ...)
\method{simulate}{lmmediag}(object, nsim = 1, seed = NULL, use.u = FALSE, re.form = NA, ...)
\method{update}{lmmediag}(object, formula., ..., evaluate = TRUE)
}
\arguments{
  \item{object, model}{From \code{\link{lmer_me}} or \code{\link{glmer_me}}.}
  \item{...}{For \code{anova}, more fits to compare. For \code{residuals}, \code{type} and
    \code{scaled}, or else Python's \code{kind} and \code{scaling}. For \code{update}, arguments to
    change.}
  \item{type}{For \code{anova}, 1, 2 or 3, which gives \pkg{lmerTest}'s table with p-values. For
    \code{predict}, the scale.}
  \item{ddf}{\code{"Satterthwaite"} or \code{"Kenward-Roger"}. The default is the fit's own.}
  \item{parm}{Names or positions. \code{"beta_"} is all the coefficients, and \code{"theta_"} all
    the standard deviations and correlations.}
  \item{level}{The confidence level.}
  \item{method}{\code{"Wald"}, for the coefficients; \code{"profile"}, which is \pkg{lme4}'s
    default; or \code{"boot"}, which leaves correlations missing.}
  \item{nsim}{The number of simulated data sets.}
  \item{oldNames}{Whether to write \code{.sig01} for \code{sd_(Intercept)|g}.}
  \item{groups}{The columns whose groups are left out in turn. The default is each case.}
  \item{data}{The data, if the fit's own lack those columns.}
  \item{newdata}{New rows, whose covariates are taken as true values.}
  \item{re.form}{The random effects to keep: \code{NULL} for all, \code{NA} for none or, in
    \code{predict}, a formula with all the terms of some factors.}
  \item{allow.new.levels}{Whether a new group gets effects of zero, rather than an error.}
  \item{seed}{For \code{set.seed}.}
  \item{use.u}{\code{TRUE} is the same as \code{re.form = NULL}.}
  \item{formula.}{Changes to the formula. A covariate keeps its \code{me()}.}
  \item{evaluate}{\code{FALSE} gives the call and does not fit it.}
}
\details{
\code{influence}, \code{dfbeta} and \code{dfbetas} refit once for each case or group, and give the
estimate without it less the full one, as \pkg{lme4} does. \code{fit$influence()} has more measures
and is far quicker; its signs are those of \code{lm}.

\code{emmeans} uses the fit's own degrees of freedom if it has any, and otherwise those that it
would give \code{lmer}'s; an ML fit gets Satterthwaite's. Pass \code{lmer.df} to choose.

The leverages of \code{glmer_me} use the working weights, so they, and the measures made from them,
differ from \pkg{lme4}'s.
}
