"""Stand-ins for a model's groups, links and matrices, which work on terms.

Each has the methods of what it stands for, so the contact rules and the choice of a step run on
them unchanged. Each sum becomes a call of a function in `sums.h`.
"""

import copy
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.arithmetic import largest, ratio, total
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.formula import terms
from jaxgrid.formula.bound import Interval, upper
from jaxgrid.formula.cpp import Routine
from jaxgrid.formula.terms import ArrayOrTerm, Term
from jaxgrid.model.contact import Contact, Weights
from jaxgrid.model.groups import Groups
from jaxgrid.model.parameters.matrix import Matrix
from jaxgrid.space.coupling import Coupling, Pairs, Stencil
from jaxgrid.system.pace import Neighbours
from jaxgrid.system.propensities.inputs import Inputs, KernelArray

#: Makes a matrix's weights from its entries.
Weighing = Callable[[Term], Term]


def _summed(x: Values, call: Callable[[], str], weight: Term) -> Term:
    """`call` has the function's name and first arguments. `weight` reads the entry `k`."""

    @functools.cache
    def code() -> str:
        statements = " ".join(Routine([("return {};", terms.asarray(weight))]).at_a_cell)
        return f"{call()}, [&](int k) {{ {statements} }});"

    return terms.asarray(x).spread(code)


def _sparse_call(
    inputs: Inputs, firsts: EitherArray, columns: EitherArray, order: np.ndarray
) -> str:
    """The beginning of a call of `link` in `sums.h`, with its tables."""
    return f"link({{}}, {inputs.table(firsts)}, {inputs.table(columns)}, {inputs.table(order)}"


class KernelGroups(Groups):
    """A value by site is kept in each of the site's cells."""

    def _line(self, axis: str) -> str:
        """The stride and the length of an axis, as arguments."""
        return f"{self.stride(axis)}, {self.shape[self.index(axis)]}"

    def _place(self, axis: str) -> str:
        """The C++ of a cell's index along an axis."""
        return f"cell / {self.stride(axis)} % {self.shape[self.index(axis)]}"

    def _pooled_along(self, axis: str, x: Values) -> Term:
        """The sum over one axis's groups, in each of them."""
        return terms.asarray(x).spread(lambda: f"pool({{}}, {self._line(axis)});")

    def _mixed(self, axis: str, contacts: Term, x: ArrayOrTerm) -> Term:
        """The same, weighted by a matrix of contacts."""
        return _summed(x, lambda: f"mix({{}}, {self._line(axis)}", contacts)

    def _contacts(self, rates: Mapping[str, Values]) -> dict[str, Term]:
        """By axis, the term that reads entry k of its matrix."""
        return {a.name: upper(rates[a.contacts]).at("k") for a in self.axes if a.contacts}

    def by_site(self, x: Values) -> Values:
        return terms.asarray(x).spread(lambda: "pool({}, 1, GROUPS);") if self else x

    def pooled(self, x: ArrayOrTerm) -> Values:
        return self.by_site(x)

    def in_each_group(self, x: Values, like: ArrayOrTerm) -> Values:
        return x

    def force_among_groups(
        self,
        contact: Contact,
        infectious: Values,
        population: Values,
        per_site: Values,
        rates: Mapping[str, Values],
    ) -> Values:
        ill = infectious
        among = population
        for axis in (axis.name for axis in self.axes if not axis.contacts):
            ill = self._pooled_along(axis, ill)
            among = self._pooled_along(axis, among)
        if contact.gamma != 1:
            share = ratio(among, self.by_site(population))
            per_site = per_site * terms.where(share > 0, share, 1)
        force: Values = contact.force(ill, among, per_site, rates)
        for axis, contacts in self._contacts(rates).items():
            force = self._mixed(axis, contacts, force)
        return force

    def contacts_made(self, rates: Mapping[str, Values], like: ArrayOrTerm) -> Values:
        rows = [self._mixed(axis, entry, 1.0) for axis, entry in self._contacts(rates).items()]
        return math.prod(rows, start=1.0)  # type: ignore[arg-type]

    def all_contacts_are(
        self, test: Callable[[Values], Values], rates: Mapping[str, Values]
    ) -> Values:
        failures = [self._mixed(a, ~test(entry), 1.0) for a, entry in self._contacts(rates).items()]
        return functools.reduce(operator.and_, (count == 0 for count in failures), True)

    def ageing_rate(self, axis: str, rates: Values, like: ArrayOrTerm | None) -> Values:
        last = self.shape[self.index(axis)] - 1
        place = self._place(axis)
        if not last:
            return terms.asarray(0.0)
        has_next = terms.read(f"{place} < {last} ? 1.f : 0.f", varies=True)
        return terms.where(has_next, rates.at(f"lesser({place}, {last - 1})"), 0)

    def fastest_ageing(self, rates: Mapping[str, Values]) -> Values:
        own = [(axis.name, upper(rates[axis.ageing])) for axis in self.axes if axis.ageing]
        return total(self.ageing_rate(axis, entries, None).max() for axis, entries in own)

    def newborn(self, rates: Values, adds_up: Sequence[str]) -> Values:
        for axis in (axis.name for axis in self.axes if axis.ageing):
            whole = self._pooled_along(axis, rates)
            whole = whole if axis in adds_up else whole / self.shape[self.index(axis)]
            is_later = terms.read(f"(float)({self._place(axis)})", varies=True)
            rates = terms.where(is_later, 0, whole)
        return rates


