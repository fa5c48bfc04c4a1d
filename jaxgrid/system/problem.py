"""A model, a start and the times to report, checked and made ready for an engine."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant, since
from jaxgrid.core.compiler import opaque
from jaxgrid.core.dates import Times
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.processes import refuse_if_forked
from jaxgrid.core.programs import make_room_for_a_program, note_a_model
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import are_whole, evaluate_exactly
from jaxgrid.formula.features import is_calm
from jaxgrid.formula.tree import Formula, Kind, Name, is_local, names
from jaxgrid.model.channels import TIME, RateInputs
from jaxgrid.model.dating import without_dates
from jaxgrid.model.flows import LINKS, Flows
from jaxgrid.model.groups import warn_unless_reciprocal
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Breaks, Parameter, Place, value_at
from jaxgrid.model.starts import Start
from jaxgrid.system import restarts
from jaxgrid.system.conditions import Condition
from jaxgrid.system.instants import (
    Agenda,
    instants_of,
    warn_of_loose_followers,
    warn_of_past_transfers,
)
from jaxgrid.system.lots import PLENTY
from jaxgrid.system.mean_curves import MeanCurve, mean_curve
from jaxgrid.system.reaching import Reaching
from jaxgrid.system.reactions import ReactionSystem, so_far_of, waiting_of
from jaxgrid.system.timeline import CUTS, INSTANTS, Piece, Timeline
from jaxgrid.table.initial import Initial

GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)

#: The parameters, the drivers and the time, by name: what a `RateInputs` holds beside the counts.
Rates = dict[str, Values]


def _checked_times(ts: ArrayLike, t0: ArrayLike) -> tuple[Values, Values]:
    """`ts` and `t0` as arrays, with the times increasing from `t0` on."""
    times = checks.increasing("ts", ts)
    origin = checks.as_numbers("t0", t0)
    if origin.shape != () or not (checks.is_traced(origin) or np.isfinite(origin)):
        raise ValueError(f"t0 must be one finite number, not {checks.brief(origin)}.")
    # `ts` made in float32 may begin a rounding error before a float64 `t0`.
    if not checks.is_traced(times, origin) and np.float32(times[0]) < np.float32(origin):
        raise ValueError(
            f"ts begins at {times[0]:g}, before t0 = {origin:g}; pass t0={times[0]:g}."
        )
    return times, origin


def _warn_of_a_coarse_clock(t0: Values, span: Values) -> None:
    """Far from zero, a formula's `t` is too coarse for a short run."""
    spacing = np.spacing(np.asarray(abs(t0) + span, checks.real_type()))
    if spacing > 1e-3 * span > 0:
        checks.warn(
            f"The formulas see t in steps of {spacing:.2g}, since it is a {spacing.dtype} near "
            f"{t0:g}. Count time from near the start, or enable float64."
        )


