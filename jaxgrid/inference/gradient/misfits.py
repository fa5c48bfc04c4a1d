"""Signs that a fit is wrong for a reason in the data, and not in the optimiser."""

from collections.abc import Mapping

import numpy as np

from jaxgrid.inference.data import Data
from jaxgrid.system.disease import progressions, reachable
from jaxgrid.system.problem import Problem


def _most_possible(problem: Problem, key: str) -> float:
    """The most that a compartment can hold or an event can count, where there is such a limit."""
    model = problem.system
    event = problem.system.transitions.get(key)
    infections = [(each.source, each.target) for each in model.events if each.transmission]
    links = progressions(model.events) + infections
    can_repeat = event is not None and event.source in reachable([event.target], links)
    if (
        can_repeat
        or model.moves
        or model.movements
        or key in model.real_rows
        or any(e.source is None for e in model.events)
        or key in ("infectivity", *model.outputs)
    ):
        return np.inf
    return float(np.sum(problem.initial.expected))


def misfits(
    problem: Problem,
    data: Data,
    mean: np.ndarray,
    variance: np.ndarray,
    reporting: Mapping[str, float],
    unknowns: int,
) -> list[str]:
    """A sentence for each. `mean` and `variance` are the fit's, in the shape of the data."""
    found = []
    count = int(np.sum(~np.isnan(data.values)))
    if count < unknowns <= 24:
        found.append(f"the data hold {count} counts, fewer than the {unknowns} values to fit.")
    parts = (data.split(np.asarray(x, float)) for x in (data.values, mean, variance))
    for (key, y), fitted, spread in zip(next(parts).items(), *(part.values() for part in parts)):
        seen = ~np.isnan(y)
        is_event = key in problem.system.event_keys
        totals = np.nansum(y, axis=1)[seen.any(axis=1)]
        if not len(totals):
            continue
        reported = totals.sum() if is_event else totals.max()
        most = reporting[key] * _most_possible(problem, key)
        if not totals.any():
            found.append(f"every count of {key!r} is zero, so the data say little about any rate.")
        elif reported > most + 5 * np.sqrt(most):
            found.append(
                f"the data count {reported:,.0f} of {key!r}, and the model can give at most "
                f"{most:,.0f}. Check the population and the share reported"
                + (
                    ", and whether the counts are running totals (cumulative=True)."
                    if is_event
                    else "."
                )
            )
        elif (
            len(totals) > 4
            and np.mean((y - fitted)[seen] ** 2 / spread[seen]) > 30
            and (np.sum((y - fitted)[seen] ** 2) > 0.25 * np.sum((y[seen] - y[seen].mean()) ** 2))
        ):
            rising = is_event and (np.diff(totals) >= 0).all()
            found.append(
                f"the fitted {key!r} is far from the data. Check their times and what they count"
                + (
                    ": they never fall, so they may be running totals (cumulative=True)."
                    if rising
                    else "."
                )
            )
    return found
