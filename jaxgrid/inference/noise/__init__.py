"""How observations scatter around the true counts.

Each parameter may be a number, a field, a `By`, a `Schedule` or a `Series`, or a formula of the
model's parameters and `t`. It is read at the time of the observation. Most noises also describe the
reporting process; see `reporting.py`.
"""

from jaxgrid.inference.noise.base import Noise as Noise
from jaxgrid.inference.noise.counts import (
    Binomial,
    NegativeBinomial,
    Poisson,
    RoundedNormal,
    Survey,
)
from jaxgrid.inference.noise.measurements import Beta, Gaussian, LogNormal

__all__ = [
    "Beta",
    "Binomial",
    "Gaussian",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "RoundedNormal",
    "Survey",
]
