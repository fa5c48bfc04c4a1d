"""The value of a tree in NumPy and float64, with nothing compiled."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jaxgrid.formula.evaluate import apply
from jaxgrid.space.base import Space
from jaxgrid.table import expressions as node
from jaxgrid.table.expressions import Expression


def shape_of_cells(cells: Space) -> tuple[int, ...]:
    """The full shape of a tree's value: the sites, and then each axis of groups."""
    return cells.base.size, *map(len, cells.strata.values())


class Moment:
    """A system at one time and in one state, in which each of its trees has a value.

    Parameters
    ----------
    arrays, cells
        The system's.
    counts
        Each variable's value.
    time
        On the model's own clock.
    mean_population
        N.
    held
        By key, the value of each switch or walk that is not at its first.
    """

    def __init__(
        self,
        arrays: Sequence[np.ndarray],
        cells: Space,
        counts: Float[np.ndarray, "variables sites *groups"],
        time: float,
        mean_population: float,
        held: Mapping[str, np.ndarray],
    ) -> None:
        self.arrays = arrays
        self.shape = shape_of_cells(cells)
        self.inside = cells.inside.reshape(self.shape)
        self.counts = counts
        self.time = time
        self.mean_population = mean_population
        self.held = held
        # By a node's identity, since trees share their parts and a hash would walk all of one.
        self._known: dict[int, np.ndarray] = {}

    def value(self, tree: Expression) -> np.ndarray:
        """A tree's value, with no more axes than it needs."""
        if id(tree) not in self._known:
            self._known[id(tree)] = np.asarray(self._worked_out(tree), np.float64)
        return self._known[id(tree)]

    def in_every_cell(self, tree: Expression) -> Float[np.ndarray, "sites *groups"]:
        """A tree's value, written out for each site and group."""
        return np.broadcast_to(self.value(tree), self.shape)

    def _worked_out(self, tree: Expression) -> np.ndarray | float:
        """One node's value, from those of its parts."""
        match tree:
            case node.Literal():
                return tree.value
            case node.Stored():
                return self.arrays[tree.place]
            case node.CountOf():
                return self.counts[tree.variable]
            case node.Time():
                return self.time
            case node.MeanPopulation():
                return self.mean_population
            case node.Held():
                return self.held.get(tree.key, self.value(tree.first))
            case node.Stepwise():
                return self._stepwise(tree)
            case node.Interpolated():
                return self._interpolated(tree)
            case node.Operation():
                return apply(tree.name, list(map(self.value, tree.operands)), self.inside)
            case node.ByGroup():
                return self._by_group(tree)
            case node.AlongAxis():
                return self._along_axis(tree)
            case node.ByRow():
                return self._by_row(tree)
            case node.SumOverSites():
                return self._sum_over_sites(tree)
            case node.SumOverGroups():
                return self._sum_over_groups(tree)
            case node.Opaque():
                return tree.function(*map(self.value, tree.operands))
        raise TypeError(f"{tree!r} is no node of a system's tree.")

    def _stepwise(self, tree: node.Stepwise) -> np.ndarray:
        """The value that was last taken up."""
        times = self.value(tree.times)
        time = self.time
        if tree.period is not None:
            time = times[0] + (time - times[0]) % tree.period
        if time < times[0]:
            raise ValueError(f"t is {time:g}, and a Schedule has no value before {times[0]:g}.")
        return self.value(tree.values)[np.searchsorted(times, time, side="right") - 1]

    def _interpolated(self, tree: node.Interpolated) -> np.ndarray:
        """The value on the line between the two nearest points."""
        times = self.value(tree.times)
        values = self.value(tree.values)
        position = np.interp(self.time, times, np.arange(len(times)))
        before, after = values[int(np.floor(position))], values[int(np.ceil(position))]
        return before + position % 1 * (after - before)

    def _by_group(self, tree: node.ByGroup) -> np.ndarray:
        """Each group's slice of its own member's value."""
        axis = 1 + tree.axis
        slices = []
        for group, member in enumerate(tree.members):
            slices.append(self.in_every_cell(member).take(group, axis))
        return np.stack(slices, axis)

    def _along_axis(self, tree: node.AlongAxis) -> np.ndarray:
        """The list with a zero at its end, laid along its axis."""
        shape = [1] * len(self.shape)
        shape[1 + tree.axis] = groups = self.shape[1 + tree.axis]
        all_but_the_last = np.broadcast_to(self.value(tree.operand), groups - 1)
        return np.append(all_but_the_last, 0).reshape(shape)

    def _by_row(self, tree: node.ByRow) -> np.ndarray:
        """Read at the first site of the domain, since a contact matrix is the same at all."""
        site = self.inside.reshape(self.shape[0], -1)[:, 0].argmax()
        by_group = np.moveaxis(self.in_every_cell(tree.operand)[site], tree.axis, 0)
        return by_group.reshape(len(by_group), -1)[:, :1]

    def _sum_over_sites(self, tree: node.SumOverSites) -> np.ndarray:
        """A sparse product, in which sites outside the domain count for nothing."""
        sources, targets, entries = tree.pairs.written_out
        if tree.is_transposed:
            sources, targets = targets, sources
        weights = self.value(tree.weights)
        weights = weights[entries] if weights.ndim else np.full(len(entries), weights)
        sites = self.shape[0]
        matrix = scipy.sparse.coo_array((weights, (targets, sources)), (sites, sites))
        terms = np.where(self.inside, self.value(tree.operand), 0)
        return matrix.tocsr().dot(terms.reshape(sites, -1)).reshape(self.shape)

    def _sum_over_groups(self, tree: node.SumOverGroups) -> np.ndarray:
        """A dense product along one axis of groups."""
        axis = 1 + tree.axis
        terms = self.in_every_cell(tree.operand)
        if tree.weights is None:
            return terms.sum(axis, keepdims=True)
        groups = self.shape[axis]
        matrix = np.broadcast_to(self.value(tree.weights), (groups, groups))
        return np.moveaxis(np.tensordot(matrix, terms, (1, axis)), 0, axis)
