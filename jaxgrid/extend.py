"""What a space, a parameter, a contact rule, a noise or a sampler of your own builds on.

The manual's page on the architecture has an example of each.
"""

from jaxgrid.engines.driver import Sampler
from jaxgrid.engines.methods import Method
from jaxgrid.engines.reference.leap.reactions import applied, draw_events
from jaxgrid.engines.seeding import Seeding
from jaxgrid.engines.state import State
from jaxgrid.formula import build
from jaxgrid.formula.bound import Interval
from jaxgrid.inference.noise.own import OwnNoise as Noise
from jaxgrid.model.contact import Contact, Meeting
from jaxgrid.random.streams import Named, key_at
from jaxgrid.space.base import Space
from jaxgrid.system.features import Feature
from jaxgrid.system.parameters.base import Breaks, Parameter, Place
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System as ReactionSystem
from jaxgrid.system.timeline import Piece

__all__ = [
    "Breaks",
    "Contact",
    "Feature",
    "Interval",
    "Method",
    "Named",
    "Noise",
    "Parameter",
    "Piece",
    "Place",
    "Problem",
    "Meeting",
    "ReactionSystem",
    "Sampler",
    "Seeding",
    "Space",
    "State",
    "applied",
    "build",
    "draw_events",
    "key_at",
]
