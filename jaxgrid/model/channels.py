"""Channels, the rows of the table that engines run, and the inputs of their rates.

A channel fires at a site at the rate

    propensity = rate × exposure × source,

where `rate` is the user's formula, the exposure is the force of infection, the parents, or 1, and
the source is the count that the channel takes from, or 1 for a birth.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import total
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.formula.bound import upper
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.tree import Kind, Name
from jaxgrid.model.contact import Contact
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.space.coupling import Stencil

#: One value for each site, or one for a single site or for all alike.
AtSites = Float[Values, "*sites"]


#: No rate is this large. An exact sampler puts it in place of an invalid one, and so notices that
#: at no cost: the sum of its rates becomes absurd if the event has a source, and not otherwise.
ABSURD = 1e30
NO_GROUPS = Groups()


def _is_rate(value: AtSites) -> Bool[Array, "*sites"]:
    """Where a formula's value can be a rate: it is neither negative, absurd nor NaN."""
    return (value >= 0) & (value < ABSURD)


class Mixing(Protocol):
    """What an engine needs of the groups to carry out a channel that leads to the next one."""

    def onward(self, axis: str, x: Values, steps: int = 1) -> Values:
        """Each value in the next group along an axis."""


class RateInputs(NamedTuple):
    """What a rate may depend on, at one site or at all sites at once.

    Where some of `rates` are intervals, every rate worked out from these is an upper bound.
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
    groups: Groups = NO_GROUPS

    def sum_of(self, compartments: Sequence[str] | None) -> AtSites:
        """Of those compartments, or for None of all. Sorted, so that it rounds one way."""
        names = self.counts if compartments is None else compartments
        return total(self.counts[name] for name in sorted(names))

    def lookup(self, name: Name) -> Values:
        """The value of a name in a formula."""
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
        return checks.compiled_namespace(value).where(_is_rate(value), value, self.invalid)


#: The key of the time among the `rates` of a `RateInputs`.
TIME = internal("time")


class Channel:
    """One row of a model's table: a jump of one individual, and the rate at which it happens.

    It takes from `source` and adds to `target`, where None is outside the population. Engines know
    an event by this class alone, and never ask what kind it is. In each method, `scene` is what
    the rate may read: the counts, the parameters and the time.
    """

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
    #: The stages of the wait that it ends, if it has any.
    stages: int | None = None

    def products(self, sites: int) -> int:
        """The multiplications in one sum over other sites, for one group at each of `sites`."""
        if self.contact is None or self.contact.weights is None:
            return 0
        coupling = self.contact.weights.coupling
        entries = int(coupling.first[-1])
        return min(entries, sites) * sites if isinstance(coupling, Stencil) else entries

    def exposure(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        """What multiplies the rate. `causes` stands in for the count in those compartments."""
        raise NotImplementedError

    def hazard(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        """The rate for each individual in `source`, or for the site where there is no source."""
        return scene.rate(self.rate) * self.exposure(scene, causes)

    def at_risk(self, scene: RateInputs) -> AtSites:
        """How many the hazard acts on: those in `source`, or 1 for a birth."""
        return 1.0 if self.source is None else scene.counts[self.source]

    def propensity(self, scene: RateInputs) -> AtSites:
        """The rate of the event at a site."""
        return self.hazard(scene) * self.at_risk(scene)

    def intensity(self, scene: RateInputs) -> AtSites:
        """The most events for each individual that causes or undergoes them, per unit of rate."""
        return 1.0

    def pace(self, scene: RateInputs) -> AtSites:
        """The same in unit time."""
        return scene.rate(self.rate) * self.intensity(scene)

    def growth(self, scene: RateInputs) -> AtSites:
        """The events in unit time that one member of `causes` causes now."""
        return 0.0

    def is_broken(self, scene: RateInputs) -> Bool[Array, "*sites"]:
        """Where the rate is negative or no number, or its noise is, though it has a source."""
        value = scene.value(self.rate)
        xp = checks.namespace(dict(scene.counts), dict(scene.rates))
        is_sound = _is_rate(value)
        if self.noise is not None:
            is_sound &= xp.isfinite(scene.value(self.noise))
        if self.contact is not None:
            is_sound &= scene.groups.all_contacts_are(_is_rate, scene.rates)
        occupied = self.exposure(scene) if self.source is None else self.at_risk(scene)
        return (occupied > 0) & xp.logical_not(is_sound)


@dataclasses.dataclass(frozen=True)
class Ageing(Channel):
    """Those in one compartment move on to the next group. Like a hop, it has no tally."""

    source: str
    rate: str
    along: str = dataclasses.field()

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", self.source)
        object.__setattr__(self, "noise", None)

    def hazard(self, scene: RateInputs, causes: AtSites | None = None) -> AtSites:
        rates = upper(scene.rates[self.rate])
        return scene.groups.ageing_rate(self.along, rates, scene.counts[self.source])
