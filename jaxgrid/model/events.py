"""The kinds of event, and the one place where each one's rate is written.

An event happens at a site at the rate

    propensity = rate × exposure × source,

where `rate` is the user's formula, the exposure is the force of infection, the parents, or 1, and
the source is the count that the event takes from, or 1 for a birth.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio, total
from jaxgrid.core.checks import Values
from jaxgrid.model.contact import Contact, LocalContact
from jaxgrid.model.formula.bound import upper
from jaxgrid.model.formula.evaluate import Scope, evaluate
from jaxgrid.model.formula.tree import Kind, Name
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.space.stratified import spread

#: One value for each site, or one for a single site or for all alike.
AtSites = Float[Values, "*sites"]


#: No rate is this large. An exact sampler puts it in place of an invalid one, and so notices that
#: at no cost: the sum of its rates becomes absurd if the event has a source, and not otherwise.
ABSURD = 1e30


def _is_rate(value: AtSites) -> Bool[Array, "*sites"]:
    return (value >= 0) & (value < ABSURD)


class Scene(NamedTuple):
    """What a rate may depend on, at one site or at all sites at once.

    Where some of `rates` are intervals, every rate worked out from the scene is an upper bound.
    """

    counts: Mapping[str, AtSites]
    #: The parameters and the drivers by name, and the time under `TIME`.
    rates: Mapping[str, Values]
    formulas: Formulas
    #: N, the start's mean population of a site.
    per_site: Values
    #: 1 inside the domain and 0 outside.
    inside: AtSites = 1.0
    #: What `rate` gives in place of a value that is no rate.
    invalid: float = 0.0
    groups: Groups = Groups()

    def sum_of(self, compartments: Sequence[str] | None) -> AtSites:
        """Of those compartments, or for None of all. Sorted, so that it rounds one way."""
        names = self.counts if compartments is None else compartments
        return total(self.counts[name] for name in sorted(names))

    def lookup(self, name: Name) -> Values:
        if name.kind is Kind.COUNT:
            return self.counts[name.name]
        return self.rates[TIME if name.kind is Kind.TIME else name.name]

    def value(self, source: str) -> AtSites:
        """A formula's value, whatever that is."""
        if source in self.rates:
            return upper(self.rates[source])
        return upper(evaluate(self.formulas.of_counts[source], Scope(self.lookup, self.inside)))

    def rate(self, source: str) -> AtSites:
        """The same, but never negative, infinite or NaN: at an empty site those are no fault."""
        value = self.value(source)
        if self.formulas.is_parameter(source):
            return value
        return jnp.where(_is_rate(value), value, self.invalid)


#: The key of the time among a scene's rates. No parameter has an empty name.
TIME = ""


