"""What follows from the kinds of a model's parameters: which values differ from cell to cell."""

import dataclasses

import numpy as np

from jaxgrid.core import checks
from jaxgrid.formula.tree import Expression, Kind, Name, names, reads_own_cell
from jaxgrid.model.compiling.branches import TOLERANCE
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.groups import Axis
from jaxgrid.model.specification import Specification
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.parameters.base import in_cells
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.parameters.latent import Latent
from jaxgrid.system.system import System


def check_kinds(model: Specification, system: System) -> None:
    """Refuse a parameter whose kind does not suit its place. `system` is the model's own."""
    parameters = model.parameters
    matrices = [name for name, parameter in parameters.items() if parameter.is_matrix]
    for formulas in (model.formulas, model.instant_formulas, model.output_formulas):
        formulas.check_matrices(matrices)
    parts = sum(len(parameter.parts(name)) for name, parameter in parameters.items())
    if len(system.parts) < parts:
        raise ValueError(
            'params: a name such as "beta[child]" is also one group of a By; rename it.'
        )
    other_keys = {*model.compartments, *model.tally_names, *model.outputs}
    at_fault = other_keys.intersection(system.latent_sizes)
    if at_fault:
        raise ValueError(f"params: {min(at_fault)!r} is also a key of the results; rename one.")
    for name in system.movers:
        if not system.is_uniform(Name(name, Kind.PARAMETER), by_site=True):
            raise ValueError(f"{name} must be the same at every site; let its Switch read total().")
    for axis in model.groups.axes:
        if axis.contacts:
            _check_contacts(system, axis.name, model.formulas.trees[axis.contacts])
    _check_time_away(model)
    _check_budgets(model, system)
    for name, event in model.transitions.items():
        _check_chances(model, name, event)


def _check_chances(model: Specification, name: str, event: Event) -> None:
    """Refuse chances that hold still and are none. The engines look at any others as they run."""
    trees = [model.formulas.trees[source] for source in event.chances.values()]
    read = {name: model.parameters[name] for tree in trees for name in names(tree, Kind.PARAMETER)}
    is_steady = all(isinstance(parameter, Constant) for parameter in read.values())
    changes = any(names(tree, Kind.COUNT) or names(tree, Kind.TIME) for tree in trees)
    if not trees or changes or not is_steady or checks.is_traced(read):
        return
    inside = model.cells.inside.ravel()
    values = {key: parameter.on_host(key, 0.0) for key, parameter in read.items()}
    inputs = RateInputs({}, in_cells(read, values, model.cells, {}), inside=1.0 * inside)
    chances = np.array([np.broadcast_to(tree(inputs), inside.shape)[inside] for tree in trees])
    is_sound = (chances >= 0).all(axis=0) & (abs(chances.sum(axis=0) - 1) <= TOLERANCE)
    if not is_sound.all():
        found = chances[:, np.argmin(is_sound)]
        listed = ", ".join(
            f"{source!r} is {x:g}" for source, x in zip(event.chances.values(), found)
        )
        raise ValueError(
            f"The chances of {name!r} must add up to 1, and none may be negative. They add up to "
            f"{found.sum():g}: {listed}."
        )


def _check_contacts(system: System, axis: str, contacts: Expression) -> None:
    """Refuse a formula of contacts that is not one matrix for all sites."""
    if not system.is_uniform(contacts, by_site=True) or names(contacts, Kind.COUNT):
        raise ValueError(
            f"The contacts of {axis!r} must be one matrix for all sites, and read no "
            "count. To follow the counts, use a Switch on total(...)."
        )
    for name in sorted(names(contacts, Kind.PARAMETER) - set(system.tables)):
        parameter = system.parameters[name]
        for other in system.cells.strata.keys() - {axis}:
            if parameter.differs_along(other, system.cells):
                raise ValueError(
                    f"The contacts of {axis!r} read {name}, which is by {other!r}. Only a value by "
                    f"{axis!r} can scale that matrix's rows; put {name} in the infection's rate."
                )


def _check_time_away(model: Specification) -> None:
    """The force may rise or fall with it, so no engine could bound it while it changes."""
    away = {event.contact.away for event in model.events if event.contact}
    for name in away & set(model.values):
        for part in model.parameters[str(name)].parts(str(name)).values():
            if part.drifts or isinstance(part, Latent) and part.wanders:
                raise ValueError(
                    f"{name} is the commuters' time away, which may jump but not drift. "
                    f"Give a Schedule in place of the {type(part).__name__}."
                )


def _check_budgets(model: Specification, system: System) -> None:
    """Refuse a shared transfer whose count or supply differs from cell to cell."""
    for name, transfer in model.plain_transfers.items():
        totals = {role: text for role, text in transfer.amounts.items() if role != "share"}
        if not transfer.shared:
            continue
        for role, source in totals.items():
            if not system.is_uniform(model.instant_formulas.trees[source]):
                raise ValueError(
                    f"{name!r} is shared, so its {role} is one total for all sites and groups, and "
                    f"{source!r} differs between them. Write total(...), or leave shared out."
                )


def warn_of_multiplied_births(model: Specification, axis: Axis) -> None:
    """Say so where a site's arrivals now come once for each group of an axis."""
    if axis.ageing or len(axis.groups) == 1:
        return
    for name, event in model.transitions.items():
        if isinstance(event, Birth) and axis.name not in event.by_group:
            checks.warn(
                f"The birth {name!r} has per=(), so it keeps its rate in each of the "
                f"{len(axis.groups)} groups of {axis.name!r}: a site now gets {len(axis.groups)} "
                "times as many. To share them out, give its rate by group with jg.By."
            )


def with_axes(model: Specification, event: Event) -> Event:
    """A birth that knows along which axes its rate is given by group; any other event as it is."""
    if not (isinstance(event, Birth) and model.groups):
        return event
    rate = model.formulas.trees[event.rate]
    read = [model.parameters[name] for name in names(rate, Kind.PARAMETER)]
    axes = tuple(
        axis
        for axis in model.cells.strata
        if event.per
        or any(parameter.differs_along(axis, model.cells) for parameter in read)
        or reads_own_cell(rate)
    )
    return dataclasses.replace(event, by_group=axes)
