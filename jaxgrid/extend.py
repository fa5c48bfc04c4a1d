"""What a space, a parameter, a contact rule or a sampler of your own builds on.

The manual's page on the architecture has an example of each.
"""

from jaxgrid.formula.bound import Interval
from jaxgrid.model.contact import Contact
from jaxgrid.model.parameters.base import Breaks, Parameter, Place
from jaxgrid.random.streams import Named, key_at
from jaxgrid.samplers.driver import Sampler
from jaxgrid.samplers.leap.reactions import applied, draw_events
from jaxgrid.samplers.methods import Method
from jaxgrid.samplers.seeding import Seeding
from jaxgrid.samplers.state import State
from jaxgrid.space.base import Space
from jaxgrid.system.features import Feature
from jaxgrid.system.problem import Problem
from jaxgrid.system.reactions import ReactionSystem
from jaxgrid.system.timeline import Piece

__all__ = [
    "Breaks",
    "Contact",
    "Feature",
    "Interval",
    "Method",
    "Named",
    "Parameter",
    "Piece",
    "Place",
    "Problem",
    "ReactionSystem",
    "Sampler",
    "Seeding",
    "Space",
    "State",
    "applied",
    "draw_events",
    "key_at",
]
