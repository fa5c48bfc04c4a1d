"""What a fit, a filter or a posterior is of."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxgrid.core import checks
from jaxgrid.core.dates import Times
from jaxgrid.engines.methods import Method
from jaxgrid.formula.tree import Kind, names
from jaxgrid.inference.data import Data, Noises, as_given
from jaxgrid.inference.levels import Level, with_levels_prepared, with_spreads
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.past import Past
from jaxgrid.inference.unknowns import Unknowns, names_for
from jaxgrid.model.model import Model
from jaxgrid.run.checkpoint import Checkpoint
from jaxgrid.run.store.identity import model_and_start
from jaxgrid.space import labels
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.parameters.latent import Switch
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import without_dates
from jaxgrid.system.starts import Counts, Densities, Start
from jaxgrid.system.unknowns import Role


def _blocks(model: Model, data: Data, blocks: str | ArrayLike | Sequence[int]) -> np.ndarray | None:
    """Each site's block, numbered from 0 in the order of the user's numbers."""
    space = model.space
    if blocks is None:
        return None
    if isinstance(blocks, str):
        checks.one_of("blocks, unless an array", blocks, ["sites"])
        blocks = np.arange(space.size).reshape(space.shape)
    numbers = checks.as_numbers("blocks", labels.in_order("blocks", blocks, space.names))
    if numbers.shape != space.shape:
        raise ValueError(f"blocks must have the space's shape {space.shape}, not {numbers.shape}.")
    checks.require(
        "blocks", numbers, (numbers == np.round(numbers)) | ~space.inside, "whole numbers"
    )
    numbers = np.where(space.inside, numbers, numbers[space.inside].min())
    found = np.unique(numbers.ravel(), return_inverse=True)[1].astype(np.int32)
    if not found.any():
        return None
    for part in data.parts:
        if not part.space.base.shape:
            raise ValueError(f"blocks need counts by site, and data[{part.key!r}] are totals.")
    for name, latent in model.system.latents.items():
        if latent.wanders and not latent.is_field:
            raise ValueError(
                f"{name} is one walk for all sites, which blocks cannot draw apart. Give it a "
                "field as its start, or leave blocks out."
            )
    return found


def with_switches_by_cell(model: Model) -> Model:
    """With a copy of each switch in each cell, so that a block inherits the one that it had."""
    if all(
        model.system.latent_sizes[name]
        for name, part in model.system.latents.items()
        if part.conditions
    ):
        return model
    for_all_sites = set(model.system.movers)
    for axis in model.groups.axes:
        if axis.contacts:
            for_all_sites |= names(model.formulas.trees[axis.contacts], Kind.PARAMETER)

    def copied(name: str, part: object) -> object:
        if not isinstance(part, Switch):
            return part
        if name in for_all_sites:
            raise ValueError(
                f"{name} is one switch for all sites, since it sets migration or contacts, and "
                "blocks cannot draw it apart. Leave blocks out."
            )
        return part.replacing(in_each_cell=True)

    values = {
        name: jax.tree.map(
            functools.partial(copied, name), value, is_leaf=lambda part: isinstance(part, Switch)
        )
        for name, value in model.values.items()
    }
    return model.with_values(values)


class InferenceProblem(NamedTuple):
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
    #: The unknowns that are pooled or smooth.
    levels: tuple[Level, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        start: Start,
        data: Observations,
        noise: Noises,
        t0: Times,
        method: Method,
        blocks: Any = None,
        fit: str | Sequence[str] | None = None,
        bounds: Mapping[str, Any] | None = None,
        fallbacks: Mapping[str, float] | None = None,
        levels: Sequence[Level] = (),
    ) -> tuple["InferenceProblem", np.ndarray]:
        """Also gives θ at the first guess. `fallbacks` replace guesses that are out of bounds."""
        model, _, t0 = without_dates(model, start, (), t0)
        if checks.is_traced(model, start, data, t0):
            raise TypeError(
                "Fits and filters run on the host; inside jit or grad use jg.log_likelihood."
            )
        checks.instance("bounds", bounds, Mapping | None, 'a mapping such as {"beta": (0.1, 2.0)}')
        model, fitted = (model, []) if fit is None else names_for(model, fit)
        laid, noises, ts = Data.of(model, data, noise, t0)
        if levels:
            spaces = {stream.name: stream.parts[0].space for stream in laid.streams}
            span = float(t0), float(ts[-1])
            model, noises = with_levels_prepared(levels, model, noises, spaces, span)
            with warnings.catch_warnings(action="ignore"):  # they have just been given
                laid, noises, ts = Data.of(model, data, as_given(noises), t0)
        site_blocks = _blocks(model, laid, blocks)
        if site_blocks is not None:
            model = with_switches_by_cell(model)
        problem, _ = Problem.of(model, start, laid.steps, t0)
        warn_of_idle_links(model.system)
        of_levels = {name for level in levels for name in (level.centre, level.spread)}
        own_bounds = {name: pair for name, pair in (bounds or {}).items() if name not in of_levels}
        unknowns, theta = Unknowns.of(
            model, problem, noises, laid, fitted, own_bounds, fallbacks or {}
        )
        unknowns, theta = with_spreads(levels, unknowns, theta, bounds or {})
        return cls(
            model,
            start,
            data.counted_from(model.epoch),
            noises,
            laid,
            ts,
            float(t0),
            method,
            site_blocks,
            unknowns,
            tuple(levels),
        ), theta

    def problem(self) -> Problem:
        """The run from the start through every step at which the data read it."""
        return Problem.of(self.model, self.start, self.data.steps, self.t0)[0]

    def checkpoint(self, store: str | os.PathLike[str] | None, *options: object) -> Checkpoint:
        """For a long fit of it, whose result also depends on these options."""

        def call() -> tuple[object, PyTree]:
            plain = (
                model_and_start(self.model.description(), self.problem()),
                self.method,
                {key: type(noise).__name__ for key, noise in self.noises.items()},
                [(entry.name, entry.shape) for entry in self.unknowns.entries],
                list(self.observations.values),
                self.t0,
                *self.levels,
            )
            return plain, (self.data, self.noises, self.unknowns, self.blocks, options)

        return Checkpoint(store, call)

    def at(self, theta: np.ndarray) -> "InferenceProblem":
        """With θ's values in place, and nothing left to fit."""
        return self._replace(
            model=self.unknowns.applied_to(self.model, theta),
            start=self.start_at(theta),
            noises=self.unknowns.noises(theta, self.noises),
            unknowns=Unknowns.none(),
            levels=(),
        )

    @property
    def past(self) -> Past:
        """The rows of the data, and how often they come."""
        return Past(self.ts, self.dates, self.data.values, self.observations.cadence(self.t0))

    def when(self, k: int) -> str:
        """The time or the date of row k, for a message."""
        return f"t = {self.ts[k]:g}" if self.dates is None else str(self.dates[k])

    @property
    def dates(self) -> np.ndarray | None:
        """Those of the rows from the start on, if the data have any."""
        dates = self.observations.dates
        return None if dates is None else dates[-len(self.ts) :]

    def start_at(self, theta: np.ndarray) -> Start:
        """The start, with any fitted first counts in place."""
        if all(entry.role is not Role.INITIAL for entry in self.unknowns.entries):
            return self.start
        problem = self.problem()
        model = self.model
        initial = self.unknowns.applied(theta, problem, self.noises)[0].initial
        expected = np.maximum(initial.expected, 0).reshape(-1, *model.cells.shape)
        if initial.draw == "fixed" and np.all(expected == np.round(expected)):
            return Counts(dict(zip(model.compartments, expected)))
        densities = dict(zip(model.compartments, expected / initial.per_site))
        draw = "round" if initial.draw == "fixed" else initial.draw
        return Densities(densities, initial.per_site, draw)
