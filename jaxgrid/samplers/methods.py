"""The methods that users choose between, and `sample`, which runs one replica."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.compiler import opaque
from jaxgrid.model.cohorts import Cohorts
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import Solution, spoiled
from jaxgrid.samplers.base import Replica, Sampler
from jaxgrid.samplers.exact.carriers import MOST_INDIVIDUALS, OnCarriers
from jaxgrid.samplers.exact.direct import Direct
from jaxgrid.samplers.exact.individuals import OnParticles
from jaxgrid.samplers.exact.sites import OnSites
from jaxgrid.samplers.exact.thinning import MOST_LEAVES
from jaxgrid.samplers.leap.cohorts import FINENESS, CohortLeap
from jaxgrid.samplers.leap.splitting import Leap
from jaxgrid.samplers.seeding import Seeding


class Method(abc.ABC):
    """A way of simulating."""

    @abc.abstractmethod
    def sampler(self, problem: Problem) -> Sampler:
        """The sampler for this problem, or an error that names a method which can serve it."""


@dataclasses.dataclass(frozen=True)
class TauLeap(Method):
    """Steps of fixed length, with binomial numbers of events. Its cost ignores the population.

    Counts stay whole, non-negative and conserved at any step, and means are second order in it.

    Parameters
    ----------
    dt
        The longest step. Steps also end at each of `ts` and at each jump of a `Schedule`. By
        default it is chosen from the rates, for means within about 1%.
    """

    dt: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            dt = checks.positive("dt", self.dt)
            object.__setattr__(self, "dt", dt if checks.is_traced(dt) else float(dt))

    def sampler(self, problem: Problem) -> Sampler:
        seeding = Seeding.of(problem.initial)
        if problem.model.infectivity:
            return CohortLeap(seeding, Cohorts.of(problem, self.dt, FINENESS, "TauLeap(dt=...)"))
        return Leap(seeding, np.float64(np.nan) if self.dt is None else self.dt * np.float64(1))


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The jump process itself, event by event. An event costs O(log sites).

    Parameters
    ----------
    capacity
        On a `Torus` and with varying infectivity, the number of individuals to make room for. By
        default it is the start's population, or four times that where there are births.
    """

    capacity: int | None = None

    def __post_init__(self) -> None:
        if self.capacity is not None:
            object.__setattr__(self, "capacity", checks.whole("capacity", self.capacity))

    def _room(self, problem: Problem, most: int) -> int:
        capacity, initial = self.capacity, problem.initial
        if capacity is None:
            if checks.is_traced(initial.expected):
                raise TypeError("With a traced start, pass Exact(capacity=<the population>).")
            one_each = initial.draw == "one_per_site"
            capacity = problem.model.space.size if one_each else round(initial.expected.sum())
            if any(event.source is None for event in problem.model.events):
                capacity = max(capacity, min(4 * capacity + 1024, most))
        if capacity > most:
            raise ValueError(
                f"Exact follows at most {most:,} individuals in this model, not {capacity:,}. "
                "TauLeap has no such limit."
            )
        return max(capacity, 1)

    def sampler(self, problem: Problem) -> Sampler:
        model, seeding = problem.model, Seeding.of(problem.initial)
        if model.space.size > MOST_LEAVES:
            raise ValueError(
                f"Exact takes at most {MOST_LEAVES:,} sites, not {model.space.size:,}. Use TauLeap."
            )
        if model.infectivity:
            if model.space.continuous:
                raise ValueError(
                    "Exact does not take varying infectivity on a Torus. Use a periodic Grid, "
                    "or TauLeap, which runs on the torus's mesh."
                )
            for law in model.infectivity if not checks.is_traced(problem.pieces) else ():
                law.check(problem.span)
            return OnCarriers(seeding, self._room(problem, MOST_INDIVIDUALS))
        if model.space.continuous:
            OnParticles.refuse_unfit(problem)
            return OnParticles(seeding, self._room(problem, MOST_LEAVES))
        return Direct(seeding) if model.space.size == 1 else OnSites(seeding)


def sampler_for(method: Method, problem: Problem) -> Sampler:
    checks.instance("method", method, Method, "jg.TauLeap() or jg.Exact()")
    return method.sampler(problem)


def _key_words(key: Any) -> Array:
    checks.instance("key", key, jax.Array | np.ndarray, "a JAX key such as jax.random.key(0)")
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if key.shape != (() if typed else (2,)) or not (typed or key.dtype == np.uint32):
        raise TypeError(
            f"key must be one JAX key, not an array of {key.dtype} with shape {key.shape}; "
            "for many replicas use jax.vmap or jg.simulate."
        )
    data = jax.random.key_data(key) if typed else key
    return data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


@jax.jit
def _replica(sampler: Sampler, problem: Problem, key: Array) -> Replica:
    sampler, problem = opaque(lax.stop_gradient((sampler, problem)))
    replica = sampler.run(problem, (key[0], key[1]))
    return replica._replace(
        fields={k: spoiled(v, replica.status) for k, v in replica.fields.items()}
    )


def sample(
    model: Model,
    start: Start,
    ts: ArrayLike,
    key: Array,
    *,
    method: Method = TauLeap(),
    t0: float = 0.0,
) -> Solution:
    """Simulate one replica. A pure function, for your own `jit` and `vmap`.

    Replica k of `simulate(..., seed=s)` has the key `jax.random.fold_in(jax.random.key(s), k)`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.Grid((4, 4)), beta=0.5, alpha=0.25, mu=0.01)
    >>> run = sample(model, jg.Counts({"S": 99, "I": 1}), [0, 10, 20], jax.random.key(0))
    >>> run.fields["I"].shape
    (3, 4, 4)
    >>> (run.totals["S"] + run.totals["I"] + run.totals["R"]).tolist()
    [1600, 1600, 1600]
    """
    problem, ts = Problem.of(model, start, ts, t0)
    sampler = sampler_for(method, problem)
    size = 8 * len(ts) * len(model.keys) * model.space.size + sampler.working_bytes(problem)
    checks.fits_in_memory("One replica's fields", size, "Ask for fewer times.")
    fields, status, individuals = _replica(sampler, problem, _key_words(key))
    return Solution.of(model, ts, fields, status, **individuals)
