"""A model and its start as the tables of a model file. Arrays stay arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.core.dates import NO_EPOCH
from jaxgrid.engines.methods import Method
from jaxgrid.formula.plain import KernelFormula
from jaxgrid.io.models.building import METHODS, NOISES
from jaxgrid.model.commuting import Commuting
from jaxgrid.model.contact import Contact, Kernel, SharedContact
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.model import Model
from jaxgrid.model.transfers import Transfer
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.grid import Grid
from jaxgrid.space.network import Network
from jaxgrid.space.torus import Torus
from jaxgrid.system.infectivity import ROLES, Infectivity
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.by import By
from jaxgrid.system.parameters.latent import RandomWalk, Switch
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.schedule import Matrices, Schedule
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.starts import Start


class NeedsCode(ValueError):
    """Something that only Python can say."""

    def __init__(self, what: str, remedy: str = "") -> None:
        super().__init__(f"A file cannot hold {what}, which is Python code.{remedy}")


def _given(**entries: Any) -> Description:
    """Only the entries that are in use."""
    return {
        key: x
        for key, x in entries.items()
        if x is not None and not (isinstance(x, tuple | dict) and not x)
    }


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
    return _given(times=np.asarray(schedule.times), values=values, period=schedule.period)


def value_of(value: Any, name: str) -> Any:
    """A parameter as a model file writes it. One with Python code in it raises `NeedsCode`."""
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
            raise NeedsCode(
                f"the {type(value).__name__} {name}", " Write it as a formula in t, or as a Series."
            )
        case Mapping():
            return {key: value_of(each, name) for key, each in value.items()}
    return np.asarray(value, float) if np.ndim(value) else float(value)


def _space(space: Space, epoch: float | None) -> Description:
    """The table `[space]`."""
    if isinstance(space, Torus):
        return {"torus": space.shape, "extent": space.extent}
    if isinstance(space, Grid):
        mask = None if space.mask is None else space.mask.astype(int)
        return _given(grid=space.shape, boundary=space.boundary, extent=space.extent, mask=mask)
    if not isinstance(space, Network):
        if space.shape:
            raise NeedsCode(f"the space {type(space).__name__}")
        return {}
    links: Any = _sparse(space.rates)
    if space.timetable is not None:
        links = _scheduled(
            space.timetable.counted_from(epoch),
            [links | {"values": links["values"] * x} for x in space.timetable.values],
        )
    return _given(
        sites=list(space.names) if space.names else space.size,
        links=links,
        positions=space.positions,
    )


def _contact(contact: Contact, space: Space, epoch: float | None) -> Description:
    """A transition's `contact`."""

    def in_order(matrix: object) -> Description:
        return _sparse(labels.square_in_order("kernel", matrix, contact.axes, space.names))

    if not contact.is_built_in:
        raise NeedsCode(f"the contact rule {type(contact).__name__}")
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
    kernel = contact.kernel
    kind = "shared" if isinstance(contact, SharedContact) else "kernel"
    if not isinstance(kernel, Kernel):
        return gamma if kernel is None else {kind: in_order(kernel)} | gamma
    if not isinstance(kernel.fn, KernelFormula):
        raise NeedsCode(
            "a kernel's function", ' Give it as a formula of the distance, such as "r < 0.1".'
        )
    reach = kernel.reach if kernel.reach < np.inf else None
    return (
        {kind: kernel.fn.text}
        | gamma
        | _given(reach=reach, params=value_of(kernel.params, "kernel"))
    )


def _event(event: Event, model: Model) -> Description:
    """One of `[transitions]`."""
    causes = {"per" if isinstance(event, Birth) else "by": event.causes}
    contact = event.contact and _contact(event.contact, model.space, model.epoch)
    ends = {"from": event.source, "to": event.target}
    return _given(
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
    return _given(
        **{"from": transfer.source, "to": transfer.target},
        along=transfer.along,
        **transfer.formulas,
        shared=transfer.shared or None,
        follows=transfer.follows,
        after=transfer.after,
        at=None if transfer.follows else np.array(transfer.at),
    )


def _law(law: Infectivity) -> Description:
    """The table of a ready-made law of infectivity."""
    if law.form.kind is None:
        raise NeedsCode("a curve of infectivity of your own")
    is_fixed = law.form.kind == "latent" and "shape" not in law.params
    return {"law": law.form.kind, **law.params} | _given(fixed=is_fixed or None)


def model_tables(model: Model) -> Description:
    """For a model whose dates, if it had any, have become times."""
    model.compile()  # which refuses one that is not ready to run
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
        groups[axis.name] = _given(
            names=axis.groups,
            contacts=params.pop(axis.contacts) if axis.contacts and is_plain else axis.contacts,
            ageing=params.pop(axis.ageing) if axis.ageing else None,
            params={name: params.pop(name) for name in axis.matrices if not is_plain},
        )
    return _given(
        compartments=model.compartments,
        infected=model.named_infected,
        hosts=model.named_hosts,
        space=_space(model.space, model.epoch),
        groups=groups,
        params=params,
        **laws,
        define=dict(model.define),
        transitions={name: _event(event, model) for name, event in model.transitions.items()},
        transfers={name: _transfer(transfer) for name, transfer in model.transfers.items()},
        outputs=dict(model.outputs),
        labels=dict(model.captions.labels),
        units=dict(model.captions.units),
    )


def start_tables(model: Model, start: Start) -> Description:
    """The table of a start, of whichever kind it is."""
    initial = start.laid_on(model.system)
    cells = model.cells
    if initial.draws is not None:
        draws = np.moveaxis(initial.draws, 1, 0).reshape(len(model.compartments), -1, *cells.shape)
        latent = {name: np.asarray(x) for name, x in getattr(start, "latent", {}).items()}
        return _given(
            per_site=float(initial.per_site),
            draws=dict(zip(model.compartments, draws)),
            latent=latent,
        )
    is_fixed = initial.draw == "fixed"
    rows = (
        np.asarray(initial.expected).astype(int)
        if is_fixed
        else initial.expected / initial.per_site
    )

    def shortest(row: np.ndarray) -> Numbers:
        inside = row[cells.inside.ravel()]
        return inside[0].item() if (inside == inside[0]).all() else row.reshape(cells.shape)

    fields = {name: shortest(row) for name, row in zip(model.compartments, rows) if row.any()}
    return (
        {"start": fields}
        if is_fixed
        else {"per_site": float(initial.per_site), "draw": initial.draw, "densities": fields}
    )


def noise_table(noise: Any) -> Description:
    """An observation model as a file writes it, or a table of them by key."""
    if isinstance(noise, Mapping):
        return {key: noise_table(each) for key, each in noise.items()}
    kinds = [name for name, kind in NOISES.items() if type(noise) is kind]
    if not kinds:
        raise NeedsCode(f"the noise {type(noise).__name__}")
    return (
        {"kind": kinds[0]}
        | {name: value_of(getattr(noise, name), name) for name in noise.names}
        | _given(delay=noise.delay if noise.waits is None else {"waits": noise.waits})
        | _given(weekday=noise.weekday, complete=noise.complete)
    )


def method_table(method: Method) -> Description:
    """A method as the keys of `[run]`."""
    names = [name for name, kind in METHODS.items() if type(method) is kind]
    if not names:
        raise NeedsCode(f"the method {type(method).__name__}")
    options = {key: value for key, value in vars(method).items() if value != "auto"}
    return _given(method=names[0], **options)
