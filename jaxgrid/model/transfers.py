"""Moves of many individuals at one instant, as the user writes them."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.dates import Times, in_days
from jaxgrid.system.transfers import MOST_INSTANTS


def _how_many(times: Times) -> int:
    """Without writing a range out, which may be far too long for that."""
    if isinstance(times, range):
        return max(-((times.start - times.stop) // times.step), 0)
    return len(times) if isinstance(times, Sequence) else getattr(times, "size", 1)


@dataclasses.dataclass(frozen=True)
class Transfer:
    """Moves people from `source` to `target` at the times `at`, at each site and in each group.

    Its formulas may read counts, and tallies such as `total(admission)`.

    Parameters
    ----------
    source, target
        Compartments. None is outside the population.
    at
        One time or several, or dates if `t0` is one. An output at the same time comes after the
        transfer.
    share
        The chance that each one moves: a number or a formula. With `shared` it is the most of each
        source that may go.
    count
        How many move, or all there are: a number or a formula. A fraction is rounded at random, so
        that its mean is kept. With neither `share` nor `count`, everyone moves.
    supply
        The most that it ever moves at one site and in one group: a number or a formula.
    along
        An axis of groups. Those who move also go on to the next group, and the last group stays.
    shared
        Makes `count` and `supply` totals over all sites and groups, which are shared out in
        proportion to the source.
    priority
        With `shared`, a formula. The sites and groups where it is lowest are served first.
    follows, after
        In place of `at` and `count`: another transfer's name, and a length of time. This one then
        moves as many as that one moved at the same site and in the same group so long before, or
        all there are.
    dates
        The model sets this: those of `at` that are still dates.

    Examples
    --------
    >>> campaign = Transfer("S", "V", at=[20, 27], share="cover")
    >>> imported = Transfer(None, "I", at=10, count=3)
    >>> new_year = Transfer("S", "S", at=[365, 730], share=0.2, along="age")
    >>> dose1 = Transfer("S", "V1", at=range(30, 90), count=40_000, shared=True, priority="rank")
    >>> dose2 = Transfer("V1", "V2", follows="dose1", after=21)
    """

    source: str | None
    target: str | None
    at: Any = None
    share: Any = None
    count: Any = None
    _: dataclasses.KW_ONLY
    supply: Any = None
    along: str | None = None
    shared: bool = False
    priority: str | None = None
    follows: str | None = None
    after: float | None = None
    #: Those of its times that are still dates, in days since 1970.
    dates: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        self._read_times()
        self._check_combination()
        if self.count is None and self.share is None and self.follows is None:
            object.__setattr__(self, "share", 1)
        for field in ("share", "count", "supply", "priority"):
            self._read_formula(field)

    def _read_times(self) -> None:
        """Check `at`, and keep its numbers and its dates apart."""
        if self.at is None and self.follows is None:
            raise TypeError("A Transfer needs at=, its times, or follows= and after=.")
        if checks.is_traced(self.at, self.after):
            raise TypeError(
                "Transfer's at must be known, not traced: it decides where a run stops."
            )
        if (count := _how_many(self.at)) > MOST_INSTANTS:
            raise ValueError(
                f"Transfer's at has {count:,} times, past the limit of {MOST_INSTANTS:,}. "
                "For a steady flow, use a Transition."
            )
        given, were_dates = in_days("Transfer's at", () if self.at is None else self.at)
        given = checks.finite("Transfer's at", given)
        dates = np.append(self.dates, given[were_dates])
        for field, times in (("at", np.sort(given[~were_dates])), ("dates", np.sort(dates))):
            checks.require("Transfer's at", times[1:], np.diff(times) > 0, "distinct times")
            object.__setattr__(self, field, tuple(times.tolist()))

    def _check_combination(self) -> None:
        """Refuse arguments that do not go together."""
        checks.flag("Transfer's shared", self.shared)
        if self.source == self.target and (self.along is None or self.source is None):
            raise ValueError(
                f"A Transfer leads from {self.source!r} to itself; name another target."
            )
        if self.priority is not None and not self.shared:
            raise ValueError("A Transfer's priority orders a shared budget; pass shared=True.")
        if self.follows is not None or self.after is not None:
            self._check_follower()
        elif self.shared and self.source is None:
            raise ValueError("A shared Transfer needs a source, in proportion to which it shares.")
        elif self.shared and self.count is None and self.supply is None:
            raise ValueError("A shared Transfer needs count or supply, the total to be shared.")
        elif self.share is not None and self.count is not None and not self.shared:
            raise ValueError("A Transfer takes share or count, not both. For a cap, give supply.")
        elif self.count is None and self.source is None:
            raise ValueError("A Transfer with no source needs count: there is nothing to share.")

    def _check_follower(self) -> None:
        """Check the arguments of a transfer that follows another."""
        if self.follows is None or self.after is None:
            raise ValueError('A Transfer takes both or neither of follows="dose1" and after=21.')
        checks.instance("Transfer's follows", self.follows, str, "another transfer's name")
        object.__setattr__(self, "after", float(checks.positive("Transfer's after", self.after)))
        has_amount = self.share is not None or self.count is not None or self.shared
        if self.at or self.dates or has_amount:
            raise ValueError(
                f"A Transfer that follows {self.follows!r} has its times and its numbers from that "
                "one, so it takes no at, share, count or shared."
            )

    def _read_formula(self, field: str) -> None:
        """Keep one of its amounts as the text of a formula, also if it is a number."""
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
        """The formulas that say how many move, by their role."""
        given = {"share": self.share, "count": self.count, "supply": self.supply}
        return {role: source for role, source in given.items() if source is not None}

    @property
    def formulas(self) -> dict[str, str]:
        """All its formulas, by their role."""
        return self.amounts | ({} if self.priority is None else {"priority": self.priority})

    def counted_from(self, epoch: float | None) -> "Transfer":
        """A copy in which each date is the days since the `epoch`, if there is one."""
        if epoch is None or not self.dates:
            return self
        times = [*self.at, *(date - epoch for date in self.dates)]
        return dataclasses.replace(self, at=times, dates=())
