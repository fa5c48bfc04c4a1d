"""The instants of a run: when transfers are due and latent values are renewed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant, since
from jaxgrid.system.history import SAME, History, origin_of
from jaxgrid.system.movements import MovementRow
from jaxgrid.system.parameters.base import Breaks
from jaxgrid.system.system import System
from jaxgrid.system.transfers import MOST_INSTANTS, turns_behind


def _ticks(name: str, every: float, origin: Values, t0: EitherArray, span: Values) -> np.ndarray:
    """The times `origin + k × every` that span a run, at which a switch or a walk is renewed."""
    if checks.is_traced(origin, t0, span):
        raise TypeError(
            f"{name} is renewed every {every:g}, so ts and t0 must be known, not traced; make "
            "them outside jit and close over them."
        )
    if span / every > MOST_INSTANTS:
        raise ValueError(
            f"{name} would be renewed {span / every:,.0f} times, past the limit of "
            f"{MOST_INSTANTS:,}. Give it a longer every=, or shorten ts."
        )
    first = np.floor((t0 - origin) / every)
    return origin + every * (first + np.arange(np.ceil(span / every) + 2))


def warn_of_past_transfers(system: System, t0: Values, history: History | None) -> None:
    """One that an earlier part of the same run has settled is no slip."""
    if checks.is_traced(t0):
        return
    settled = history.settled if history and history.goes_on_at(t0) else {}
    for movement in system.movements:
        has_passed = movement.at and movement.at[-1] < t0 - SAME * abs(t0)
        if has_passed and movement.name not in settled:
            checks.warn(
                f"No row of {movement.name!r} acts: its last time, {movement.at[-1]:g}, lies "
                f"before the start at t0 = {t0:g}."
            )
    for name, transfer in system.transfers.items():
        is_followed_up = _under_way(system, t0).get(name, 0) > 0
        if name in settled or is_followed_up:
            continue
        if transfer.at and transfer.at[-1] < t0 - SAME * abs(t0):
            checks.warn(
                f"The transfer {name!r} never happens: its last time, {transfer.at[-1]:g}, lies "
                f"before the start at t0 = {t0:g}."
            )


class Agenda(NamedTuple):
    """What happens at each of a run's instants."""

    #: For each transfer and each latent parameter, whether it is due.
    due: dict[str, Bool[Values, " instants"]]
    #: For each transfer that follows another, how often that one has acted since the time that is
    #: now followed up.
    lag: dict[str, Int[Values, " instants"]]
    #: For each transfer whose cohorts wait, how many from before `t0` are yet to be followed up.
    under_way: dict[str, Int[Values, ""]] = {}
    #: For each table of moves, the first of the rows that are due and the one after the last.
    rows: dict[str, Int[Values, "instants 2"]] = {}


def _pending_turns(system: System, follower: str, t0: Values) -> Values:
    """How often a transfer's leader acted before `t0`, and is to be followed up from `t0` on."""
    transfer = system.transfers[follower]
    assert transfer.follows is not None
    before = t0 - SAME * abs(t0)
    has_led = np.array(system.transfers[transfer.follows].at) < before
    return (has_led & (np.array(transfer.at) >= before)).sum(dtype=np.int32)


def _under_way(system: System, t0: Values) -> dict[str, Values]:
    """`Agenda.under_way`."""
    pending: dict[str, Values] = {}
    for name, transfer in system.transfers.items():
        if transfer.follows is not None and transfer.takes_the_same_people:
            turns = _pending_turns(system, name, t0)
            xp = checks.namespace(turns)
            pending[transfer.follows] = xp.maximum(turns, pending.get(transfer.follows, 0))
    return pending


