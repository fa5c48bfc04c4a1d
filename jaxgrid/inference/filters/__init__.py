"""Fits of the stochastic model itself, by particle filters."""
