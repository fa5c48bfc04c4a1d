"""`--set`: another value for any unknown, by the name that `fit` and `vary` know it by."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.model.model import Model
from jaxgrid.system.problem import Problem
from jaxgrid.system.starts import Counts, Densities, Start
from jaxgrid.system.unknowns import Role, Unknown, gains_of, names_in, split_index, with_unknowns
from jaxgrid.system.variation import Variation


def _is_a_part(name: str, model: Model) -> bool:
    """Whether a name is that of a time, a first count or one of a parameter's several numbers."""
    known = names_in(model.system)
    target, index = split_index(name, known)
    return target in known and (index is not None or known[target].role is not Role.RATE)


def _with_first_counts(
    model: Model, start: Start, t0: float, values: list[tuple[Unknown, np.ndarray]]
) -> Start:
    """The start with other numbers in some compartments. The susceptible make up the difference."""
    problem, _ = Problem.of(model, start, [t0], t0, warns=False)
    gains = gains_of(problem, values)
    if not gains:
        return start
    initial = problem.initial
    expected = initial.expected + sum(gain.signs[:, None] * gain.people for gain in gains)
    rows = [row.reshape(model.cells.shape) for row in np.maximum(expected, 0)]
    fields = dict(zip(model.compartments, rows))
    if isinstance(start, Densities):
        densities = {name: people / start.per_site for name, people in fields.items()}
        return Densities(densities, per_site=start.per_site, draw=start.draw)
    if np.allclose(expected, np.round(expected), rtol=0, atol=1e-6):
        return Counts({name: np.round(people) for name, people in fields.items()})
    return Densities(fields, draw="round")


def with_settings(
    model: Model, start: Start, settings: Mapping[str, Any], t0: float = 0.0
) -> tuple[Model, Start]:
    """The model and its start with other values.

    Parameters
    ----------
    model, start
        As they stand.
    settings
        By name, a whole parameter, or one unknown such as `beta[1]`, `beta.times[1]`, `jab.at` or
        `initial.I`. Whole parameters are set first.
    t0
        The time of the start.
    """
    whole = {name: value for name, value in settings.items() if not _is_a_part(name, model)}
    # A part may belong to a parameter that is only now made a Schedule.
    whole = {name: x for name, x in whole.items() if not _belongs_to_another(name, whole)}
    model = model.with_params(**whole) if whole else model
    one_run = {name: [value] for name, value in settings.items() if name not in whole}
    if not one_run:
        return model, start
    variation = Variation.of(model, start, t0, one_run, runs=1, seed=0, argument="--set")
    values = [(each, variation.values[each.name][0]) for each in variation.changes.unknowns]
    return with_unknowns(variation.model, values), _with_first_counts(model, start, t0, values)


def _belongs_to_another(name: str, names: Mapping[str, Any]) -> bool:
    """Whether a name such as `beta.times[1]` begins with one of the others."""
    return any(name.startswith((f"{other}[", f"{other}.times")) for other in names)
