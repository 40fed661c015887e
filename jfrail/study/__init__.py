"""Simulation studies: data from a design alone, sweeps over scenarios, and calibration."""

from jfrail.study.calibration import calibrate
from jfrail.study.population import simulate
from jfrail.study.sweeps import sweep

__all__ = ["calibrate", "simulate", "sweep"]
