"""A model, a start and the times to report, checked and cut into pieces of constant rates."""

import contextlib
import enum
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import opaque
from jaxgrid.model.events import Scene
from jaxgrid.model.model import Model
from jaxgrid.model.rates import Schedule, Varying, amounts, increasing
from jaxgrid.model.starts import Initial, Start

# A Varying is looked at this often before a run, for its bound and its time scale.
PROBES = 8193
GAUSS_NODES, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Failure(enum.IntFlag):
    """What can go wrong inside compiled code, which reports it as bits of a status."""

    INPUT = enum.auto()
    BOUND = enum.auto()
    OVERFLOW = enum.auto()
    CAPACITY = enum.auto()
    STEPS = enum.auto()
    COARSE = enum.auto()
    SOLVER = enum.auto()

    def where(self, condition: Any) -> Array:
        """This failure's bit where `condition` holds, and zero elsewhere."""
        return jnp.where(condition, np.int32(self.value), np.int32(0))


class Piece(eqx.Module):
    """A stretch of time with no output and no jump of a Schedule inside it."""

    #: Counted from `t0`, so that a late start costs no precision.
    begin: Values
    length: Values
    #: Which of each Schedule's values holds.
    segment: dict[str, Values]


def _flat(rate: Any) -> Values:
    rate = checks.namespace(rate).asarray(rate, float)
    return rate.ravel() if rate.ndim else rate


