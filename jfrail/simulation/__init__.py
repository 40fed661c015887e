"""New outcomes from a model."""
