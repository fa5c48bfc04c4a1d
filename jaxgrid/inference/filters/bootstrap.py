"""One pass of a particle filter over the data, as one compiled program.

Between two observations every particle is a replica of the one driver. Each is then weighed by the
chance of the reports given its counts, and the particles are drawn again in proportion (Gordon,
Salmond and Smith, 1993). The mean weights multiply to an unbiased estimate of the likelihood.

With blocks, each block of sites is weighed by its own reports and drawn apart from the others
(Rebeschini and van Handel, 2015). That has a bias, and an error that does not grow with the sites.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.pytrees import Module
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.methods import prepare_for_copying, refuse_noise
from jaxgrid.engines.state import State, fields_of
from jaxgrid.inference.data import Data, ReportStream
from jaxgrid.inference.delays import Recent, shared_out
from jaxgrid.inference.noise import Gaussian, Noise
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.run.batch import Batch, Prepared
from jaxgrid.run.particles import Failures, systematic_parents
from jaxgrid.space.sparse import sum_by_row
from jaxgrid.system.engines import FILTER
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import piece_ending_at, reported, totals_of
from jaxgrid.system.unknowns import Role, Unknown, problem_with

MOST_PARTICLES = 2**22


class Sweep(NamedTuple):
    """What one pass over the data finds."""

    #: After the last observation.
    last: "Particles"
    failures: Failures
    log_likelihoods: Float[Array, "times blocks"]
    #: How many particles of equal weight would do as well.
    effective_sizes: Float[Array, "times blocks"]
    #: What the caller's `watch` made of each time.
    watched: PyTree


class Particles(NamedTuple):
    """Every leaf has a first axis of particles."""

    state: State
    recent: Recent
    #: Without the first axis where all particles share it.
    theta: Float[Array, "*particles unknowns"]
    #: For a smoother: the particle that each was last copied from, in each block.
    parents: Int[Array, "particles blocks"] | None = None


class FromTheta(Module):
    """Tells a `Batch` what a particle's θ means."""

    unknowns: Unknowns

    def values(self, theta: Array) -> list[tuple[Unknown, Values]]:
        """Each unknown beside its value."""
        return self.unknowns.with_values(theta)

    def retimed(self, prepared: Prepared, theta: Array) -> Prepared:
        """As they are. No time is worked out for a θ beforehand."""
        return prepared

    def applied(self, prepared: Prepared, theta: Array) -> Prepared:
        """The sampler and the problem at θ. The problem's start stays as it is."""
        sampler, problem = prepared
        values = [pair for pair in self.values(theta) if pair[0].role is not Role.INITIAL]
        problem = problem_with(problem, values)
        if any(entry.is_time for entry in self.unknowns.entries):
            sampler = sampler.retimed(problem.timeline)
        return sampler, problem


