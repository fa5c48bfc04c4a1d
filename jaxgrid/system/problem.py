"""A model, a start and the times to report, checked and made ready for an engine."""

import dataclasses
from collections.abc import Callable, Mapping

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
from jaxgrid.core.dates import NO_EPOCH, Times
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.processes import refuse_if_forked
from jaxgrid.core.programs import make_room_for_a_program, note_a_model
from jaxgrid.core.pytrees import Structure
from jaxgrid.formula.arrays import InJax
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.exact import are_whole, evaluate_exactly
from jaxgrid.formula.features import is_calm
from jaxgrid.formula.tree import Expression, Kind, Name, is_local, names
from jaxgrid.system import restarts
from jaxgrid.system.conditions import Condition
from jaxgrid.system.initial import Initial
from jaxgrid.system.inputs import TIME, RateInputs
from jaxgrid.system.instants import (
    Agenda,
    instants_of,
    warn_of_loose_followers,
    warn_of_past_transfers,
)
from jaxgrid.system.lots import PLENTY
from jaxgrid.system.mean_curves import MeanCurve, mean_curve
from jaxgrid.system.parameters.base import Breaks, Parameter, Place, in_cells, value_at
from jaxgrid.system.passages import Passages
from jaxgrid.system.reaching import Reaching
from jaxgrid.system.reciprocity import warn_unless_reciprocal
from jaxgrid.system.runnable import Runnable, without_dates
from jaxgrid.system.starts import Start
from jaxgrid.system.system import System
from jaxgrid.system.timeline import CUTS, INSTANTS, Piece, Timeline
from jaxgrid.system.transfers import so_far_of, waiting_of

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


def reads_counts(formula: Expression) -> bool:
    """Whether a formula reads a count or a tally."""
    return bool(names(formula, Kind.COUNT) or names(formula, Kind.TALLY))


