"""A system as a file.

The file lists records, each after those that it refers to, and the last is the system. A record
has a kind and named fields. Only the kinds that are listed here are read, and nothing is run. A
part that several trees share is written once, and is shared again when it is read.
"""

import dataclasses
import enum
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgrid.core import archive, checks
from jaxgrid.core.arrays import Description
from jaxgrid.formula import sums, tree
from jaxgrid.formula.plain import KernelFormula
from jaxgrid.space.base import GroupAxis, Space
from jaxgrid.space.coupling import Pairs, Stencil
from jaxgrid.space.description import description_of, space_from
from jaxgrid.space.network import Network
from jaxgrid.space.stratified import Stratified
from jaxgrid.space.well_mixed import Entries
from jaxgrid.system import channels, curves, transmission
from jaxgrid.system.captions import Captions
from jaxgrid.system.description import PythonCode, without_code
from jaxgrid.system.movements import MovementRow, MoveTable
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.by import By
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.parameters.latent import RandomWalk, Switch
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.schedule import Matrices, Schedule
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.slots import Slot
from jaxgrid.system.system import Output, System
from jaxgrid.system.table import ChannelTable
from jaxgrid.system.transfers import SwitchRow, TransferRow

NODES = (
    tree.Number,
    tree.Name,
    tree.Call,
    tree.Fixed,
    tree.Arithmetic,
    tree.Keyed,
    tree.Between,
    tree.Lowest,
    tree.Opaque,
    sums.BySite,
    sums.SumOverSites,
    sums.SumOverGroups,
    sums.PooledSum,
    sums.MatrixProduct,
    sums.Rise,
    sums.OverAllCells,
    sums.AlongAxis,
    sums.ByRow,
)
ROWS = (
    channels.Channel,
    channels.ToTheNextGroup,
    channels.AlongLinks,
    channels.OverLinks,
    channels.ToTheYoungest,
    transmission.Transmission,
    transmission.OfDistance,
    transmission.WeightOfEachPair,
    KernelFormula,
    TransferRow,
    SwitchRow,
    MovementRow,
    Slot,
    ChannelTable,
    System,
)
PARAMETERS = (Constant, Schedule, Series, Matrix, Matrices, By, Switch, RandomWalk)


def _by_name(*kinds: type) -> dict[str, Any]:
    """Some classes, by the name that a file gives each. So those names are part of the format."""
    return {kind.__name__: kind for kind in kinds}


DATACLASSES = _by_name(*NODES, *ROWS, *PARAMETERS)
NAMED_TUPLES = _by_name(GroupAxis, Captions, Output)
ENUMS = _by_name(tree.Kind, transmission.Mixing)
#: The other kinds, whose fields are the arguments of a constructor.
CONSTRUCTED = _by_name(Pairs, Stencil, Entries, Stratified, MoveTable)
CURVES = {
    "fixed period": curves.FIXED_PERIOD,
    "gamma period": curves.GAMMA_PERIOD,
    "fixed hump": curves.FIXED_HUMP,
    "stretched hump": curves.STRETCHED_HUMP,
}


def _as_code(part: object) -> PythonCode:
    """What stands for a part of a system that is the user's Python.

    What a rule or a curve computes is hashed by the `Problem`, which knows the shapes.
    """
    kind = type(part).__name__
    if isinstance(part, Parameter):
        remedy = "Write it as a formula in t, or as a Series."
        return PythonCode(f"a {kind}", part.described, remedy)
    if isinstance(part, curves.CurveForm):
        return PythonCode("a curve of infectivity of your own", lambda: [kind, part.bound])
    remedy = 'A kernel can be a formula of the distance, such as "exp(-r / scale)".'
    return PythonCode("a kernel's function or a contact rule of your own", lambda: kind, remedy)


