"""The axes of groups that `stratify` gives a model, as the user wrote them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core import checks
from jaxgrid.space import labels
from jaxgrid.space.well_mixed import Entries
from jaxgrid.system.parameters.matrix import Matrix
from jaxgrid.system.parameters.table import Timetable

#: The most groups at a site, over all axes.
MOST_GROUPS = 4096
#: These name the other axes of results.
RESERVED = ("time", "replica", "site", "x", "y", "z")


@dataclasses.dataclass(frozen=True)
class Axis:
    """One way of splitting people into groups, with the names of the parameters that it uses."""

    name: str
    groups: tuple[str, ...]
    #: The formula of its contact matrix, and the parameters in that which are matrices.
    contacts: str | None = None
    matrices: tuple[str, ...] = ()
    #: The parameter that holds its rates of ageing.
    ageing: str | None = None

    @classmethod
    def of(
        cls, name: str, groups: Any, contacts: Any, ageing: Any, params: Mapping[str, Any]
    ) -> tuple["Axis", dict[str, Any]]:
        """From the arguments of `stratify`. Also gives the parameters that it brings."""
        checks.instance("axis", name, str, 'a name such as "age"')
        if not name or name in RESERVED:
            raise ValueError(f"axis: {name!r} cannot name an axis of groups; use another word.")
        if isinstance(groups, str) or not hasattr(groups, "__iter__"):
            raise TypeError(f"groups must be a list of names, not {checks.brief(groups)}.")
        groups = tuple(map(str, groups))
        params = dict(params)
        if not groups or len(set(groups)) < len(groups):
            raise ValueError(f"groups must hold distinct names, not {checks.brief(groups)}.")
        matrices = tuple(key for key, value in params.items() if _is_matrix(value))
        if contacts is not None and not isinstance(contacts, str):
            params[f"{name}.contacts"] = contacts
            contacts = f"{name}.contacts"
            matrices = (contacts,)
        params |= {key: _as_table(params[key]) for key in matrices}
        if ageing is not None:
            params[f"{name}.ageing"] = ageing
            ageing = f"{name}.ageing"
        return cls(name, groups, contacts, matrices, ageing), params

    @property
    def tables(self) -> dict[str, Entries]:
        """What each of its own parameters is laid on."""
        size = len(self.groups)
        tables = dict.fromkeys(self.matrices, Entries((size, size), self.groups))
        return tables | (
            {self.ageing: Entries((size - 1,), self.groups[:-1])} if self.ageing else {}
        )


def _as_table(value: object) -> Any:
    """A matrix of contacts in a form that keeps any labels of its rows and columns."""
    return value.sparse().toarray() if isinstance(value, Matrix) else labels.as_frame(value)


def _is_matrix(value: Any) -> bool:
    """Whether a parameter is a matrix, or a `Schedule` of them."""
    first = value.values[0] if isinstance(value, Timetable) else value
    return isinstance(first, Matrix | Mapping) or not callable(first) and np.ndim(first) == 2


@dataclasses.dataclass(frozen=True)
class Groups:
    """A model's axes. It is false if there are none."""

    axes: tuple[Axis, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of groups along each axis."""
        return tuple(len(axis.groups) for axis in self.axes)
