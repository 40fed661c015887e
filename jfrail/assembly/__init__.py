"""A design, parts and priors, put together as something that can be sampled."""
