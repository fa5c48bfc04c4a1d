"""A model, a start and the times to report, checked and made ready for an engine."""

import dataclasses
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.core.compiler import opaque
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.model.events import TIME, Scene
from jaxgrid.model.formula.bound import Interval
from jaxgrid.model.formula.evaluate import Scope, evaluate
from jaxgrid.model.formula.features import is_calm
from jaxgrid.model.formula.tree import Kind, Name, is_local, names
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Parameter, Place, value_at
from jaxgrid.model.starts import Initial, Start
from jaxgrid.model.timeline import Piece, Timeline, since

GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)

#: The parameters, the drivers and the time, by name: what a `Scene` holds beside the counts.
Rates = dict[str, Values]


def _checked_times(ts: ArrayLike, t0: ArrayLike) -> tuple[Values, Values]:
    times, origin = checks.increasing("ts", ts), checks.as_numbers("t0", t0)
    if origin.shape != () or not (checks.is_traced(origin) or np.isfinite(origin)):
        raise ValueError(f"t0 must be one finite number, not {checks.brief(origin)}.")
    # `ts` made in float32 may begin a rounding error before a float64 `t0`.
    if not checks.is_traced(times, origin) and np.float32(times[0]) < np.float32(origin):
        raise ValueError(
            f"ts begins at {times[0]:g}, before t0 = {origin:g}; pass t0={times[0]:g}."
        )
    return times, origin


