"""Markov chains, run in short stretches between which the host tunes them.

So there is one compiled program, progress shows, and a run can be resumed. After warming up,
nothing is tuned any more.
"""

import abc
import functools
from typing import ClassVar, NamedTuple

import blackjax
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, random_walk
from jax import lax
from jaxtyping import Array, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.bayes.priors import Priors
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.gradient.objective import Objective
from jaxgrid.inference.gradient.outbreaks import JointObjective
from jaxgrid.space.semigroup import matmul

#: The most steps in one stretch.
STRETCH = 25
# Up to this many unknowns, derivatives are taken forwards.
FEW = 6
# Of `AboutTheMode`: its proposals' degrees of freedom, and the share of its steps that walk.
FREEDOM = 8
WALKING_SHARE = 0.1


class Point(NamedTuple):
    """Where a chain stands, with the log-density of the posterior there and its gradient."""

    theta: Array
    log_density: Array
    gradient: Array


class ChainKernel(Module):
    """One way to take a step. It is tuned until a step is accepted with the chance `target`."""

    priors: Priors
    #: The share of proposals that tuning aims to have accepted.
    target: eqx.AbstractClassVar[float]

    @abc.abstractmethod
    def step(
        self, key: Array, point: Point, size: Array, root: Array
    ) -> tuple[Point, Array, Array]:
        """The next point, its chance of acceptance, and whether it diverged.

        `root` is a square root of the posterior's covariance, and `size` the step in its units.
        """


class NoUTurn(ChainKernel):
    """NUTS (Hoffman and Gelman, 2014) around the limit."""

    target: ClassVar[float] = 0.85
    objective: Objective | JointObjective

    def _log_likelihood(self, theta: Array) -> Array:
        """For `jax.grad`. With few unknowns its slope is found in forward mode."""
        if len(theta) > FEW:
            return -self.objective.loss(theta)[0]

        def forwards(theta: Array) -> tuple[Array, Array]:
            value = self.objective.compare(theta, diffrax.ForwardMode())[0].sum()
            return value, value

        slope, value = jax.jacfwd(forwards, has_aux=True)(lax.stop_gradient(theta))
        return value + (slope * (theta - lax.stop_gradient(theta))).sum()

    def step(
        self, key: Array, point: Point, size: Array, root: Array
    ) -> tuple[Point, Array, Array]:
        def log_density(theta: Array) -> Array:
            value = self._log_likelihood(theta) + self.priors.log_density(theta)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        state, info = blackjax.nuts.build_kernel()(
            key, hmc.HMCState(*point), log_density, size, matmul(root, root.T), max_num_doublings=7
        )
        return Point(*state), info.acceptance_rate, info.is_divergent


class AboutTheMode(ChainKernel):
    """Metropolis steps whose proposals ignore where the chain is (Tierney, 1994).

    They come from a Student's t with the posterior's mode and curvature. Where that is nearly the
    posterior, most are accepted, and a draw costs one likelihood and no gradient. A few steps are
    those of a random walk instead, which leads out of a tail that the proposals seldom reach.
    Nothing in it is tuned.
    """

    target: ClassVar[float] = 0.7
    objective: Objective
    mode: Values
    #: A square root of the covariance that the curvature gives, and its inverse.
    root: Values
    inverse_root: Values

    def _log_proposal(self, theta: Array) -> Array:
        """The log-density of the Student's t about the mode, up to a constant."""
        distance = (matmul(self.inverse_root, theta - self.mode) ** 2).sum()
        return -(FREEDOM + len(theta)) / 2 * jnp.log1p(distance / FREEDOM)

    def step(
        self, key: Array, point: Point, size: Array, root: Array
    ) -> tuple[Point, Array, Array]:
        for_normal, for_tail, for_choices = jax.random.split(key, 3)
        normal = matmul(self.root, jax.random.normal(for_normal, point.theta.shape))
        tail = jnp.sqrt((jax.random.normal(for_tail, (FREEDOM,)) ** 2).mean())
        kind, luck = jax.random.uniform(for_choices, (2,))
        walks = kind < WALKING_SHARE
        nearby = point.theta + 2.38 / len(normal) ** 0.5 * normal
        theta = jnp.where(walks, nearby, self.mode + normal / tail)

        likelihood = self.objective.compare(theta, diffrax.ForwardMode())[0].sum()
        log_density = likelihood + self.priors.log_density(theta)
        unevenness = self._log_proposal(point.theta) - self._log_proposal(theta)
        log_ratio = log_density - point.log_density + jnp.where(walks, 0, unevenness)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
        proposed = Point(theta, log_density, point.gradient)
        moved = jax.tree.map(functools.partial(jnp.where, luck < chance), proposed, point)
        return moved, chance, jnp.bool_(False)