class Problem(Structure):
    """What an engine runs. Every leaf is an array, so one compilation serves all values.

    Its times are counted from `t0`.
    """

    system: System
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
    #: The formulas whose first times at each site a run notes.
    passages: Passages | None = None
    #: The leaves of the model's values in which a sampler keeps the score of its path.
    scored: tuple[int, ...] = eqx.field(static=True, default=())
    #: The tables of the model's laws of infectivity, once their constants are no longer those
    #: that an engine made its own tables for.
    mean_curves: tuple[MeanCurve, ...] = ()

    @classmethod
    def of(
        cls,
        model: Runnable,
        start: Start,
        ts: Times,
        t0: Times,
        *,
        bends: bool = True,
        cuts: Instant | None = None,
        until: str | None = None,
        first: Mapping[str, str] | None = None,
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
        system = model.compile()
        for transfer in system.moves:
            if transfer.dates:
                raise ValueError(NO_EPOCH.format(f"The transfer {transfer.name!r}"))
        for movement in system.movements:
            if movement.are_dates:
                raise ValueError(NO_EPOCH.format(f"The table of moves {movement.name!r}"))
        laid = start.laid_on(system)
        reaching = Reaching(system, laid, origin, event_by_event)
        initial = restarts.laid_on(system, laid, origin)
        outputs = since(origin, Instant.of(times))
        outputs = Instant(0.0, 0.0).where(outputs.high < 0, outputs)
        span = outputs.high[-1]
        parameters = system.parts
        if system.table.reads_time and not checks.is_traced(origin, span):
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
            until=None if until is None else Condition.of(system, until, "until", reaching),
            passages=Passages.of(system, first, getattr(model, "define", {})),
            latent={name: values.mean(axis=0) for name, values in initial.latent.items()},
        )
        note_a_model(given, problem.system)
        if warns:
            warn_of_past_transfers(system, origin, start.history)
            warn_of_loose_followers(system, origin, start.history)
            problem._check_contacts()
        return dataclasses.replace(problem, computes=problem._users_code()), times

    def _check_contacts(self) -> None:
        """Refuse negative contacts between groups, and warn of ones that are not mutual."""
        system = self.system
        matrices = system.table.contact_matrices
        if not matrices or checks.is_traced(self):
            return
        with jax.core.eval_context():
            inputs = self.rate_inputs(self.initial.expected, jax.device_get(self.first_rates()))
        people = np.sum(self.initial.expected, axis=0)
        for axis, tree in matrices.items():
            entries = np.broadcast_to(tree(inputs), axis.length**2)
            matrix = entries.reshape(axis.length, axis.length)
            checks.non_negative(f"The contacts of {axis.name!r}", matrix)
            if system.is_uniform(tree):  # a row that is scaled on purpose is no slip
                by_group = people.reshape(-1, axis.length, axis.stride).sum(axis=(0, 2))
                warn_unless_reciprocal(axis.name, system.cells.strata[axis.name], matrix, by_group)

    def _users_code(self) -> tuple[str, ...]:
        """A hash of what each contact rule and each law of infectivity computes, or else ""."""
        system = self.system
        transmissions = [event.transmission for event in system.events if event.transmission]
        rates = {}
        if any(transmission.own_rule for transmission in transmissions):
            rates = jax.eval_shape(lambda problem: problem.first_rates(), self)
        hashes = []
        for transmission in transmissions:
            code = transmission.users_code
            hashes.append("" if code is None else code.computes(system.space.size, rates))
        return (*hashes, *(law.computes() for law in system.laws))

    @property
    def model(self) -> System:
        """Its `system`, by the name that the manual gives a sampler of your own."""
        return self.system

    def with_system(self, system: System) -> "Problem":
        """The problem with other values of the parameters."""
        return dataclasses.replace(self, system=system)

    def retimed(self, name: str) -> "Problem":
        """The problem, once the times of one of its parameters have been moved."""
        parameter = self.system.parts[name]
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
        return tuple(mean_curve(law, span, ages) for law in self.system.laws)

    def with_latent(self, latent: Mapping[str, Array]) -> "Problem":
        """The problem as one replica sees it, with that replica's latent values."""
        return dataclasses.replace(self, latent=dict(latent)) if latent else self

    def _waiting_at_the_start(self) -> dict[str, Array]:
        """For each campaign that began before `t0`, the most that each of its cohorts can hold.

        `waiting.after_a_piece` then scales them down to those who are really there.
        """
        system = self.system
        cohorts = {}
        for leader, pending in self.agenda.under_way.items():
            transfer = system.transfers[leader]
            size = jnp.asarray(PLENTY)
            count = transfer.formulas.get("count")
            is_at_each_site = not transfer.shared and transfer.along is None
            if count is not None and is_at_each_site and not reads_counts(count):
                given = self.instant_value(count, {}, self.piece(0))
                size = jnp.where(given > 0, given, size)
            turns = jnp.arange(transfer.cohorts)
            cohorts[waiting_of(leader)] = (turns < pending)[:, None] * size
        return cohorts

    def first_latent(self) -> dict[str, Array]:
        """Each latent value at the start, flat."""
        firsts = {name: parameter.first for name, parameter in self.system.latents.items()}
        firsts |= self._waiting_at_the_start()
        return {
            name: jnp.broadcast_to(jnp.asarray((firsts | self.latent).get(name, 0.0), float), shape)
            for name, shape in (self.system.latent_sizes | self.system.memory_sizes).items()
        }

    def piece(self, index: Numbers) -> Piece:
        """One piece of the timeline."""
        return self.timeline.pieces.at(index)

    def status(self) -> Status:
        """The checks that traced values escaped on the host."""
        amounts = [self.initial.expected, self.timeline.pieces.length]
        sound = [jnp.isfinite(x).all() & (x >= 0).all() for x in amounts]
        sound.append((jnp.diff(self.timeline.stops) > 0).all())
        sound += [law.form.is_sound(law.params) for law in self.system.laws]
        kept = jnp.bool_(True)
        for name, parameter in self.system.parameters.items():
            low, high = parameter.extent
            sound.append(jnp.isfinite(high - low) & (self.system.slot(name).is_signed | (low >= 0)))
        for name, parameter in self.system.parts.items():
            kept &= parameter.was_sound(self.prepared.get(name))
        return opaque(Failure.INPUT.where(~jnp.stack(sound).all()) | Failure.BOUND.where(~kept))

    # The parameters and the drivers, at a time or over a span of time within one piece.

    def _answers(self, piece: Piece, question: Callable[[Parameter, Place], Values]) -> Rates:
        """What each part of each parameter answers to a question, within a piece."""
        own = self.prepared | self.latent
        return {
            name: question(part, Place(self.t0, piece.segment.get(name), own.get(name)))
            for name, part in self.system.parts.items()
        }

    def _asked(self, piece: Piece, question: Callable[[Parameter, Place], Values]) -> Rates:
        """Each parameter's answer, with the parts of a `By` joined into one value for each cell."""
        system = self.system
        answers = self._answers(piece, question)
        return in_cells(system.parameters, answers, system.cells, system.tables)

    def scope(self, rates: Rates) -> Scope:
        """For formulas that read no count."""
        return RateInputs({}, rates, inside=self.inside, plain=self.at_all_sites).scope

    def _with_drivers(self, rates: Rates, time: Values | Interval) -> Rates:
        """The parameters' values, with the time and each formula that reads no count."""
        table = self.system.table
        if table.reads_time:
            rates[TIME] = jax.tree.map(lambda t: self.t0 + t, time)
        scope = self.scope(rates)
        return rates | {key: evaluate(tree, scope) for key, tree in table.drivers.items()}

    def parameters_at(self, piece: Piece, time: Values) -> Rates:
        """The parameters alone."""
        return self._asked(piece, lambda parameter, place: parameter.at(place, time))

    def rates(self, piece: Piece, time: Numbers) -> Rates:
        """The parameters and the drivers, at a time in a piece."""
        return self._with_drivers(self.parameters_at(piece, time), time)

    def open_links(self, piece: Piece) -> Array | None:
        """The share of each link that is open, or None where the links never change."""
        name = self.system.table.open_shares
        if name is None:
            return None
        place = Place(self.t0, piece.segment.get(name), None)
        shares = self.system.parameters[name].at(place, 0.0)
        return checks.namespace(shares).broadcast_to(shares, self.system.tables[name].shape)

    def first_rates(self) -> Rates:
        """The parameters and the drivers at the start."""
        return self.rates(self.piece(0), 0.0)

    def instant_value(
        self, formula: Expression, counts: Mapping[str, Values], piece: Piece
    ) -> Values:
        """A formula of a transfer or a switch, at the end of a piece."""
        counts = self.system.folded(counts)
        rates = self.parameters_at(piece, piece.end) | {TIME: self.t0 + piece.end}
        inputs = RateInputs(counts, rates)

        def lookup(name: Name) -> EitherArray:
            if name.kind is Kind.TALLY:
                return self.latent[so_far_of(name.name)]
            return inputs.lookup(name)

        return self.value_of(formula, lookup, counts)

    def value_of(
        self, formula: Expression, lookup: Callable[[Name], Values], counts: Mapping[str, Values]
    ) -> Values:
        """A formula in floats. Where the `counts` are whole numbers, they are not rounded first."""
        if reads_counts(formula) and are_whole(counts):
            return evaluate_exactly(formula, lookup, self.inside).value
        return evaluate(formula, Scope(lookup, self.inside))

    def rates_at_site(self, piece: Piece, time: Array, site: Array) -> Rates:
        """At one site, without the work of the others where the formulas allow."""
        if not all(map(is_local, self.system.table.drivers.values())):
            return self.of_site(self.rates(piece, time), site)
        return self._with_drivers(self._asked(piece, lambda p, at: p.at_site(at, time, site)), time)

    def of_site(self, rates: Rates, site: Array) -> Rates:
        """Each rate at one site: its value, or with groups those of its cells."""
        system = self.system
        cells = system.cells

        def at_the_site(values: Array) -> Values:
            if not cells.strata:
                return value_at(values, site)
            if np.shape(values) != (cells.size,):
                return values
            return lax.dynamic_slice(jnp.asarray(values), [site * cells.groups], [cells.groups])

        matrices = {name for name, each in system.parameters.items() if each.is_matrix}
        stay_whole = system.tables.keys() | system.table.drivers_of_contacts
        own = {}
        for name, rate in rates.items():
            if name in stay_whole:
                own[name] = rate
            elif name not in matrices:
                own[name] = jax.tree.map(at_the_site, rate)
        return own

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
        ranges = {k: p.throughout for k, p in self.system.parameters.items()}
        return self._with_drivers(ranges, Interval(0.0, self.timeline.span))

    @property
    def drifting(self) -> set[str]:
        """The names among the rates that change within a piece."""
        system = self.system
        parameters = {name for name, each in system.parameters.items() if each.drifts}
        drifting = parameters | {TIME}
        for key, tree in system.table.drivers.items():
            if names(tree, Kind.TIME) or names(tree, Kind.PARAMETER) & parameters:
                drifting.add(key)
        return drifting

    def mean_rates(self, piece: Piece, begin: Numbers, length: Numbers) -> Rates:
        """Averaged over a span, by Gauss's rule."""
        if not self.system.drifts:
            return self.rates(piece, begin)
        early, middle, late = [self.rates(piece, begin + length * (x + 1) / 2) for x in GAUSS_NODES]
        means = dict(early)
        for name in sorted(self.drifting & set(early)):
            # From the middle look, so that a rate which holds still keeps its every bit.
            deviations = (early[name] - middle[name]) + (late[name] - middle[name])
            means[name] = middle[name] + GAUSS_WEIGHTS[0] / 2 * deviations
        return means

    def is_calm(self, piece: Piece, begin: Numbers, end: EitherArray) -> Bool[Array, ""]:
        """Whether no rate does anything sudden between two times."""
        calm = jnp.bool_(True)
        for answer in self._answers(piece, lambda p, place: p.is_calm(place, begin, end)).values():
            calm &= answer
        table = self.system.table
        scope = self.scope(self.likely(piece, begin, end))
        for key, tree in table.drivers.items():
            is_by_cell = key not in table.drivers_of_contacts
            calm &= is_calm(tree, scope if is_by_cell else scope._replace(inside=1.0))
        return calm

    def finest(self, time: EitherArray) -> Array:
        """The shortest step worth taking at a time: a few of its floats."""
        return 2.0**-21 * (time + 2.0**-20 * self.timeline.span)

    def broken_bounds(self, rates: Mapping[str, Values]) -> Status:
        """A status that tells whether a parameter has left its promised range."""
        status = jnp.int32(0)
        for name, parameter in self.system.parameters.items():
            if parameter.drifts:
                status |= Failure.BOUND.where(
                    jnp.logical_not(parameter.keeps_its_word(rates[name]))
                )
        return status

    # Counts and rates together.

    @property
    def inside(self) -> np.ndarray:
        """For each cell, 1 inside the domain and 0 outside."""
        return self.system.cells.inside.ravel().astype(float)

    @property
    def at_all_sites(self) -> InJax:
        """What works out the sums in a tree, for values at all sites at once."""
        cells = self.system.cells
        return InJax(cells.base.size, tuple(cells.group_axes.values()))

    def rate_inputs(self, counts: Values, rates: Rates) -> RateInputs:
        """All sites at once. `counts` is by name, or has one row for each compartment."""
        compartments = self.system.compartments
        rows = counts if isinstance(counts, Mapping) else dict(zip(compartments, counts))
        named = {name: rows[name].astype(float) for name in compartments}
        per_site = self.initial.per_site
        return RateInputs(named, rates, per_site, self.inside, plain=self.at_all_sites)

    #: The name that release 0.2 documented for a sampler of your own.
    scene = rate_inputs

    def no_fault(self) -> Fault | None:
        """What a run carries to report a broken formula in; nothing if it has no formulas."""
        if self.system.table.can_break or self.system.instant_formulas:
            return Fault.none()
        return None

    def checked(self, fault: Fault | None, rate_inputs: RateInputs, time: Numbers) -> Fault | None:
        """The fault so far, or else the first broken rate at these inputs."""
        if fault is None:
            return None
        changes = self.system.table.changes
        broken = {k: changes[k].is_broken(rate_inputs) for k in self.system.table.can_break}
        return fault.noting(broken, time)

    def is_noisy(self) -> Values:
        """Whether any event's `noise` can be other than zero during this run."""
        if all(event.noise is None for event in self.system.events):
            return False
        return has_noise(self.system, Interval(self.t0, self.t0 + self.timeline.span))


def has_noise(system: System, times: Interval) -> Values:
    """Whether any event's `noise` can be other than zero at some counts, within these times."""
    noises = [event.noise for event in system.events if event.noise is not None]
    if not noises:
        return False
    any_counts = dict.fromkeys(system.compartments, Interval(0.0, np.inf))
    ranges = {name: parameter.throughout for name, parameter in system.parameters.items()}
    inside = system.cells.inside.ravel().astype(float)
    scope = RateInputs(any_counts, ranges | {TIME: times}, inside=inside).scope
    sizes = [Interval.of(evaluate(noise, scope)) for noise in noises]
    xp = checks.namespace(sizes)
    return ~xp.stack([xp.all(size.is_zero) for size in sizes]).all()
