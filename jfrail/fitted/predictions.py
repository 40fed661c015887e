"""A fit's predictions, and what it says of heterogeneity."""

from jfrail.fitted.base import HoldsPosterior


class PredictionMethods(HoldsPosterior):
    pass
