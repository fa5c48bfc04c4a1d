"""One pass of a particle filter over the data, as one compiled program.

Between two observations every particle is a replica of the one driver. Each is then weighed by the
chance of the reports given its counts, and the particles are drawn again in proportion (Gordon,
Salmond and Smith, 1993). The mean weights multiply to an unbiased estimate of the likelihood.

With blocks, each block of sites is weighed by its own reports and drawn apart from the others
(Rebeschini and van Handel, 2015). That has a bias, and an error that does not grow with the sites.

A particle's counts, latent values and parameters are inherited. Its random key and its sampler's
memory stay in their place, so that two copies part at once.
"""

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
from jaxgrid.core.compiler import for_accelerator, per_platform
from jaxgrid.core.failures import Fault
from jaxgrid.engines.driver import Sampler, first_state_at
from jaxgrid.engines.methods import prepare_for_copying, refuse_noise
from jaxgrid.engines.state import State, fields_of
from jaxgrid.inference.data import Data, ReportStream
from jaxgrid.inference.delays import Recent, shared_out
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.run.particles import Trouble, advanced_to, for_vmap, systematic_parents
from jaxgrid.space.sparse import sum_by_row
from jaxgrid.system.engines import FILTER
from jaxgrid.system.problem import Problem
from jaxgrid.system.reports import piece_ending_at, reported, totals_of
from jaxgrid.system.unknowns import Role, problem_with

# A CPU moves particles in groups of about this many cells, which stay in its cache.
CACHED_CELLS = 4096
MOST_PARTICLES = 2**22


class Particles(NamedTuple):
    """Every leaf has a first axis of particles."""

    state: State
    recent: Recent
    #: Without the first axis where all particles share it.
    theta: Float[Array, "*particles unknowns"]
    #: For a smoother: the particle that each was last copied from, in each block.
    parents: Int[Array, "particles blocks"] | None = None


