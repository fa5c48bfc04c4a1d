"""Stochastic epidemics in space: ensembles, limits and calibration from one model."""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# The public names are in __init__.pyi. They load lazily, so `jaxgrid --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
