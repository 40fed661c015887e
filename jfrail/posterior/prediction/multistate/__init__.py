"""Predictions that follow a subject through states: for several outcomes, or from a history."""
