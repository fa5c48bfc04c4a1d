"""Posteriors, around the limit or of the stochastic model."""
