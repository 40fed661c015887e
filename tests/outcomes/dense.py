"""Expectations over the frailty by dense Gauss panels and SciPy's densities."""

import numpy as np
from frailty.cases import scipy_log_density
from scipy.special import logsumexp

_GRADED = np.outer([-1, 1], np.geomspace(1e-4, 1e30, 400)).ravel()
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def log_expectation(name, params, log_likelihood, cuts=()):
    """`log_likelihood` is a function of log W. It may change quickly only near 0 or the `cuts`."""
    cuts = np.unique(np.r_[_GRADED, np.linspace(-25, 25, 1001), np.ravel(cuts)])
    half = np.diff(cuts)[:, None] / 2
    log_w = (cuts[:-1, None] + half * (1 + _POINTS)).ravel()
    with np.errstate(all="ignore"):
        terms = scipy_log_density(name, params, log_w) + log_likelihood(log_w)
        terms += np.log(half * _WEIGHTS).ravel()
    return logsumexp(np.nan_to_num(terms, nan=-np.inf, posinf=-np.inf, neginf=-np.inf))


def log_loaded_moment(name, params, d, s, loadings):
    """log E[Π W^(a d) exp(-s W^a)]"""
    own = [(a, n, e) for a, n, e in zip(loadings, d, s, strict=True) if e > 0]
    cuts = [(np.linspace(-30, 8, 200) - np.log(e)) / a for a, _, e in own if a]
    return log_expectation(
        name, params, lambda u: sum(a * n * u - e * np.exp(a * u) for a, n, e in own) + 0 * u, cuts
    )
