"""What a fit, a filter or a posterior is of."""

from typing import NamedTuple

import numpy as np

from jaxgrid.inference.data import Data
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Counts, Densities, Start
from jaxgrid.samplers.methods import Method


class Subject(NamedTuple):
    """The arguments of the call, checked. A forecast and a saved file begin from these."""

    model: Model
    start: Start
    observations: Observations
    noises: dict[str, Noise]
    data: Data
    ts: np.ndarray
    t0: float
    method: Method
    #: Each site's block, or None for the plain filter.
    blocks: np.ndarray | None
    unknowns: Unknowns

    @property
    def dates(self) -> np.ndarray | None:
        dates = self.observations.dates
        return None if dates is None else dates[-len(self.ts) :]

    def start_at(self, theta: np.ndarray) -> Start:
        """The start, with any fitted first counts in place."""
        if all(entry.kind != "initial" for entry in self.unknowns.entries):
            return self.start
        problem, model = Problem.of(self.model, self.start, self.ts, self.t0)[0], self.model
        initial = self.unknowns.applied(theta, problem, self.noises)[0].initial
        expected = np.maximum(initial.expected, 0).reshape(-1, *model.cells.shape)
        if initial.draw == "fixed" and np.all(expected == np.round(expected)):
            return Counts(dict(zip(model.compartments, expected)))
        densities = dict(zip(model.compartments, expected / initial.per_site))
        draw = "round" if initial.draw == "fixed" else initial.draw
        return Densities(densities, initial.per_site, draw)
