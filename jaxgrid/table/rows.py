"""The rows of a system's two lists: its variables, and the channels that change them."""

import dataclasses

from jaxgrid.space.coupling import Pairs
from jaxgrid.table.expressions import Expression


@dataclasses.dataclass(frozen=True)
class Variable:
    """A count in each cell: of those in a compartment or one of its stages, or of events so far."""

    #: No two variables have the same. A later stage has one that no user can give.
    name: str
    #: The user's compartment or tally, of which it is all or a part.
    key: str


@dataclasses.dataclass(frozen=True)
class ToTheNextGroup:
    """Whoever jumps arrives in the next group of an axis. The last group has no such channel."""

    axis: int


@dataclasses.dataclass(frozen=True)
class AlongLinks:
    """Whoever jumps arrives at another site, in the same group.

    The rate along one link is the channel's propensity at its source, times the link's weight.
    """

    links: Pairs
    weights: Expression


@dataclasses.dataclass(frozen=True)
class ChannelRow:
    """One kind of jump of one individual, in every cell: an event, a hop, or a step of ageing."""

    #: What messages call it.
    label: str
    #: The variables that lose one and gain one. None is outside the population.
    source: int | None
    target: int | None
    #: The jumps in unit time from each cell.
    propensity: Expression
    #: The variable that counts these jumps, if one does.
    tally: int | None = None
    #: Where the target lies, unless it is in the same cell.
    displacement: ToTheNextGroup | AlongLinks | None = None
