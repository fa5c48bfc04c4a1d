"""The kinds of event that a user writes. Each is a channel, and says what its exposure is."""

import dataclasses
import numbers
from collections.abc import Sequence

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import ratio
from jaxgrid.formula.bound import upper
from jaxgrid.model.channels import AtSites, Channel, RateInputs
from jaxgrid.model.contact import Contact, LocalContact

#: Each stage of a wait is a compartment to the engines.
MOST_STAGES = 100


class Event(Channel):
    """A channel that a user gives a model, and whose jumps are tallied under its name."""

    def __post_init__(self) -> None:
        for field in ("rate", "noise"):
            value = getattr(self, field)
            if isinstance(value, numbers.Real) and not isinstance(value, bool):
                object.__setattr__(self, field, repr(float(checks.non_negative(field, value))))


def compartment_names(argument: str, names: str | Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple with none twice."""
    checks.instance(argument, names, str | Sequence, "a compartment's name or a list of them")
    listed = (names,) if isinstance(names, str) else tuple(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} names a compartment twice: {listed}.")
    return listed


@dataclasses.dataclass(frozen=True)
class Transition(Event):
    """Each individual in `source` moves to `target` at the `rate`.

    Parameters
    ----------
    source, target
        Compartments. A `target` of None is a death.
    rate
        A number, a parameter's name or a formula.
    noise
        A formula for σ: over a step h the rate is multiplied by G / h, where G is gamma of mean h
        and variance σ²h.
    stages
        Makes the wait Erlang, a gamma of this whole shape, with the same mean. The exits of one
        source that have stages share one clock, and split in proportion to their rates. An exit
        without stages acts in every stage. Arrivals and the start enter the first stage.

    Examples
    --------
    >>> death = Transition("I", None, rate="where(I > beds, 3, 1) * delta")
    >>> recovery = Transition("I", "R", rate="1 / 6", stages=3)
    """

    source: str
    target: str | None
    rate: str
    noise: str | None = None
    stages: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stages is None:
            return
        stages = checks.whole("stages", self.stages)
        if stages > MOST_STAGES:
            raise ValueError(f"stages must be at most {MOST_STAGES}, not {stages:,}.")
        object.__setattr__(self, "stages", stages)

    def exposure(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Infection(Event):
    """Individuals in `source` move to `target` by contact with those in `by`.

    Parameters
    ----------
    source, target
        The compartment of the susceptible, and the one that they join.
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

    def exposure(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        infectious = scene.sum_of(self.causes) if causes is None else causes
        rates = {name: upper(rate) for name, rate in scene.rates.items()}
        population = scene.sum_of(self.among)
        return scene.groups.force(self.contact, infectious, population, scene.per_site, rates)

    def contacts(self, scene: RateInputs) -> AtSites:
        """Those of one infective in unit time, for each unit of the rate."""
        population = scene.sum_of(self.among)
        if not scene.groups:
            return self.contact.intensity(population, scene.per_site)
        of_site = self.contact.intensity(scene.groups.by_site(population), scene.per_site)
        contacts_made = scene.groups.contacts_made(scene.rates, population)
        return scene.groups.in_each_group(of_site, population) * contacts_made

    def _susceptible_share(self, scene: RateInputs) -> AtSites:
        """The share of those whom an infective meets that it can infect."""
        return ratio(scene.counts[self.source], scene.sum_of(self.among))

    def intensity(self, scene: RateInputs) -> AtSites:
        population = scene.sum_of(self.among)
        intensity = self.contacts(scene)
        if self.among is None or {self.source, *self.causes} <= set(self.among):
            return intensity
        # Mosquitoes, say, can outnumber the people among whom their bites are shared.
        xp = checks.compiled_namespace(population)
        most = xp.maximum(scene.counts[self.source], scene.sum_of(self.causes))
        return intensity * xp.maximum(ratio(most, population), 1)

    def growth(self, scene: RateInputs) -> AtSites:
        return scene.rate(self.rate) * self.contacts(scene) * self._susceptible_share(scene)


@dataclasses.dataclass(frozen=True)
class Birth(Event):
    """New individuals join `target`, at the `rate`, a formula, for each individual in `per`.

    With `per=()` they arrive at that rate at each site and in each group, whoever lives there, just
    as a start's one number holds in each group. Along an axis that ages, the newborn join the first
    group alone.

    Parameters
    ----------
    target
        The compartment that they join.
    rate
        A number, a parameter's name or a formula.
    per
        The parents' compartment, or several.
    noise
        A formula for σ, as in `Transition`.
    by_group
        The model sets this: the axes along which each group has births of its own.

    Examples
    --------
    >>> births = Birth("S", rate="0.02 / 365", per=["S", "I", "R"])
    >>> imports = Birth("I", rate="iota")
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

    def exposure(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        if causes is not None:
            return causes
        return scene.sum_of(self.causes) if self.causes else scene.inside

    def hazard(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        rates = super().hazard(scene, causes)
        if not scene.groups:
            return rates
        like = next(iter(scene.counts.values()))
        return scene.groups.newborn(scene.groups.in_each_group(rates, like), self.by_group)

    def intensity(self, scene: RateInputs) -> AtSites:
        return 1.0 if self.causes else 0.0

    def growth(self, scene: RateInputs) -> AtSites:
        return self.pace(scene)
