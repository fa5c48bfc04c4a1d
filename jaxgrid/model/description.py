"""The one description of a model: the tables of a model file, in which arrays stay arrays.

Model files, saved fits and stores all hold it, and a store compares it before it resumes a run.
The user's own Python stands in it as a `PythonCode`, which no file of a model can hold.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxgrid.core.arrays import Description
from jaxgrid.core.dates import NO_EPOCH
from jaxgrid.formula.plain import KernelFormula
from jaxgrid.model.adapters import is_written_on_arrays
from jaxgrid.model.commuting import Commuting
from jaxgrid.model.contact import Contact, SharedContact
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.hops import Hop
from jaxgrid.model.movements import Moves
from jaxgrid.model.specification import Specification
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import EVEN
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.network import Network
from jaxgrid.space.points import Points
from jaxgrid.space.torus import Torus
from jaxgrid.system.description import PythonCode, in_use, summarised
from jaxgrid.system.infectivity import ROLES, Infectivity
from jaxgrid.system.kernel import Kernel
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.by import By
from jaxgrid.system.parameters.latent import RandomWalk, Switch
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.schedule import Matrices, Schedule
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.parameters.varying import program_hash


def _sparse(matrix: object) -> Description:
    """A sparse matrix as a model file writes it."""
    entries = scipy.sparse.coo_array(matrix)
    return {
        "size": int(entries.shape[0]),
        "rows": entries.row,
        "columns": entries.col,
        "values": entries.data,
    }


def _scheduled(schedule: Schedule, values: object) -> Description:
    """A `Schedule`'s times and period, with these values."""
    return in_use(times=np.asarray(schedule.times), values=values, period=schedule.period)


def value_of(value: Any, name: str) -> Any:
    """A parameter as a model file writes it. `name` is for a message."""
    if isinstance(value, Timetable) and value.dated:
        raise ValueError(NO_EPOCH.format(name))
    match value:
        case Matrices():
            layers = [value.pattern.replacing(values=row) for row in value.values]
            return _scheduled(value, [value_of(layer, name) for layer in layers])
        case Schedule():
            return _scheduled(value, np.asarray(value.values))
        case Series():
            return {
                "times": np.asarray(value.times),
                "values": np.asarray(value.values),
                "interpolate": True,
            }
        case By():
            return {"by": value.axis, "values": [value_of(member, name) for member in value.values]}
        case Switch():
            return value.described()
        case RandomWalk():
            constants = value.constants if value.has_extras else ["volatility"]
            numbers = {key: float(getattr(value, key)) for key in constants}
            return {"start": value_of(value.start, name), **numbers, "every": value.every}
        case Matrix():
            return {
                "matrix": np.asarray(value.values)
                if value.rows is None
                else _sparse(value.sparse())
            }
        case Parameter():
            remedy = "Write it as a formula in t, or as a Series."
            return PythonCode(f"the {type(value).__name__} {name}", value.described, remedy)
        case str():  # a formula for μ
            return value
        case Mapping():
            return {key: value_of(each, name) for key, each in value.items()}
    return np.asarray(value, float) if np.ndim(value) else float(value)


def _space(space: Space, epoch: float | None) -> Description | PythonCode:
    """The table `[space]`."""
    if isinstance(space, Torus):
        return {"torus": space.shape, "extent": space.extent}
    if isinstance(space, Grid):
        mask = None if space.mask is None else space.mask.astype(int)
        return in_use(grid=space.shape, boundary=space.boundary, extent=space.extent, mask=mask)
    if not isinstance(space, Network):
        if space.shape:
            return PythonCode(f"the space {type(space).__name__}", lambda: space.digest)
        return {}
    sites = list(space.names) if space.names else space.size
    places = in_use(positions=space.positions, lonlat=space.lonlat or None)
    if isinstance(space, Points):
        return {"sites": sites, "points": True} | places
    links: Any = _sparse(space.rates)
    if space.timetable is not None:
        links = _scheduled(
            space.timetable.counted_from(epoch),
            [links | {"values": links["values"] * x} for x in space.timetable.values],
        )
    return {"sites": sites, "links": links} | places


def _laid_rule(contact: Contact) -> Description:
    """What tells a contact rule with Python in it from another."""
    has_repr = type(contact).__repr__ is not object.__repr__  # Python's own holds an address
    rule = repr(contact) if has_repr else type(contact).__name__
    described: Description = {"rule": rule, "sha256": contact.digest}
    if contact.live:
        keywords = dict.fromkeys(contact.live.keywords, 1.0)
        described["kernel"] = program_hash(contact.live.at, 0.0, keywords)
    return described


def _own_rule(contact: Contact, model: Specification) -> Description:
    """What tells a contact rule of the user's own from another."""
    if is_written_on_arrays(contact):
        return _laid_rule(contact)  # the `Problem` adds a hash of what it computes
    # Its constants are in the trees that it built.
    return _laid_rule(contact) | summarised(model.system.description())


