"""Saving a fit, and handing it to ArviZ."""

from jfrail.fitted.base import HoldsPosterior


class StorageMethods(HoldsPosterior):
    pass
