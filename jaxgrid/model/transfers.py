"""Moves of many individuals at one instant.

The transfers of one time all read the counts from before it, so nobody moves twice. Those with a
common source share one multinomial: each is drawn from those who are left, with the chance that
gives it its own share of all who were there.
"""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.checks import Values
from jaxgrid.model.groups import Groups


@dataclasses.dataclass(frozen=True)
class Transfer:
    """Moves people from `source` to `target` at the times `at`, at each site and in each group.

    Parameters
    ----------
    source, target
        Compartments. None is outside the population.
    at
        One time or several. An output at the same time comes after the transfer.
    share
        The chance that each one moves: a number or a formula.
    count
        How many move, or all there are: a number or a formula. A fraction is rounded at random, so
        that its mean is kept. With neither `share` nor `count`, everyone moves.
    supply
        The most that it ever moves at one site and in one group: a number or a formula.
    along
        An axis of groups. Those who move also go on to the next group, and the last group stays.

    Examples
    --------
    >>> campaign = Transfer("S", "V", at=[20, 27], share="cover")
    >>> doses = Transfer("S", "V", at=range(30, 90), count=200, supply=5000)
    >>> imported = Transfer(None, "I", at=10, count=3)
    >>> new_year = Transfer("S", "S", at=[365, 730], share=0.2, along="age")
    """

    source: str | None
    target: str | None
    at: Any
    share: Any = None
    count: Any = None
    supply: Any = dataclasses.field(default=None, kw_only=True)
    along: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if checks.is_traced(self.at):
            raise TypeError(
                "Transfer's at must be known, not traced: it decides where a run stops."
            )
        times = np.sort(checks.finite("Transfer's at", self.at), axis=None)
        checks.require("Transfer's at", times[1:], np.diff(times) > 0, "distinct times")
        object.__setattr__(self, "at", tuple(times.tolist()))
        if self.share is not None and self.count is not None:
            raise ValueError("A Transfer takes share or count, not both. For a cap, give supply.")
        if self.count is None and self.source is None:
            raise ValueError("A Transfer with no source needs count: there is nothing to share.")
        if self.source == self.target and (self.along is None or self.source is None):
            raise ValueError(
                f"A Transfer leads from {self.source!r} to itself; name another target."
            )
        if self.count is None and self.share is None:
            object.__setattr__(self, "share", 1)
        for field in ("share", "count", "supply"):
            value = getattr(self, field)
            if isinstance(value, np.ndarray) and not value.ndim or isinstance(value, numbers.Real):
                number = float(checks.non_negative(f"Transfer's {field}", value))
                if field == "share" and number > 1:
                    raise ValueError(f"Transfer's share must be from 0 to 1, not {number:g}.")
                object.__setattr__(self, field, repr(number))
            else:
                example = "a number or a formula; make any other value a parameter, and name it"
                checks.instance(f"Transfer's {field}", value, str | None, example)

    @property
    def amounts(self) -> dict[str, str]:
        """Its formulas, by their role."""
        given = {"share": self.share, "count": self.count, "supply": self.supply}
        return {role: source for role, source in given.items() if source is not None}


def given_of(name: str) -> str:
    """The latent value that holds how much of a transfer's supply is spent."""
    return f"{name}.given"


class Lots(Protocol):
    """How amounts are settled: by chance in a sampler, and by their means in a limit."""

    def binomial(self, name: str, n: Array, chance: Array) -> Array: ...

    def rounded(self, name: str, amount: Array) -> Array: ...


class Moved(NamedTuple):
    counts: dict[str, Array]
    #: By transfer: how many it moved, and where its formulas gave nonsense.
    tallies: dict[str, Array]
    broken: dict[str, Array]


def carry_out(
    transfers: Mapping[str, Transfer],
    due: Mapping[str, Array],
    counts: Mapping[str, Array],
    values: Mapping[str, Values],
    given: Mapping[str, Array],
    inside: np.ndarray,
    groups: Groups,
    lots: Lots,
) -> Moved:
    """The transfers that are `due`. `values` has each formula's value, and `given` is latent."""
    left, unclaimed = dict(counts), dict.fromkeys(counts, jnp.ones(()))
    tallies, broken = {}, {}
    for name, transfer in transfers.items():
        source, amounts = transfer.source, {k: values[v] for k, v in transfer.amounts.items()}
        acts = due[name] & (inside > 0)
        if transfer.along:
            acts &= groups.has_next(transfer.along, inside)
        sound = _all(
            [(x >= 0) & (x <= (1 + 1e-6 if k == "share" else jnp.inf)) for k, x in amounts.items()]
        )
        broken[name] = acts & ~sound & (True if source is None else counts[source] > 0)
        amount = jnp.where(acts & sound, amounts["share" if "share" in amounts else "count"], 0)
        if source is None:
            n = lots.rounded(name, amount)
        elif transfer.share is None:
            n = _least(lots.rounded(name, _least(amount, 2.1e9)), left[source])
        else:
            # Shares that add up to 1 within rounding leave nobody behind.
            takes_all = (amount > unclaimed[source] + 1e-6) | (amount > 0) & (
                unclaimed[source] <= 0
            )
            chance = jnp.where(takes_all, 1, ratio(amount, unclaimed[source]))
            n = lots.binomial(name, left[source], chance)
        if transfer.supply is not None:
            stock = jnp.where(sound, jnp.maximum(amounts["supply"] - given[given_of(name)], 0), 0)
            n = _least(n, _least(stock, 2.1e9).astype(n.dtype))
        if source is not None:
            is_plain = transfer.share is not None and transfer.supply is None
            claimed = amount if is_plain else ratio(n, counts[source])
            left[source], unclaimed[source] = left[source] - n, unclaimed[source] - claimed
        tallies[name] = n
    for name, transfer in transfers.items():
        if transfer.target is not None:
            n = tallies[name]
            left[transfer.target] += groups.onward(transfer.along, n) if transfer.along else n
    return Moved(left, tallies, broken)


def _least(a: Values, b: Values) -> Array:
    """Not `minimum`, whose derivative is a half where a count of zero meets an empty source."""
    return jnp.where(a < b, a, b)


def _all(conditions: Sequence[Values]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*conditions)).all(axis=0)
