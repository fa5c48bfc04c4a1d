"""Observations, their noise, and fitting."""

from jaxgrid.inference import noise as noise
