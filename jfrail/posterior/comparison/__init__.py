"""Criteria by which models of the same data are compared."""