def warn_of_loose_followers(system: System, t0: Values, history: History | None) -> None:
    """Of each transfer that follows another, and cannot tell whose own wait is over."""
    for name, transfer in system.transfers.items():
        if transfer.follows is None:
            continue
        stages = system.parts_of(str(transfer.source))
        exits = [event.source for event in system.events]
        exits += [other.source for key, other in system.transfers.items() if key != name]
        can_leave = any(source in stages for source in exits)
        if transfer.takes_the_same_people:
            if len(stages) > 1:
                checks.warn(
                    f"The transfer {name!r} takes from {transfer.source!r}, which has stages. Who "
                    "leaves while waiting is worked out as if stages did not depend on the wait."
                )
            continue
        if can_leave:
            checks.warn(
                f"The transfer {name!r} does not take from where {transfer.follows!r} puts people. "
                f"So it moves as many as that one did, also where some have left "
                f"{transfer.source!r}, and others then go early."
            )
        is_new = not checks.is_traced(t0) and not (history and history.goes_on_at(t0))
        if is_new and _pending_turns(system, name, t0):
            checks.warn(
                f"The transfer {name!r} does not follow up what {transfer.follows!r} moved before "
                "t0, since it does not take from where that one puts people."
            )


def _lags(system: System, instants: np.ndarray) -> dict[str, np.ndarray]:
    """For each transfer that follows another, its `Agenda.lag` at each of the instants."""
    lags = {}
    for name, transfer in system.transfers.items():
        if transfer.follows is not None:
            own = np.array(transfer.at)
            turn = np.searchsorted(own, instants + 1e-9 * np.abs(instants), "right") - 1
            behind = turns_behind(system.transfers[transfer.follows].at, transfer.at)
            lags[name] = np.append(behind, 0)[turn]
    return lags


def _rows_due(movement: MovementRow, instants: np.ndarray) -> np.ndarray:
    """A table's `Agenda.rows`. An instant takes all its times up to the next instant."""
    turns = np.searchsorted(movement.at, np.append(instants, np.inf))
    edges = movement.table.firsts[turns]
    return np.stack([edges[:-1], edges[1:]], axis=1)


def instants_of(
    system: System, t0: Values, outputs: Instant, history: History | None
) -> tuple[Breaks, Agenda]:
    """The times at which anything is due, counted from `t0`, and what is due at each."""
    origin = origin_of(history, t0)
    settled = history.settled if history and history.goes_on_at(t0) else {}
    times = {name: np.array(transfer.at) for name, transfer in system.transfers.items()}
    times |= {movement.name: np.array(movement.at) for movement in system.movements}
    for name, parameter in system.latents.items():
        times[name] = _ticks(name, parameter.every, origin, t0, outputs.high[-1])
    every = np.unique(np.concatenate(list(times.values())))
    if len(every) > MOST_INSTANTS + 2 * len(system.latents):
        raise ValueError(
            f"The transfers, switches and walks act at {len(every):,} times together, past the "
            f"limit of {MOST_INSTANTS:,}. Give them times in common, or shorten ts."
        )
    every = every[np.diff(every, prepend=-np.inf) > 1e-12 * np.abs(every)]
    # To one of a few sizes, with times that never come, so that another instant compiles nothing.
    spare = max(8, 1 << len(every).bit_length()) - len(every)
    due = {
        name: np.bincount(np.searchsorted(every, own, "right") - 1, minlength=len(every) + spare)
        > 0
        for name, own in times.items()
    }
    absolute = np.append(every, np.full(spare, 1e30))
    counted = since(
        t0, Instant.of(absolute).narrowed() if checks.is_traced(t0) else Instant.of(absolute)
    )

    xp = checks.namespace(counted, outputs)
    marks = Instant(*(xp.append(0.0, part) for part in outputs))
    later = xp.clip(xp.searchsorted(marks.high, counted.high), 0, len(marks.high) - 1)
    for nearest in (marks.at(later), marks.at(xp.maximum(later - 1, 0))):
        scale = nearest.high + abs(t0) * (1 if xp is not np else 1e-6)
        counted = nearest.where(abs(counted.since(nearest)) <= SAME * scale, counted)
    due = {
        name: own & ~((counted.high == 0) & settled.get(name, False)) for name, own in due.items()
    }
    rows = {movement.name: _rows_due(movement, absolute) for movement in system.movements}
    agenda = Agenda(due, _lags(system, absolute), _under_way(system, t0), rows)
    return Breaks(counted, np.arange(len(absolute) + 1)), agenda
