"""Carries out the transfers of one instant.

They all read the counts from before it, so nobody moves twice. Those with a common source share one
multinomial: each is drawn from those who are left, with the chance that gives it its own share of
all who were there. A number that is taken from a source with stages comes from each in proportion.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.arithmetic import ratio, total
from jaxgrid.core.checks import Values
from jaxgrid.system.budgets import shared_out
from jaxgrid.system.lots import PLENTY, Lots, Total, least
from jaxgrid.system.system import System
from jaxgrid.system.transfers import TransferRow, given_of, waiting_of


class Order(NamedTuple):
    """What one transfer is to do now."""

    name: str
    transfer: TransferRow
    #: In each cell, whether it is due there.
    acts: Array
    #: Its formulas' values by their role. For one that follows another's numbers, "count" is those.
    values: Mapping[str, Values]
    #: For one that takes the very people whom another moved, which of their cohorts is due.
    cohort: Array | None = None

    @property
    def is_sound(self) -> Array:
        """Where each amount is a number in its range."""
        sound = jnp.ones(self.acts.shape, bool)
        for role, value in self.values.items():
            lowest = -jnp.inf if role == "priority" else 0
            highest = 1 + 1e-6 if role == "share" else jnp.inf
            sound &= (value >= lowest) & (value <= highest)
        return sound

    def amount(self, role: str) -> Array:
        """Zero wherever the transfer does nothing."""
        return jnp.where(self.acts & self.is_sound, self.values[role], 0)


class Moved(NamedTuple):
    """The counts and the tallies after an instant, and where an amount was no valid number."""

    counts: dict[str, Array]
    #: By transfer: how many it moved, and where its formulas gave nonsense.
    tallies: dict[str, Array]
    broken: dict[str, Array]
    #: By the transfer that brought them, the cohorts that still wait, without this instant's own.
    waiting: dict[str, Array]


def draws_of(system: System) -> list[str]:
    """The names of the draws that give the transfers their variance: one for each source stage."""
    return [
        draw
        for name, transfer in system.transfers.items()
        for draw in draws_by_stage(name, system.parts_of(str(transfer.source)))
    ]


def draws_by_stage(name: str, stages: Sequence[str]) -> list[str]:
    """A name for the draws in each stage. The first keeps the plain name."""
    return [name, *(name + stage for stage in stages[1:])]


def _counted(order: Order, lots: Lots, at_most: float) -> Array:
    """How many a transfer's `count` asks for, up to `at_most`."""
    return lots.rounded(order.name, least(order.amount("count"), at_most))


def _from_a_budget(order: Order, source: Array, spent: Array | None, lots: Lots) -> Array:
    """How many a shared transfer moves in each cell, given what it has `spent` so far."""
    works = order.acts & order.is_sound
    any_cell = jnp.argmax(works)  # a total is the same in all
    budget = Total.of_counts(source)
    if "count" in order.values:
        count = order.amount("count")
        # Past 2^24 a float has no fraction to round.
        rounded = jnp.where(count < 2**24, _counted(order, lots, 2**24), count)
        budget = budget.or_less(Total.of_amount(rounded[any_cell], source.dtype))
    if spent is not None:
        supply = order.amount("supply")[any_cell]
        supply = jnp.where(supply < 2**24, lots.within(supply), supply)
        stock = Total.of_amount(supply, source.dtype).minus(Total.of_counts(spent))
        budget = budget.or_less(stock.unless_negative())
    share = order.amount("share") if "share" in order.values else None
    priority = order.amount("priority") if "priority" in order.values else None
    return shared_out(order.name, budget, jnp.where(works, source, 0), share, priority, lots)


def _chance(share: Array, unclaimed: Array) -> Array:
    """For each one who is left. Shares that add up to 1 within rounding leave nobody behind."""
    takes_all = (share > unclaimed + 1e-6) | (share > 0) & (unclaimed <= 0)
    return jnp.where(takes_all, 1, ratio(share, unclaimed))


def _apportioned(name: str, moving: Array, willing: Sequence[Array], lots: Lots) -> list[Array]:
    """So many of the willing, from each stage in proportion."""
    taken = []
    for stage, here in enumerate(willing[:-1]):
        later = total(willing[stage + 1 :])
        share = ratio(here.astype(float), (here + later).astype(float))
        own = lots.rounded(f"{name}, stage {stage}", moving * share)
        if jnp.issubdtype(own.dtype, jnp.integer):
            own = jnp.clip(own, jnp.maximum(moving - later, 0), jnp.minimum(here, moving))
        taken.append(own)
        moving = moving - own
    return [*taken, moving]


