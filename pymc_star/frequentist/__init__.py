"""Inference by maximum likelihood: the fit, its tests and profiles, and pooling."""
