"""The marginal likelihood, with normal effects integrated out by Laplace's approximation."""
