"""Where a run stands."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, PyTree

from jaxgrid.core.checks import Values
from jaxgrid.core.failures import Failure, Fault, Status
from jaxgrid.model.events import Event
from jaxgrid.model.groups import Groups
from jaxgrid.model.instants import History
from jaxgrid.random.bits import Key

#: Whole numbers by name, each with one for each site.
Counted = dict[str, Int32[Array, "*sites"]]


class State(NamedTuple):
    """Where one replica stands. `jg.init` makes it, and `jg.advance` moves it on.

    It is a pytree, and `state._replace(counts=...)` gives a changed copy.

    Attributes
    ----------
    counts
        The individuals in each compartment, in the space's shape.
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

    def flagged(self, status: Status) -> "State":
        return self._replace(status=self.status | status)

    def after(self, name: str, event: Event, n: Array, groups: Groups = Groups()) -> "State":
        """With n more events of one kind at each site."""
        counts = dict(self.counts)
        if event.source is not None:
            counts[event.source] -= n
        if event.along is not None:
            counts[str(event.target)] += groups.onward(event.along, n)
            return self._replace(counts=counts)
        if event.target is not None:
            counts[event.target] += n
        # A draw that did not fit is negative, and a sum could hide that.
        tally = self.tallies[name] + n
        tally = tally if event.source else jnp.where((self.tallies[name] | n) < 0, -1, tally)
        return self._replace(counts=counts, tallies=self.tallies | {name: tally})

    def checked_for_overflow(self) -> "State":
        return self.flagged(overflowed(*self.counts.values(), *self.tallies.values()))


def overflowed(*counts: Array) -> Status:
    """The status for counts that have wrapped round, and so have their sign bit set."""
    any_bits = counts[0]
    for values in counts[1:]:
        any_bits |= values
    return Failure.OVERFLOW.where(any_bits.min() < 0)
