"""The part of a model that decides its channels."""

import dataclasses

from jaxgrid.model.events import Event
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.space.base import Space


@dataclasses.dataclass(frozen=True)
class Form:
    """A model without the values of its parameters. Models of one form share one table."""

    cells: Space
    #: With the continuous variables, which come last.
    compartments: tuple[str, ...]
    #: Each continuous variable, and the formula of its change.
    continuous: tuple[tuple[str, str], ...]
    #: Each event after its name.
    events: tuple[tuple[str, Event], ...]
    formulas: Formulas
    groups: Groups
    #: As the user named them, if they did.
    infected: tuple[str, ...] | None
    hosts: tuple[str, ...] | None
    #: The names of the parameters.
    parameters: tuple[str, ...]