@functools.partial(jax.jit, static_argnums=0)
def _probe(fn: Callable[[Any], Any], ts: Array) -> tuple[Array, Array, Array]:
    def look(before: Array, t: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        value = jnp.asarray(fn(t), float)
        return value, (value.min(), value.max(), jnp.abs(value - before).max())

    return jax.lax.scan(look, jnp.asarray(fn(ts[0]), float), ts)[1]


def _time_scale(name: str, rate: Varying, t0: Values, span: Values) -> tuple[Values, Values]:
    """How long a Varying takes to change by its own size, and whether it kept to its bound."""
    ts = t0 + span * np.linspace(0, 1, PROBES)
    with contextlib.nullcontext() if checks.is_traced(ts, rate) else jax.core.eval_context():
        looks = _probe(rate.fn, ts)
    low, high, jump = looks if checks.is_traced(looks, rate) else jax.device_get(looks)
    xp, kept = checks.namespace(high), rate.allows(low) & rate.allows(high)
    if xp is np and not kept.all():
        k = np.argmin(kept)
        raise ValueError(
            f"{name} is {high[k] if rate.allows(low[k]) else low[k]:g} at t = {ts[k]:g}, outside "
            f"0 to its bound {rate.bound:g}. Raise the Varying's bound, or mend its function."
        )
    slope = xp.maximum(jump.max() / xp.maximum(high.max(), 1e-30), 1e-9)
    return xp.maximum(span / (PROBES - 1) / slope, 1e-30), kept.all()


class Problem(eqx.Module):
    """What an engine runs. Every leaf is an array, so one compilation serves all values."""

    model: Model
    initial: Initial
    t0: Values
    pieces: Piece
    #: Output k is due after `stops[k]` pieces.
    stops: Values
    #: The shortest time in which a Varying changes by its own size.
    time_scale: Values
    #: False where a traced Varying was seen to pass its bound.
    within_bounds: Values

    @classmethod
    def of(cls, model: Model, start: Start, ts: Any, t0: Any) -> tuple["Problem", Values]:
        """Check an engine's arguments. Gives the problem, and `ts` as an array."""
        checks.instance("model", model, Model, "a jg.Model, such as jg.sir(...)")
        checks.instance("start", start, Start, "a jg.Counts or a jg.Densities")
        ts, t0 = increasing("ts", ts), checks.as_numbers("t0", t0)
        if t0.shape != () or not (checks.is_traced(t0) or np.isfinite(t0)):
            raise ValueError(f"t0 must be one finite number, not {checks.brief(t0)}.")
        # `ts` made in float32 may begin a rounding error before a float64 `t0`.
        if not checks.is_traced(ts, t0) and np.float32(ts[0]) < np.float32(t0):
            raise ValueError(f"ts begins at {ts[0]:g}, before t0 = {t0:g}; pass t0={ts[0]:g}.")

        jumps = {k: v.times - t0 for k, v in model.values.items() if isinstance(v, Schedule)}
        for name, times in jumps.items():
            if not checks.is_traced(times) and times[0] > 1e-7 * abs(t0):
                raise ValueError(
                    f"The Schedule of {name} begins at {times[0] + t0:g}, after t0 = {t0:g}; "
                    "give it a value from t0 on."
                )
        xp = checks.namespace(ts, t0, jumps)
        outputs = xp.maximum(ts - t0, 0.0)
        ends = xp.concatenate([outputs, *(xp.clip(t[1:], 0, outputs[-1]) for t in jumps.values())])
        ends = xp.sort(ends)
        begins = xp.concatenate([xp.zeros(1), ends[:-1]])
        segment = {k: xp.searchsorted(t[1:], begins, side="right") for k, t in jumps.items()}

        time_scale, within_bounds = np.float64(np.inf), np.True_
        for name, rate in model.values.items():
            if isinstance(rate, Varying):
                scale, kept = _time_scale(name, rate, t0, outputs[-1])
                time_scale = checks.namespace(scale, time_scale).minimum(scale, time_scale)
                within_bounds &= kept
        pieces = Piece(begins, ends - begins, segment)
        stops = xp.searchsorted(ends, outputs, side="right")
        return cls(model, start.laid_on(model), t0, pieces, stops, time_scale, within_bounds), ts

    def with_model(self, model: Model) -> "Problem":
        """The same problem with other values of the parameters."""
        return eqx.tree_at(lambda problem: problem.model, self, model)

    def piece(self, index: Any) -> Piece:
        return jax.tree.map(lambda leaf: leaf[index], self.pieces)

    def status(self) -> Array:
        """The checks that traced values escaped on the host."""
        values = [
            *map(amounts, self.model.values.values()),
            self.initial.expected,
            self.pieces.length,
        ]
        good = [jnp.isfinite(x).all() & (x >= 0).all() for x in jax.tree.leaves(values)]
        good.append((jnp.diff(self.stops) >= 0).all())
        bad = ~jnp.stack(good).all()
        status = Failure.INPUT.where(bad) | Failure.BOUND.where(~self.within_bounds)
        return opaque(status)

    def bounds(self, piece: Piece) -> dict[str, Any]:
        """The most that each parameter can be during a piece: one number, or one for each site."""
        rates = {}
        for name, rate in self.model.values.items():
            if isinstance(rate, Schedule):
                rate = rate.values[piece.segment[name]]
            rates[name] = _flat(rate.bound if isinstance(rate, Varying) else rate)
        return rates

    def varying(self, piece: Piece, elapsed: Any) -> dict[str, Any]:
        """Each Varying's value `elapsed` into a piece."""
        t, values = self.t0 + (piece.begin + elapsed), self.model.values.items()
        return {name: _flat(rate.fn(t)) for name, rate in values if isinstance(rate, Varying)}

    def rates(self, piece: Piece, elapsed: Any) -> dict[str, Any]:
        """Every parameter `elapsed` into a piece."""
        return self.bounds(piece) | self.varying(piece, elapsed)

    def mean_rates(self, piece: Piece, elapsed: Any, length: Any) -> dict[str, Any]:
        """The same, averaged over the `length` of time that follows."""
        looks = [self.varying(piece, elapsed + length * (x + 1) / 2) for x in GAUSS_NODES]
        means = jax.tree.map(lambda *xs: sum(w / 2 * x for w, x in zip(GAUSS_WEIGHTS, xs)), *looks)
        return self.bounds(piece) | means

    def broken_bounds(self, rates: Mapping[str, Any]) -> Array:
        """A status that tells whether a Varying has left its range."""
        status = jnp.int32(0)
        for name, rate in self.model.values.items():
            if isinstance(rate, Varying):
                status |= Failure.BOUND.where(~jnp.all(rate.allows(rates[name])))
        return status

    def scene(self, counts: Any, rates: Mapping[str, Any]) -> Scene:
        """All sites at once; `counts` has one row for each compartment."""
        model = self.model
        named = {c: row.astype(float) for c, row in zip(model.compartments, counts)}
        return Scene(named, rates, self.initial.per_site, model.space.inside.ravel().astype(float))

    @property
    def span(self) -> float:
        """The time from `t0` to the last output."""
        return float(self.pieces.length.sum())

    def fastest_hop(self) -> float:
        """The largest rate at which an individual leaves its site."""
        rates = jax.tree.leaves([amounts(self.model.values[name]) for name in self.model.movers])
        return max(map(np.max, rates), default=0.0) * self.model.space.exit_rates.max()

    def fastest_pace(self) -> float:
        """The largest rate of events for each individual, from the start's population."""
        paces = [0.0]
        with jax.core.eval_context():
            for index in range(len(self.pieces.length) if self.pieces.segment else 1):
                scene = self.scene(self.initial.expected, self.bounds(self.piece(index)))
                paces.append(sum(np.max(np.asarray(e.pace(scene))) for e in self.model.events))
        return float(max(paces))

    def subdivided(self, step: float, most: int, remedy: str) -> tuple[Piece, np.ndarray]:
        """The pieces cut into steps of at most `step`, and the steps due before each output."""
        lengths = self.pieces.length
        parts = np.maximum(np.ceil(lengths / step * (1 - 1e-6)), 1)
        if parts.sum() > most:
            raise ValueError(f"This needs {parts.sum():,.0f} steps, over {most:,}. {remedy}")
        parts = parts.astype(int)
        owner = np.repeat(np.arange(len(parts)), parts)
        steps, length = self.piece(owner), (lengths / parts)[owner]
        rank = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]
        stops = np.cumsum(parts)[self.stops - 1]
        return Piece(steps.begin + rank * length, length, steps.segment), stops
