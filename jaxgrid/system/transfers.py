"""The rows of a system's second table: what happens at instants, between two pieces of a run.

Transfers move many individuals at once, and switches turn. A walk needs no row, since its
parameter says all that there is to know of it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.names import internal
from jaxgrid.formula.tree import Expression
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.channels import Rewrite

#: The most times at which transfers, switches and walks may act in one run.
MOST_INSTANTS = 2**22
#: The most times that a transfer may act before one that follows it has caught up.
LONGEST_QUEUE = 4096


@dataclasses.dataclass(frozen=True)
class SwitchRow:
    """The conditions on which one switch turns."""

    #: Among the parts of the parameters.
    name: str
    on: Expression
    off: Expression

    def rewritten(self, rewrite: Rewrite) -> "SwitchRow":
        """The row with each of its trees rewritten."""
        return SwitchRow(self.name, rewrite(self.on), rewrite(self.off))


@dataclasses.dataclass(frozen=True)
class TransferRow:
    """One transfer. Its fields mean what the arguments of `Transfer` do."""

    name: str
    source: str | None
    target: str | None
    #: Its formulas after their roles, which are "share", "count", "supply" and "priority".
    amounts: tuple[tuple[str, Expression], ...]
    #: Its times, also if it follows another, and those that are still dates, in days since 1970.
    at: tuple[float, ...] = ()
    dates: tuple[float, ...] = ()
    along: GroupAxis | None = None
    shared: bool = False
    follows: str | None = None
    after: float | None = None
    #: Whether it takes from where the one that it follows puts people, and so the very same ones.
    takes_the_same_people: bool = False
    #: How many of its latest moves are remembered, for one that follows with as many others.
    queue: int = 0
    #: How many of its cohorts are kept, for one that follows with the same people.
    cohorts: int = 0

    @property
    def formulas(self) -> dict[str, Expression]:
        """By their role."""
        return dict(self.amounts)

    @property
    def has_a_supply(self) -> bool:
        """Whether there is a limit to all that it ever moves."""
        return "supply" in self.formulas

    def rewritten(self, rewrite: Rewrite) -> "TransferRow":
        """The row with each of its trees rewritten."""
        amounts = tuple((role, rewrite(tree)) for role, tree in self.amounts)
        return dataclasses.replace(self, amounts=amounts)

    def counted_from(self, epoch: float) -> "TransferRow":
        """The row with each date as the days since the `epoch`."""
        if not self.dates:
            return self
        times = sorted([*self.at, *(date - epoch for date in self.dates)])
        return dataclasses.replace(self, dates=()).with_times(times)

    def with_times(self, times: Sequence[float]) -> "TransferRow":
        """The row with other times, which must be distinct."""
        ordered = np.sort(checks.finite("Transfer's at", times))
        checks.require("Transfer's at", ordered[1:], np.diff(ordered) > 0, "distinct times")
        return dataclasses.replace(self, at=tuple(ordered.tolist()))


class Timed(Protocol):
    """A transfer, as the user wrote it or as a row."""

    @property
    def at(self) -> tuple[float, ...]:
        """Its own times."""

    @property
    def follows(self) -> str | None:
        """The transfer that it follows, if any."""

    @property
    def after(self) -> float | None:
        """How long after that one it acts."""


def times_of(name: str, transfers: Mapping[str, Timed]) -> tuple[float, ...]:
    """When a transfer acts, also if it follows others."""
    chain = [name]
    delay = 0.0
    while (transfer := transfers[chain[-1]]).follows is not None:
        checks.one_of(f"The transfer that {chain[-1]!r} follows", transfer.follows, transfers)
        if transfer.follows in chain:
            circle = " -> ".join([*chain, transfer.follows])
            raise ValueError(f"The transfer {name!r} never begins, since they follow as {circle}.")
        chain.append(transfer.follows)
        delay += transfer.after or 0.0
    return tuple(time + delay for time in transfer.at) if delay else transfer.at


def turns_behind(leader: Sequence[float], follower: Sequence[float]) -> np.ndarray:
    """At each time of a follower, how often its leader has acted since the time that it follows."""
    times = np.array(follower)
    earlier = np.searchsorted(leader, times - 1e-9 * np.abs(times))
    return np.maximum(earlier - 1 - np.arange(len(times)), 0)


def given_of(name: str) -> str:
    """The latent value that holds how much of a transfer's supply is spent."""
    return f"{name}.given"


def so_far_of(tally: str) -> str:
    """The latent value that holds a tally since the very start, across restarts."""
    return internal(f"{tally} so far")


def queue_of(transfer: str) -> str:
    """The latent value that holds a transfer's latest moves, the newest first."""
    return internal(f"latest moves of {transfer}")


def waiting_of(transfer: str) -> str:
    """The latent value that holds how many of each of those moves are still where they went."""
    return internal(f"waiting since {transfer}")


def _moves_to_remember(leader: TransferRow, follower: TransferRow) -> int:
    """How many of a leader's moves to keep. It is a power of two, so other times compile less."""
    most = int(turns_behind(leader.at, follower.at).max(initial=0))
    if most >= LONGEST_QUEUE:
        raise ValueError(
            f"{leader.name!r} acts {most:,} times before {follower.name!r} follows it up, past the "
            f"limit of {LONGEST_QUEUE:,}. Let it act less often."
        )
    return 1 << most.bit_length()


def scheduled(transfers: Sequence[TransferRow]) -> tuple[TransferRow, ...]:
    """The rows, with the times of each that follows another, and what that one must remember."""
    if all(transfer.follows is None for transfer in transfers):
        return tuple(transfers)
    given = {transfer.name: transfer for transfer in transfers}
    rows = {}
    for name, transfer in given.items():
        rows[name] = dataclasses.replace(transfer, at=times_of(name, given), queue=0, cohorts=0)
    for follower in list(rows.values()):
        if follower.follows is None:
            continue
        leader = rows[follower.follows]
        moves = _moves_to_remember(leader, follower)
        if follower.takes_the_same_people:
            leader = dataclasses.replace(leader, cohorts=max(moves, leader.cohorts))
        else:
            leader = dataclasses.replace(leader, queue=max(moves, leader.queue))
        rows[leader.name] = leader
    return tuple(rows.values())
