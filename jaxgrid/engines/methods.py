"""The methods that users choose between."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import ClassVar, cast

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.dates import Times
from jaxgrid.core.failures import REMEDIES, Failure, Status
from jaxgrid.engines.backends import KERNEL_NAMES, check_backend, runs_on_a_kernel
from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.individuals.carriers import MOST_INDIVIDUALS, OnCarriers
from jaxgrid.engines.individuals.cohorts import FINENESS, CohortLeap
from jaxgrid.engines.individuals.torus import OnIndividuals
from jaxgrid.engines.kernels import exact, support
from jaxgrid.engines.kernels.outbreak import lively_compartments
from jaxgrid.engines.kernels.reach import reaching_channels
from jaxgrid.engines.kernels.sampler import KernelEuler, KernelExact, KernelLeap
from jaxgrid.engines.reference.exact.direct import Direct
from jaxgrid.engines.reference.exact.plain import Plain
from jaxgrid.engines.reference.exact.sites import OnSites, events_stay_local
from jaxgrid.engines.reference.leap.euler import ChainBinomial
from jaxgrid.engines.reference.leap.splitting import Leap
from jaxgrid.engines.seeding import Seeding
from jaxgrid.space.coupling import DIRECT_ENTRIES
from jaxgrid.system.cohorts import Cohorts
from jaxgrid.system.engines import (
    EULER,
    EXACT,
    MOST_LEAVES,
    NEED_A_SAMPLERS_OWN_CODE,
    TAU_LEAP,
)
from jaxgrid.system.features import Feature, features_of
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable
from jaxgrid.system.starts import Start
from jaxgrid.system.system import System

#: Past these, `backend="auto"` is XLA: for a replica on a GPU, and for `Exact` at a distance.
MOST_CELLS_OF_A_BLOCK = 2**16
MOST_SITES_AT_A_DISTANCE = 2**13


def _checked_step(dt: Numbers) -> Numbers:
    """A `dt` above zero, as a float unless it is traced."""
    step = checks.positive("dt", dt)
    return step if checks.is_traced(step) else float(step)


def _xla_steps_faster(system: System) -> bool:
    """XLA has the FFT for a wide kernel of distance, and spreads one replica over a whole GPU."""
    sites = system.space.size
    is_wide = any(event.products(sites) > DIRECT_ENTRIES * sites for event in system.events)
    is_large = system.cells.size > MOST_CELLS_OF_A_BLOCK
    return is_wide or (is_large and support.runs_on_an_accelerator())


def _lively(problem: Problem, leaps: bool) -> tuple[str, ...]:
    """`lively_compartments` on a CPU. A GPU has threads for all sites."""
    return () if support.runs_on_an_accelerator() else lively_compartments(problem, leaps)


def _needs_the_plain_sampler(problem: Problem) -> bool:
    """Whether a problem has anything that XLA's faster exact samplers do not serve."""
    system = problem.system
    return bool(system.table.travels or system.continuous or problem.passages)


def _xla_is_faster_at_events(problem: Problem) -> bool:
    """Whether XLA's sampler by site serves a problem, and beats the kernel on it."""
    system = problem.system
    if system.space.size == 1 or _needs_the_plain_sampler(problem) or not events_stay_local(system):
        return False
    if exact.sites_are_apart(problem):
        return False
    if not exact.works_by_site(problem):  # as where rates drift, so that an event costs O(sites)
        return not exact.is_small(system)
    # XLA's tree takes less memory than the kernel's slots, and an attempt does little but read it.
    # With one individual a site most attempts fail, and that is most of the work.
    is_large = system.space.size > MOST_SITES_AT_A_DISTANCE
    return bool(reaching_channels(system)) and (is_large or problem.initial.draw == "one_per_site")


