"""What follows from the kinds of a model's parameters: which values differ from cell to cell."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxgrid.core import checks
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.formula.tree import Call, Formula, Kind, Name, names
from jaxgrid.model.parameters.latent import Latent

if TYPE_CHECKING:
    from jaxgrid.model.model import Model


def is_uniform(
    model: "Model", formula: Formula, by_site: bool = False, seen: tuple[str, ...] = ()
) -> bool:
    """Whether a formula has one value in all cells, or `by_site` the same at all sites."""
    if isinstance(formula, Call):
        parts = (is_uniform(model, x, by_site, seen) for x in formula.operands)
        return formula.operation == "total" or all(parts)
    if not isinstance(formula, Name) or formula.kind is Kind.TIME or model.cells.shape == ():
        return True
    if formula.kind is Kind.COUNT or formula.name in (*seen, *model.tables):
        return formula.kind is not Kind.COUNT
    parameter = model.parameters[formula.name]
    grouped = any(parameter.differs_along(axis, model.cells) for axis in model.cells.strata)
    conditions = [
        tree
        for part in parameter.parts(formula.name).values()
        if isinstance(part, Latent)
        for tree in _conditions(model, part)
    ]
    steady = all(is_uniform(model, x, by_site, (*seen, formula.name)) for x in conditions)
    return steady and not (parameter.is_field or grouped and not by_site)


def _conditions(model: "Model", part: Latent) -> list[Formula]:
    return [model.instant_formulas.trees[source] for source in part.conditions.values()]


def latent_shape(model: "Model", part: Latent) -> tuple[int, ...]:
    """Its own shape, or one value a cell where its conditions differ between cells."""
    is_one = all(is_uniform(model, tree) for tree in _conditions(model, part))
    return np.shape(part.first) if is_one else (model.cells.size,)


def check_kinds(model: "Model") -> None:
    """Refuse a parameter whose kind does not suit its place."""
    parameters = model.parameters
    for formulas in (model.formulas, model.instant_formulas):
        formulas.check_matrices([k for k, p in parameters.items() if p.is_matrix])
    for name in set(model.latent_sizes) & {*model.compartments, *model.tally_names}:
        raise ValueError(f"params: {name!r} is also a key of the results; rename one.")
    for name in model.movers:
        if not is_uniform(model, Name(name, Kind.PARAMETER), by_site=True):
            raise ValueError(f"{name} must be the same at every site; let its Switch read total().")
    for axis in model.groups.axes:
        if axis.contacts and (
            not is_uniform(model, model.formulas.trees[axis.contacts])
            or model.formulas.counts_in(axis.contacts)
        ):
            raise ValueError(
                f"The contacts of {axis.name!r} must be one matrix for all sites, and read no "
                "count. To follow the counts, use a Switch on total(...)."
            )
    for name, transfer in model.transfers.items():
        high = parameters[transfer.share].extent.high if transfer.share in parameters else 0
        if not checks.is_traced(high) and high > 1:
            raise ValueError(
                f"{transfer.share} is the share of {name!r}, so at most 1, not {high:g}."
            )


def with_axes(model: "Model", event: Event) -> Event:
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
        or _reads_own_counts(rate)
    )
    return dataclasses.replace(event, by_group=axes)


def _reads_own_counts(formula: Formula) -> bool:
    if isinstance(formula, Call):
        return formula.operation != "total" and any(map(_reads_own_counts, formula.operands))
    return isinstance(formula, Name) and formula.kind is Kind.COUNT
