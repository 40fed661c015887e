"""A fit's checks against its data."""

from jfrail.fitted.base import HoldsPosterior


class CheckMethods(HoldsPosterior):
    pass
