"""Who meets whom: the rules that turn infectious counts into a force of infection.

Each rule is one function that builds the force's tree. In those, I is the infectious, B the
population among whom they are met, and N the mean population of a site.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio as ratio
from jaxgrid.core.checks import Values
from jaxgrid.core.functions import fingerprint
from jaxgrid.formula import build
from jaxgrid.formula.arrays import InJax
from jaxgrid.formula.sums import SumOverSites
from jaxgrid.formula.tree import Expression, Kind, Name
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.network import as_matrix
from jaxgrid.space.static import Static
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.kernel import Kernel, Weights
from jaxgrid.system.transmission import Mixing, OfDistance, dilution


class Meeting(NamedTuple):
    """Those who meet under one rule, as trees with a value in each cell: I, B and N."""

    infectious: Expression
    population: Expression
    mean_population: Expression


class Contact(Static):
    """A contact rule. `laid_on` ties it to a space, which `Model` does.

    A rule of your own subclasses this, and may keep fields of its own. It writes `force_tree`, and
    then runs in a kernel too, or else `force`, in `jax.numpy`.
    """

    #: The exponent of the site's population in the force of infection.
    gamma = 1.0
    #: Whether a function of distance is scaled, so that each site's weights sum to 1.
    normalise = True
    #: None where contact stays within the site.
    weights: Weights | None = None
    kernel: Any = None
    #: The labels of a kernel that was a table.
    axes: tuple[Any, Any] = (None, None)
    #: The kernel's function, where compiled code calls it and so depends on more than `contents`.
    live: OfDistance | None = None
    #: Parameters that it brings, with an entry for each of its weights.
    tables: Mapping[str, Any] = {}
    #: The parameter that holds the commuters' time away, if one does.
    away: str | None = None

    def laid_on(self, space: Space) -> "Contact":
        """A copy for one space, whose kernel has a weight for each pair of its sites."""
        rule = type(self)
        if rule.force is Contact.force and rule.force_tree is Contact.force_tree:
            raise TypeError(f"{rule.__name__} must write force or force_tree.")
        laid = copy.copy(self)
        laid.__dict__.pop("digest", None)
        if self.kernel is not None:
            kernel = labels.square_in_order("kernel", self.kernel, self.axes, space.names)
            laid.weights = Weights(kernel, space, self.normalise)
            is_called = laid.weights.keywords or space.continuous
            laid.live = laid.weights.of_distance if is_called else None
        return laid

    def contents(self) -> tuple[Any, ...]:
        weights = self.weights
        if weights is None:
            return (self.gamma,)
        is_a_matrix = weights.of_distance is None
        reach = np.inf if weights.of_distance is None else weights.of_distance.reach
        pairs = weights.coupling.digest
        as_it_is = () if self.normalise else ("as it is",)
        return self.gamma, pairs, weights.fixed, weights.keywords, reach, is_a_matrix, *as_it_is

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self) or not super().__eq__(other):
            return False
        return self.live == other.live and self._own_fields() == other._own_fields()

    __hash__ = Static.__hash__

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of jaxgrid's own rules, whose form the engines may rely on."""
        return type(self).__module__.startswith("jaxgrid.")

    def _own_fields(self) -> list[Any]:
        """A subclass's fields: numbers and text by value, and anything else by identity."""
        elsewhere = "digest", "weights", "kernel", "axes", "timetable", "tables", "live", "brings"
        own = {name: value for name, value in vars(self).items() if name not in elsewhere}
        leaves, structure = jax.tree.flatten(own | dict.fromkeys(self.tables))
        fields: list[Any] = [structure]
        for leaf in leaves:
            if isinstance(leaf, np.ndarray | np.generic | int | float | str):
                fields.append((np.shape(leaf), np.asarray(leaf).tobytes()))
            else:
                fields.append(id(leaf))
        return fields

    def computes(self, sites: int, rates: Mapping[str, Values]) -> str:
        """A hash of what its `force` and its `intensity` compute now."""

        def both(infectious: Array, population: Array, per_site: Array, rates: Any) -> Any:
            force = self.force(infectious, population, per_site, rates)
            return force, self.intensity(population, per_site)

        number = jax.ShapeDtypeStruct((), checks.real_type())
        field = jax.ShapeDtypeStruct((sites,), checks.real_type())
        return fingerprint(f"{type(self).__name__}.force", both, field, field, number, rates)

    @property
    def params(self) -> dict[str, Any]:
        """The kernel's own parameters, with their first values."""
        return self.kernel.params if isinstance(self.kernel, Kernel) else {}

    @property
    def mixing(self) -> Mixing:
        """Which of the rules that the engines know it is."""
        return Mixing.OWN

    # As trees.

    @property
    def pair_weights(self) -> Expression:
        """K(x, y), for each pair of an exposed site x and an infectious site y."""
        if self.tables:
            (schedule,) = self.tables
            return build.parameter(schedule)
        return build.ONE if self.weights is None else self.weights.tree

    @property
    def scale(self) -> Expression:
        """What makes the weights of a function of distance sum to 1 at each exposed site."""
        return build.ONE if self.weights is None else self.weights.scale

    def gathered(self, values: Expression) -> Expression:
        """At each site x, Σ_y K(x, y) × values(y). For a rule with a `kernel`."""
        assert self.weights is not None
        return SumOverSites(self.weights.coupling, (self.pair_weights, values))

    def scattered(self, values: Expression) -> Expression:
        """At each site y, Σ_x K(x, y) × values(x). For a rule with a `kernel`."""
        assert self.weights is not None
        return SumOverSites(self.weights.coupling, (self.pair_weights, values), is_transposed=True)

    def diluted(self, meeting: Meeting) -> Expression:
        """1 / (N^(1 - γ) B^γ), and zero at an empty site."""
        return dilution(self.gamma, meeting.population, meeting.mean_population)

    def force_tree(self, meeting: Meeting) -> Expression:
        """The rate at which one susceptible is infected, for each unit of β."""
        raise NotImplementedError

    def intensity_tree(self, meeting: Meeting) -> Expression:
        """New cases for each infective and unit of β where everyone is susceptible: sets steps."""
        if self.gamma == 1:
            return build.ONE
        return meeting.population * self.diluted(meeting)

    # On arrays, for a rule of the user's own to replace or to build on.

    def force(
        self,
        infectious: Float[Array, "*sites"],
        population: Float[Array, "*sites"],
        per_site: Values,
        rates: Mapping[str, Values],
    ) -> Float[Array, "*sites"]:
        """The rate at which one susceptible is infected, for each unit of β.

        Parameters
        ----------
        infectious, population
            I and B at each site.
        per_site
            N.
        rates
            The model's parameters, by name.
        """
        return self._value(self.force_tree, {"I": infectious, "B": population}, per_site, rates)

    def intensity(self, population: Values, per_site: Values) -> Values:
        """New cases for each infective and unit of β where everyone is susceptible: sets steps."""
        return self._value(self.intensity_tree, {"B": population}, per_site, {})

    def _value(
        self,
        tree_of: Callable[[Meeting], Expression],
        counts: Mapping[str, Values],
        per_site: Values,
        rates: Mapping[str, Values],
    ) -> Values:
        """That of one of its trees, for one group's `counts` of I and B."""
        meeting = Meeting(Name("I", Kind.COUNT), Name("B", Kind.COUNT), build.MEAN_POPULATION)
        inside = 1.0 if self.weights is None else self.weights.inside.astype(float)
        plain = InJax(sites=np.size(counts["B"]))
        return tree_of(meeting)(RateInputs(counts, rates, per_site, inside, plain=plain))


