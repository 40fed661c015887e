"""A fit's criteria for comparing models."""

from jfrail.fitted.base import HoldsPosterior


class ComparisonMethods(HoldsPosterior):
    pass
