"""Stochastic epidemics in space: ensembles, limits and calibration from one model."""

import importlib as _importlib
import sys as _sys

import lazy_loader as _lazy_loader

from jaxgrid.compat import ReleasedAddresses as _ReleasedAddresses

__version__ = "0.4.0"

_sys.meta_path.append(_ReleasedAddresses())

# `jaxgrid.engines` is a public function and a package. Python binds the name to a package when it
# first imports that, so this is done here, and the name is then left to the function.
_importlib.import_module("jaxgrid.engines")
del globals()["engines"]

# The public names are in __init__.pyi. They load lazily, so `jaxgrid --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