def _exponent(gamma: float) -> float:
    """γ, checked to be one number from 0 to 1."""
    value = checks.non_negative("gamma", gamma)
    if value.shape != () or value > 1:
        raise ValueError(f"gamma must be one number from 0 to 1, not {checks.brief(gamma)}.")
    return float(value)


def _as_kernel(kernel: object) -> tuple[Any, tuple[Any, Any]]:
    """A `Kernel` or a sparse matrix, and the labels of its axes if it had any."""
    if isinstance(kernel, Kernel | str) or callable(kernel):
        return kernel if isinstance(kernel, Kernel) else Kernel(kernel), (None, None)
    table = labels.as_frame(kernel)
    return as_matrix("kernel", table), labels.axis_labels(table)


class LocalContact(Contact):
    """Contact within a site: the force of infection is β I / (N^(1 - γ) B^γ).

    B is the site's population and N the start's mean population of a site.

    Parameters
    ----------
    gamma
        From 1, frequency-dependent transmission, to 0, density-dependent.

    Examples
    --------
    >>> mass_action = LocalContact(gamma=0.0)
    """

    def __init__(self, gamma: float = 1.0) -> None:
        self.gamma = _exponent(gamma)

    def __repr__(self) -> str:
        return f"LocalContact(gamma={self.gamma})"

    @property
    def mixing(self) -> Mixing:
        return Mixing.LOCAL

    def force_tree(self, meeting: Meeting) -> Expression:
        return meeting.infectious * self.diluted(meeting)


