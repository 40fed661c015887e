"""A formula and a table in, checked arrays and their labels out."""

from jfrail.data.design.arrays import Covariates, Outcome
from jfrail.data.design.build import Design, build_design
from jfrail.data.design.groupings import Grouping

__all__ = ["Covariates", "Design", "Grouping", "Outcome", "build_design"]