class PseudoMarginal(ChainKernel):
    """Metropolis on a filter's likelihood (Andrieu, Doucet and Holenstein, 2010).

    The estimate is unbiased and is kept with its point, so the chain's law is the exact posterior.
    """

    target: ClassVar[float] = 0.17
    setup: Filter

    def step(
        self, key: Array, point: Point, size: Array, root: Array
    ) -> tuple[Point, Array, Array]:
        for_filter, key = jax.random.split(key)
        first, second = jax.random.bits(for_filter, (2,), jnp.uint32)

        def log_density(theta: Array) -> Array:
            draws = jax.random.bits(for_filter, (self.setup.particles + 2,), jnp.uint32)[2:]
            particles = self.setup.first_particles((first, second), theta, draws)
            value = self.setup.sweep(
                (first, second), particles
            ).log_likelihoods.sum() + self.priors.log_density(theta)
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        def proposal(key: Array, theta: Array) -> Array:
            return theta + size * matmul(root, jax.random.normal(key, theta.shape))

        state = random_walk.RWState(point.theta, point.log_density)
        state, info = random_walk.build_rmh()(key, state, log_density, proposal)
        moved = Point(state.position, state.logdensity, point.gradient)
        return moved, info.acceptance_rate, jnp.bool_(False)


@functools.partial(jax.jit, static_argnums=1, compiler_options=ONE_CORE)
def _stretch(
    arrays: PyTree, static: PyTree, key: Array, point: Point, size: Array, root: Array, count: Array
) -> tuple:
    """So many steps of one chain, compiled: its points, acceptances and divergences."""
    kernel = eqx.combine(arrays, jax.tree.unflatten(*static))

    def step(k: Array, carry: tuple) -> tuple:
        point, thetas, accepted, diverged = carry
        point, chance, diverges = kernel.step(
            jax.random.fold_in(jax.random.wrap_key_data(key), k), point, size, root
        )
        return (
            point,
            thetas.at[k].set(point.theta),
            accepted + jnp.nan_to_num(chance),
            diverged + diverges,
        )

    first = point, jnp.zeros((STRETCH, len(point.theta))), jnp.zeros(()), jnp.zeros((), int)
    return lax.fori_loop(0, count, step, first)


def stretch(
    kernel: ChainKernel, key: np.ndarray, point: Point, size: float, root: np.ndarray, count: int
) -> tuple:
    """The last point, each step's θ, the sum of the chances of acceptance, and the divergences."""
    arrays, rest = eqx.partition(kernel, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    point = jax.tree.map(lambda x: np.asarray(x, float), point)
    return _stretch(
        arrays, (structure, tuple(leaves)), key, point, np.float64(size), root, np.int32(count)
    )


def tuned_root(history: np.ndarray, root: np.ndarray) -> np.ndarray:
    """From each chain's later half, leaning on the old root where they have hardly moved."""
    recent = history[:, history.shape[1] // 2 :]
    deviations = (recent - recent.mean(axis=1, keepdims=True)).reshape(-1, len(root))
    moves = np.diff(recent, axis=1).any(axis=2).sum()
    trust = moves / (moves + 10 * len(root))
    return np.linalg.cholesky(
        trust * deviations.T @ deviations / len(deviations) + (1 - trust) * root @ root.T
    )
