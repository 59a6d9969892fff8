"""The posterior of a regression: its priors, its PyMC model and its samplers."""
