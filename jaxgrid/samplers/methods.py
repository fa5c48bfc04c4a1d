"""The methods that users choose between."""

import abc
import dataclasses
from typing import ClassVar, cast

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.failures import Failure, Status
from jaxgrid.model.cohorts import Cohorts
from jaxgrid.model.model import Model
from jaxgrid.model.problem import Problem
from jaxgrid.model.starts import Start
from jaxgrid.results.solution import REMEDIES
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.exact.carriers import MOST_INDIVIDUALS, OnCarriers
from jaxgrid.samplers.exact.direct import Direct
from jaxgrid.samplers.exact.individuals import OnIndividuals
from jaxgrid.samplers.exact.sites import OnSites, events_stay_local
from jaxgrid.samplers.exact.thinning import MOST_LEAVES
from jaxgrid.samplers.kernels import launch
from jaxgrid.samplers.kernels.sampler import OnKernel
from jaxgrid.samplers.kernels.source import unserved
from jaxgrid.samplers.leap.cohorts import FINENESS, CohortLeap
from jaxgrid.samplers.leap.euler import ChainBinomial
from jaxgrid.samplers.leap.splitting import Leap
from jaxgrid.samplers.seeding import Seeding


def _checked_step(dt: Values) -> Values:
    step = checks.positive("dt", dt)
    return step if checks.is_traced(step) else float(step)


class Method(abc.ABC):
    """A way of simulating."""

    #: Whether it stops where a `Series` bends, as well as where a parameter jumps.
    stops_at_bends: ClassVar[bool] = True
    #: Whether it takes events with `noise`.
    takes_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def sampler(self, problem: Problem) -> Sampler:
        """The sampler for this problem, or an error that names a method which can serve it."""


@dataclasses.dataclass(frozen=True)
class TauLeap(Method):
    """Steps in time, with binomial numbers of events. Its cost ignores the population.

    Counts stay whole, non-negative and conserved at any step, and means are second order in it.

    Parameters
    ----------
    dt
        The longest step. Steps end at its multiples after `t0`, at each of `ts`, and where a rate
        jumps. By default it is chosen from the rates as the run goes, for means within about 1%.
    """

    dt: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None:
            object.__setattr__(self, "dt", _checked_step(self.dt))

    def sampler(self, problem: Problem) -> Sampler:
        seeding = Seeding.of(problem)
        if problem.model.infectivity:
            return CohortLeap(seeding, Cohorts.of(problem, self.dt, FINENESS, "TauLeap(dt=...)"))
        unit = np.float64(1) * (1.0 if self.dt is None else self.dt)
        return Leap(seeding, unit, problem.timeline.in_steps_of(unit), np.bool_(self.dt is None))


