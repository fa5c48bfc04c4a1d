"""The kinds of event, and the one place where each one's rate is written."""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxgrid.core import checks
from jaxgrid.model.contact import Contact, LocalContact


def total(terms: Iterable[Any]) -> Any:
    """`sum` without its leading zero, which XLA may not drop from a sum of floats."""
    return functools.reduce(operator.add, terms)


class Scene(NamedTuple):
    """What a rate may depend on, at one site or at all sites at once."""

    counts: Mapping[str, Any]
    rates: Mapping[str, Any]
    per_site: Any
    #: 1 inside the domain and 0 outside.
    inside: Any = 1.0

    @property
    def population(self) -> Any:
        return total(self.counts.values())

    def sum_of(self, compartments: Sequence[str]) -> Any:
        return total(self.counts[name] for name in compartments)


class Event:
    """Takes one individual from `source` to `target`; None is outside the population."""

    source: str | None
    target: str | None
    rate: str
    #: The compartments whose members cause the event in others.
    causes: tuple[str, ...] = ()
    contact: Contact | None = None

    def hazard(self, scene: Scene, causes: Any = None) -> Any:
        """The rate for each individual in `source`, or for the site where there is no source.

        `causes` stands in for the number of individuals in the `causes` compartments.
        """
        raise NotImplementedError

    def propensity(self, scene: Scene) -> Any:
        """The rate of the event at a site."""
        hazard = self.hazard(scene)
        return hazard if self.source is None else hazard * scene.counts[self.source]

    def pace(self, scene: Scene) -> Any:
        """The rate of events for each individual that causes or undergoes them."""
        return scene.rates[self.rate]


def _names(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    checks.instance(argument, names, str | Sequence, "a compartment's name or a list of them")
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} names a compartment twice: {listed}.")
    return listed


@dataclasses.dataclass(frozen=True)
class Transition(Event):
    """Each individual in `source` moves to `target` at the rate named `rate`.

    A `target` of None is a death.
    """

    source: str
    target: str | None
    rate: str

    def hazard(self, scene: Scene, causes: Any = None) -> Any:
        return scene.rates[self.rate]


@dataclasses.dataclass(frozen=True)
class Infection(Event):
    """Individuals in `source` move to `target` by contact with those in `by`.

    `by` names one compartment or several, and `rate` names the contact rate β.
    """

    source: str
    target: str
    by: str | Sequence[str]
    rate: str
    contact: Contact = LocalContact()

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", _names("by", self.by))
        object.__setattr__(self, "causes", self.by)
        if not self.by:
            raise ValueError("by must name at least one infectious compartment.")
        checks.instance("contact", self.contact, Contact, "a rule such as jg.KernelContact(kernel)")

    def hazard(self, scene: Scene, causes: Any = None) -> Any:
        infectious = scene.sum_of(self.causes) if causes is None else causes
        force = self.contact.force(infectious, scene.population, scene.per_site, scene.rates)
        return scene.rates[self.rate] * force

    def pace(self, scene: Scene) -> Any:
        return scene.rates[self.rate] * self.contact.intensity(scene.population, scene.per_site)


@dataclasses.dataclass(frozen=True)
class Birth(Event):
    """New individuals join `target`, at the rate named `rate` for each individual in `per`.

    With `per=()` they arrive at each site at that rate, whoever lives there.
    """

    target: str
    rate: str
    per: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", None)
        object.__setattr__(self, "per", _names("per", self.per))
        object.__setattr__(self, "causes", self.per)

    def hazard(self, scene: Scene, causes: Any = None) -> Any:
        if causes is None:
            causes = scene.sum_of(self.causes) if self.causes else scene.inside
        return scene.rates[self.rate] * causes

    def pace(self, scene: Scene) -> Any:
        return scene.rates[self.rate] if self.causes else 0.0
