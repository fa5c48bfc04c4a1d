"""What a pass of the filter is run for, and what is kept of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.engines.state import State
from jaxgrid.inference.delays import Recent
from jaxgrid.inference.filters.bootstrap import Filter, Particles
from jaxgrid.inference.filters.reproduction import SURVEYED, numbers_of
from jaxgrid.inference.observations import Part
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.system.history import History, origin_of
from jaxgrid.system.starts import Draws

#: Quantiles are kept at these levels, and interpolated.
LEVELS = np.concatenate([[0, 0.001], np.arange(1, 200) / 200, [0.999, 1]])
#: Fewer effective particles than this are a collapse.
COLLAPSED = 3.0


class CollapseWarning(UserWarning):
    """Too few particles explained a report."""


class FinalParticles(NamedTuple):
    """What a forecast or a further filter needs of some particles. Each leaf has their axis."""

    counts: dict[str, Any]
    latent: dict[str, Any]
    recent: Recent

    @classmethod
    def of(cls, particles: Particles) -> "FinalParticles":
        """From the particles at the end of a pass."""
        return cls(particles.state.counts, particles.state.latent, particles.recent)

    def shuffled(self, rng: np.random.Generator) -> "FinalParticles":
        """Resampling leaves kin side by side, and so the first few are no fair sample."""
        order = rng.permutation(len(self.recent.true))
        return jax.tree.map(lambda x: x[order], self)

    def as_start(self, inference: InferenceProblem, per_site: float) -> Draws:
        """As `Draws` that go on from the last observation. `per_site` is N."""
        model = inference.model
        shape = (len(self.recent.true), *inference.model.cells.shape)

        def in_cells(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(shape[0], -1)
            return flat.repeat(model.cells.size // flat.shape[1], axis=1).reshape(shape)

        origin = origin_of(inference.start.history, np.float64(inference.t0))
        settled = dict.fromkeys((*model.transfer_names, *model.system.latents), np.True_)
        history = History(origin, inference.ts[-1], settled, model.epoch)
        system = model.compile()
        counts = {name: in_cells(values) for name, values in system.folded(self.counts).items()}
        latent = {name: in_cells(self.latent[name]) for name in system.latent_sizes}
        hidden = {name: (self.counts | self.latent)[name] for name in system.hidden_sizes}
        return Draws(counts, per_site, latent=latent | hidden, _history=history)


def first_of(setup: Filter, key: Array, theta: Array, draws: Array) -> tuple[Any, Particles]:
    """The key and the particles that a pass begins with."""
    words = key[0], key[1]
    return words, setup.first_particles(words, theta, draws)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def filtered_once(setup: Filter, key: Array, theta: Array, draws: Array) -> tuple:
    """The last particles, any trouble, the log-likelihoods, the effective sizes and the means."""

    def mean(k: Array, particles: Particles, weights: Array, __: Particles) -> dict[str, Array]:
        return setup.mean(particles, k, weights)

    particles, *rest = setup.sweep(*first_of(setup, key, theta, draws), mean)
    return FinalParticles.of(particles), *rest


def _at_levels(values: Float[Array, "particles ..."]) -> Float[Array, "levels ..."]:
    """The particles' quantiles at the `LEVELS`. They are all NaN if any value is."""
    ranks = np.minimum(LEVELS * len(values), len(values) - 1).astype(int)
    return jnp.where(jnp.isnan(values).any(), jnp.nan, jnp.sort(values, axis=0)[ranks])


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def quantiles_of_totals(setup: Filter, key: Array, draws: Array) -> dict[str, Array]:
    """Repeats a pass, for the quantiles of every key's total."""

    def watch(k: Array, _: Particles, __: Array, particles: Particles) -> dict[str, Array]:
        return jax.tree.map(_at_levels, setup.totals_at(particles, k))

    return setup.sweep(*first_of(setup, key, jnp.zeros(0), draws), watch).watched


@functools.partial(jax.jit, static_argnums=3, compiler_options=ONE_CORE)
def quantiles_of_r(setup: Filter, key: Array, draws: Array, part: Part | None) -> Array:
    """Repeats a pass, for the quantiles of the reproduction number."""

    def numbers(k: Array, state: State) -> Array:
        problem = setup.problem.with_latent(state.latent)
        return numbers_of(problem, setup.data.last_step(k), state.counts, part)

    def watch(k: Array, _: Particles, __: Array, particles: Particles) -> Array:
        few = jax.tree.map(lambda x: x[:: -(-setup.particles // SURVEYED)], particles.state)
        return _at_levels(jax.vmap(functools.partial(numbers, k))(few))

    return setup.sweep(*first_of(setup, key, jnp.zeros(0), draws), watch).watched


class Leg(NamedTuple):
    """One call's stretch of the data."""

    inference: InferenceProblem
    setup: Filter
    #: For each repeat, its key and which of the start's draws its particles take.
    repeats: list[tuple[np.ndarray, np.ndarray]]
    by_time: np.ndarray
    ess: np.ndarray
    mean: dict[str, np.ndarray]
    #: The particles at its last time.
    ends: FinalParticles


def log_mean(values: np.ndarray) -> tuple[float, float]:
    """The logarithm of the mean of likelihoods, and its jackknife standard error."""
    count = len(values)
    mean = scipy.special.logsumexp(values) - np.log(len(values))
    if count < 2 or not np.isfinite(mean):
        return float(mean), np.nan
    without = np.array([scipy.special.logsumexp(np.delete(values, k)) for k in range(count)])
    if not np.isfinite(without).all():
        return float(mean), np.inf
    return float(mean), float(np.sqrt(count - 1) * without.std())


def collapse_of(inference: InferenceProblem, ess: np.ndarray, particles: int) -> str:
    """A sentence on where too few particles explained the data, or ""."""
    few = ess < min(COLLAPSED, particles / 10)
    if not few.any():
        return ""
    worst = ess == 0 if (ess == 0).any() else few
    k, block = np.argwhere(worst)[0]
    space = inference.model.space
    place = ""
    if inference.blocks is not None:
        sites = np.flatnonzero(inference.blocks == block)
        index = tuple(map(int, np.unravel_index(sites[0], space.shape)))
        site = space.names[sites[0]] if space.names else index
        place = f" in the block of site {site!r}" if len(sites) > 1 else f" in site {site!r}"
    what = (
        f"the effective number was {ess[k, block]:.1f}"
        if ess[k, block]
        else "none could have given the report"
    )
    by_blocks = (
        ', blocks="sites"'
        if inference.blocks is None and inference.data.values.shape[1] > 3
        else ""
    )
    return (
        f"The particles collapsed at {inference.when(k)}{place}, where {what} ({few.sum():,} such "
        f"{'times' if few.sum() > 1 else 'time'} in all). Check that report and the "
        f"parameters, or try more particles{by_blocks}, a wider noise such as "
        "noise.NegativeBinomial, imported cases, or a RandomWalk in a rate."
    )
