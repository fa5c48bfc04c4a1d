"""A fit's likelihood and its derivatives from the limit's kernel and NumPy, in float64.

XLA compiles nothing for it, so a first fit waits for one kernel, and other data for nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.limit import KernelLimit
from jaxgrid.engines.limits.kernel.on_host import HostRun, directions_for
from jaxgrid.engines.limits.paths import Limit
from jaxgrid.inference.data import Data
from jaxgrid.inference.gradient.input_slopes import Multiples, are_linear, multiples_of
from jaxgrid.inference.gradient.sightings import Sightings, can_be_sighted
from jaxgrid.inference.noise.base import NUDGE, Noise
from jaxgrid.inference.noise.own import OwnNoise
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import Role

Table = Float[np.ndarray, "times columns"]


def _is_built_in(noise: Noise) -> bool:
    """Whether its law is one of jaxgrid's, which NumPy can work out."""
    return type(noise).__module__.startswith("jaxgrid.") and not isinstance(noise, OwnNoise)


def multiples_if_served(
    problem: Problem, limit: Limit, data: Data, noises: Mapping[str, Noise], unknowns: Unknowns
) -> dict[str, Multiples] | None:
    """What a `HostLikelihood` needs, or None if it does not serve a fit."""
    is_served = (
        isinstance(limit, KernelLimit)
        and limit.runs_on_the_host(problem)
        and are_linear(unknowns, problem)
        and can_be_sighted(problem.system, data)
        and all(map(_is_built_in, noises.values()))
    )
    return multiples_of(unknowns, problem) if is_served else None


class Compared(NamedTuple):
    """The data beside what is due, with an entry for each observation."""

    #: The log-densities, which are zero where nothing was seen.
    terms: Table
    mean: Table
    variance: Table
    #: The slope of each mean in what is due, and that of the log-likelihood in each mean.
    gain: Table
    score: Table


def compared(data: Data, noises: Mapping[str, Noise], due: Table) -> Compared:
    """As `Data.compare`, with the slopes."""
    answers = []
    for stream in data.streams:
        noise = data.noise_throughout(noises, stream)
        seen = ~np.isnan(data.values[:, stream.columns])
        y = np.where(seen, data.values[:, stream.columns], 0)
        mean = noise.mean(due[:, stream.columns])
        terms = np.where(seen, noise.log_density(y, mean, seen), 0)
        gain = noise.mean(1.0) - noise.mean(0.0)
        score = np.where(seen, noise.score(y, mean, seen), 0)
        answers.append(np.broadcast_arrays(terms, mean, noise.variance(y, mean, seen), gain, score))
    return Compared(*(np.concatenate(columns, axis=1) for columns in zip(*answers)))


class Slopes(NamedTuple):
    """What `objective._forward` gives, for every entry of θ."""

    #: Of each report's log-density, and of its mean.
    scores: Float[np.ndarray, "entries times columns"]
    means: Float[np.ndarray, "entries times columns"]


class HostLikelihood(NamedTuple):
    """The parts of an `Objective`."""

    problem: Problem
    limit: KernelLimit
    data: Data
    noises: Mapping[str, Noise]
    unknowns: Unknowns
    multiples: dict[str, Multiples]

    @property
    def moving(self) -> frozenset[str]:
        """The inputs in which its kernel takes derivatives, beside the start."""
        return frozenset(self.multiples) - {values.START}

    def _run(self, theta: np.ndarray) -> HostRun:
        """The limit at θ."""
        run = self.limit.on_the_host(self.problem, for_derivative=True)
        flat = self.unknowns.flat(theta)
        own = {name: multiples.at(flat) for name, multiples in self.multiples.items()}
        return run._replace(inputs=run.inputs | own)

    @np.errstate(all="ignore")
    def alone(self, theta: np.ndarray, lanes: int | None = None) -> tuple[Compared, bool]:
        """The likelihood, and whether a compartment fell too far to be followed.

        It uses the kernel that takes derivatives in so many `lanes`, by default that of `forwards`.
        """
        run = self._run(theta)
        if self.multiples:
            run.load(self.moving, lanes or directions_for(run.program, len(theta)))
        records, report = run.values()
        sightings = Sightings(self.problem, self.data, run.inputs, records)
        return self._compared(theta, sightings.due), bool(report.is_lost)

    def _entries_of_the_noise(self) -> list[int]:
        """The entries of θ that a noise reads."""
        return np.flatnonzero(self.unknowns.among(self.unknowns.read_by(self.noises))).tolist()

    def _compared(self, theta: np.ndarray, due: Table) -> Compared:
        """With the noises at θ."""
        return compared(self.data, self.unknowns.noises(theta, self.noises), due)

    def _slopes_in_a_noise(self, theta: np.ndarray, entry: int, due: Table) -> tuple[Table, Table]:
        """Those of the log-densities and of the means, in an entry of θ that a noise reads."""
        nudge = NUDGE * np.eye(1, len(theta), entry)[0]
        above, below = (self._compared(theta + side * nudge, due) for side in (1, -1))
        return (above.terms - below.terms) / (2 * NUDGE), (above.mean - below.mean) / (2 * NUDGE)

    @np.errstate(all="ignore")
    def forwards(self, theta: np.ndarray) -> tuple[Compared, Slopes]:
        """The likelihood with the slope of every mean, at the cost of a solve for eight entries."""
        of_the_run = [x for x in self.unknowns.entries if x.role in (Role.RATE, Role.INITIAL)]
        moves_the_run = self.unknowns.among(of_the_run)
        slopes = self.unknowns.flat_slopes(theta)
        changes = {name: x.changes(slopes)[moves_the_run] for name, x in self.multiples.items()}
        run = self._run(theta)
        means = np.zeros((len(theta), *self.data.values.shape))
        if changes:
            lanes = directions_for(run.program, len(theta))
            records, of_states, _ = run.forwards(changes, lanes)
        else:
            records, _ = run.values()
        sightings = Sightings(self.problem, self.data, run.inputs, records)
        here = self._compared(theta, sightings.due)
        if changes:
            means[moves_the_run] = here.gain * sightings.changes(of_states, changes)

        scores = here.score * means
        for entry in self._entries_of_the_noise():
            of_terms, of_means = self._slopes_in_a_noise(theta, entry, sightings.due)
            scores[entry] += of_terms
            means[entry] += of_means
        return here, Slopes(scores, means)

    @np.errstate(all="ignore")
    def backwards(self, theta: np.ndarray) -> tuple[Compared, np.ndarray]:
        """The likelihood with its gradient, at the cost of a few solves."""
        run = self._run(theta)
        run.load(self.moving, lanes=1)
        records, _ = run.values()
        sightings = Sightings(self.problem, self.data, run.inputs, records)
        here = self._compared(theta, sightings.due)

        of_states, of_inputs = sightings.weights((here.score * here.gain)[None], self.multiples)
        through_the_limit, _ = run.backwards(of_states, self.moving, lanes=1)
        gradient = np.zeros(len(theta))
        for name, multiples in self.multiples.items():
            gradient += multiples.gradient(of_inputs[name] + through_the_limit[name], len(theta))
        gradient *= self.unknowns.flat_slopes(theta)
        for entry in self._entries_of_the_noise():
            gradient[entry] += self._slopes_in_a_noise(theta, entry, sightings.due)[0].sum()
        return here, gradient