class Method(abc.ABC):
    """A way of simulating."""

    #: Whether it stops where a `Series` bends, as well as where a parameter jumps.
    stops_at_bends: ClassVar[bool] = True
    #: Whether it takes events with `noise`.
    takes_noise: ClassVar[bool] = True
    #: Whether it looks at `until` after every single event.
    goes_event_by_event: ClassVar[bool] = False
    #: For a method of your own: which of `NEED_A_SAMPLERS_OWN_CODE` its sampler carries out, as
    #: `{Feature.MIGRATION}`. A model with any other of those is refused.
    serves: ClassVar[Collection[Feature]] = ()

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
    backend
        `"kernel"` is C++ generated from the model, and `"warp"` is another name for it. `"xla"` is
        plain JAX. `"auto"` is the kernel wherever that serves the model and works on the device.
        The two have one law, and may give other replicas.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, [200.0], replicas=100, seed=0, method=TauLeap())
    >>> round(runs.mean["R"].item(), -2)
    800.0
    """

    dt: float | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_backend(self.backend)
        if self.dt is not None:
            object.__setattr__(self, "dt", _checked_step(self.dt))

    def sampler(self, problem: Problem) -> Sampler:
        system = problem.system
        seeding = Seeding.of(problem)
        TAU_LEAP.require(system)
        lively = _lively(problem, leaps=True)
        on_a_kernel = runs_on_a_kernel(
            self.backend, system, not lively and _xla_steps_faster(system)
        )
        if system.infectivity:
            return CohortLeap(seeding, Cohorts.of(problem, self.dt, FINENESS, "TauLeap(dt=...)"))
        unit = np.float64(1) * (1.0 if self.dt is None else self.dt)
        edges = problem.timeline.in_steps_of(unit)
        if on_a_kernel:
            return KernelLeap(seeding, unit, edges, self.dt is None, lively=lively)
        return Leap(seeding, unit, edges, np.bool_(self.dt is None))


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
    backend
        As in `TauLeap`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, [200.0], replicas=100, seed=0, method=Euler(0.1))
    >>> round(runs.mean["R"].item(), -2)
    800.0
    """

    stops_at_bends: ClassVar[bool] = False
    dt: float
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_backend(self.backend)
        object.__setattr__(self, "dt", _checked_step(self.dt))

    def sampler(self, problem: Problem) -> Sampler:
        system = problem.system
        EULER.require(system)
        seeding = Seeding.of(problem)
        unit = np.float64(1) * self.dt
        edges = problem.timeline.in_steps_of(unit)
        lively = _lively(problem, leaps=False)
        if runs_on_a_kernel(self.backend, system, not lively and _xla_steps_faster(system)):
            return KernelEuler(seeding, unit, edges, lively=lively)
        return ChainBinomial(seeding, unit, edges)


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The jump process itself, event by event.

    An event costs O(log sites), or O(sites) where a formula reads counts through `total` or `@`.

    Parameters
    ----------
    capacity
        On a `Torus` and with varying infectivity, the number of individuals to make room for. By
        default it is the start's population, or four times that where there are births. Once all
        places have been used, a newborn takes the place of someone who has died.
    backend
        As in `TauLeap`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> runs = jg.simulate(model, start, [200.0], replicas=100, seed=0, method=Exact())
    >>> round(runs.mean["R"].item(), -2)
    800.0
    """

    takes_noise: ClassVar[bool] = False
    goes_event_by_event: ClassVar[bool] = True
    capacity: int | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_backend(self.backend)
        if self.capacity is not None:
            object.__setattr__(self, "capacity", checks.whole("capacity", self.capacity))

    def _room(self, problem: Problem, most: int) -> int:
        """How many individuals to make room for, of the `most` that the sampler can follow."""
        capacity = self.capacity
        initial = problem.initial
        if capacity is None:
            if checks.is_traced(initial.expected):
                raise TypeError("With a traced start, pass Exact(capacity=<the population>).")
            one_each = initial.draw == "one_per_site"
            counts = initial.expected if initial.draws is None else initial.draws
            people = round(counts.sum(axis=(-2, -1), dtype=float).max())
            capacity = problem.system.cells.size if one_each else people
            if any(event.source is None for event in problem.system.events):
                capacity = max(capacity, min(4 * capacity + 1024, most))
        if capacity > most:
            raise ValueError(
                f"Exact follows at most {most:,} individuals in this model, not {capacity:,}. "
                "TauLeap has no such limit."
            )
        return max(capacity, 1)

    def sampler(self, problem: Problem) -> Sampler:
        system = problem.system
        seeding = Seeding.of(problem)
        EXACT.require(system)
        if system.cells.continuous and self.backend in KERNEL_NAMES:
            raise ValueError(
                'Exact(backend="kernel") does not serve a Torus: a kernel knows sites, and no '
                'positions. Use backend="xla".'
            )
        xla_is_better = (
            system.cells.continuous or bool(system.infectivity) or _xla_is_faster_at_events(problem)
        )
        if runs_on_a_kernel(self.backend, system, xla_is_better):
            return KernelExact(seeding)
        if system.infectivity:
            if not checks.is_traced(problem.timeline):
                for law in system.laws:
                    law.check(float(problem.timeline.span))
            return OnCarriers(seeding, self._room(problem, MOST_INDIVIDUALS))
        if system.cells.continuous:
            OnIndividuals.refuse_numpy_kernels(system)
            return OnIndividuals(seeding, self._room(problem, MOST_LEAVES))
        if _needs_the_plain_sampler(problem):
            return Plain(seeding)
        if system.space.size > 1 and events_stay_local(system):
            return OnSites(seeding)
        return Direct(seeding)


def _check_what_it_serves(method: Method, system: System) -> None:
    """Hold a sampler of the user's own to its method's `serves`."""
    needed = features_of(system) & NEED_A_SAMPLERS_OWN_CODE
    lacking = [feature for feature in Feature if feature in needed - set(method.serves)]
    if not lacking:
        return
    listed = ", ".join(f"Feature.{feature.name}" for feature in Feature if feature in needed)
    message = (
        f"{type(method).__name__} has not said that it serves "
        f"{' or '.join(feature.value for feature in lacking)}. If its sampler does, give its class "
        f"serves = {{{listed}}}, from jaxgrid.extend. Otherwise use TauLeap, Euler or Exact."
    )
    # A method from before `serves` may well carry them out, and must keep running.
    if method.serves is Method.serves:
        checks.warn(f"{message} Until then the results may leave that out.")
    else:
        raise ValueError(message)


def prepare(
    method: Method,
    model: Runnable,
    start: Start,
    ts: Times,
    t0: Times,
    cuts: Instant | None = None,
    until: str | None = None,
    first: Mapping[str, str] | None = None,
) -> tuple[Sampler, Problem, Values]:
    """Check a sampler's arguments. Gives the sampler, the problem, and `ts` as an array."""
    checks.instance("method", method, Method, "jg.TauLeap(), jg.Exact() or jg.Euler(dt)")
    problem, times = Problem.of(
        model,
        start,
        ts,
        t0,
        bends=method.stops_at_bends,
        cuts=cuts,
        until=until,
        first=first,
        event_by_event=method.goes_event_by_event,
    )
    sampler = method.sampler(problem)
    if problem.passages and sampler.remembers:
        raise ValueError(
            "first: it serves no varying infectivity, and no Exact on a Torus. Pass "
            "keep_fields=True, and ask for arrival_time."
        )
    if not type(sampler).__module__.startswith("jaxgrid."):
        _check_what_it_serves(method, problem.system)
    return sampler, sampler.adapted(problem), times


def prepare_for_copying(
    method: Method, model: Runnable, start: Start, ts: Times, t0: Times, until: str | None = None
) -> tuple[Sampler, Problem]:
    """A sampler and a problem in which an exact sampler starts its clock anew at every piece.

    A state can then be copied or changed between two outputs.
    """
    never = Instant.of(np.array([1e30]))  # a cut, so that the timeline is one that has breaks
    sampler, problem, _ = prepare(method, model, start, ts, t0, never, until)
    renews = np.ones(problem.timeline.renews.shape, bool)
    timeline = dataclasses.replace(problem.timeline, renews=renews)
    return sampler, dataclasses.replace(problem, timeline=timeline)


def refuse_noise(method: Method, problem: Problem) -> Status:
    """Raise if the method takes no noise and the model has some. Under a trace, give a status."""
    noisy = False if method.takes_noise else problem.is_noisy()
    if checks.is_traced(noisy):
        return Failure.NOISE.where(noisy)
    if noisy:
        raise ValueError(REMEDIES[Failure.NOISE])
    return cast(Status, np.int32(0))
