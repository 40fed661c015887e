"""The change of variables in which normal effects are sampled."""
