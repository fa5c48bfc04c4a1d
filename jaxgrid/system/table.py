"""A system's channels, and all that follows from them alone."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

from jaxgrid.formula.features import jumps_in
from jaxgrid.formula.tree import Expression, Keyed, Kind, Opaque, in_order, names, nodes
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.channels import AlongLinks, Channel
from jaxgrid.system.inputs import CAUSES


def calls_python(tree: Expression) -> bool:
    """Whether any part of a tree is the user's own Python."""
    return any(isinstance(node, Opaque) for node in nodes(tree))


@dataclasses.dataclass(frozen=True)
class ChannelTable:
    """It compares by content, and works each answer out once."""

    #: The events and the flows, then the ageing, and then the hops.
    channels: tuple[Channel, ...]

    @functools.cached_property
    def _hash(self) -> int:
        """That of its names. Equal tables have equal ones, and a hash of every tree is slow."""
        return hash(tuple(channel.name for channel in self.channels))

    def __hash__(self) -> int:
        return self._hash

    # The rows by kind.

    @functools.cached_property
    def events(self) -> dict[str, Channel]:
        """By name, the rows whose jumps are tallied."""
        return {channel.name: channel for channel in self.channels if channel.is_an_event}

    @functools.cached_property
    def flows(self) -> tuple[Channel, ...]:
        """The rows that change continuous variables: each one's formula, and their travels."""
        return tuple(channel for channel in self.channels if channel.is_a_flow)

    @functools.cached_property
    def changes(self) -> tuple[Channel, ...]:
        """The events and then the flows. A `Fault` counts its place among these."""
        return (*self.events.values(), *self.flows)

    @functools.cached_property
    def travels(self) -> tuple[Channel, ...]:
        """The events that lead over links of their own."""
        return tuple(event for event in self.events.values() if event.travel)

    @functools.cached_property
    def ageings(self) -> dict[str, Channel]:
        """By name, a row for each compartment and each axis that ages."""
        return {channel.name: channel for channel in self.channels if channel.along is not None}

    @functools.cached_property
    def hops(self) -> dict[str, Channel]:
        """By compartment, the row by which it migrates."""
        return {str(channel.source): channel for channel in self.channels if channel.is_a_hop}

    @functools.cached_property
    def open_shares(self) -> str | None:
        """The parameter that holds the share of each link that is open, where that changes."""
        for channel in self.channels:
            if isinstance(channel.displacement, AlongLinks):
                return channel.displacement.open_shares
        return None

    @functools.cached_property
    def can_break(self) -> list[int]:
        """The places among the `changes` of those that read a formula."""
        return [k for k, channel in enumerate(self.changes) if channel.can_break]

    def stoichiometry(self, compartments: tuple[str, ...]) -> Int[np.ndarray, "events counts"]:
        """The change that one event of each kind makes to each of some compartments."""
        changes = np.zeros((len(self.events), len(compartments)), int)
        for row, event in enumerate(self.events.values()):
            if event.source is not None:
                changes[row, compartments.index(event.source)] -= 1
            if event.target is not None:
                changes[row, compartments.index(event.target)] += 1
        return changes

    # The parts of their trees.

    @functools.cached_property
    def trees(self) -> list[Expression]:
        """Every tree that a row holds."""
        trees = []
        for channel in self.channels:
            trees += [*channel.formulas, channel.exposure]
            if channel.noise is not None:
                trees.append(channel.noise)
            if channel.transmission is not None:
                trees.append(channel.transmission.contacts)
        return trees

    @functools.cached_property
    def _parts(self) -> dict[str, Expression]:
        """Each part that has a key of its own, after any that it holds."""
        parts = {}
        for node in in_order(self.trees):
            if isinstance(node, Keyed) and node.key != CAUSES:
                parts[node.key] = node.operands[0]
        return parts

    @functools.cached_property
    def of_counts(self) -> dict[str, Expression]:
        """By key, the formulas that read a count."""
        return {key: tree for key, tree in self._parts.items() if names(tree, Kind.COUNT)}

    @functools.cached_property
    def in_python(self) -> dict[str, Expression]:
        """By key, the parts that call the user's Python and read no count: a kernel's weights."""
        return {key: tree for key, tree in self._parts.items() if calls_python(tree)}

    @functools.cached_property
    def drivers(self) -> dict[str, Expression]:
        """By key, the formulas and the parts of formulas that read no count, such as a season.

        Engines work each out once for a step, and it then stands beside the parameters.
        """
        others = self.of_counts.keys() | self.in_python.keys()
        return {key: tree for key, tree in self._parts.items() if key not in others}

    @functools.cached_property
    def contact_matrices(self) -> dict[GroupAxis, Expression]:
        """By axis of groups, the entries of its matrix of contacts: a parameter or a driver."""
        matrices = {}
        for channel in self.channels:
            matrices.update(channel.contact_matrices)
        return matrices

    @functools.cached_property
    def drivers_of_contacts(self) -> set[str]:
        """The keys of the drivers that are matrices of contacts, and so no values by cell."""
        return {tree.key for tree in self.contact_matrices.values() if isinstance(tree, Keyed)}

    @functools.cached_property
    def has_jumps(self) -> bool:
        """Whether any rate's formula can jump, as at a comparison."""
        return any(jumps_in(tree) for channel in self.channels for tree in channel.formulas)

    @functools.cached_property
    def reads_time(self) -> bool:
        """Whether any formula has `t` in it."""
        return any(names(tree, Kind.TIME) for tree in self.trees)
