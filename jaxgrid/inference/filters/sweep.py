"""One pass of a particle filter over the data, as one compiled program.

Between two observations every particle is a replica of the one driver. Each is then weighed by the
chance of the reports given its counts, and the particles are drawn again in proportion (Gordon,
Salmond and Smith, 1993). The mean weights multiply to an unbiased estimate of the likelihood.

With blocks, each block of sites is weighed by its own reports and drawn apart from the others
(Rebeschini and van Handel, 2015). That has a bias, and an error that does not grow with the sites.

A particle's counts, latent values and parameters are inherited. Its random key and its sampler's
memory stay in their place, so that two copies part at once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import for_accelerator, in_turn, per_platform
from jaxgrid.core.failures import Fault, Status
from jaxgrid.inference.data import Data, delayed
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.subject import Subject
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.model.problem import Problem
from jaxgrid.random.bits import Key, derive, uniform, words
from jaxgrid.results.solution import described_fault, raise_on
from jaxgrid.samplers.driver import Sampler, fields_of, first_state, until_output
from jaxgrid.samplers.leap.stepping import Stepping
from jaxgrid.samplers.methods import prepare, refuse_noise
from jaxgrid.samplers.state import State
from jaxgrid.space.sparse import sum_by_row

# A CPU moves particles in groups of about this many cells, which stay in its cache.
CACHED_CELLS = 4096
MOST_PARTICLES = 2**22


class Cloud(NamedTuple):
    """Every leaf has a first axis of particles."""

    state: State
    #: The true counts of the last intervals, which delayed reports are of. The latest is last.
    recent: Float[Array, "particles lags columns"]
    #: Without the first axis where all particles share it.
    theta: Float[Array, "*particles unknowns"]


class Trouble(NamedTuple):
    """The failures of any particle so far. One that fails gets no weight."""

    status: Status
    fault: Fault | None


class Filter(eqx.Module):
    sampler: Sampler
    problem: Problem
    data: Data
    noises: dict[str, Noise]
    unknowns: Unknowns
    #: The block of each site, and of each entry of θ.
    site_blocks: Int[Values, " sites"]
    theta_blocks: Int[Values, " unknowns"]
    #: What came before the start, for a filter that carries on from `Draws`.
    earlier: Float[Values, "draws lags columns"]
    particles: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True)

    @classmethod
    def of(cls, subject: Subject, particles: Any, earlier: np.ndarray | None = None) -> "Filter":
        model, particles = subject.model, checks.whole("particles", particles)
        if particles > MOST_PARTICLES:
            raise ValueError(f"particles must be at most {MOST_PARTICLES:,}, not {particles:,}.")
        # A cut that never comes, so that an exact sampler looks for new rates at every piece.
        never = Instant.of(np.array([1e30]))
        sampler, problem, _ = prepare(
            subject.method, model, subject.start, subject.ts, subject.t0, never
        )
        refuse_noise(subject.method, problem)
        if sampler.remembers:
            raise ValueError(
                "A filter copies counts, and not the ages of infections or the positions on a "
                "Torus. Use jg.calibrate, or on a Torus TauLeap."
            )
        if any(
            noise.signed and getattr(noise, "estimated", 0) is None
            for noise in subject.noises.values()
        ):
            raise ValueError(
                "noise.Gaussian estimates its variance from a fit's residuals, so a filter cannot "
                "take it. Use noise.RoundedNormal or noise.NegativeBinomial."
            )
        renewed = dataclasses.replace(
            problem.timeline, renews=np.ones(problem.timeline.renews.shape, bool)
        )
        lags = max(
            1 if noise.delay is None else len(noise.delay) for noise in subject.noises.values()
        )
        columns = subject.data.values.shape[1]
        each = 16 * (
            len(model.keys) * model.cells.size + lags * columns + len(subject.unknowns.low)
        )
        checks.fits_in_memory(f"{particles:,} particles", 4 * particles * each, "Use fewer.")
        sites = np.zeros(model.space.size, np.int32) if subject.blocks is None else subject.blocks
        return cls(
            sampler,
            dataclasses.replace(problem, timeline=renewed),
            subject.data,
            subject.noises,
            subject.unknowns,
            sites,
            np.zeros(len(subject.unknowns.low), np.int32),
            np.zeros((1, lags, columns)) if earlier is None else earlier,
            particles,
            int(sites.max()) + 1,
        )

    def problem_at(self, theta: Array) -> Problem:
        return self.problem.with_model(self.unknowns.applied_to(self.problem.model, theta))

    def each(self, function: Callable[..., Any], theta: Array, *arguments: Any) -> Any:
        """A function of θ and more, for every particle."""
        return jax.vmap(function, (0 if theta.ndim > 1 else None, *[0] * len(arguments)))(
            theta, *arguments
        )

    def first_cloud(self, key: Key, theta: Array, draws: Array | None = None) -> Cloud:
        """`draws` numbers the particles, for a start with several."""
        numbers = jnp.arange(self.particles, dtype=jnp.uint32)
        draws = numbers if draws is None else draws.astype(jnp.uint32)

        def first(theta: Array, number: Array, draw: Array) -> State:
            own, problem = derive(key, 0, number), self.problem_at(theta)
            state = first_state(self.sampler.seeding, problem, own, draw)
            counts = state.counts
            for k, (signs, gain) in enumerate(self.unknowns.gains(theta, self.problem)):
                whole = jnp.floor(
                    gain + uniform(words(derive(own, 4), gain.size, k)[0]) * (1 - 1e-6)
                )
                change = whole.astype(jnp.int32)
                for name, sign in zip(problem.model.compartments, signs.ravel().tolist()):
                    if sign:  # a random start may hold fewer than it is expected to
                        change = sign * jnp.maximum(sign * change, -counts[name])
                counts = {
                    c: counts[c] + s * change
                    for c, s in zip(problem.model.compartments, signs.ravel().tolist())
                }
            return self.sampler.init(problem, state._replace(counts=counts))

        earlier = jnp.asarray(self.earlier, float)[draws % len(self.earlier)]
        return Cloud(self.each(first, theta, numbers, draws), earlier, theta)

    def moved(self, cloud: Cloud, k: Array) -> Cloud:
        """On to observation k. The tallies then count the events since the one before."""
        tallies = jax.tree.map(jnp.zeros_like, cloud.state.tallies)
        state = per_platform(_all_moved)(
            self, cloud.theta, cloud.state._replace(tallies=tallies), k
        )
        true = self.data.select(self.problem.model, self.fields(state)).astype(float)
        return Cloud(
            state, jnp.concatenate([cloud.recent[:, 1:], true[:, None]], axis=1), cloud.theta
        )

    def fields(self, state: State) -> dict[str, Float[Array, "particles cells"]]:
        fields = jax.vmap(functools.partial(fields_of, self.problem))(state)
        return {key: values.astype(float) for key, values in fields.items()}

    def _blocks_of(self, size: int) -> Array:
        """Of flat values by site or by cell."""
        return jnp.repeat(self.site_blocks, size // len(self.site_blocks))

    @property
    def _column_blocks(self) -> Array:
        return jnp.concatenate([self._blocks_of(part.space.size) for part in self.data.parts])

    def log_weights(self, cloud: Cloud, k: Array) -> Float[Array, "particles blocks"]:
        values = jnp.asarray(self.data.values, float)[k]

        def of_columns(theta: Array, recent: Array) -> Array:
            noises, terms = self.unknowns.noises(theta, self.noises), []
            for share in self.data.shares:
                noise, y = self.data.noise_at(noises, share, k), values[share.columns]
                due, pool = (
                    delayed(noise, recent[:, share.columns], pooled)[-1] for pooled in (False, True)
                )
                terms.append(
                    jnp.where(jnp.isnan(y), 0, noise.log_chance(jnp.nan_to_num(y), due, pool))
                )
            return jnp.concatenate(terms)

        terms = self.each(of_columns, cloud.theta, cloud.recent)
        if self.blocks == 1:
            weights = terms.sum(axis=1, keepdims=True)
        else:
            order = jnp.argsort(self._column_blocks)
            weights = sum_by_row(terms.T[order], self._column_blocks[order], self.blocks).T
        return jnp.where((cloud.state.status != 0)[:, None] | jnp.isnan(weights), -jnp.inf, weights)

    def resampled(self, cloud: Cloud, weights: Float[Array, "particles blocks"], key: Key) -> Cloud:
        offsets = 1 - uniform(words(key, self.blocks, 0)[0])
        parents = jax.vmap(_systematic, (1, 0), 1)(weights, offsets)

        def inherited(values: Array, blocks: Callable[[], Array] | None = None) -> Array:
            if self.blocks == 1:
                return values[parents[:, 0]]
            if values.ndim == 1:  # a switch for all sites, which follows from their counts
                return values
            own = parents[:, self._blocks_of(values.shape[-1]) if blocks is None else blocks()]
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
        recent = (
            cloud.recent
            if cloud.recent.shape[1] == 1
            else inherited(cloud.recent, lambda: self._column_blocks)
        )
        return Cloud(state, recent, theta)

    def mean(self, state: State, weights: Array) -> dict[str, Array]:
        own = (
            weights[:, self._blocks_of(self.problem.model.cells.size)]
            if self.blocks > 1
            else weights
        )
        return {key: (own * values).sum(axis=0) for key, values in self.fields(state).items()}

    def sweep(
        self,
        key: Key,
        cloud: Cloud,
        watch: Callable[[Array, Cloud, Array, Cloud], Any] = lambda *_: None,
        perturbed: Callable[[Array, Array], Array] = lambda theta, _: theta,
    ) -> tuple[Cloud, Trouble, Float[Array, "times blocks"], Float[Array, "times blocks"], Any]:
        """Gives the last cloud, any trouble, the log-likelihoods, the effective sizes, and what
        `watch` made of each time's index, its cloud before resampling, the weights and the cloud
        after.
        """

        def observe(carry: tuple[Cloud, Trouble], k: Array) -> tuple[tuple[Cloud, Trouble], Any]:
            cloud, trouble = carry
            cloud = self.moved(cloud._replace(theta=perturbed(cloud.theta, k)), k)
            log_weights = self.log_weights(cloud, k)
            peak = log_weights.max(axis=0)
            # Where no particle explains a report, all that are sound go on.
            lost = jnp.where((cloud.state.status == 0)[:, None], 1.0, 1e-20)
            weights = jnp.where(peak > -jnp.inf, jnp.exp(log_weights - peak), lost)
            whole = weights.sum(axis=0)
            weights /= whole
            after = self.resampled(cloud, weights, derive(key, 1, k))
            size = jnp.where(peak > -jnp.inf, 1 / (weights**2).sum(axis=0), 0)
            seen = peak + jnp.log(whole / self.particles), size, watch(k, cloud, weights, after)
            return (after, noted(trouble, cloud.state)), seen

        first = cloud, Trouble(jnp.int32(0), self.problem.no_fault())
        (cloud, trouble), seen = lax.scan(observe, first, jnp.arange(len(self.data.times)))
        terms, sizes, kept = seen
        return cloud, trouble, terms, sizes, kept

    def raise_on(self, trouble: Trouble) -> None:
        said = described_fault(trouble.fault, self.problem.model.tally_names, self.problem.t0)
        raise_on(trouble.status, "A particle failed. ", said)


def noted(trouble: Trouble, state: State) -> Trouble:
    status = trouble.status | lax.reduce(state.status, np.int32(0), lax.bitwise_or, [0])
    if trouble.fault is None or state.fault is None:
        return Trouble(status, None)
    first = jnp.argmax(state.fault.event >= 0)
    is_new = trouble.fault.event < 0
    return Trouble(
        status, Fault(*(jnp.where(is_new, x[first], y) for x, y in zip(state.fault, trouble.fault)))
    )


def _all_moved(setup: Filter, theta: Array, state: State, k: Array) -> State:
    stops = jnp.append(0, setup.problem.timeline.stops)

    def one(theta: Array, state: State) -> State:
        state = until_output(
            setup.sampler, setup.problem_at(theta), state, (stops[k], stops[k + 1])
        )
        return state.checked_for_overflow().flagged(
            jnp.int32(0) if state.fault is None else state.fault.status
        )

    is_abreast = isinstance(setup.sampler, Stepping) or setup.sampler.is_abreast(setup.problem)
    move = one if is_abreast else in_turn(one)
    wanted = max(CACHED_CELLS // setup.problem.model.cells.size, 16)
    size = max(n for n in range(1, min(wanted, setup.particles) + 1) if setup.particles % n == 0)
    if for_accelerator() or setup.particles <= 2 * wanted or 4 * size < wanted:
        return setup.each(move, theta, state)
    grouped = functools.partial(jax.tree.map, lambda x: x.reshape(-1, size, *x.shape[1:]))
    if theta.ndim > 1:
        moved = lax.map(lambda pair: setup.each(move, *pair), grouped((theta, state)))
    else:
        moved = lax.map(functools.partial(setup.each, move, theta), grouped(state))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), moved)


def _systematic(weights: Float[Array, " particles"], offset: Array) -> Int[Array, " particles"]:
    """Each new particle's parent. Sums of integers never fall, so no weight of zero is drawn."""
    count = len(weights)
    sums = lax.associative_scan(jnp.add, (weights * 2.0**30).astype(jnp.int32))
    ends = jnp.ceil(sums.astype(jnp.float32) * (count / sums[-1].astype(jnp.float32)) - offset)
    ends = jnp.where(sums == sums[-1], count, ends.astype(jnp.int32))
    return lax.associative_scan(jnp.add, jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def key_of(seed: int, *numbers: int) -> np.ndarray:
    """Two words for each purpose, the same in every process."""
    return np.random.SeedSequence(
        checks.whole("seed", seed, least=0), spawn_key=numbers
    ).generate_state(2)
