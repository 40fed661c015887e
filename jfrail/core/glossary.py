"""Names from R, Stan and BUGS, with what to write here and how the meaning differs.

Each entry holds the foreign names, our name or None, and the advice. Names are matched without
case or punctuation.
"""

from collections.abc import Collection

Gloss = tuple[str, str | None, str]

_NOT_AFT = (
    "Covariates multiply the hazard here, as in parfm. In survreg, flexsurv and brms they "
    "multiply the time, which for this family is another model."
)
_FROM_AFT = "Coefficients are log hazard ratios: minus the log time ratio, times the shape."
_PRECISION = "BUGS and JAGS give a precision in place of the scale, which is 1 / sqrt(precision)."

_FRAILTIES: list[Gloss] = [
    (
        "gaussian gauss normal logn lnorm loggaussian",
        "lognormal",
        "Its sigma is the standard deviation of log W; coxph and parfm report the square.",
    ),
    (
        "t student studentt",
        "log_t",
        "coxph fixes the degrees of freedom, as priors={'frailty.df': 5} does, and its theta is "
        "sigma² df / (df - 2).",
    ),
    ("ingau invgau invgauss invgaussian ig", "inverse_gaussian", "parfm's theta is its variance."),
    (
        "possta stable posstab ps",
        "positive_stable",
        "Its alpha is 1 - nu in parfm, and theta / (1 + theta) in frailtyEM.",
    ),
    ("hougaard tweedie powervariance", "pvf", "Its power is minus frailtyEM's m."),
    (
        "gamma true shared",
        "gamma",
        "Its variance is theta in coxph and parfm, and 1 / theta in frailtyEM.",
    ),
    ("false no null", "none", ""),
]
_BASELINES: list[Gloss] = [
    ("exp expaft", "exponential", "Coefficients are log hazard ratios: minus survreg's."),
    ("weibullph", "weibull", "flexsurv's scale for it is the rate here."),
    ("weibullaft weib wei", "weibull", _FROM_AFT),
    ("rayleigh", "weibull", "Fix its shape with priors={'baseline.shape': 2}."),
    ("llogis llog loglogis loglogistic fisk", "loglogistic", _NOT_AFT),
    ("lnorm logn loggaussian lognormal", "lognormal", _NOT_AFT),
    (
        "cox coxph breslow efron semiparametric nonparametric",
        "spline",
        "That is the nearest: there is no partial likelihood, and the baseline is always modelled.",
    ),
    ("ms mspline msplines splines splinesper", "spline", "The hazard is a sum of M-splines."),
    (
        "bs bspline bsplines rp roystonparmar flexsurvspline survspline",
        "spline",
        "That is the nearest: its splines are for the hazard itself, and not on a log scale.",
    ),
    (
        "pch pwc pwe pwexp pem piecewiseper piecewiseconstant piecewiseexponential",
        "piecewise",
        "For n intervals with equal numbers of events, ask for n - 1 knots: 'piecewise(knots=4)'.",
    ),
    ("piecewiseequi", "piecewise", "For equal intervals, list them: 'piecewise(knots=[10, 20])'."),
    (
        "gamma gengamma gengamma.orig genf genf.orig generalizedgamma inweibull frechet "
        "logskewnormal gaussian normal logistic extreme t",
        None,
        "jfrail has no such baseline. 'spline' can take any smooth shape.",
    ),
]
_LINKS: list[Gloss] = [
    (
        "ph cox cloglog proportional multiplicative hazard",
        "log",
        "That is proportional hazards, and the default.",
    ),
    ("identity aalen ah", "additive", "Covariates then add a constant to the hazard."),
    ("boxcox", None, "A Box-Cox link needs its power: 'box_cox(0.5)'."),
    (
        "logit probit po odds normal aft loglog",
        None,
        "jfrail has no proportional odds, probit or accelerated failure time link.",
    ),
]
_DISTRIBUTIONS: list[Gloss] = [
    (
        "normal norm dnorm gaussian n",
        "Normal",
        f"Its arguments are (mean, sd). {_PRECISION} On a positive parameter, Stan's "
        "normal(0, s) is HalfNormal(s).",
    ),
    ("stdnormal", "Normal", "Its arguments are then (0, 1)."),
    ("studentt student t dt", "StudentT", f"Its arguments are (df, location, scale). {_PRECISION}"),
    (
        "cauchy dcauchy",
        "Cauchy",
        "Its arguments are (location, scale). On a positive parameter, Stan's cauchy(0, s) is "
        "HalfCauchy(s).",
    ),
    ("lognormal lnorm dlnorm", "LogNormal", f"Its arguments are (meanlog, sdlog). {_PRECISION}"),
    ("gamma dgamma", "Gamma", "Its arguments are (shape, rate), and the rate is 1 / scale."),
    ("invgamma dinvgamma igamma", "InverseGamma", "Its arguments are Stan's (alpha, beta)."),
    ("chisquare chisq dchisq dchisqr", "Gamma", "Its arguments are then (df / 2, 0.5)."),
    ("exponential exp dexp", "Exponential", "Its argument is the rate."),
    ("weibull dweibull", "Weibull", "Its arguments are (scale, shape): R's and Stan's, reversed."),
    ("dweib", "Weibull", "BUGS's (v, lambda) becomes (lambda^(-1 / v), v)."),
    (
        "doubleexponential ddexp",
        "Laplace",
        "Its arguments are (location, scale); BUGS and JAGS give 1 / scale.",
    ),
    ("logis dlogis", "Logistic", "Its arguments are (location, scale); JAGS gives 1 / scale."),
    ("dbeta", "Beta", "Its arguments are (shape1, shape2)."),
    ("unif dunif", "Uniform", "Its arguments are (min, max)."),
    ("pois dpois", "Poisson", "Its argument is the mean."),
    ("geom dgeom", "Geometric", "Its argument is the probability, and it counts from 0."),
    ("binom dbinom dbin", "Binomial", "Its arguments are (size, prob); BUGS reverses them."),
    (
        "nbinom dnbinom dnegbin negbinomial negbinomial2 negativebinomial",
        "NegativeBinomial2",
        "Its arguments are R's (mu, size).",
    ),
    ("constant fixed", None, "To fix a parameter, give the number alone."),
]
_PARAMETERS: list[Gloss] = [
    ("theta", "frailty.variance", "That is theta in coxph and parfm, and 1 / theta in frailtyEM."),
    ("theta sigma2 variance", "frailty.sigma", "It is the square root of the variance of log W."),
    ("sd", "frailty.sigma", "It is the standard deviation of log W."),
    ("sd sigma", "frailty.variance", "It is the variance of W, and not a standard deviation."),
    ("nu theta", "frailty.alpha", "It is 1 - nu in parfm, and theta / (1 + theta) in frailtyEM."),
    ("m pvfm", "frailty.power", "It is minus frailtyEM's m."),
    ("b beta coefs coefficients", "coef", "One coefficient is named as in 'coef[age]'."),
    ("rho", "baseline.shape", "For the Weibull, that is parfm's rho."),
    ("lambda", "baseline.rate", ""),
    (
        "scale intercept",
        "baseline.rate",
        "It multiplies the hazard. For the Weibull it is scale^(-shape) in terms of dweibull's "
        "scale, whose log is survreg's intercept; survreg's scale is 1 / shape.",
    ),
    ("shape gamma", "baseline.growth", ""),
    ("meanlog", "baseline.mu", ""),
    ("sdlog", "baseline.sigma", ""),
]
_PREDICTIONS: list[Gloss] = [
    ("cumhaz chf", "cumulative_hazard", ""),
    ("rmst rmean", "restricted_mean", ""),
    ("median", "quantile", "Give 0.5 as the time."),
    ("mcf", "recurrences", ""),
    ("cif cuminc incidence", "cumulative_incidence", ""),
    ("pstate probtrans occupancy", "state", ""),
    ("cdf cuminc failure", "survival", "Take the result from 1."),
    ("lp risk linear link hr", None, "For a hazard ratio, use contrast."),
]
_MISSING: list[Gloss] = [("naomit naexclude omit exclude", "drop", ""), ("nafail", "raise", "")]
_ARGUMENTS: list[Gloss] = [
    ("iter niter", "draws", "It counts each chain's kept draws, without the warm-up."),
    ("nchains", "chains", ""),
    ("burnin nburnin nadapt tune", "warmup", ""),
    ("adaptdelta control", "target_accept", "That is Stan's adapt_delta."),
    ("cores", None, "Chains use all the cores without being asked."),
    ("thin nthin", None, "Draws are not thinned. Ask for fewer."),
    ("dist distribution", "baseline", "That is parfm's and survreg's; frailtyEM's is frailty."),
    ("hazard basehaz family", "baseline", ""),
    ("randdist", "frailty", ""),
    ("prior", "priors", "It maps names to priors, as in {'coef': 'Normal(0, 1)'}."),
    ("naaction", "missing", "For na.omit, give it 'drop'."),
    ("cluster id", None, "The clusters go in the formula, as + cluster(id)."),
    ("strata offset", None, "That goes in the formula, as + strata(g) or + offset(x)."),
    ("formulaterminalevent", "terminal", "It names one outcome in a dict of formulas."),
    ("trans tmat transmat", "transitions", "It maps each outcome to the two states that it joins."),
    (
        "recurrentag",
        None,
        "Write Surv(start, stop, event) for calendar time, or Gaps(start, stop, event) for gaps.",
    ),
    ("ties", None, "There is no partial likelihood, and so no rule for ties."),
    ("weights", None, "Case weights are not supported."),
    ("subset", None, "Select the rows of the table beforehand."),
    ("type", "kind", ""),
    ("t time", "times", ""),
    ("confint cl prob", "level", ""),
]
# A section applies where these names of ours are among the choices.
_SECTIONS = [
    ({"gamma", "positive_stable"}, _FRAILTIES),
    ({"weibull", "loglogistic"}, _BASELINES),
    ({"log", "additive"}, _LINKS),
    ({"log", "box_cox"}, _LINKS),
    ({"Normal", "HalfCauchy"}, _DISTRIBUTIONS),
    ({"coef"}, _PARAMETERS),
    ({"survival", "restricted_mean"}, _PREDICTIONS),
    ({"raise", "drop"}, _MISSING),
    ({"formula", "missing"}, _ARGUMENTS),
    ({"chains", "draws"}, _ARGUMENTS),
    ({"times", "level"}, _ARGUMENTS),
]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def look_up(given: str, known: Collection[str]) -> tuple[str | None, str] | None:
    """Our name, if there is one, and the advice; or None for a name that is not listed."""
    word = _letters(given.removeprefix("baseline.").removeprefix("frailty."))
    for marks, entries in _SECTIONS:
        if marks.issubset(known):
            for names, ours, advice in entries:
                if word in map(_letters, names.split()) and (ours is None or ours in known):
                    return ours, advice
    return None
