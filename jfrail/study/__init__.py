"""Simulation studies: data from a design alone, sweeps over scenarios, and calibration."""

from jfrail.study.population import simulate

__all__ = ["simulate"]
