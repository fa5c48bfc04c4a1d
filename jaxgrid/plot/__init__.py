"""Pictures of results. Each function takes `ax=` and returns what it drew on."""

from jaxgrid.plot.cases import curves, scenarios
from jaxgrid.plot.figures import animate, maps, overview
from jaxgrid.plot.fits import fit, prior_bands, profile
from jaxgrid.plot.inference import backtest, fan, filtered, reproduction, residuals, traces
from jaxgrid.plot.lines import convergence, final_sizes, totals
from jaxgrid.plot.outlooks import outlook
from jaxgrid.plot.questions import indices, outbreak_chances, plan, rare, sweep
from jaxgrid.plot.spatial import arrivals, field, individuals

__all__ = [
    "animate",
    "arrivals",
    "backtest",
    "convergence",
    "curves",
    "fan",
    "field",
    "filtered",
    "final_sizes",
    "fit",
    "indices",
    "individuals",
    "maps",
    "outbreak_chances",
    "outlook",
    "overview",
    "plan",
    "prior_bands",
    "profile",
    "rare",
    "reproduction",
    "residuals",
    "scenarios",
    "sweep",
    "totals",
    "traces",
]