@dataclasses.dataclass(frozen=True)
class Euler(Method):
    """The chain-binomial step of pomp, odin and gemlib, for published models.

    Every rate is read at the step's beginning, the exits of a compartment share one multinomial,
    and births are Poisson. It is first order: for a model of your own, `TauLeap` is more accurate.

    Parameters
    ----------
    dt
        The span between two stops is cut into equal steps of at most this. The stops are `ts` and
        the jumps of each `Schedule`.
    """

    stops_at_bends: ClassVar[bool] = False
    dt: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", _checked_step(self.dt))

    def sampler(self, problem: Problem) -> Sampler:
        if problem.model.infectivity:
            raise ValueError("Euler does not take varying infectivity. Use TauLeap or Exact.")
        unit = np.float64(1) * self.dt
        return ChainBinomial(Seeding.of(problem), unit, problem.timeline.in_steps_of(unit))


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The jump process itself, event by event.

    An event costs O(log sites), or O(sites) where a formula reads counts through `total` or `@`.

    Parameters
    ----------
    capacity
        On a `Torus` and with varying infectivity, the number of individuals to make room for. By
        default it is the start's population, or four times that where there are births.
    backend
        `"warp"` runs one thread a replica, in a kernel generated from the model, on a GPU or a CPU.
        It needs the extra `kernels`. `"xla"` is plain JAX. `"auto"` is Warp on a CUDA device, where
        that is installed and serves the model. The two have one law, and give other replicas.
    """

    takes_noise: ClassVar[bool] = False
    capacity: int | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        checks.one_of("backend", self.backend, ("auto", "xla", "warp"))
        if self.backend == "warp" and not launch.is_installed():
            raise ValueError(launch.MISSING)
        if self.capacity is not None:
            object.__setattr__(self, "capacity", checks.whole("capacity", self.capacity))

    def _uses_warp(self, model: Model) -> bool:
        if self.backend == "auto":
            on_cuda = "cuda" in jax.devices()[0].client.platform_version.lower()
            return on_cuda and launch.is_installed() and not unserved(model)
        if self.backend == "warp" and (reason := unserved(model)):
            raise ValueError(f'backend="warp" does not serve {reason}. Use Exact(backend="xla").')
        return self.backend == "warp"

    def _room(self, problem: Problem, most: int) -> int:
        capacity, initial = self.capacity, problem.initial
        if capacity is None:
            if checks.is_traced(initial.expected):
                raise TypeError("With a traced start, pass Exact(capacity=<the population>).")
            one_each = initial.draw == "one_per_site"
            counts = initial.expected if initial.draws is None else initial.draws
            people = round(counts.sum(axis=(-2, -1), dtype=float).max())
            capacity = problem.model.cells.size if one_each else people
            if any(event.source is None for event in problem.model.events):
                capacity = max(capacity, min(4 * capacity + 1024, most))
        if capacity > most:
            raise ValueError(
                f"Exact follows at most {most:,} individuals in this model, not {capacity:,}. "
                "TauLeap has no such limit."
            )
        return max(capacity, 1)

    def sampler(self, problem: Problem) -> Sampler:
        model, seeding = problem.model, Seeding.of(problem)
        if self._uses_warp(model):
            return OnKernel(seeding)
        if model.cells.size > MOST_LEAVES:
            raise ValueError(
                f"Exact takes at most {MOST_LEAVES:,} sites, not {model.cells.size:,}. Use TauLeap."
            )
        if model.infectivity:
            if model.cells.continuous:
                raise ValueError(
                    "Exact does not take varying infectivity on a Torus. Use a periodic Grid, "
                    "or TauLeap, which runs on the torus's mesh."
                )
            for law in model.infectivity if not checks.is_traced(problem.timeline) else ():
                law.check(float(problem.timeline.span))
            return OnCarriers(seeding, self._room(problem, MOST_INDIVIDUALS))
        if model.cells.continuous:
            if model.groups or model.has_instants:
                raise ValueError(
                    "Exact on a Torus takes no groups, Transfer, Switch or RandomWalk. TauLeap and "
                    "solve run this model on the torus's mesh."
                )
            OnIndividuals.refuse_unfit(problem)
            return OnIndividuals(seeding, self._room(problem, MOST_LEAVES))
        return (
            OnSites(seeding)
            if model.space.size > 1 and events_stay_local(model)
            else Direct(seeding)
        )


def prepare(
    method: Method,
    model: Model,
    start: Start,
    ts: ArrayLike,
    t0: ArrayLike,
    cuts: Instant | None = None,
) -> tuple[Sampler, Problem, Values]:
    """Check a sampler's arguments. Gives the sampler, the problem, and `ts` as an array."""
    checks.instance("method", method, Method, "jg.TauLeap(), jg.Exact() or jg.Euler(dt)")
    problem, times = Problem.of(model, start, ts, t0, bends=method.stops_at_bends, cuts=cuts)
    return method.sampler(problem), problem, times


def refuse_noise(method: Method, problem: Problem) -> Status:
    """Raise if the method takes no noise and the model has some. Under a trace, give a status."""
    noisy = False if method.takes_noise else problem.is_noisy()
    if checks.is_traced(noisy):
        return Failure.NOISE.where(noisy)
    if noisy:
        raise ValueError(REMEDIES[Failure.NOISE])
    return cast(Status, np.int32(0))
