"""Recorded movements: rows of a table that each take so many individuals from a site to another.

They act at an instant before its switches and transfers, one row after another. A row's movers are
drawn without replacement from all who may move at its source, and keep their *place*: their
compartment, stage and group.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.checks import Values
from jaxgrid.random.bits import Key, derive, words
from jaxgrid.random.draws import binomial
from jaxgrid.space.static import Static

#: In a table, the source of an entry and the target of an exit.
OUTSIDE = -1
#: A limit passes over so many rows at once, where an instant has fewer than the busiest.
ROWS_A_BLOCK = 64
#: In a limit a site is short only by more than this share of a row's count, which is not rounding.
ROUNDING = 1e-4


def shortfall_of(name: str) -> str:
    """The tally of those whom a table asks a site for, and who are not there."""
    return f"{name}.short"


class MoveTable(Static):
    """The rows in the order in which they act. Those of the k-th time begin at `firsts[k]`."""

    def __init__(
        self, sources: np.ndarray, targets: np.ndarray, counts: np.ndarray, firsts: np.ndarray
    ) -> None:
        self.sources = np.asarray(sources, np.int32)
        self.targets = np.asarray(targets, np.int32)
        self.counts = np.asarray(counts, np.int32)
        self.firsts = np.asarray(firsts, np.int32)

    def contents(self) -> tuple[np.ndarray, ...]:
        return self.sources, self.targets, self.counts, self.firsts


@dataclasses.dataclass(frozen=True)
class MovementRow:
    """One table of recorded movements, among a system's rows."""

    name: str
    table: MoveTable
    #: The compartments and stages from which movers are drawn, and the one that entries join.
    among: tuple[str, ...]
    into: str | None
    #: The table's distinct times. While they are still dates, in days since 1970.
    at: tuple[float, ...]
    are_dates: bool = False

    @property
    def tallies(self) -> tuple[str, str]:
        """Its arrivals, and its shortfall."""
        return self.name, shortfall_of(self.name)

    @property
    def changes_the_population(self) -> bool:
        """Whether any row enters or leaves."""
        return bool((self.table.sources == OUTSIDE).any() or (self.table.targets == OUTSIDE).any())

    def counted_from(self, epoch: float) -> "MovementRow":
        """The row with any dates as the days since the `epoch`."""
        if not self.are_dates:
            return self
        times = tuple(date - epoch for date in self.at)
        return dataclasses.replace(self, at=times, are_dates=False)


def without_replacement(key: Key, present: Int32[Array, " places"], wanted: Array) -> Array:
    """How many of each place are among `wanted` who are drawn from all, or all if they are fewer.

    Each round draws every individual with one chance, towards the number that is still missing or
    too many. No round favours anyone, so all samples of the right size are equally likely.
    """
    wanted = jnp.minimum(wanted, present.sum())

    def another_round(so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        taken, rounds = so_far
        missing = wanted - taken.sum()
        pool = jnp.where(missing > 0, present - taken, taken)
        chance = abs(missing) / pool.sum()
        drawn = binomial(words(key, len(pool), rounds)[0], pool, jnp.full(len(pool), chance))
        return taken + jnp.sign(missing) * drawn, rounds + 1

    nobody = jnp.zeros_like(present), jnp.uint32(0)
    return lax.while_loop(lambda so_far: so_far[0].sum() != wanted, another_round, nobody)[0]


def _shares(present: Array, wanted: Array) -> Array:
    """The limit's `without_replacement`."""
    there = present.sum()
    return present * jnp.where(wanted < there, ratio(wanted, there), 1)


class _Herds(NamedTuple):
    """What the rows change. Each has a spare last site, which stands for `OUTSIDE`."""

    #: Of shape (sites, compartments, groups), and the others (sites, groups).
    present: Array
    arrivals: Array
    missing: Array


def _each_row(first: Array, last: Array, most: int, act: Callable, herds: _Herds) -> _Herds:
    """`lax.fori_loop` over at `most` so many rows, in a form that has a derivative in reverse."""

    def in_a_block(herds: _Herds, begin: Array) -> _Herds:
        rows = begin + jnp.arange(ROWS_A_BLOCK)
        return lax.scan(lambda herds, row: (act(row, herds), None), herds, rows)[0]

    def unless_past_the_end(herds: _Herds, begin: Array) -> tuple[_Herds, None]:
        return lax.cond(begin < last, in_a_block, lambda herds, _: herds, herds, begin), None

    return lax.scan(unless_past_the_end, herds, first + jnp.arange(0, most, ROWS_A_BLOCK))[0]


def moved(
    movement: MovementRow,
    counts: Mapping[str, Array],
    groups: int,
    span: Int32[Array, " 2"],
    key: Key | None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The counts after some of a table's rows, and what they add to its tallies.

    Parameters
    ----------
    movement
        The table.
    counts
        By compartment, flat.
    groups
        How many there are at a site.
    span
        The first of the rows, and the one after the last.
    key
        The table's in one replica, or None for the limit.
    """
    table = movement.table
    names = list(dict.fromkeys(filter(None, (*movement.among, movement.into))))
    present = jnp.stack([counts[name].reshape(-1, groups) for name in names], axis=1)
    present = jnp.pad(present, [(0, 1), (0, 0), (0, 0)])
    may_move = np.array([[name in movement.among] for name in names])
    entry = np.outer([name == movement.into for name in names], np.arange(groups) == 0)
    sources, targets, wanted = map(jnp.asarray, (table.sources, table.targets, table.counts))

    def act(row: Array, herds: _Herds) -> _Herds:
        source, target = sources[row], targets[row]
        count = jnp.where(row < span[1], wanted[row], 0).astype(present.dtype)
        able = jnp.where(may_move, herds.present[source], 0)
        if key is None:
            movers = _shares(able, count)
        else:
            movers = without_replacement(derive(key, row), able.ravel(), count).reshape(able.shape)
        movers = jnp.where(source == OUTSIDE, count * entry, movers)
        missing = count - movers.sum()
        if key is None:
            missing = jnp.where(missing > ROUNDING * count, missing, 0)
        return _Herds(
            herds.present.at[source].add(-movers).at[target].add(movers).at[OUTSIDE].set(0),
            herds.arrivals.at[target].add(movers.sum(axis=0)),
            herds.missing.at[source, 0].add(missing),
        )

    nobody = jnp.zeros_like(present[:, 0])
    herds = _Herds(present, nobody, nobody)
    if key is None:
        herds = _each_row(span[0], span[1], int(np.diff(table.firsts).max(initial=0)), act, herds)
    elif len(table.counts):
        herds = lax.fori_loop(span[0], span[1], act, herds)
    after = {name: herds.present[:-1, k].ravel() for k, name in enumerate(names)}
    tallies = herds.arrivals[:-1].ravel(), herds.missing[:-1].ravel()
    return dict(counts) | after, dict(zip(movement.tallies, tallies))


def warn_of_shortfalls(movements: Sequence[MovementRow], totals: Mapping[str, Values]) -> None:
    """Say so if any of these tables has asked a site for more than it had, in a result's totals."""
    for name in (movement.name for movement in movements):
        missing = totals[shortfall_of(name)]
        if not checks.is_traced(missing) and np.size(missing) and np.max(missing) > 0:
            checks.warn(
                f"Some sites had fewer than the rows of {name!r} ask for, and sent those they had. "
                f"Up to {np.max(missing):,.0f} were missing in a run; the key "
                f"{shortfall_of(name)!r} says where and when."
            )
