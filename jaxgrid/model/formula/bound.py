"""The released address of `Interval`."""

from jaxgrid.formula.bound import Interval

__all__ = ["Interval"]