def _contact(contact: Contact, model: Specification) -> Description | PythonCode:
    """A transition's `contact`."""
    space, epoch = model.space, model.epoch

    def in_order(matrix: object) -> Description:
        return _sparse(labels.square_in_order("kernel", matrix, contact.axes, space.names))

    if not contact.is_built_in:
        what = f"the contact rule {type(contact).__name__}"
        return PythonCode(what, lambda: _own_rule(contact, model))
    if contact.away is not None:
        return {"commuters": in_order(contact.kernel), "away": contact.away}
    if isinstance(contact, Commuting):
        changing = contact.timetable and contact.timetable.counted_from(epoch)
        return {
            "commuting": _scheduled(changing, list(map(in_order, changing.values)))
            if changing
            else in_order(contact.kernel)
        }
    gamma = {} if contact.gamma == 1 else {"gamma": contact.gamma}
    if not contact.normalise:
        gamma["normalise"] = False
    kernel = contact.kernel
    kind = "shared" if isinstance(contact, SharedContact) else "kernel"
    if not isinstance(kernel, Kernel):
        return gamma if kernel is None else {kind: in_order(kernel)} | gamma
    if not isinstance(kernel.fn, KernelFormula):
        remedy = 'Give it as a formula of the distance, such as "r < 0.1".'
        return PythonCode("a kernel's function", lambda: _laid_rule(contact), remedy)
    reach = kernel.reach if kernel.reach < np.inf else None
    return (
        {kind: kernel.fn.text}
        | gamma
        | in_use(reach=reach, params=value_of(kernel.params, "kernel"))
    )


def _by_compartment(formulas: Mapping[Any, str]) -> Description:
    """Chances or weights. A file writes the outside of the population as "", having no None."""
    return {name or "": formula for name, formula in formulas.items()}


def _hop(hop: Hop) -> Description:
    """One of `[transitions]` that leads to another site."""
    return in_use(
        hop=tuple(hop.compartments),
        rate=hop.rate,
        links=hop.links and _sparse(hop.links.matrix),
        arrive=None if hop.arrive == EVEN else hop.arrive,
    )


def _moves(moves: Moves, name: str) -> Description:
    """One of `[transfers]` that is a table, with its sites by number."""
    table = moves.table
    assert table is not None
    if moves.are_dates:
        raise ValueError(NO_EPOCH.format(f"The table of moves {name!r}"))
    rows = {
        "time": np.repeat(moves.at, np.diff(table.firsts)),
        "source": table.sources,
        "target": table.targets,
        "count": table.counts,
    }
    return in_use(moves=rows, into=moves.into, among=moves.among)


def _event(event: Event, model: Specification) -> Description:
    """One of `[transitions]`."""
    if isinstance(event, Hop):
        return _hop(event)
    causes = {
        "per" if isinstance(event, Birth) else "by": _by_compartment(event.weights) or event.causes
    }
    contact = event.contact and _contact(event.contact, model)
    ends = {"from": event.source, "to": _by_compartment(event.chances) or event.target}
    return in_use(
        **ends,
        **causes,
        rate=event.rate,
        among=event.among,
        noise=event.noise,
        stages=event.stages,
        contact=contact,
    )


def _transfer(transfer: Transfer) -> Description:
    """One of `[transfers]`."""
    return in_use(
        **{"from": transfer.source, "to": transfer.target},
        along=transfer.along,
        **transfer.formulas,
        shared=transfer.shared or None,
        follows=transfer.follows,
        after=transfer.after,
        at=None if transfer.follows else np.array(transfer.at),
    )


def _own_law(law: Infectivity) -> Description:
    """A law of infectivity of the user's own, by the hashes of its curve and its mean."""
    key = np.zeros(2, np.uint32)
    curve = program_hash(lambda age, key: law.at(age, law.traits(key)), 0.0, key)
    return curve | {"bound": law.bound, "mean": law.mean and program_hash(law.mean, 0.0)}


def _law(law: Infectivity) -> Description | PythonCode:
    """The table of a law of infectivity."""
    if law.form.kind is None:
        return PythonCode("a curve of infectivity of your own", lambda: _own_law(law))
    is_fixed = law.form.kind == "latent" and "shape" not in law.params
    return {"law": law.form.kind, **law.params} | in_use(fixed=is_fixed or None)


def description_of_model(model: Specification) -> Description:
    """The tables of a model whose dates, if it had any, have become times."""
    # A timetable is written with its space or its rule, and again here if it has been changed.
    unchanged = {
        name
        for name, schedule in model.timetables.items()
        if schedule.counted_from(model.epoch).described() == model.parameters[name].described()
    }
    params = {k: value_of(x, k) for k, x in model.params.items() if k not in unchanged}
    laws = {role: _law(law) for role, law in zip(ROLES, model.system.laws)}
    for name in model.system.curve_constants:
        del params[name]
    groups = {}
    for axis in model.groups.axes:
        is_plain = axis.contacts == f"{axis.name}.contacts"
        groups[axis.name] = in_use(
            names=axis.groups,
            contacts=params.pop(axis.contacts) if axis.contacts and is_plain else axis.contacts,
            ageing=params.pop(axis.ageing) if axis.ageing else None,
            params={name: params.pop(name) for name in axis.matrices if not is_plain},
        )
    transfers = {name: _transfer(transfer) for name, transfer in model.plain_transfers.items()}
    transfers |= {name: _moves(moves, name) for name, moves in model.movements}
    return in_use(
        compartments=model.variables.counted,
        infected=model.named_infected,
        hosts=model.named_hosts,
        space=_space(model.space, model.epoch),
        groups=groups,
        params=params,
        **laws,
        define=dict(model.define),
        continuous=dict(model.continuous),
        transitions={name: _event(event, model) for name, event in model.transitions.items()},
        transfers=transfers,
        outputs=dict(model.outputs),
        labels=dict(model.captions.labels),
        units=dict(model.captions.units),
    )
