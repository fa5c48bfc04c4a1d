"""Where a run stands."""

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.core.rows import stacked, unstacked
from jaxgrid.random.bits import Key
from jaxgrid.space.stratified import spread
from jaxgrid.system.channels import Channel
from jaxgrid.system.history import History
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: Whole numbers by name, each with one for each site.
Counted = dict[str, Int32[Array, "*sites"]]


class State(NamedTuple):
    """Where one replica stands. `jg.init` makes it, and `jg.advance` moves it on.

    It is a pytree, and `state._replace(counts=...)` gives a changed copy.

    Attributes
    ----------
    counts
        Each compartment's individuals and each continuous variable's value, in the space's shape.
    tallies
        The events of each transition and the moves of each transfer so far, likewise.
    per_site
        N, the start's mean population of a site.
    status
        Zero for a sound run, as in `Solution`.
    latent
        Values beside the counts that the future depends on, such as a `Switch`'s, by name.
    key
        The two words from which its random numbers follow.
    time
        The time.

    Examples
    --------
    >>> import jax
    >>> import jaxgrid as jg
    >>> model = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
    >>> start = jg.Counts({"S": 990, "I": 10})
    >>> state = jg.init(model, start, jax.random.key(0))
    >>> int(state.counts["I"])
    10
    """

    counts: Counted
    tallies: Counted
    per_site: Float[Values, ""]
    status: Status
    latent: dict[str, Array]
    key: Key
    time: Values = None
    #: The first formula that gave no valid rate.
    fault: Fault | None = None
    #: What a sampler keeps between pieces for its own use, such as a clock.
    memory: PyTree = None
    history: History | None = None
    #: When `until` first held, counted from `t0`, or infinity. None for a run without one.
    stopped_at: Values = None
    #: For each of the problem's `passages` and each cell, when it first held there, or infinity.
    passed: Values = None

    def flagged(self, status: Status) -> "State":
        """With the bits of another status set too."""
        return self._replace(status=self.status | status)

    def after(self, name: str, event: Channel, n: Array, arrivals: Array | None = None) -> "State":
        """With n more events of one kind at each site. Travellers are counted as `arrivals`."""
        counts = dict(self.counts)
        if event.source is not None:
            counts[event.source] -= n
        if arrivals is not None:
            n = arrivals
        if event.along is not None:
            counts[str(event.target)] += event.along.onward(n)
            return self._replace(counts=counts)
        if event.target is not None:
            counts[event.target] += n
        if event.is_a_hop:
            return self._replace(counts=counts)
        # A draw that did not fit is negative, and a sum could hide that.
        tally = self.tallies[name] + n
        tally = tally if event.source else jnp.where((self.tallies[name] | n) < 0, -1, tally)
        return self._replace(counts=counts, tallies=self.tallies | {name: tally})

    def checked_for_overflow(self) -> "State":
        """Flagged if any count has wrapped round."""
        return self.flagged(overflowed(*self.counts.values(), *self.tallies.values()))


def as_words(system: System, rows: Mapping[str, Array]) -> Int32[Array, "rows cells"]:
    """Some rows as one array of integers, in which each of the `real_rows` is its float32 bits."""
    words = dict(rows)
    for name in system.real_rows:
        words[name] = rows[name].astype(jnp.float32).view(jnp.int32)
    return stacked(list(words.values()))


def from_words(system: System, names: Iterable[str], words: Array) -> dict[str, Array]:
    """The inverse of `as_words`, for an array that may have further axes in front."""
    rows = dict(zip(names, unstacked(words, axis=words.ndim - 2)))
    for name in system.real_rows:
        rows[name] = rows[name].view(jnp.float32).astype(float)
    return rows


class InOneArray(NamedTuple):
    """A state whose counts and tallies are one array, for a loop to carry."""

    rows: Int32[Array, "rows cells"]
    rest: State

    @classmethod
    def of(cls, system: System, state: State) -> "InOneArray":
        """From a state."""
        rows = {name: state.counts[name] for name in system.compartments}
        rows |= {name: state.tallies[name] for name in system.tally_names}
        return cls(as_words(system, rows), state._replace(counts={}, tallies={}))

    def state(self, system: System) -> State:
        """The inverse of `of`."""
        rows = from_words(system, system.compartments + system.tally_names, self.rows)
        return self.rest._replace(
            counts={name: rows[name] for name in system.compartments},
            tallies={name: rows[name] for name in system.tally_names},
        )


def fields_of(problem: Problem, state: State) -> dict[str, Array]:
    """Each of the model's `state_keys` with one value a cell, and then what else it remembers."""
    size = problem.system.cells.size
    latent = dict(state.latent)
    for name in problem.system.latent_sizes:
        latent[name] = jnp.broadcast_to(spread(latent[name], size), size).astype(float)
    return state.counts | state.tallies | latent


def overflowed(*counts: Array) -> Status:
    """The status for counts that have wrapped round, and so have their sign bit set."""
    whole = [values for values in counts if jnp.issubdtype(values.dtype, jnp.integer)]
    any_bits = functools.reduce(operator.or_, whole or [jnp.int32(0)])
    return Failure.OVERFLOW.where(any_bits.min() < 0)
