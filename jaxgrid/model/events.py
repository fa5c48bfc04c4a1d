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

    def exposure(self, rate_inputs: RateInputs, causes: AtSites | None = None) -> AtSites:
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

    def exposure(self, rate_inputs: RateInputs, causes: AtSites | None = None) -> AtSites:
        infectious = rate_inputs.sum_of(self.causes) if causes is None else causes
        rates = {name: upper(rate) for name, rate in rate_inputs.rates.items()}
        population = rate_inputs.sum_of(self.among)
        return rate_inputs.groups.force(
            self.contact, infectious, population, rate_inputs.per_site, rates
        )

    def contacts(self, rate_inputs: RateInputs) -> AtSites:
        """Those of one infective in unit time, for each unit of the rate."""
        population = rate_inputs.sum_of(self.among)
        if not rate_inputs.groups:
            return self.contact.intensity(population, rate_inputs.per_site)
        of_site = self.contact.intensity(
            rate_inputs.groups.by_site(population), rate_inputs.per_site
        )
        contacts_made = rate_inputs.groups.contacts_made(rate_inputs.rates, population)
        return rate_inputs.groups.in_each_group(of_site, population) * contacts_made

    def _susceptible_share(self, rate_inputs: RateInputs) -> AtSites:
        """The share of those whom an infective meets that it can infect."""
        return ratio(rate_inputs.counts[self.source], rate_inputs.sum_of(self.among))

    def intensity(self, rate_inputs: RateInputs) -> AtSites:
        population = rate_inputs.sum_of(self.among)
        intensity = self.contacts(rate_inputs)
        if self.among is None or {self.source, *self.causes} <= set(self.among):
            return intensity
        # Mosquitoes, say, can outnumber the people among whom their bites are shared.
        xp = checks.compiled_namespace(population)
        most = xp.maximum(rate_inputs.counts[self.source], rate_inputs.sum_of(self.causes))
        return intensity * xp.maximum(ratio(most, population), 1)

    def growth(self, rate_inputs: RateInputs) -> AtSites:
        return (
            rate_inputs.rate(self.rate)
            * self.contacts(rate_inputs)
            * self._susceptible_share(rate_inputs)
        )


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

    def exposure(self, rate_inputs: RateInputs, causes: AtSites | None = None) -> AtSites:
        if causes is not None:
            return causes
        return rate_inputs.sum_of(self.causes) if self.causes else rate_inputs.inside

    def hazard(self, rate_inputs: RateInputs, causes: AtSites | None = None) -> AtSites:
        rates = super().hazard(rate_inputs, causes)
        if not rate_inputs.groups:
            return rates
        like = next(iter(rate_inputs.counts.values()))
        return rate_inputs.groups.newborn(
            rate_inputs.groups.in_each_group(rates, like), self.by_group
        )

    def intensity(self, rate_inputs: RateInputs) -> AtSites:
        return 1.0 if self.causes else 0.0

    def growth(self, rate_inputs: RateInputs) -> AtSites:
        return self.pace(rate_inputs)
