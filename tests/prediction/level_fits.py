"""Fits with normal effects whose draws are chosen by hand."""

import numpy as np
import pandas as pd
from prediction.known_fits import WEIBULL, known_fit

LEVELS = pd.DataFrame(
    {
        "id": list("aabbccddeeff"),
        "centre": np.repeat([10, 20, 30], 4),
        "ward": ["east", "west", "west"] * 4,
        "x": [0.0, 1, 1, 0, 2, 1, 0, 1, 1, 0, 2, 0],
        "time": [0.4, 1.1, 2.5, 3.0, 0.2, 0.7, 1.6, 2.2, 0.9, 1.3, 0.5, 2.8],
        "status": [1, 1, 0, 0, 1, 1, 1, 0, 1, 0, 1, 1],
    }
)
CENTRE = np.array([[0.5, -0.2], [-0.7, 0.3], [0.1, 0.6]])
WARD = np.array([[0.25], [-0.35]])
COVARIANCE = np.array([[0.64, -0.12], [-0.12, 0.25]])
EFFECTS = {
    "effects.centre.sd": [0.8, 0.5],
    "effects.centre.correlation": [-0.3],
    "effects.centre.values": CENTRE,
    "effects.ward.sd": [0.4],
    "effects.ward.values": WARD,
}


def level_fit(changes=({},), frailty="gamma", own=None, repeat=1):
    """A draw for each of the `changes`. `own` holds the frailty's parameters."""
    formula, params = "Surv(time, status) ~ x + (1 + x | centre) + (1 | ward)", WEIBULL | EFFECTS
    if frailty is None:
        return known_fit([params | one for one in changes], LEVELS, formula, repeat)
    draws = [params | (own or {"frailty.variance": 0.5}) | one for one in changes]
    return known_fit(draws, LEVELS, formula + " + cluster(id)", repeat, frailty=frailty)
