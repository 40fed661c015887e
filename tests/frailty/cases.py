"""Parameter values, and densities written apart from the package, for the frailty tests."""

import numpy as np
from scipy import special, stats

ORDINARY = {
    "none": [{}],
    "gamma": [{"variance": v} for v in (0.5, 0.003, 4.0)],
    "inverse_gaussian": [{"variance": v} for v in (0.7, 0.003, 20.0)],
    "positive_stable": [{"alpha": a} for a in (0.74, 0.2, 0.98)],
    "pvf": [
        {"variance": v, "power": p}
        for v, p in [(0.8, 0.3), (0.8, 0.0), (0.8, -3.0), (0.02, 0.9), (0.5, 1e-4), (0.5, -1e-3)]
    ],
    "compound_poisson": [{"rho": r, "shape": g} for r, g in [(1.5, 2.2), (0.3, 0.5), (200.0, 5.0)]],
    "compound_negative_binomial": [
        {"p": p, "shape": g, "r": r} for p, g, r in [(0.3, 0.5, 1.0), (0.6, 3, 2.5), (1e-4, 1, 0.7)]
    ],
    "lognormal": [{"sigma": s} for s in (0.8, 0.02, 3.0)],
    "log_t": [{"sigma": s, "df": n} for s, n in [(0.6, 5.0), (0.1, 1.0), (1.0, 100.0)]],
    "log_skew_t": [
        {"sigma": s, "df": n, "skew": k}
        for s, n, k in [(0.7, 8.0, 1.5), (0.4, 2.5, -2.0), (1.0, 15.0, 0.0)]
    ],
}

EXTREME = {
    "none": [{}],
    "gamma": [{"variance": v} for v in (1e-12, 1e4)],
    "inverse_gaussian": [{"variance": v} for v in (1e-12, 1e4)],
    "positive_stable": [{"alpha": a} for a in (1e-3, 1 - 1e-12)],
    "pvf": [{"variance": v, "power": p} for v in (1e-10, 50.0) for p in (-300.0, 0.0, 0.999)],
    "compound_poisson": [{"rho": r, "shape": g} for r in (1e-3, 1e8) for g in (1e-4, 1e3)],
    "compound_negative_binomial": [
        {"p": p, "shape": g, "r": r}
        for p in (1e-12, 0.999)
        for g, r in [(1e-2, 0.1), (1e3, 1.0), (1.0, 1e6)]
    ],
    "lognormal": [{"sigma": s} for s in (1e-8, 30.0)],
    "log_t": [{"sigma": s, "df": n} for s in (1e-6, 20.0) for n in (0.1, 1e6)],
    "log_skew_t": [
        {"sigma": s, "df": n, "skew": k}
        for s in (1e-6, 20.0)
        for n in (0.1, 1e6)
        for k in (-30.0, 30.0)
    ],
}


def scipy_log_density(name, params, log_w):
    """The log density of log W."""
    if name == "gamma":
        return stats.loggamma.logpdf(log_w, 1 / params["variance"], np.log(params["variance"]))
    if name == "inverse_gaussian":
        variance = params["variance"]
        return stats.invgauss.logpdf(np.exp(log_w), variance, scale=1 / variance) + log_w
    if name == "lognormal":
        return stats.norm.logpdf(log_w, scale=params["sigma"])
    df, skew = params["df"], params.get("skew", 0.0)
    scale = params["sigma"] * np.hypot(1, skew)
    z = log_w / scale
    tilt = special.stdtr(df + 1, skew * z * np.sqrt((df + 1) / (df + z**2)))
    return stats.t.logpdf(z, df) + np.log(2 * tilt / scale)


def brute_force(name, params, d, s):
    """Nodes in log W, and the logs of their shares of E[W^d exp(-sW)], by dense Gauss panels."""

    def log_integrand(log_w):
        with np.errstate(all="ignore"):
            value = d * log_w - s * np.exp(log_w) + scipy_log_density(name, params, log_w)
        return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)

    edge = np.log((d + 1) / s)
    between = np.linspace(min(edge, 0) - 3, max(edge, 0) + 3, 800)
    peak = between[np.argmax(log_integrand(between))]
    graded = np.outer([-1, 1], np.geomspace(1e-4, 30, 45)).ravel()
    tail = -np.geomspace(30, 1e40, 100)
    cuts = np.unique(np.r_[graded, edge + graded, peak + graded, between[::12], tail])
    x, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(cuts)[:, None] / 2
    nodes = (cuts[:-1, None] + half * (1 + x)).ravel()
    return nodes, log_integrand(nodes) + np.log(half * weights).ravel()