class Problem(eqx.Module):
    """What an engine runs. Every leaf is an array, so one compilation serves all values.

    Its times are counted from `t0`.
    """

    model: ReactionSystem
    initial: Initial
    t0: Values
    timeline: Timeline
    #: What each parameter prepared for this run.
    prepared: dict[str, Values]
    #: Hashes of the user's own code, so that code compiled for it is not used once it has changed.
    computes: tuple[str, ...] = eqx.field(static=True, default=())
    #: What is due at each of the timeline's instants.
    agenda: Agenda = Agenda({}, {})
    #: One replica's latent values. One that is left out has its first value.
    latent: dict[str, Values] = eqx.field(default_factory=dict)
    #: A run stops where this first holds.
    until: Condition | None = None
    #: The leaves of the model's values in which a sampler keeps the score of its path.
    scored: tuple[int, ...] = eqx.field(static=True, default=())
    #: The tables of the model's laws of infectivity, once their constants are no longer those
    #: that an engine made its own tables for.
    mean_curves: tuple[MeanCurve, ...] = ()

    @classmethod
    def of(
        cls,
        model: Model,
        start: Start,
        ts: Times,
        t0: Times,
        *,
        bends: bool = True,
        cuts: Instant | None = None,
        until: str | None = None,
        event_by_event: bool = False,
        warns: bool = True,
    ) -> tuple["Problem", Values]:
        """Check an engine's arguments. Gives the problem, and `ts` as an array.

        Without `bends` the timeline is cut only where a parameter jumps. It is also cut at `cuts`,
        which count from `t0`. `event_by_event` says that the engine looks at `until` after each
        single event. Without `warns` it leaves doubts to a later call.
        """
        refuse_if_forked()
        given = model
        model, ts, t0 = without_dates(model, start, ts, t0)
        times, origin = _checked_times(ts, t0)
        make_room_for_a_program()
        system = ReactionSystem.of(model)
        laid = start.laid_on(model)
        reaching = Reaching(model, laid, origin, event_by_event)
        initial = restarts.laid_on(system, laid, origin)
        outputs = since(origin, Instant.of(times))
        outputs = Instant(0.0, 0.0).where(outputs.high < 0, outputs)
        span = outputs.high[-1]
        parameters = system.parts
        if system.formulas.reads_time and not checks.is_traced(origin, span):
            _warn_of_a_coarse_clock(origin, span)
        breaks = {
            name: found
            for name, parameter in parameters.items()
            if (bends or parameter.jumps) and (found := parameter.breaks(name, origin, span))
        }
        if cuts is not None:
            breaks[CUTS] = Breaks(cuts, np.zeros(len(cuts.high) + 1, int))
        agenda = Agenda({}, {})
        if system.has_instants:  # last, so that they see the rates that begin at their time
            breaks[INSTANTS], agenda = instants_of(system, origin, outputs, start.history)
        timeline = Timeline.of(outputs, breaks).narrowed()
        if any(parameter.wanders for parameter in system.latents.values()):
            timeline = dataclasses.replace(timeline, renews=np.ones(timeline.renews.shape, bool))
        problem = cls(
            system.for_compiling(),
            initial,
            origin,
            timeline,
            {
                name: parameter.prepared(name, origin, span)
                for name, parameter in parameters.items()
            },
            agenda=agenda,
            until=None if until is None else Condition.of(model, until, "until", reaching),
            latent={name: values.mean(axis=0) for name, values in initial.latent.items()},
        )
        note_a_model(given, problem.model)
        if warns:
            warn_of_past_transfers(system, origin, start.history)
            warn_of_loose_followers(system, origin, start.history)
            problem._check_contacts()
        return dataclasses.replace(problem, computes=problem._users_code()), times

    def _check_contacts(self) -> None:
        """Refuse negative contacts between groups, and warn of ones that are not mutual."""
        groups = self.model.groups
        if not any(axis.contacts for axis in groups.axes) or checks.is_traced(self):
            return
        with jax.core.eval_context():
            rates = jax.device_get(self.first_rates())
        people = np.sum(self.initial.expected, axis=0).reshape(-1, *groups.shape)
        for k, axis in enumerate(groups.axes, start=1):
            if axis.contacts:
                size = len(axis.groups)
                matrix = np.broadcast_to(rates[axis.contacts], size * size).reshape(size, size)
                checks.non_negative(f"The contacts of {axis.name!r}", matrix)
                if self.model.is_uniform(self.model.formulas.trees[axis.contacts]):
                    by_group = np.moveaxis(people, k, 0).reshape(size, -1).sum(axis=1)
                    warn_unless_reciprocal(axis, matrix, by_group)

    def _users_code(self) -> tuple[str, ...]:
        """A hash of what each contact rule and each law of infectivity computes."""
        model = self.model
        rates = {}
        contacts = [event.contact for event in model.events if event.contact]
        if not all(contact.is_built_in for contact in contacts):
            rates = jax.eval_shape(lambda problem: problem.first_rates(), self)
        return (
            *(c.computes(model.space.size, rates) for c in contacts),
            *(law.computes() for law in model.laws),
        )

    def with_model(self, model: ReactionSystem) -> "Problem":
        """The same problem with other values of the parameters."""
        return dataclasses.replace(self, model=model)

    def retimed(self, name: str) -> "Problem":
        """The same problem, once the times of one of its model's parameters have been moved."""
        parameter = self.model.parts[name]
        span = self.timeline.span
        timeline = self.timeline
        if name in timeline.pieces.segment and (breaks := parameter.breaks(name, self.t0, span)):
            timeline = timeline.with_breaks(name, breaks)
        prepared = self.prepared | {name: parameter.prepared(name, self.t0, span)}
        return dataclasses.replace(self, timeline=timeline, prepared=prepared)

    def tabulated(self) -> tuple[MeanCurve, ...]:
        """The mean curve of each law of infectivity, up to the last output and at each."""
        xp = checks.namespace(self.timeline)
        outputs = jax.tree.map(xp.asarray, self.timeline.edges).at(self.timeline.stops)
        ages = outputs.high + outputs.low
        span = xp.where(ages[-1] > 0, ages[-1], 1.0)
        return tuple(mean_curve(law, span, ages) for law in self.model.laws)

    def with_latent(self, latent: Mapping[str, Array]) -> "Problem":
        """The same problem, as one replica sees it."""
        return dataclasses.replace(self, latent=dict(latent)) if latent else self

    def _waiting_at_the_start(self) -> dict[str, Array]:
        """For each campaign that began before `t0`, the most that each of its cohorts can hold.

        `waiting.after_a_piece` then scales them down to those who are really there.
        """
        model = self.model
        cohorts = {}
        for leader, pending in self.agenda.under_way.items():
            transfer = model.transfers[leader]
            size = jnp.asarray(PLENTY)
            if transfer.count is not None and not transfer.shared and transfer.along is None:
                count = model.instant_formulas.trees[transfer.count]
                if not names(count, Kind.COUNT) | names(count, Kind.TALLY):
                    given = self.instant_value(transfer.count, {}, self.piece(0))
                    size = jnp.where(given > 0, given, size)
            turns = jnp.arange(dict(model.waits)[leader])
            cohorts[waiting_of(leader)] = (turns < pending)[:, None] * size
        return cohorts

    def first_latent(self) -> dict[str, Array]:
        """Each latent value at the start, flat."""
        firsts = {name: parameter.first for name, parameter in self.model.latents.items()}
        firsts |= self._waiting_at_the_start()
        return {
            name: jnp.broadcast_to(jnp.asarray((firsts | self.latent).get(name, 0.0), float), shape)
            for name, shape in (self.model.latent_sizes | self.model.memory_sizes).items()
        }

    def piece(self, index: Numbers) -> Piece:
        """One piece of the timeline."""
        return self.timeline.pieces.at(index)

    def status(self) -> Status:
        """The checks that traced values escaped on the host."""
        amounts = [self.initial.expected, self.timeline.pieces.length]
        sound = [jnp.isfinite(x).all() & (x >= 0).all() for x in amounts]
        sound.append((jnp.diff(self.timeline.stops) > 0).all())
        sound += [law.form.is_sound(law.params) for law in self.model.laws]
        kept = jnp.bool_(True)
        for name, parameter in self.model.parameters.items():
            low, high = parameter.extent
            sound.append(jnp.isfinite(high - low) & (self.model.is_signed(name) | (low >= 0)))
        for name, parameter in self.model.parts.items():
            kept &= parameter.was_sound(self.prepared.get(name))
        return opaque(Failure.INPUT.where(~jnp.stack(sound).all()) | Failure.BOUND.where(~kept))

    # The parameters and the drivers, at a time or over a span of time within one piece.

    def _answers(self, piece: Piece, question: Callable[[Parameter, Place], Values]) -> Rates:
        """What each part of each parameter answers to a question, within a piece."""
        own = self.prepared | self.latent
        return {
            name: question(part, Place(self.t0, piece.segment.get(name), own.get(name)))
            for name, part in self.model.parts.items()
        }

    def _asked(self, piece: Piece, question: Callable[[Parameter, Place], Values]) -> Rates:
        """The same by parameter, with the parts of a `By` joined into one value for each cell."""
        answers = self._answers(piece, question)
        model = self.model
        if not model.groups:
            return answers
        tables = model.tables
        return {
            name: p.joined(name, answers, tables.get(name, model.cells).size)
            for name, p in model.parameters.items()
        }

    def scope(self, rates: Rates) -> Scope:
        """For formulas that read no count."""

        def lookup(name: Name) -> Values:
            return rates[TIME if name.kind is Kind.TIME else name.name]

        return Scope(lookup, self.inside)

    def _with_drivers(self, rates: Rates, time: Values | Interval) -> Rates:
        """The parameters' values, with the time and each formula that reads no count."""
        if self.model.formulas.reads_time:
            rates[TIME] = jax.tree.map(lambda t: self.t0 + t, time)
        return rates | {
            source: evaluate(tree, scope) for source, tree, scope in self._drivers(rates)
        }

    def _drivers(self, rates: Rates) -> Iterator[tuple[str, Formula, Scope]]:
        """Each formula that reads no count: its source, its tree, and the values of its names."""
        scope = self.scope(rates)
        axes = {axis.contacts: axis.name for axis in self.model.groups.axes}
        for source, tree in self.model.formulas.drivers.items():
            yield source, tree, self._by_row(scope, axes[source]) if source in axes else scope

    def _by_row(self, scope: Scope, axis: str) -> Scope:
        """For a formula of contacts, in which a value by group scales that group's row."""

        def lookup(name: Name) -> Values:
            value = scope.lookup(name)
            if name.name in self.model.tables:
                return value
            return jax.tree.map(lambda end: self.model.groups.by_row(axis, end), value)

        return Scope(lookup)

    def parameters_at(self, piece: Piece, time: Values) -> Rates:
        """The parameters alone."""
        return self._asked(piece, lambda parameter, place: parameter.at(place, time))

    def rates(self, piece: Piece, time: Numbers) -> Rates:
        """The parameters and the drivers, at a time in a piece."""
        return self._with_drivers(self.parameters_at(piece, time), time)

    def open_links(self, piece: Piece) -> Array | None:
        """The share of each link that is open, or None where the links never change."""
        if LINKS not in self.model.values:
            return None
        shares = self.model.parameters[LINKS].at(
            Place(self.t0, piece.segment.get(LINKS), None), 0.0
        )
        return checks.namespace(shares).broadcast_to(shares, self.model.tables[LINKS].shape)

    def first_rates(self) -> Rates:
        """The same at the start."""
        return self.rates(self.piece(0), 0.0)

    def instant_value(self, source: str, counts: Mapping[str, Values], piece: Piece) -> Values:
        """A formula of a transfer or a switch, at the end of a piece."""
        counts = self.model.folded(counts)
        scope = self.scope(self.parameters_at(piece, piece.end) | {TIME: self.t0 + piece.end})

        def lookup(name: Name) -> EitherArray:
            if name.kind is Kind.TALLY:
                return self.latent[so_far_of(name.name)]
            return counts[name.name] if name.kind is Kind.COUNT else scope.lookup(name)

        return self.value_of(self.model.instant_formulas.trees[source], lookup, counts)

    def value_of(
        self, formula: Formula, lookup: Callable[[Name], Values], counts: Mapping[str, Values]
    ) -> Values:
        """A formula in floats. Where the `counts` are whole numbers, they are not rounded first."""
        reads_counts = names(formula, Kind.COUNT) or names(formula, Kind.TALLY)
        if reads_counts and are_whole(counts):
            return evaluate_exactly(formula, lookup, self.inside).value
        return evaluate(formula, Scope(lookup, self.inside))

    def rates_at_site(self, piece: Piece, time: Array, site: Array) -> Rates:
        """At one site, without the work of the others where the formulas allow."""
        if not all(map(is_local, self.model.formulas.drivers.values())):
            return self.of_site(self.rates(piece, time), site)
        return self._with_drivers(self._asked(piece, lambda p, at: p.at_site(at, time, site)), time)

    def of_site(self, rates: Rates, site: Array) -> Rates:
        """Its value, or with groups the values of its cells. A table stays whole."""
        model = self.model
        matrices = [name for name, p in model.parameters.items() if p.is_matrix]

        def own(x: Array) -> Values:
            if not model.groups or np.shape(x) != (model.cells.size,):
                return x if model.groups else value_at(x, site)
            return lax.dynamic_slice(
                jnp.asarray(x), [site * model.cells.groups], [model.cells.groups]
            )

        whole = {*model.tables, *(axis.contacts for axis in model.groups.axes)}
        return {
            name: rate if name in whole else jax.tree.map(own, rate)
            for name, rate in rates.items()
            if name not in matrices
        }

    def bounds(self, piece: Piece, begin: Numbers, end: EitherArray) -> Rates:
        """With an interval that is sure to hold each value that changes."""
        ranges = self._asked(piece, lambda p, place: p.bounds(place, begin, end))
        return self._with_drivers(ranges, Interval(begin, end))

    def likely(self, piece: Piece, begin: Numbers, end: EitherArray) -> Rates:
        """With an interval that seems to hold each value that changes."""
        ranges = self._asked(piece, lambda p, place: p.likely(place, begin, end))
        return self._with_drivers(ranges, Interval(begin, end))

    def extents(self) -> Rates:
        """With an interval for each value that holds throughout the run."""
        ranges = {k: p.throughout for k, p in self.model.parameters.items()}
        return self._with_drivers(ranges, Interval(0.0, self.timeline.span))

    @property
    def drifting(self) -> set[str]:
        """The names among the rates that change within a piece."""
        own = {name for name, parameter in self.model.parameters.items() if parameter.drifts}
        return (
            own
            | {TIME}
            | {
                name
                for name, tree in self.model.formulas.drivers.items()
                if names(tree, Kind.TIME) or names(tree, Kind.PARAMETER) & own
            }
        )

    def mean_rates(self, piece: Piece, begin: Numbers, length: Numbers) -> Rates:
        """Averaged over a span, by Gauss's rule."""
        if not self.model.drifts:
            return self.rates(piece, begin)
        looks = [self.rates(piece, begin + length * (x + 1) / 2) for x in GAUSS_NODES]
        drifting = self.drifting & set(looks[0])
        return looks[0] | {
            # From the middle look, so that a rate which holds still keeps its every bit.
            name: looks[1][name]
            + GAUSS_WEIGHTS[0] / 2 * sum(looks[k][name] - looks[1][name] for k in (0, 2))
            for name in sorted(drifting)
        }

    def is_calm(self, piece: Piece, begin: Numbers, end: EitherArray) -> Bool[Array, ""]:
        """Whether no rate does anything sudden between two times."""
        calm = jnp.bool_(True)
        for answer in self._answers(piece, lambda p, place: p.is_calm(place, begin, end)).values():
            calm &= answer
        for _, tree, scope in self._drivers(self.likely(piece, begin, end)):
            calm &= is_calm(tree, scope)
        return calm

    def finest(self, time: EitherArray) -> Array:
        """The shortest step worth taking at a time: a few of its floats."""
        return 2.0**-21 * (time + 2.0**-20 * self.timeline.span)

    def broken_bounds(self, rates: Mapping[str, Values]) -> Status:
        """A status that tells whether a parameter has left its promised range."""
        status = jnp.int32(0)
        for name, parameter in self.model.parameters.items():
            if parameter.drifts:
                status |= Failure.BOUND.where(
                    jnp.logical_not(parameter.keeps_its_word(rates[name]))
                )
        return status

    # Counts and rates together.

    @property
    def inside(self) -> np.ndarray:
        """For each cell, 1 inside the domain and 0 outside."""
        return self.model.cells.inside.ravel().astype(float)

    def rate_inputs(self, counts: Values, rates: Rates) -> RateInputs:
        """All sites at once. `counts` is by name, or has one row for each compartment."""
        model = self.model
        rows = counts if isinstance(counts, Mapping) else dict(zip(model.compartments, counts))
        named = {name: rows[name].astype(float) for name in model.compartments}
        return RateInputs(
            named, rates, model.formulas, self.initial.per_site, self.inside, groups=model.groups
        )

    #: The name that release 0.2 documented for a sampler of your own.
    scene = rate_inputs

    def no_fault(self) -> Fault | None:
        """What a run carries to report a broken formula in; nothing if it has no formulas."""
        return Fault.none() if self.model.can_break or self.model.instant_formulas.sources else None

    def checked(self, fault: Fault | None, rate_inputs: RateInputs, time: Numbers) -> Fault | None:
        """The fault so far, or else the first broken rate at these inputs."""
        if fault is None:
            return None
        return fault.noting(
            {k: self.model.events[k].is_broken(rate_inputs) for k in self.model.can_break}, time
        )

    def is_noisy(self) -> Values:
        """Whether any event's `noise` can be other than zero during this run."""
        if all(event.noise is None for event in self.model.events):
            return False
        return has_noise(self.model, Interval(self.t0, self.t0 + self.timeline.span))


def has_noise(model: Flows, times: Interval) -> Values:
    """Whether any event's `noise` can be other than zero at some counts, within these times."""
    noises = sorted({event.noise for event in model.events if event.noise is not None})
    if not noises:
        return False
    inside = model.cells.inside.ravel().astype(float)
    any_counts = dict.fromkeys(model.compartments, Interval(0.0, np.inf))
    ranges = {name: parameter.throughout for name, parameter in model.parameters.items()}
    rate_inputs = RateInputs(any_counts, ranges | {TIME: times}, model.formulas, 1.0, inside)
    scope = Scope(rate_inputs.lookup, inside)
    sizes = [Interval.of(evaluate(model.formulas.trees[source], scope)) for source in noises]
    xp = checks.namespace(sizes)
    return ~xp.stack([xp.all(size.is_zero) for size in sizes]).all()