class Event:
    """Takes one individual from `source` to `target`; None is outside the population."""

    source: str | None
    target: str | None
    rate: str
    noise: str | None
    #: The compartments whose members cause the event in others.
    causes: tuple[str, ...] = ()
    contact: Contact | None = None
    among: Sequence[str] | None = None
    #: The axis along which it leads to the next group, if any.
    along: str | None = None

    def __post_init__(self) -> None:
        for field in ("rate", "noise"):
            value = getattr(self, field)
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                object.__setattr__(self, field, repr(float(checks.non_negative(field, value))))

    def exposure(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        """What multiplies the rate. `causes` stands in for the count in those compartments."""
        raise NotImplementedError

    def hazard(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        """The rate for each individual in `source`, or for the site where there is no source."""
        return scene.rate(self.rate) * self.exposure(scene, causes)

    def at_risk(self, scene: Scene) -> AtSites:
        return 1.0 if self.source is None else scene.counts[self.source]

    def propensity(self, scene: Scene) -> AtSites:
        """The rate of the event at a site."""
        return self.hazard(scene) * self.at_risk(scene)

    def intensity(self, scene: Scene) -> AtSites:
        """The most events for each individual that causes or undergoes them, per unit of rate."""
        return 1.0

    def pace(self, scene: Scene) -> AtSites:
        """The same in unit time."""
        return scene.rate(self.rate) * self.intensity(scene)

    def growth(self, scene: Scene) -> AtSites:
        """The events in unit time that one member of `causes` causes now."""
        return 0.0

    def is_broken(self, scene: Scene) -> Bool[Array, "*sites"]:
        """Where the rate is negative or no number, though the event has a source."""
        value = scene.value(self.rate)
        occupied = self.exposure(scene) if self.source is None else self.at_risk(scene)
        return (occupied > 0) & checks.namespace(value).logical_not(_is_rate(value))


def compartment_names(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    checks.instance(argument, names, str | Sequence, "a compartment's name or a list of them")
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} names a compartment twice: {listed}.")
    return listed


@dataclasses.dataclass(frozen=True)
class Transition(Event):
    """Each individual in `source` moves to `target` at the `rate`, a formula.

    A `target` of None is a death. `noise` is a formula for σ: over a step h the rate is multiplied
    by G / h, where G is gamma of mean h and variance σ²h.

    Examples
    --------
    >>> death = Transition("I", None, rate="where(I > beds, 3, 1) * delta")
    """

    source: str
    target: str | None
    rate: str
    noise: str | None = None

    def exposure(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Infection(Event):
    """Individuals in `source` move to `target` by contact with those in `by`.

    Parameters
    ----------
    by
        The infectious compartment, or several.
    rate
        A formula for the contact rate β.
    contact
        Who meets whom.
    among
        The compartments that make up B, the population in the force of infection. By default all.
    noise
        A formula for σ, as in `Transition`.

    Examples
    --------
    >>> bite = Infection("Sh", "Ih", by="Iv", rate="a * b", among=("Sh", "Ih"))
    """

    source: str
    target: str
    by: str | Sequence[str]
    rate: str
    contact: Contact = LocalContact()
    among: str | Sequence[str] | None = None
    noise: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "by", compartment_names("by", self.by))
        object.__setattr__(self, "causes", self.by)
        if self.among is not None:
            object.__setattr__(self, "among", compartment_names("among", self.among))
        if not self.by or self.among == ():
            raise ValueError(f"{'among' if self.by else 'by'} must name at least one compartment.")
        checks.instance("contact", self.contact, Contact, "a rule such as jg.KernelContact(kernel)")

    def exposure(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        infectious = scene.sum_of(self.causes) if causes is None else causes
        rates = {name: upper(rate) for name, rate in scene.rates.items()}
        population = scene.sum_of(self.among)
        return scene.groups.force(self.contact, infectious, population, scene.per_site, rates)

    def contacts(self, scene: Scene) -> AtSites:
        """Those of one infective in unit time, for each unit of the rate."""
        population = scene.sum_of(self.among)
        if not scene.groups:
            return self.contact.intensity(population, scene.per_site)
        size = math.prod(scene.groups.shape)
        of_site = self.contact.intensity(population.reshape(-1, size).sum(axis=1), scene.per_site)
        return spread(of_site, population.size) * scene.groups.contacts_made(
            scene.rates, population
        )

    def _susceptible_share(self, scene: Scene) -> AtSites:
        return ratio(scene.counts[self.source], scene.sum_of(self.among))

    def intensity(self, scene: Scene) -> AtSites:
        population = scene.sum_of(self.among)
        intensity = self.contacts(scene)
        if self.among is None or {self.source, *self.causes} <= set(self.among):
            return intensity
        # Mosquitoes, say, can outnumber the people among whom their bites are shared.
        most = jnp.maximum(scene.counts[self.source], scene.sum_of(self.causes))
        return intensity * jnp.maximum(ratio(most, population), 1)

    def growth(self, scene: Scene) -> AtSites:
        return scene.rate(self.rate) * self.contacts(scene) * self._susceptible_share(scene)


@dataclasses.dataclass(frozen=True)
class Birth(Event):
    """New individuals join `target`, at the `rate`, a formula, for each individual in `per`.

    With `per=()` they arrive at each site at that rate, whoever lives there. `noise` is as in
    `Transition`. Along an axis that ages, the newborn join the first group.
    """

    target: str
    rate: str
    per: str | Sequence[str] = ()
    noise: str | None = None
    #: The axes along which each group has births of its own. The model settles it.
    by_group: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "source", None)
        object.__setattr__(self, "per", compartment_names("per", self.per))
        object.__setattr__(self, "causes", self.per)

    def exposure(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        if causes is not None:
            return causes
        return scene.sum_of(self.causes) if self.causes else scene.inside

    def hazard(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        rates = super().hazard(scene, causes)
        if not scene.groups:
            return rates
        like = next(iter(scene.counts.values()))
        return scene.groups.newborn(rates * checks.namespace(rates).ones(like.shape), self.by_group)

    def intensity(self, scene: Scene) -> AtSites:
        return 1.0 if self.causes else 0.0

    def growth(self, scene: Scene) -> AtSites:
        return self.pace(scene)


@dataclasses.dataclass(frozen=True)
class Ageing(Event):
    """Those in one compartment move on to the next group. Like a hop, it has no tally."""

    source: str
    rate: str
    along: str = dataclasses.field()

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", self.source)
        object.__setattr__(self, "noise", None)

    def hazard(self, scene: Scene, causes: AtSites | None = None) -> AtSites:
        rates = upper(scene.rates[self.rate])
        return scene.groups.ageing_rate(self.along, rates, scene.counts[self.source])
