"""Movement between sites as an event, whose rate may answer to the epidemic."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import scipy.sparse

from jaxgrid.core import checks
from jaxgrid.model.events import Event, as_formula, compartment_names
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.coupling import Pairs
from jaxgrid.space.network import Network, as_matrix, is_scheduled, pairs_of
from jaxgrid.space.static import Static


class HopLinks(Static):
    """A matrix of links from the row's site to the column's, and the labels that it came with."""

    def __init__(
        self, matrix: scipy.sparse.csr_array, axes: tuple[Any, Any] = (None, None)
    ) -> None:
        self.matrix = matrix
        self.axes = axes

    @classmethod
    def of(cls, given: object) -> "HopLinks":
        """From what `Hop` is given."""
        if is_scheduled(given) or getattr(given, "timetable", None) is not None:
            raise TypeError("A Hop's links cannot be a Schedule; put one in its rate or arrive.")
        if isinstance(given, Network):
            return cls(given.rates, (given.names, given.names))
        table = labels.as_frame(given)
        return cls(as_matrix("links", table), labels.axis_labels(table))

    def laid_on(self, space: Space) -> "HopLinks":
        """In the order of a space's sites, and only between different sites of its domain."""
        if self.matrix.shape[0] != space.size:
            raise ValueError(
                f"links must have shape ({space.size}, {space.size}), one row and one column for "
                f"each site, not {self.matrix.shape}."
            )
        entries = labels.square_in_order("links", self.matrix, self.axes, space.names).tocoo()
        inside = space.inside.ravel()
        kept = (entries.row != entries.col) & inside[entries.row] & inside[entries.col]
        ends = entries.row[kept], entries.col[kept]
        links = scipy.sparse.csr_array((entries.data[kept], ends), entries.shape)
        return HopLinks(links.sorted_indices())

    @functools.cached_property
    def pairs(self) -> Pairs:
        """Their pattern, whose weights are `matrix.data`."""
        return pairs_of(self.matrix)

    def contents(self) -> tuple[Any, ...]:
        return self.pairs.digest, self.matrix.data, self.axes


@dataclasses.dataclass(frozen=True)
class Hop(Event):
    """Each individual goes from site x to site y at `rate`(x) × `links[x, y]` × `arrive`(y).

    Movers keep their compartment, stage and group. Its tally counts the arrivals at each site.

    Parameters
    ----------
    compartments
        Who moves: one compartment or several. Or continuous variables, which then flow in that way.
    rate
        A number, a parameter's name or a formula, read at the site that is left.
    links
        A square matrix, dense or sparse, or a `Network`. A table is matched by label, and the
        diagonal is ignored. By default the space's own links.
    arrive
        A number or a formula, read at the site that is reached.

    Examples
    --------
    >>> travel = Hop(("S", "R"), "m * (1 - ban)", arrive="exp(-fear * I)")
    >>> river = Hop("W", "flow", links=[[0, 1], [0, 0]])
    """

    compartments: str | Sequence[str]
    rate: str
    links: Any = None
    arrive: Any = 1

    source = None
    target = None
    noise = None

    def __post_init__(self) -> None:
        super().__post_init__()
        movers = compartment_names("compartments", self.compartments)
        if not movers:
            raise ValueError("A Hop's compartments must name at least one.")
        object.__setattr__(self, "compartments", movers)
        object.__setattr__(self, "arrive", as_formula("arrive", self.arrive))
        checks.instance("arrive", self.arrive, str, "a number, a parameter's name or a formula")
        if not isinstance(self.links, HopLinks | None):
            object.__setattr__(self, "links", HopLinks.of(self.links))

    @property
    def formulas(self) -> dict[str, str]:
        return super().formulas | {"arrive": self.arrive}

    def laid_on(self, name: str, space: Space) -> "Hop":
        """A copy whose links suit a space. `name` is for a message."""
        if self.links is not None:
            return dataclasses.replace(self, links=self.links.laid_on(space))
        if not space.hops.nnz:
            raise ValueError(f"{name} moves along the space's links, and it has none. Give links=.")
        return self
