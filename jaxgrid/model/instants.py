"""The instants of a run: when transfers are due and latent values are renewed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.clock import Instant
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Breaks
from jaxgrid.model.timeline import since

MOST_INSTANTS = 2**22
#: An instant this close to an output, for its size, is meant to be that time.
SAME = 2e-7


class History(NamedTuple):
    """What a restart must know of the run that it continues."""

    #: That run's `t0`, from which latent values are renewed.
    origin: Values
    #: Where it stopped.
    time: Values
    #: By name, whether a transfer or a switch has had its turn at that time.
    settled: Mapping[str, Values]


def _resumes(history: History, t0: Values) -> bool:
    return checks.is_traced(history.time, t0) or abs(history.time - t0) <= SAME * abs(t0)


def origin_of(history: History | None, t0: Values) -> Values:
    """The time from which a run's latent values are renewed."""
    return history.origin if history and _resumes(history, t0) else t0


def _ticks(name: str, every: float, origin: Values, t0: Values, span: Values) -> np.ndarray:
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


def instants_of(
    model: Model, t0: Values, outputs: Instant, history: History | None
) -> tuple[Breaks, dict[str, Bool[Values, " instants"]]]:
    """Their times, and for each transfer and switch at which of them it is due."""
    origin, settled = (
        origin_of(history, t0),
        history.settled if history and _resumes(history, t0) else {},
    )
    times = {name: np.array(transfer.at) for name, transfer in model.transfers.items()}
    for name, parameter in model.latents.items():
        times[name] = _ticks(name, parameter.every, origin, t0, outputs.high[-1])
    every = np.unique(np.concatenate(list(times.values())))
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
    return Breaks(counted, np.arange(len(absolute) + 1)), due
