"""How the groups of a stratified model meet, age and are born.

Values are flat, with the groups of a site side by side, for any number of sites.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import fence, undifferentiated
from jaxgrid.formula.bound import upper
from jaxgrid.formula.terms import ArrayOrTerm
from jaxgrid.model.commuting import Commuters
from jaxgrid.model.contact import Contact, LocalContact
from jaxgrid.model.parameters.matrix import Matrix
from jaxgrid.model.parameters.table import Timetable
from jaxgrid.space import labels
from jaxgrid.space.semigroup import matmul
from jaxgrid.space.stratified import spread
from jaxgrid.space.well_mixed import Entries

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
    """A model's axes. With none, every method leaves its values as they are."""

    axes: tuple[Axis, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of groups along each axis."""
        return tuple(len(axis.groups) for axis in self.axes)

    def index(self, axis: str) -> int:
        """The position of an axis, by its name."""
        return [a.name for a in self.axes].index(axis)

    def stride(self, axis: str) -> int:
        """How many cells further on the next group lies."""
        return math.prod(self.shape[self.index(axis) + 1 :])

    def _split(self, x: Values) -> EitherArray:
        """With an axis of sites, and then those of the groups."""
        return x.reshape(-1, *self.shape)

    def _along(self, axis: str, values: EitherArray, like: EitherArray) -> Values:
        """One value for each group of an axis, in every cell."""
        own = values.reshape(-1, *(1,) * (len(self.axes) - 1 - self.index(axis)))
        return checks.namespace(own).broadcast_to(own, self._split(like).shape).ravel()

    def pooled(self, x: Values) -> Values:
        """In each cell, the sum over its site."""
        if not self:
            return x
        return self.by_site(x).repeat(math.prod(self.shape))

    def by_site(self, x: Array) -> Values:
        """Each site's sum."""
        return x.reshape(-1, math.prod(self.shape)).sum(axis=1)

    def in_each_group(self, x: Values, like: Array) -> Values:
        """One number, or one for each site, in every cell."""
        return checks.namespace(x).broadcast_to(spread(x, like.size), like.shape)

    def all_contacts_are(
        self, test: Callable[[Values], Values], rates: Mapping[str, Values]
    ) -> Values:
        """Whether every entry of every contact matrix passes a test."""
        passes = [test(matrix).all() for matrix in self.matrices(rates).values()]
        return functools.reduce(operator.and_, passes, True)

    def fastest_ageing(self, rates: Mapping[str, Values]) -> Values:
        """The sum over the axes of the largest rate of each."""
        own = [upper(rates[axis.ageing]) for axis in self.axes if axis.ageing]
        return sum(checks.namespace(rate).max(rate, initial=0) for rate in own)

    def matrices(self, rates: Mapping[str, Values]) -> dict[int, EitherArray]:
        """The contact matrices, by their axis in `_split`."""
        matrices = {}
        for k, axis in enumerate(self.axes, start=1):
            if axis.contacts:
                entries = upper(rates[axis.contacts])
                size = len(axis.groups)
                xp = checks.namespace(entries)
                matrices[k] = xp.broadcast_to(entries, size * size).reshape(size, size)
        return matrices

    def force(
        self,
        contact: Contact,
        infectious: Values,
        population: Values,
        per_site: Values,
        rates: Mapping[str, Values],
    ) -> ArrayOrTerm:
        """Σ_b contacts[a, b] × the rule's force within group b.

        Along an axis without a matrix, the groups are pooled.
        """
        if not self:
            return contact.force(infectious, population, per_site, rates)
        if isinstance(contact, Commuters):  # each group travels in its own way, and then they meet
            ill, among = (contact.present(people, rates) for people in (infectious, population))
            return contact.felt(self.force(LocalContact(), ill, among, per_site, rates), rates)
        return self.force_among_groups(contact, infectious, population, per_site, rates)

    def force_among_groups(
        self,
        contact: Contact,
        infectious: EitherArray,
        population: Numbers,
        per_site: EitherArray,
        rates: Mapping[str, Array],
    ) -> Values:
        """The same, where there are groups and all of them meet by one rule."""
        matrices = self.matrices(rates)
        shape = self._split(population).shape
        mixed = tuple(k for k in range(1, len(shape)) if k not in matrices)
        ill, among = (
            self._split(jnp.asarray(x)).sum(mixed, keepdims=True) for x in (infectious, population)
        )
        columns = [x.reshape(len(x), -1) for x in (ill, among)]
        # N is shared out as the people are, so that the groups do not change what γ means.
        share = ratio(columns[1], columns[1].sum(axis=1, keepdims=True))
        own = per_site if contact.gamma == 1 else per_site * jnp.where(share > 0, share, 1)

        def at_every_site(infectious: Array, *others: Values) -> Array:
            return jnp.broadcast_to(contact.force(infectious, *others), infectious.shape)

        rule: Any = jax.vmap(at_every_site, (1, 1, None if contact.gamma == 1 else 1, None), 1)
        force = rule(*columns, own, dict(rates)).reshape(ill.shape)
        for k, matrix in matrices.items():
            force = jnp.moveaxis(_times(matrix, jnp.moveaxis(force, k, -1)), -1, k)
        return jnp.broadcast_to(force, shape).ravel()

    def by_row(self, axis: str, values: Numbers) -> Numbers:
        """For each entry of an axis's contact matrix, the value that its row's group has."""
        if np.size(values) == 1:
            return values
        first_site = self._split(values)[0]
        size = self.shape[self.index(axis)]
        xp = checks.namespace(values)
        return xp.moveaxis(first_site, self.index(axis), 0).reshape(size, -1)[:, 0].repeat(size)

    def contacts_made(self, rates: Mapping[str, Numbers], like: Values) -> Values:
        """How many each individual meets in unit time: the sums of the matrices' rows."""
        made = 1.0
        for k, matrix in self.matrices(rates).items():
            made = made * self._along(self.axes[k - 1].name, matrix.sum(axis=1), like)
        return made

    def ageing_rate(self, axis: str, rates: Numbers, like: EitherArray) -> Values:
        """From the rates between neighbouring groups. Nobody leaves the last."""
        xp = checks.namespace(rates)
        size = self.shape[self.index(axis)]
        return self._along(axis, xp.append(xp.broadcast_to(rates, size - 1), 0), like)

    def has_next(self, axis: str, like: np.ndarray) -> EitherArray:
        """For each cell, whether there is a group after its own along an axis."""
        return self.ageing_rate(axis, np.float64(1), like) > 0

    def onward(self, axis: str, x: Array, steps: int = 1) -> Values:
        """Each value in the next group. Those of the last group must be zero."""
        return checks.namespace(x).roll(x, steps * self.stride(axis), axis=-1)

    def newborn(self, rates: EitherArray, adds_up: Sequence[str]) -> Values:
        """Births by the cell that they join: the first group of each axis that ages.

        Along the axes in `adds_up` each group has births of its own, and along others the site has.
        """
        for axis in (axis.name for axis in self.axes if axis.ageing):
            k = self.index(axis) + 1
            split = self._split(rates)
            pooled = split.sum if axis in adds_up else split.mean
            whole = pooled(axis=k, keepdims=True)
            first = self._along(axis, np.arange(split.shape[k]) == 0, rates)
            xp = checks.namespace(rates)
            rates = xp.where(first, xp.broadcast_to(whole, split.shape).ravel(), 0)
        return rates


def _times(matrix: EitherArray, x: Array) -> Array:
    """matrix @ x along the last axis. A small one as plain sums, which round alike in any batch."""
    if len(matrix) > 32:
        return matmul(x, matrix.T)
    # Fused with what follows, which is flat, each term would find its place by a division.
    return undifferentiated(fence(_summed), _summed)(jnp.asarray(matrix.T, x.dtype), x)


def _summed(columns: Values, x: Values) -> Values:
    """A small matrix times x, term by term, so that it rounds alike in any batch."""
    return sum(columns[b] * x[..., b, None] for b in range(len(columns)))


def warn_unless_reciprocal(axis: Axis, matrix: np.ndarray, people: np.ndarray) -> None:
    """Group a's meetings with b are b's with a, so N_a C[a, b] should be near N_b C[b, a]."""
    present = people > 0
    meetings = (people[:, None] * matrix)[np.ix_(present, present)]
    gaps = np.abs(meetings - meetings.T)
    if gaps.sum() > 0.25 * meetings.sum():
        a, b = np.unravel_index(np.argmax(meetings - meetings.T), gaps.shape)
        first, second = (repr(str(name)) for name in np.array(axis.groups)[present][[a, b]])
        checks.warn(
            f"The contact matrix of {axis.name!r} is far from reciprocal for the start's "
            f"populations: {first} has {meetings[a, b]:,.4g} contacts with {second}, and {second} "
            f"has {meetings[b, a]:,.4g} with {first}. contacts[a, b] is how many of b one member "
            "of a meets. Is it transposed, or from another population?"
        )
