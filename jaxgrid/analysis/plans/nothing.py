"""What "doing nothing" is, where a model says so.

A transfer that never comes or moves nobody, and a schedule that keeps its first value, are plain
to see. A number in a formula is not: a lockdown goes away when its day is put off for ever, but
when its length is zero. So the limit decides between such readings, and checks the one chosen.
"""

import numpy as np

from jaxgrid.analysis.plans.controls import Controls
from jaxgrid.analysis.plans.evaluators import PlanEvaluator
from jaxgrid.core.checks import Values
from jaxgrid.core.failures import SimulationError
from jaxgrid.formula.features import feeding_jumps
from jaxgrid.formula.tree import Kind, names
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.unknowns import Role

#: Two limits have as many infections if they differ by this share.
ALIKE = 1e-3


def _without_measures(controls: Controls, never: float) -> tuple[dict[str, Values], list[str]]:
    """Values that take away transfers and schedules' changes, and the controls of other kinds."""
    model = controls.model
    found = dict[str, Values]()
    others = []
    for unknown in controls.unknowns:
        parameter = model.parameters.get(unknown.target)
        if unknown.role is Role.AT:
            found[f"{unknown.target}.at"] = np.float64(never)
        elif unknown.role is Role.TIMES and isinstance(parameter, Timetable):
            name = f"{unknown.target}.times"
            moves = np.arange(len(parameter.times)) >= (unknown.segment or 1)
            later = parameter.times + moves * (never - parameter.times.min())
            found[name] = np.maximum(later, found.get(name, later))
        elif isinstance(parameter, Timetable):
            found[unknown.name] = np.broadcast_to(parameter.values[0], unknown.shape)
        elif unknown.target in model.instant_formulas.parameters:
            found[unknown.name] = np.zeros(unknown.shape)
        else:
            others.append(unknown.name)
    return found, others


def _readings(controls: Controls, name: str, never: float) -> list[float]:
    """The values of a plain number that might take its measure away, the likeliest first."""
    formulas = controls.model.formulas
    of_time = [tree for tree in formulas.trees.values() if names(tree, Kind.TIME)]
    if name in feeding_jumps(*of_time):
        return [never, 0.0]
    return [] if controls.split(controls.low)[name].any() else [0.0]


def doing_nothing(evaluator: PlanEvaluator, plan: dict[str, Values]) -> dict[str, Values] | None:
    """The controls' values with no measure at all, or None if the model does not say."""
    controls = evaluator.controls
    never = float(evaluator.ts[-1]) + 1
    given, low, high = map(controls.split, (controls.given, controls.low, controls.high))
    values, others = _without_measures(controls, never)
    values |= {name: given[name] for name in others}
    if not controls.model.infections:
        return None if others else values

    def infections(values: dict[str, Values]) -> float:
        try:
            return float(evaluator.limit_at(values).final_size()[0])
        except (ValueError, SimulationError):  # such as a schedule whose times are out of order
            return -np.inf

    left_as_given = []
    for name in others:
        chosen, most = None, -np.inf
        for reading in _readings(controls, name, never):
            trial = values | {name: np.full(np.shape(given[name]), reading)}
            if (found := infections(trial)) > most * (1 + ALIKE):
                chosen, most = trial, found
        if chosen is None:
            left_as_given.append(name)
        else:
            values = chosen

    # With no measure, the strength of one does not matter, and no plan lets more be infected.
    unchecked = infections(values)
    for name in left_as_given:
        for end in (low, high):
            if not np.isclose(infections(values | {name: end[name]}), unchecked, rtol=ALIKE):
                return None
    is_weakest = all(infections(x) <= unchecked * (1 + ALIKE) for x in (plan, given, low, high))
    return values if is_weakest and np.isfinite(unchecked) else None