def _warn_of_a_coarse_clock(t0: Values, span: Values) -> None:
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

    model: Model
    initial: Initial
    t0: Values
    timeline: Timeline
    #: What each parameter prepared for this run.
    prepared: dict[str, Values]
    #: Hashes of the user's own code, so that code compiled for it is not used once it has changed.
    computes: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls, model: Model, start: Start, ts: ArrayLike, t0: ArrayLike, *, bends: bool = True
    ) -> tuple["Problem", Values]:
        """Check an engine's arguments. Gives the problem, and `ts` as an array.

        Without `bends` the timeline is cut only where a parameter jumps.
        """
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        checks.instance("start", start, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
        times, origin = _checked_times(ts, t0)
        initial, outputs = start.laid_on(model), since(origin, Instant.of(times))
        outputs = Instant(0.0, 0.0).where(outputs.high < 0, outputs)
        span, parameters = outputs.high[-1], model.parameters
        if model.formulas.reads_time and not checks.is_traced(origin, span):
            _warn_of_a_coarse_clock(origin, span)
        breaks = {
            name: found
            for name, parameter in parameters.items()
            if (bends or parameter.jumps) and (found := parameter.breaks(name, origin, span))
        }
        problem = cls(
            model.with_values({k: p.for_compiling() for k, p in parameters.items()}),
            initial,
            origin,
            Timeline.of(outputs, breaks).narrowed(),
            {
                name: parameter.prepared(name, origin, span)
                for name, parameter in parameters.items()
            },
        )
        return dataclasses.replace(problem, computes=problem._users_code()), times

    def _users_code(self) -> tuple[str, ...]:
        model, rates = self.model, {}
        contacts = [event.contact for event in model.events if event.contact]
        if not all(contact.is_built_in for contact in contacts):
            rates = jax.eval_shape(lambda problem: problem.first_rates(), self)
        laws = dict.fromkeys(model.infectivity or ())
        return (
            *(c.computes(model.space.size, rates) for c in contacts),
            *(w.computes() for w in laws),
        )

    def with_model(self, model: Model) -> "Problem":
        """The same problem with other values of the parameters."""
        return dataclasses.replace(self, model=model)

    def piece(self, index: Values) -> Piece:
        return self.timeline.pieces.at(index)

    def status(self) -> Status:
        """The checks that traced values escaped on the host."""
        amounts = [self.initial.expected, self.timeline.pieces.length]
        sound = [jnp.isfinite(x).all() & (x >= 0).all() for x in amounts]
        sound.append((jnp.diff(self.timeline.stops) > 0).all())
        kept = jnp.bool_(True)
        for name, parameter in self.model.parameters.items():
            low, high = parameter.extent
            sound.append(jnp.isfinite(high - low) & (self.model.is_signed(name) | (low >= 0)))
            kept &= parameter.was_sound(self.prepared.get(name))
        return opaque(Failure.INPUT.where(~jnp.stack(sound).all()) | Failure.BOUND.where(~kept))

    # The parameters and the drivers, at a time or over a span of time within one piece.

    def _asked(self, piece: Piece, question: Callable[[Parameter, Place], Values]) -> Rates:
        return {
            name: question(p, Place(self.t0, piece.segment.get(name), self.prepared.get(name)))
            for name, p in self.model.parameters.items()
        }

    def scope(self, rates: Rates) -> Scope:
        """For formulas that read no count."""

        def lookup(name: Name) -> Values:
            return rates[TIME if name.kind is Kind.TIME else name.name]

        return Scope(lookup, self.inside)

    def _with_drivers(self, rates: Rates, time: Values | Interval) -> Rates:
        if self.model.formulas.reads_time:
            rates[TIME] = jax.tree.map(lambda t: self.t0 + t, time)
        scope = self.scope(rates)
        return rates | {k: evaluate(tree, scope) for k, tree in self.model.formulas.drivers.items()}

    def rates(self, piece: Piece, time: Values) -> Rates:
        return self._with_drivers(self._asked(piece, lambda p, place: p.at(place, time)), time)

    def first_rates(self) -> Rates:
        return self.rates(self.piece(0), 0.0)

    def rates_at_site(self, piece: Piece, time: Values, site: Values) -> Rates:
        """At one site, without the work of the others where the formulas allow."""
        if not all(map(is_local, self.model.formulas.drivers.values())):
            return self.of_site(self.rates(piece, time), site)
        return self._with_drivers(self._asked(piece, lambda p, at: p.at_site(at, time, site)), time)

    def of_site(self, rates: Rates, site: Values) -> Rates:
        matrices = [name for name, p in self.model.parameters.items() if p.is_matrix]
        return {name: value_at(rate, site) for name, rate in rates.items() if name not in matrices}

    def bounds(self, piece: Piece, begin: Values, end: Values) -> Rates:
        """With an interval that is sure to hold each value that changes."""
        ranges = self._asked(piece, lambda p, place: p.bounds(place, begin, end))
        return self._with_drivers(ranges, Interval(begin, end))

    def likely(self, piece: Piece, begin: Values, end: Values) -> Rates:
        """With an interval that seems to hold each value that changes."""
        ranges = self._asked(piece, lambda p, place: p.likely(place, begin, end))
        return self._with_drivers(ranges, Interval(begin, end))

    def extents(self) -> Rates:
        """With an interval for each value that holds throughout the run."""
        ranges = {k: p if p.is_matrix else p.extent for k, p in self.model.parameters.items()}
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

    def mean_rates(self, piece: Piece, begin: Values, length: Values) -> Rates:
        """Averaged over a span, by Gauss's rule."""
        if not self.model.drifts:
            return self.rates(piece, begin)
        looks = [self.rates(piece, begin + length * (x + 1) / 2) for x in GAUSS_NODES]
        drifting = self.drifting & set(looks[0])
        return looks[0] | {
            name: sum(w / 2 * look[name] for w, look in zip(GAUSS_WEIGHTS, looks))
            for name in sorted(drifting)
        }

    def is_calm(self, piece: Piece, begin: Values, end: Values) -> Bool[Array, ""]:
        """Whether no rate does anything sudden between two times."""
        calm = jnp.bool_(True)
        for answer in self._asked(piece, lambda p, place: p.is_calm(place, begin, end)).values():
            calm &= answer
        scope = self.scope(self.likely(piece, begin, end))
        for tree in self.model.formulas.drivers.values():
            calm &= is_calm(tree, scope)
        return calm

    def finest(self, time: Values) -> Array:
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
        return self.model.space.inside.ravel().astype(float)

    def scene(self, counts: Values, rates: Rates) -> Scene:
        """All sites at once. `counts` is by name, or has one row for each compartment."""
        model = self.model
        rows = counts if isinstance(counts, Mapping) else dict(zip(model.compartments, counts))
        named = {name: rows[name].astype(float) for name in model.compartments}
        return Scene(named, rates, model.formulas, self.initial.per_site, self.inside)

    def no_fault(self) -> Fault | None:
        """What a run carries to report a broken formula in; nothing if it has no formulas."""
        return Fault.none() if self.model.can_break else None

    def checked(self, fault: Fault | None, scene: Scene, time: Values) -> Fault | None:
        """The fault so far, or else the first broken rate in this scene."""
        if fault is None:
            return None
        return fault.noting(
            {k: self.model.events[k].is_broken(scene) for k in self.model.can_break}, time
        )

    def is_noisy(self) -> Values:
        """Whether any event's `noise` can be other than zero."""
        noises = {event.noise for event in self.model.events if event.noise is not None}
        if not noises:
            return False
        anything = dict.fromkeys(self.model.compartments, Interval(0.0, np.inf))
        scene = Scene(anything, self.extents(), self.model.formulas, 1.0, self.inside)
        scope = Scope(scene.lookup, self.inside)
        sizes = [Interval.of(evaluate(self.model.formulas.trees[s], scope)) for s in noises]
        xp = checks.namespace(sizes)
        return ~xp.stack([xp.all(size.is_zero) for size in sizes]).all()