class KernelCoupling:
    """For a `Coupling`."""

    def __init__(self, coupling: Coupling, inputs: Inputs) -> None:
        self._coupling = coupling
        self._inputs = inputs
        self._call = functools.cache(self._new_call)

    def _new_call(self, adjoint: bool) -> str:
        """The beginning of the call in `sums.h` that applies it, or its transpose."""
        coupling = self._coupling
        if isinstance(coupling, Stencil):
            spare = 3 - len(coupling.shape)
            # A `Stencil` in C++ has three axes, and the spare ones come first.
            shape = [1] * spare + list(coupling.shape)
            low = [0] * spare + list(coupling.low)
            box = [1] * spare + list(coupling.box)
            numbers = [int(n) for n in shape + low + box]
            return f"convolve({{}}, {{{', '.join(map(str, numbers))}, {int(coupling.periodic)}}}"
        assert isinstance(coupling, Pairs)
        read = coupling.sources
        written = coupling.targets
        if adjoint:
            read, written = written, read
        order = np.argsort(written, kind="stable")
        firsts = np.searchsorted(written[order], np.arange(coupling.size + 1))
        return _sparse_call(self._inputs, firsts, read[order], order)

    def apply(self, weights: KernelArray, f: ArrayOrTerm, adjoint: bool = False) -> Term:
        """The weighted sum over other sites."""
        return _summed(f, lambda: self._call(adjoint), weights.at("k"))


class KernelWeights:
    """For a rule's `Weights`. A function of distance stays in JAX, which gives its values."""

    def __init__(self, weights: Weights, rates: Mapping[str, Array], inputs: Inputs) -> None:
        self.function = weights.function
        self.coupling = KernelCoupling(weights.coupling, inputs)
        self.rows = 1.0 if weights.function else inputs.term(weights.rows)
        self._values = inputs.entries(weights.values(rates))
        self._scale = inputs.term(weights.scale(rates))

    def values(self, rates: Mapping[str, Values]) -> KernelArray:
        """The kernel's weights, which the launch is given."""
        return self._values

    def scale(self, rates: Mapping[str, ArrayOrTerm]) -> Term:
        """What makes its rows sum to 1, likewise."""
        return self._scale


def rule_for_terms(rule: Contact, rates: Mapping[str, Values], inputs: Inputs) -> Contact:
    """The same rule, with weights that work on terms."""
    if rule.weights is None:
        return rule
    changed = copy.copy(rule)
    vars(changed).update(weights=KernelWeights(rule.weights, rates, inputs))
    return changed


class KernelMatrix:
    """For a `Matrix`."""

    def __init__(self, matrix: Matrix, inputs: Inputs) -> None:
        self._matrix = matrix
        self._inputs = inputs
        self._entry = inputs.entries(matrix.values).at("k")

    @functools.cached_property
    def _call(self) -> str:
        """The beginning of the call in `sums.h` that multiplies by it."""
        matrix = self._matrix
        if matrix.rows is None:
            return "multiply({}"
        firsts = jnp.searchsorted(matrix.rows, jnp.arange(matrix.sites + 1))
        return _sparse_call(self._inputs, firsts, matrix.columns, np.arange(len(matrix.rows)))

    def times(self, x: Values | Interval) -> Values | Interval:
        """Its product with a field, or the range of that with a range of fields."""

        def product(weight: Term, field: Values) -> Term:
            return _summed(field, lambda: self._call, weight)

        if not isinstance(x, Interval):
            return product(self._entry, x)
        gains = terms.maximum(self._entry, 0)
        losses = terms.minimum(self._entry, 0)
        return Interval(
            product(gains, x.low) + product(losses, x.high),
            product(gains, x.high) + product(losses, x.low),
        )


class KernelNeighbours(Neighbours):
    """For `Neighbours`."""

    def __init__(self, inputs: Inputs, inside: ArrayOrTerm) -> None:
        space = inputs.cells.base
        self._inputs = inputs
        self._inside = inside
        self._hops = space.hops
        self._rates = inputs.entries(self._hops.data)
        self.exit_rates = terms.broadcast_to(inputs.term(space.exit_rates), inputs.cells.size)

    @functools.cached_property
    def _call(self) -> str:
        """The beginning of the call in `sums.h` that sums over each site's links."""
        hops = self._hops
        return _sparse_call(self._inputs, hops.indptr, hops.indices, np.arange(hops.nnz))

    def differs(self, values: ArrayOrTerm) -> bool:
        return isinstance(values, Term) and values.varies

    def rise(self, field: Values) -> Values:
        return _summed(field, lambda: self._call, self._rates.at("k")) - self.exit_rates * field

    def within(self, field: Values) -> Values:
        if self._inputs.cells.inside.all():
            return field
        return terms.where(self._inside, field, largest([terms.where(self._inside, field, 0)]))
