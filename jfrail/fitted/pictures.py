"""A fit's plots and report."""

from jfrail.fitted.base import HoldsPosterior


class PictureMethods(HoldsPosterior):
    pass
