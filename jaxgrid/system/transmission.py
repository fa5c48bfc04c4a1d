"""What a system knows of an infection beside its force.

Most engines need only the force's tree. Those that follow the infectives, and not the susceptible,
must also know whom each can reach.
"""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.functions import fingerprint
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression
from jaxgrid.space.coupling import Coupling


class Mixing(enum.Enum):
    """Who meets whom."""

    #: Those at one site.
    LOCAL = enum.auto()
    #: Those at any two sites, by a kernel's weight.
    KERNEL = enum.auto()
    #: Each infective shares its contacts out by a function of distance that is above zero at 0.
    SHARED_BY_DISTANCE = enum.auto()
    #: It shares them out by any other kernel.
    SHARED_OTHERWISE = enum.auto()
    #: Those who spend time at one site.
    COMMUTING = enum.auto()
    #: Commuters, whose time away is a parameter.
    TIME_AWAY = enum.auto()
    #: By a rule of the user's own, of which nothing is known but its tree.
    OWN = enum.auto()


class UsersCode(Protocol):
    """Python of the user's that compiled code calls. It may read variables that have changed."""

    def computes(self, sites: int, rates: Mapping[str, Values]) -> str:
        """A hash of what it computes now, for so many sites and for rates of these shapes."""


@dataclasses.dataclass(frozen=True)
class OfDistance:
    """A kernel as a function of distance, and of some parameters that it takes as keywords."""

    function: Callable[..., Values]
    #: Beyond this distance it is zero.
    reach: float
    keywords: tuple[str, ...]

    def at(self, distance: EitherArray, rates: Mapping[str, Values]) -> Values:
        """Its value at any distances, with its keywords taken from the `rates`."""
        values = self.function(distance, **{name: rates[name] for name in self.keywords})
        return checks.namespace(values, distance).where(distance <= self.reach, values, 0.0)

    def is_above_zero_at_zero(self, rates: Mapping[str, Values]) -> bool:
        """Whether someone meets those at their own place. A traced value may."""
        with jax.ensure_compile_time_eval():
            nearest = self.at(np.zeros(()), rates)
        return checks.is_traced(nearest) or bool(nearest > 0)

    def computes(self, sites: int, rates: Mapping[str, Values]) -> str:
        """A hash of what its function computes now, or "" if no compiled code can call it."""
        number = jax.ShapeDtypeStruct((), checks.real_type())
        try:
            return fingerprint("kernel", self.at, number, dict.fromkeys(self.keywords, number))
        except TypeError:
            if self.keywords:
                raise
            return ""  # written with NumPy, so only ever called on the host


@dataclasses.dataclass(frozen=True)
class WeightOfEachPair:
    """From the values of a kernel's keywords to its weights, as an `Opaque` node's function."""

    kernel: OfDistance
    pairs: Coupling

    def __call__(self, *keywords: Values) -> Values:
        distances = jnp.asarray(self.pairs.distances.astype(checks.real_type()))
        rates = dict(zip(self.kernel.keywords, keywords))
        return self.kernel.at(distances, rates).mean(axis=-1)


@dataclasses.dataclass(frozen=True)
class Transmission:
    """How one infection passes from person to person."""

    mixing: Mixing
    #: The compartments that make up B, the population in its force. None stands for all.
    among: tuple[str, ...] | None
    #: B itself.
    population: Expression
    #: The exponent of B in the force.
    gamma: float
    #: Those of one infective in unit time, for each unit of the rate.
    contacts: Expression
    #: The pairs of sites that a kernel links, if there is one, and the weight of each.
    pairs: Coupling | None = None
    weights: Expression = build.ONE
    #: What makes each site's weights sum to 1, where they are meant to.
    scale: Expression = build.ONE
    #: The kernel's function, where compiled code calls it.
    of_distance: OfDistance | None = None
    #: The rule, if the user has written it.
    own_rule: UsersCode | None = None

    @property
    def is_shared(self) -> bool:
        """Whether each infective shares a fixed rate of contacts among those around it."""
        return self.mixing in (Mixing.SHARED_BY_DISTANCE, Mixing.SHARED_OTHERWISE)

    @property
    def meets_in_between(self) -> bool:
        """Whether two people may meet at a third site, so that no one weight links two sites."""
        return self.mixing in (Mixing.COMMUTING, Mixing.TIME_AWAY)

    @property
    def is_own(self) -> bool:
        """Whether the rule is the user's, so that its force may be any function of the counts."""
        return self.mixing is Mixing.OWN

    @property
    def users_code(self) -> UsersCode | None:
        """Whatever Python of the user's it calls."""
        return self.own_rule or self.of_distance


def dilution(gamma: float, population: Expression, mean_population: Expression) -> Expression:
    """1 / (N^(1 - γ) B^γ), and zero where that would divide by nobody."""
    if gamma == 0:
        return 1 / mean_population
    if gamma == 1:
        return build.ratio(1.0, population)
    is_occupied = population > build.NOBODY
    crowding = build.where(is_occupied, population, 1) / mean_population
    return build.where(is_occupied, crowding**-gamma / mean_population, 0)