class _Waiting:
    """The cohorts of `waiting.py`, as the transfers of one instant take from them in turn."""

    def __init__(self, system: System, latent: Mapping[str, Array]) -> None:
        self.system = system
        self.cohorts = {leader: latent[waiting_of(leader)] for leader in system.leaders}
        #: Those who have gone on to the next group of their compartment, and may not move again.
        self.aged = {leader: jnp.zeros_like(rows) for leader, rows in self.cohorts.items()}

    def _leaders_to(self, compartment: str | None) -> list[str]:
        """The transfers whose cohorts wait in a compartment."""
        return self.system.waiting_rooms.get(str(compartment), [])

    def call_up(self, order: Order, there: Array, lots: Lots) -> Array:
        """How many of those `there` belong to an order's cohort, which is then that many."""
        leader = str(order.transfer.follows)
        rows = self.cohorts[leader]
        expected = jnp.where(order.acts, rows[order.cohort], 0)
        due = least(there, lots.rounded(order.name, least(expected, PLENTY)))
        # What rounding has given this cohort, it has taken from all the others.
        others = there.astype(float) - expected
        scale = jnp.where(others > 0, ratio((there - due).astype(float), others), 1)
        for each in self._leaders_to(order.transfer.source):
            self.cohorts[each] *= scale
        own = jnp.where(order.acts, due, rows[order.cohort])
        self.cohorts[leader] = self.cohorts[leader].at[order.cohort].set(own)
        return due

    def remove(self, order: Order, moving: Array, there: Array) -> None:
        """Take those who move from an order's own cohort, or else from all cohorts alike."""
        transfer = order.transfer
        for leader in self._leaders_to(transfer.source):
            rows = self.cohorts[leader]
            if order.cohort is None:
                gone = rows * ratio(moving.astype(float), there.astype(float))
            elif leader == transfer.follows:
                gone = jnp.zeros_like(rows).at[order.cohort].set(moving)
            else:
                continue
            self.cohorts[leader] = rows - gone
            if transfer.target == transfer.source and transfer.along is not None:
                self.aged[leader] += transfer.along.onward(gone)

    def afterwards(self) -> dict[str, Array]:
        """The cohorts once all have moved."""
        return {leader: rows + self.aged[leader] for leader, rows in self.cohorts.items()}


def carry_out(
    system: System,
    orders: Sequence[Order],
    counts: Mapping[str, Array],
    latent: Mapping[str, Array],
    lots: Lots,
) -> Moved:
    """The counts after all the transfers of one instant."""
    left = dict(counts)
    unclaimed = dict.fromkeys(counts, jnp.ones(()))
    tallies = {}
    broken = {}
    arrivals = []
    waiting = _Waiting(system, latent)
    for order in orders:
        name = order.name
        transfer = order.transfer
        source = order.transfer.source
        stages = () if source is None else system.parts_of(source)
        spent = latent[given_of(name)] if transfer.has_a_supply else None
        willing = [left[stage] for stage in stages]
        by_chance = "share" in order.values and not transfer.shared

        if source is None and transfer.follows is not None:
            moving = order.amount("count")
        elif source is None:
            moving = _counted(order, lots, np.inf)
        elif transfer.shared:
            moving = _from_a_budget(order, total(willing), spent, lots)
        elif by_chance:
            chance = _chance(order.amount("share"), unclaimed[source])
            draws = zip(draws_by_stage(name, stages), willing)
            willing = [lots.binomial(draw, people, chance) for draw, people in draws]
            moving = total(willing)
        elif order.cohort is not None:
            moving = waiting.call_up(order, total(willing), lots)
        elif transfer.follows is not None:  # at a tie, the derivative is that of its leader
            moving = least(total(willing), order.amount("count"))
        else:
            moving = least(_counted(order, lots, PLENTY), total(willing))
        if spent is not None and not transfer.shared:
            stock = lots.within(order.amount("supply")) - spent
            moving = least(moving, jnp.maximum(stock, 0))
        tallies[name] = moving
        broken[name] = order.acts & ~order.is_sound
        if source is None:
            arrivals.append((transfer, transfer.target, moving))
            continue

        waiting.remove(order, moving, total(left[stage] for stage in stages))
        there = total(counts[stage] for stage in stages)
        broken[name] &= there > 0
        all_willing_go = by_chance and spent is None
        unclaimed[source] -= order.amount("share") if all_willing_go else ratio(moving, there)
        taken = willing if all_willing_go else _apportioned(name, moving, willing, lots)
        for stage, people in zip(stages, taken):
            left[stage] -= people
            # One who only changes group stays in the same stage.
            arrivals.append(
                (transfer, stage if transfer.target == source else transfer.target, people)
            )

    for transfer, target, people in arrivals:
        if target is not None:
            left[target] += transfer.along.onward(people) if transfer.along else people
    return Moved(left, tallies, broken, waiting.afterwards())