def _kind_and_fields(part: Any) -> tuple[str, Mapping[str, Any]]:
    """What a record says of one part of a system."""
    kind = type(part).__name__
    if DATACLASSES.get(kind) is type(part):
        return kind, {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    if NAMED_TUPLES.get(kind) is type(part):
        return kind, part._asdict()
    if ENUMS.get(kind) is type(part):
        return kind, {"name": part.name}
    match part:
        case Pairs():
            pairs = {"sources": part.sources, "targets": part.targets}
            return kind, {"size": part.size, **pairs, "distances": part.distances}
        case Stencil():
            box = {"low": part.low, "distances": part.distances.reshape(*part.box, -1)}
            return kind, {"shape": part.shape, "periodic": part.periodic, **box}
        case MoveTable():
            return kind, dict(zip(("sources", "targets", "counts", "firsts"), part.contents()))
        case Entries():
            return kind, {"shape": part.shape, "labels": part.names}
        case Stratified():
            return kind, {"base": part.base, "strata": part.strata}
        case Network() if part.timetable is not None:
            changes = {"timetable": part.timetable, "symmetric": part.symmetric}
            return "Space", description_of(part) | changes
        case Space():
            return "Space", description_of(part)
    for name, form in CURVES.items():
        if part is form:
            return "Curve", {"name": name}
    return "Python", {"code": _as_code(part)}


def _part_from(kind: str, fields: dict[str, Any]) -> object:
    """The inverse of `_kind_and_fields`."""
    if kind in DATACLASSES:
        expected = dataclasses.fields(DATACLASSES[kind])
        # A field with a default may be newer than the file.
        fields = {
            x.name: x.default for x in expected if x.default is not dataclasses.MISSING
        } | fields
        if set(fields) != {field.name for field in expected}:
            raise ValueError(f"a {kind} has the fields {sorted(fields)}")
        # Its values were checked and laid on the space before they were saved.
        part = object.__new__(DATACLASSES[kind])
        vars(part).update(fields)
        return part
    if kind in ENUMS:
        return ENUMS[kind][fields["name"]]
    if kind == "Curve":
        return CURVES[fields["name"]]
    if kind == "Space":
        space = space_from(fields)
        if "timetable" in fields:
            space.timetable = fields["timetable"]
            space.symmetric = fields["symmetric"]
        return space
    return (NAMED_TUPLES | CONSTRUCTED)[kind](**fields)


class _Recorder:
    """Writes the parts of a system down, each once."""

    def __init__(self) -> None:
        self.records: list[Description] = []
        # By identity. Each entry holds its part too, so that the identity is not used again.
        self._numbers: dict[int, tuple[object, int]] = {}

    def written(self, value: Any) -> Any:
        """A value as JSON and arrays, in which each part is the number of its record."""
        if isinstance(value, np.generic | np.ndarray | jax.Array):
            return {"scalar" if isinstance(value, np.generic) else "array": np.asarray(value)}
        is_plain = isinstance(value, str | int | float) and not isinstance(value, enum.Enum)
        if value is None or is_plain or isinstance(value, PythonCode):
            return value
        if type(value) in (tuple, list):
            return [self.written(entry) for entry in value]
        if isinstance(value, Mapping):
            return {"mapping": {key: self.written(entry) for key, entry in value.items()}}
        if isinstance(value, tree.Expression):
            # Operands first, so that a deep tree needs no deep recursion.
            for node in tree.in_order([value], lambda node: id(node) in self._numbers):
                self._number_of(node)
        return {"record": self._number_of(value)}

    def _number_of(self, part: object) -> int:
        """The number of a part's record, which is made if there is none."""
        if id(part) not in self._numbers:
            kind, fields = _kind_and_fields(part)
            written = {name: self.written(value) for name, value in fields.items()}
            self._numbers[id(part)] = part, len(self.records)
            self.records.append({"kind": kind, "fields": written})
        return self._numbers[id(part)][1]


def _restored(written: Any, parts: list[object]) -> Any:
    """The inverse of `_Recorder.written`, given the parts of the earlier records."""
    if isinstance(written, list):
        return tuple(_restored(entry, parts) for entry in written)
    if not isinstance(written, dict):
        return written
    match written:
        case {"array": np.ndarray() as array}:
            return array
        case {"scalar": np.ndarray() as array}:
            return array[()]
        case {"mapping": dict() as entries}:
            return {key: _restored(entry, parts) for key, entry in entries.items()}
    return parts[written["record"]]


def records_of(system: System) -> list[Description]:
    """The records of a system, among whose fields may be `PythonCode`."""
    if checks.is_traced(system):
        raise TypeError("A system is saved on the host, and its values cannot be traced.")
    recorder = _Recorder()
    recorder.written(system)
    return recorder.records


def system_from(records: list[Description]) -> System:
    """The inverse of `records_of`."""
    parts: list[object] = []
    for record in records:
        fields = {name: _restored(value, parts) for name, value in record["fields"].items()}
        parts.append(_part_from(record["kind"], fields))
    if not isinstance(parts[-1], System):
        raise ValueError("its last record is no system")
    return parts[-1]


def write_system(path: str | os.PathLike[str], system: System) -> None:
    """Write a system's file. One that holds the user's Python raises `ValueError`."""
    archive.SYSTEM.write(path, without_code(system.description()))


def read_system(path: str | os.PathLike[str]) -> System:
    """Read one. A damaged file raises `ValueError`."""
    contents = archive.SYSTEM.read(path)
    try:
        return system_from(contents["system"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.SYSTEM.damaged(path, error) from None
