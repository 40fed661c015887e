"""The part of a model that simulates."""

from jfrail.assembly.setup import Setup


class SimulationMethods:
    _setup: Setup
