"""Ways to integrate the frailty out of a cluster's likelihood."""

from jfrail.density.integrators.base import Integrator
from jfrail.density.integrators.differences import Differences
from jfrail.density.integrators.loadings import Loadings
from jfrail.density.integrators.moments import Moments
from jfrail.density.integrators.path import Path
from jfrail.density.integrators.quadrature import Quadrature

INTEGRATORS: tuple[type[Integrator], ...] = (Path, Moments, Differences, Loadings, Quadrature)
"""A cluster goes to the first that takes it. The last takes any, or says why it cannot."""

__all__ = ["INTEGRATORS", "Integrator"]