class KernelContact(Contact):
    """Infection at a distance: the force at x is β Σ_y K(x, y) I(y) / (N^(1 - γ) B(x)^γ).

    Parameters
    ----------
    kernel
        A function of distance or a `Kernel`, scaled so that each site's weights sum to 1; or a
        site-by-site matrix, dense or sparse, used as given.
    gamma
        From 1, frequency-dependent transmission, to 0, density-dependent.
    normalise
        With False a function of distance is used as it is, so a site with no near neighbour is
        hardly exposed. No site then infects itself through it.

    Examples
    --------
    >>> nearby = KernelContact(lambda r: r < 0.1, gamma=0.0)
    >>> farms = KernelContact(Kernel("1 / (1 + (r / d)**3)", d=1.0, reach=10), normalise=False)
    """

    def __init__(self, kernel: object, gamma: float = 1.0, normalise: bool = True) -> None:
        (self.kernel, self.axes) = _as_kernel(kernel)
        self.gamma = _exponent(gamma)
        self.normalise = checks.flag("normalise", normalise)

    def __repr__(self) -> str:
        as_it_is = "" if self.normalise else ", normalise=False"
        return f"KernelContact(<kernel>, gamma={self.gamma}{as_it_is})"

    @property
    def mixing(self) -> Mixing:
        return Mixing.KERNEL

    def force_tree(self, meeting: Meeting) -> Expression:
        return self.gathered(meeting.infectious) * self.scale * self.diluted(meeting)

    def intensity_tree(self, meeting: Meeting) -> Expression:
        assert self.weights is not None
        return self.weights.row_sums * super().intensity_tree(meeting)


class SharedContact(Contact):
    """Each infective shares contacts at rate β among everyone, in proportion to the kernel.

    The force at x is β Σ_y K(x, y) I(y) / Σ_z K(z, y) B(z).

    Parameters
    ----------
    kernel
        A function of distance, a `Kernel` or a site-by-site matrix. Its scale does not matter.

    Examples
    --------
    >>> within_reach = SharedContact(lambda r: r < 0.1)
    """

    def __init__(self, kernel: object) -> None:
        self.kernel, self.axes = _as_kernel(kernel)

    def __repr__(self) -> str:
        return "SharedContact(<kernel>)"

    @property
    def mixing(self) -> Mixing:
        assert self.weights is not None
        kernel = self.weights.of_distance
        if kernel is not None and kernel.is_above_zero_at_zero(self.params):
            return Mixing.SHARED_BY_DISTANCE
        return Mixing.SHARED_OTHERWISE

    def force_tree(self, meeting: Meeting) -> Expression:
        company = self.scattered(meeting.population)
        return self.gathered(build.ratio(meeting.infectious, company))
