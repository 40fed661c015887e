"""What every group of a fit's methods works from."""

from jfrail.assembly.posterior import Posterior


class HoldsPosterior:
    """Methods import what they need when called, so that a plain fit starts quickly."""

    _posterior: Posterior