class Filter(eqx.Module):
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
        if sampler.remembers:
            raise ValueError(
                "A filter copies counts, and this method keeps more than those, as Exact keeps the "
                "positions on a Torus. Use TauLeap."
            )
        if any(
            noise.signed and getattr(noise, "estimated", 0) is None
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

    def problem_at(self, theta: Array) -> Problem:
        """The problem with one particle's values of the unknowns. Its start stays as it is."""
        values = self.unknowns.with_values(theta)
        return problem_with(self.problem, [x for x in values if x[0].role is not Role.INITIAL])

    def each(self, function: Callable[..., Any], theta: Array, *arguments: Any) -> PyTree:
        """A function of θ and more, for every particle."""
        return jax.vmap(function, (0 if theta.ndim > 1 else None, *[0] * len(arguments)))(
            theta, *arguments
        )

    def first_cloud(self, key: Key, theta: Array, draws: Array | None = None) -> Particles:
        """`draws` numbers the particles, for a start with several."""
        numbers = jnp.arange(self.particles, dtype=jnp.uint32)
        draws = numbers if draws is None else draws.astype(jnp.uint32)

        def first(theta: Array, number: Array, draw: Array) -> State:
            own = derive(key, 0, number)
            values = self.unknowns.with_values(theta)
            state = first_state_at(self.sampler.seeding, self.problem, values, own, draw)
            return self.sampler.init(self.problem_at(theta), state)

        earlier = jax.tree.map(lambda x: jnp.asarray(x, float)[draws % len(x)], self.earlier)
        return Particles(self.each(first, theta, numbers, draws), earlier, theta)

    def _stepped(self, cloud: Particles, step: Array) -> Particles:
        """On through one of the data's steps. The tallies then count its events alone."""
        tallies = jax.tree.map(jnp.zeros_like, cloud.state.tallies)
        move = _all_moved if self.sampler.is_native else per_platform(_all_moved)
        state = move(self, cloud.theta, cloud.state._replace(tallies=tallies), step)
        true = self.data.select(self.problem.system, self.fields(state, cloud.theta, step)).astype(
            float
        )
        return cloud._replace(state=state, recent=cloud.recent.pushed(true))

    def moved(self, cloud: Particles, k: Array) -> Particles:
        """On to observation k. The tallies then count the events since the one before."""
        if not self.data.has_hidden_steps:
            return self._stepped(cloud, k)

        def add_a_step(step: Array, cloud: Particles) -> Particles:
            later = self._stepped(cloud, step)
            tallies = jax.tree.map(jnp.add, cloud.state.tallies, later.state.tallies)
            return later._replace(state=later.state._replace(tallies=tallies))

        nothing = jax.tree.map(jnp.zeros_like, cloud.state.tallies)
        cloud = cloud._replace(state=cloud.state._replace(tallies=nothing))
        end = self.data.last_step(k) + 1
        return lax.fori_loop(end - jnp.asarray(self.data.widths)[k], end, add_a_step, cloud)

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

    def fields_at(self, cloud: Particles, k: Array) -> dict[str, Float[Array, "particles cells"]]:
        """The same at observation k."""
        return self.fields(cloud.state, cloud.theta, self.data.last_step(k))

    def totals_at(self, cloud: Particles, k: Array) -> dict[str, Float[Array, " particles"]]:
        """Their sums over the cells, and for a latent value its mean."""
        return totals_of(self.problem, self.fields_at(cloud, k))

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
        self, cloud: Particles, k: Array, key: Key
    ) -> tuple[Particles, Float[Array, "particles blocks"]]:
        """The cloud once observation k has been made, and each particle's log-chance of it."""

        def of_particle(theta: Array, recent: Recent, number: Array) -> tuple[Array, Recent]:
            noises = self.unknowns.noises(theta, self.noises)
            found = []
            for stream in self.data.streams:
                noise = self.data.noise_at(noises, stream, k)
                own = recent.of_columns(stream.columns)
                found.append(self._explained(noise, stream, k, own, derive(key, number)))
            return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *found)

        numbers = jnp.arange(self.particles, dtype=jnp.uint32)
        terms, recent = self.each(of_particle, cloud.theta, cloud.recent, numbers)
        if self.blocks == 1:
            weights = terms.sum(axis=1, keepdims=True)
        else:
            order = jnp.argsort(self._column_blocks)
            weights = sum_by_row(terms.T[order], self._column_blocks[order], self.blocks).T
        has_failed = (cloud.state.status != 0)[:, None] | jnp.isnan(weights)
        return cloud._replace(recent=recent), jnp.where(has_failed, -jnp.inf, weights)

    def resampled(
        self, cloud: Particles, weights: Float[Array, "particles blocks"], key: Key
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

        state = cloud.state
        counts, tallies, latent = jax.tree.map(
            inherited, (state.counts, state.tallies, state.latent)
        )
        fault = state.fault and Fault(jnp.full_like(state.fault.event, -1), state.fault.time)
        state = state._replace(
            counts=counts, tallies=tallies, latent=latent, status=0 * state.status, fault=fault
        )
        theta = (
            cloud.theta
            if cloud.theta.ndim == 1
            else inherited(cloud.theta, lambda: self.theta_blocks)
        )
        recent = cloud.recent
        if self.data.depth > 1:
            recent = jax.tree.map(lambda x: inherited(x, lambda: self._column_blocks), recent)
        return Particles(state, recent, theta, None if cloud.parents is None else parents)

    def mean(self, cloud: Particles, k: Array, weights: Array) -> dict[str, Array]:
        """Each key's field at observation k, averaged over the particles by their `weights`."""
        fields = self.fields_at(cloud, k)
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
        cloud: Particles,
        watch: Callable[[Array, Particles, Array, Particles], Any] = lambda *_: None,
        perturbed: Callable[[Array, Array], Array] = lambda theta, _: theta,
    ) -> tuple[Particles, Trouble, Float[Array, "times blocks"], Float[Array, "times blocks"], Any]:
        """Gives the last cloud, any trouble, the log-likelihoods, the effective sizes, and what
        `watch` made of each time's index, its cloud before the reports, the weights, and the cloud
        after resampling.
        """

        def observe(
            carry: tuple[Particles, Trouble], k: Array
        ) -> tuple[tuple[Particles, Trouble], Any]:
            cloud, trouble = carry
            before = self.moved(cloud._replace(theta=perturbed(cloud.theta, k)), k)
            cloud, log_weights = self.weighed(before, k, derive(key, 3, k))
            peak = log_weights.max(axis=0)
            # Where no particle explains a report, all that are sound go on.
            lost = jnp.where((cloud.state.status == 0)[:, None], 1.0, 1e-20)
            weights = jnp.where(peak > -jnp.inf, jnp.exp(log_weights - peak), lost)
            whole = weights.sum(axis=0)
            weights /= whole
            after = self.resampled(cloud, weights, derive(key, 1, k))
            size = jnp.where(peak > -jnp.inf, 1 / (weights**2).sum(axis=0), 0)
            seen = peak + jnp.log(whole / self.particles), size, watch(k, before, weights, after)
            return (after, trouble.noting(cloud.state)), seen

        first = cloud, Trouble.none(self.problem)
        (cloud, trouble), seen = lax.scan(observe, first, jnp.arange(len(self.data.times)))
        terms, sizes, kept = seen
        return cloud, trouble, terms, sizes, kept

    def raise_on(self, trouble: Trouble) -> None:
        """Raise `SimulationError` if any particle has failed."""
        trouble.raise_if_any(self.problem, "A particle")


def _group_size(setup: Filter) -> int:
    """How many particles XLA should move at once on a CPU, so that they stay in its cache."""
    wanted = max(CACHED_CELLS // setup.problem.system.cells.size, 16)
    if setup.sampler.is_native or for_accelerator() or setup.particles <= 2 * wanted:
        return setup.particles
    size = max(n for n in range(1, wanted + 1) if setup.particles % n == 0)
    return size if 4 * size >= wanted else setup.particles


def _all_moved(setup: Filter, theta: Array, state: State, step: Array) -> State:
    """Every particle's state at the end of a step, from that at its beginning."""

    def advance(theta: Array, state: State) -> State:
        problem = setup.problem_at(theta)
        sampler = setup.sampler
        if any(entry.is_time for entry in setup.unknowns.entries):
            sampler = sampler.retimed(problem.timeline)
        return advanced_to(sampler, problem, state, step)

    move = for_vmap(setup.sampler, setup.problem, advance)
    size = _group_size(setup)
    if size == setup.particles:
        return setup.each(move, theta, state)
    grouped = functools.partial(jax.tree.map, lambda x: x.reshape(-1, size, *x.shape[1:]))
    if theta.ndim > 1:
        moved = lax.map(lambda pair: setup.each(move, *pair), grouped((theta, state)))
    else:
        moved = lax.map(functools.partial(setup.each, move, theta), grouped(state))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), moved)