class Filter(Module):
    """All that a compiled pass needs. `of` checks it and makes it."""

    sampler: Sampler
    problem: Problem
    data: Data
    noises: dict[str, Noise]
    unknowns: Unknowns
    #: The block of each site, and of each entry of θ.
    site_blocks: Int[Values, " sites"]
    theta_blocks: Int[Values, " unknowns"]
    #: What came before the start, for a filter that carries on from `Draws`.
    earlier: Recent
    particles: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True)

    @classmethod
    def of(
        cls, inference: InferenceProblem, particles: Any, earlier: Recent | None = None
    ) -> "Filter":
        """Check that a filter can serve a problem with so many particles.

        `earlier` has the cohorts of the particles that its start was made from, if any.
        """
        model = inference.model
        particles = checks.whole("particles", particles)
        if particles > MOST_PARTICLES:
            raise ValueError(f"particles must be at most {MOST_PARTICLES:,}, not {particles:,}.")
        FILTER.require(model.system)
        run = model, inference.start, inference.data.steps, inference.t0
        sampler, problem = prepare_for_copying(inference.method, *run)
        refuse_noise(inference.method, problem)
        if any(entry.role is Role.INITIAL for entry in inference.unknowns.entries):
            guess = dataclasses.replace(problem.initial, is_a_guess=True)
            problem = dataclasses.replace(problem, initial=guess)
        if sampler.remembers:
            raise ValueError(
                "A filter copies counts, and this method keeps more than those, as Exact keeps the "
                "positions on a Torus. Use TauLeap."
            )
        if any(
            isinstance(noise, Gaussian) and noise.estimated is None
            for noise in inference.noises.values()
        ):
            raise ValueError(
                "noise.Gaussian estimates its variance from a fit's residuals, so a filter cannot "
                "take it. Use noise.RoundedNormal or noise.NegativeBinomial."
            )
        depth = inference.data.depth
        columns = inference.data.values.shape[1]
        if earlier is None:
            earlier = Recent.empty(columns, any(x.keeps_waiting for x in inference.noises.values()))
        hidden = sum(map(math.prod, problem.system.hidden_sizes.values()))
        each = 16 * (
            hidden
            + len(model.keys) * model.cells.size
            + 3 * depth * columns
            + len(inference.unknowns.low)
        )
        checks.fits_in_memory(f"{particles:,} particles", 4 * particles * each, "Use fewer.")
        sites = (
            np.zeros(model.space.size, np.int32) if inference.blocks is None else inference.blocks
        )
        return cls(
            sampler,
            problem,
            inference.data,
            inference.noises,
            inference.unknowns,
            sites,
            np.zeros(len(inference.unknowns.low), np.int32),
            earlier.at_depth(depth),
            particles,
            int(sites.max()) + 1,
        )

    @property
    def batch(self) -> Batch:
        """What moves the particles."""
        return Batch(self.sampler, self.problem, FromTheta(self.unknowns))

    def problem_at(self, theta: Array) -> Problem:
        """The problem with one particle's values of the unknowns. Its start stays as it is."""
        _, problem = self.batch.own(theta)
        return problem

    def each(self, function: Callable[..., Any], theta: Array, *arguments: Any) -> PyTree:
        """A function of θ and more, for every particle."""
        return jax.vmap(function, (0 if theta.ndim > 1 else None, *[0] * len(arguments)))(
            theta, *arguments
        )

    def first_particles(self, key: Key, theta: Array, draws: Array | None = None) -> Particles:
        """`draws` numbers the particles, for a start with several."""
        numbers = jnp.arange(self.particles, dtype=jnp.uint32)
        draws = numbers if draws is None else draws.astype(jnp.uint32)

        keys = jax.vmap(functools.partial(derive, key, 0))(numbers)
        states = self.batch.init(keys, draws, theta, are_shared=theta.ndim == 1)
        earlier = jax.tree.map(lambda x: jnp.asarray(x, float)[draws % len(x)], self.earlier)
        return Particles(states, earlier, theta)

    def _stepped(self, particles: Particles, step: Array) -> Particles:
        """On through one of the data's steps. The tallies then count its events alone."""
        tallies = jax.tree.map(jnp.zeros_like, particles.state.tallies)
        state = particles.state._replace(tallies=tallies)
        if particles.theta.ndim == 1:
            state = self.batch.at(particles.theta).advance(state, step)
        else:
            state = self.batch.advance(state, step, particles.theta)
        fields = self.fields(state, particles.theta, step)
        true = self.data.select(self.problem.system, fields).astype(float)
        return particles._replace(state=state, recent=particles.recent.pushed(true))

    def moved(self, particles: Particles, k: Array) -> Particles:
        """On to observation k. The tallies then count the events since the one before."""
        if not self.data.has_hidden_steps:
            return self._stepped(particles, k)

        def add_a_step(step: Array, particles: Particles) -> Particles:
            later = self._stepped(particles, step)
            tallies = jax.tree.map(jnp.add, particles.state.tallies, later.state.tallies)
            return later._replace(state=later.state._replace(tallies=tallies))

        nothing = jax.tree.map(jnp.zeros_like, particles.state.tallies)
        particles = particles._replace(state=particles.state._replace(tallies=nothing))
        end = self.data.last_step(k) + 1
        return lax.fori_loop(end - jnp.asarray(self.data.widths)[k], end, add_a_step, particles)

    def fields(
        self, state: State, theta: Array, step: Array
    ) -> dict[str, Float[Array, "particles cells"]]:
        """Each key, at the end of one of the data's steps."""

        def of_particle(theta: Array, state: State) -> dict[str, Array]:
            problem = self.problem_at(theta)
            rows = fields_of(problem, state)
            rows = {key: rows[key].astype(float) for key in problem.system.state_keys}
            return reported(problem, rows, piece_ending_at(problem, step))

        return self.each(of_particle, theta, state)

    def fields_at(
        self, particles: Particles, k: Array
    ) -> dict[str, Float[Array, "particles cells"]]:
        """Each key at observation k."""
        return self.fields(particles.state, particles.theta, self.data.last_step(k))

    def totals_at(self, particles: Particles, k: Array) -> dict[str, Float[Array, " particles"]]:
        """Each key's sum over the cells at observation k, and for a latent value its mean."""
        return totals_of(self.problem, self.fields_at(particles, k))

    def blocks_of(self, size: int) -> Array:
        """Of flat values by site or by cell."""
        return jnp.repeat(self.site_blocks, size // len(self.site_blocks))

    @property
    def _column_blocks(self) -> Array:
        """The block of each column of the data."""
        return jnp.concatenate([self.blocks_of(part.space.size) for part in self.data.parts])

    def _explained(
        self, noise: Noise, stream: ReportStream, k: Array, recent: Recent, key: Key
    ) -> tuple[Float[Array, " columns"], Recent]:
        """One particle's log-chance of some reports, and its cohorts once they have been made."""
        report = jnp.asarray(self.data.values, float)[k, stream.columns]
        shares = self.data.shares_due(stream, k)
        if noise.keeps_waiting:
            chances = noise.reporting * shares
            drawn = words(key, shares.size, stream.columns.start or 0)[0].reshape(shares.shape)
            reported, terms = shared_out(drawn, report, recent.waiting, recent.hazards(chances))
            return terms, recent.after_reports(reported, chances)
        terms = noise.log_chance(jnp.nan_to_num(report), *recent.due(shares))
        return jnp.where(jnp.isnan(report), 0, terms), recent

    def weighed(
        self, particles: Particles, k: Array, key: Key
    ) -> tuple[Particles, Float[Array, "particles blocks"]]:
        """The particles once observation k has been made, and each particle's log-chance of it."""

        def of_particle(theta: Array, recent: Recent, number: Array) -> tuple[Array, Recent]:
            noises = self.unknowns.noises(theta, self.noises)
            found = []
            for stream in self.data.streams:
                noise = self.data.noise_at(noises, stream, k)
                own = recent.of_columns(stream.columns)
                found.append(self._explained(noise, stream, k, own, derive(key, number)))
            return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *found)

        numbers = jnp.arange(self.particles, dtype=jnp.uint32)
        terms, recent = self.each(of_particle, particles.theta, particles.recent, numbers)
        if self.blocks == 1:
            weights = terms.sum(axis=1, keepdims=True)
        else:
            order = jnp.argsort(self._column_blocks)
            weights = sum_by_row(terms.T[order], self._column_blocks[order], self.blocks).T
        has_failed = (particles.state.status != 0)[:, None] | jnp.isnan(weights)
        return particles._replace(recent=recent), jnp.where(has_failed, -jnp.inf, weights)

    def resampled(
        self, particles: Particles, weights: Float[Array, "particles blocks"], key: Key
    ) -> Particles:
        """The particles drawn again by their `weights`, each block apart from the others."""
        offsets = 1 - uniform(words(key, self.blocks, 0)[0])
        parents = jax.vmap(systematic_parents, (1, 0), 1)(weights, offsets)

        def inherited(values: Array, blocks: Callable[[], Array] | None = None) -> Array:
            if self.blocks == 1:
                return values[parents[:, 0]]
            own = parents[:, self.blocks_of(values.shape[-1]) if blocks is None else blocks()]
            return jnp.take_along_axis(
                values, own.reshape(len(own), *[1] * (values.ndim - 2), -1), 0
            )

        state = Batch.take(particles.state, inherited)
        theta = particles.theta
        if theta.ndim > 1:
            theta = inherited(theta, lambda: self.theta_blocks)
        recent = particles.recent
        if self.data.depth > 1:
            recent = jax.tree.map(lambda x: inherited(x, lambda: self._column_blocks), recent)
        return Particles(state, recent, theta, None if particles.parents is None else parents)

    def mean(self, particles: Particles, k: Array, weights: Array) -> dict[str, Array]:
        """Each key's field at observation k, averaged over the particles by their `weights`."""
        fields = self.fields_at(particles, k)
        cells = self.problem.system.cells.size
        if cells == 1:  # XLA is slow to sum products before an axis of one
            by_key = jnp.stack([values[:, 0] for values in fields.values()])
            means = (by_key * weights[:, 0]).sum(axis=1, keepdims=True)
            return dict(zip(fields, means))
        own = weights[:, self.blocks_of(cells)] if self.blocks > 1 else weights
        return {key: (own * values).sum(axis=0) for key, values in fields.items()}

    def sweep(
        self,
        key: Key,
        particles: Particles,
        watch: Callable[[Array, Particles, Array, Particles], Any] = lambda *_: None,
        perturbed: Callable[[Array, Array], Array] = lambda theta, _: theta,
    ) -> Sweep:
        """One pass over the data: move, weigh and resample at each observation.

        Parameters
        ----------
        key
            Decides the resampling, and how delayed reports are shared out.
        particles
            At the start.
        watch
            Is given each time's index, the particles before its reports, their weights, and the
            particles after resampling. What it gives is kept.
        perturbed
            Gives the particles' θ for the way to an observation, from their θ and its index.
        """

        def observe(
            carry: tuple[Particles, Failures], k: Array
        ) -> tuple[tuple[Particles, Failures], Any]:
            particles, failures = carry
            before = self.moved(particles._replace(theta=perturbed(particles.theta, k)), k)
            particles, log_weights = self.weighed(before, k, derive(key, 3, k))
            peak = log_weights.max(axis=0)
            # Where no particle explains a report, all that are sound go on.
            lost = jnp.where((particles.state.status == 0)[:, None], 1.0, 1e-20)
            weights = jnp.where(peak > -jnp.inf, jnp.exp(log_weights - peak), lost)
            whole = weights.sum(axis=0)
            weights /= whole
            after = self.resampled(particles, weights, derive(key, 1, k))
            size = jnp.where(peak > -jnp.inf, 1 / (weights**2).sum(axis=0), 0)
            seen = peak + jnp.log(whole / self.particles), size, watch(k, before, weights, after)
            return (after, failures.noting(particles.state)), seen

        first = particles, Failures.none(self.problem)
        (particles, failures), seen = lax.scan(observe, first, jnp.arange(len(self.data.times)))
        return Sweep(particles, failures, *seen)

    def raise_on(self, failures: Failures) -> None:
        """Raise `SimulationError` if any particle has failed."""
        failures.raise_if_any(self.problem, "A particle")
