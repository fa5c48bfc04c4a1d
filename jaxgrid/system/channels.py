"""Channels: the rows of the table that engines run.

A channel is one kind of jump of one individual. In each cell it fires at the rate

    propensity = rate × exposure × those at risk,

where the rate is the user's formula, the exposure is the force of infection, the parents or a
site's rate of leaving, and those at risk are the count in the source, or 1 for a birth. Events,
the steps between stages, ageing and hops are all such rows. So is the change in a continuous
variable, which comes about steadily at that rate, and not by jumps.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.features import jumps_in
from jaxgrid.formula.sums import (
    AlongAxis,
    MatrixProduct,
    OverAllCells,
    PooledSum,
    Rise,
    SumOverGroups,
    SumOverSites,
)
from jaxgrid.formula.tree import (
    Expression,
    Fixed,
    Keyed,
    Kind,
    Name,
    Opaque,
    names,
    nodes,
)
from jaxgrid.space.base import GroupAxis
from jaxgrid.space.coupling import Pairs
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.transmission import Transmission

NO_RATE = Name("no rate", Kind.NO_RATE)
#: Makes a tree of a tree.
Rewrite = Callable[[Expression], Expression]


@dataclasses.dataclass(frozen=True)
class ToTheNextGroup:
    """Whoever jumps arrives in the next group of an axis."""

    axis: GroupAxis


@dataclasses.dataclass(frozen=True)
class AlongLinks:
    """Whoever jumps takes one of the space's links, chosen in proportion to its rate."""

    #: The parameter that holds the share of each link that is open, where links open and close.
    open_shares: str | None = None


@dataclasses.dataclass(frozen=True)
class OverLinks:
    """Whoever jumps *travels* over a link of the row's own, chosen by its weight times its pull."""

    pairs: Pairs
    weights: Expression
    #: The pull of a link, which is read in the cell that it leads to.
    arrive: Expression

    def rewritten(self, rewrite: Rewrite) -> "OverLinks":
        """With each of its trees rewritten."""
        return OverLinks(self.pairs, rewrite(self.weights), rewrite(self.arrive))

    @functools.cached_property
    def pull(self) -> Expression:
        """`arrive`, but never negative."""
        return self.arrive if self.arrive == build.ONE else build.maximum(self.arrive, 0)

    @property
    def exits(self) -> Expression:
        """In each cell, the sum over the links that leave it of weight times pull."""
        return SumOverSites(self.pairs, (self.weights, self.pull), is_transposed=True)

    def arrivals(self, keen: Expression) -> Expression:
        """In each cell, from the rate times the count in every cell."""
        return self.pull * SumOverSites(self.pairs, (self.weights, keen))


@dataclasses.dataclass(frozen=True)
class ToTheYoungest:
    """The newborn join the first group of each of some axes."""

    axes: tuple[GroupAxis, ...]
    #: Along these each group has births of its own, which add up. Along others the site has them.
    by_group: tuple[str, ...]

    def gathered(self, births: Expression) -> Expression:
        """Births by the cell that they join, from births by the cell that they come from."""
        for axis in self.axes:
            of_the_site: Expression = PooledSum(axis, (births,))
            if axis.name not in self.by_group:
                of_the_site /= axis.length
            is_youngest = AlongAxis(axis, (Fixed(np.eye(1, axis.length - 1).ravel()),))
            births = build.where(is_youngest, of_the_site, 0)
        return births


def _is_a_rate(value: Expression) -> Expression:
    """The test that a formula's value is neither negative, absurd nor NaN."""
    return (value >= 0) & (value < ABSURD)


def valid(rate: Expression) -> Expression:
    """A parameter, a number or a keyed formula, with `NO_RATE` where that gives no rate."""
    if not isinstance(rate, Keyed):
        return build.highest(rate)
    return build.where(_is_a_rate(rate), rate, NO_RATE)


def weighted_count(compartments: Sequence[str], weights: Sequence[Expression]) -> Expression:
    """How many are in some compartments together, each times its weight if there are weights."""
    if not weights:
        return build.count_in(compartments)
    terms = []
    for name, weight in sorted(zip(compartments, weights), key=lambda pair: pair[0]):
        terms.append(valid(weight) * Name(name, Kind.COUNT))
    return build.added(terms)


@dataclasses.dataclass(frozen=True)
class Channel:
    """One row of the table. Each of its trees gives its value when it is called with inputs."""

    #: No two rows have the same. It names the row's random numbers, and an event's tally.
    name: str
    #: What messages call it: the user's event that it is all or a part of.
    label: str
    #: The compartments that lose one and gain one. None is outside the population.
    source: str | None
    target: str | None
    #: A parameter, a number, or a formula under a key. Only a formula can fail to be a rate.
    rate: Expression
    exposure: Expression = build.ONE
    #: The compartments whose members cause it in others. The exposure counts them under `CAUSES`.
    causes: tuple[str, ...] = ()
    #: σ, where the rate is multiplied by a gamma noise.
    noise: Expression | None = None
    #: Where the target lies, unless it is in the same cell.
    displacement: ToTheNextGroup | AlongLinks | OverLinks | ToTheYoungest | None = None
    #: For an infection by contact.
    transmission: Transmission | None = None
    #: What each of the `causes` weighs, unless they all weigh 1.
    weights: tuple[Expression, ...] = ()
    #: Those of the `causes` that are continuous variables, and so have a unit of their own.
    reservoirs: tuple[str, ...] = ()
    #: Whether it changes a continuous variable. Without a source, its rate may then be negative.
    is_a_flow: bool = False

    def rewritten(self, rewrite: Rewrite) -> "Channel":
        """The row with each of its trees rewritten."""
        transmission = self.transmission
        if transmission is not None:
            contacts = rewrite(transmission.contacts)
            transmission = dataclasses.replace(transmission, contacts=contacts)
        return dataclasses.replace(
            self,
            rate=rewrite(self.rate),
            exposure=rewrite(self.exposure),
            noise=None if self.noise is None else rewrite(self.noise),
            transmission=transmission,
            displacement=self.travel.rewritten(rewrite) if self.travel else self.displacement,
            weights=tuple(map(rewrite, self.weights)),
        )

    # What kind of row it is.

    @property
    def is_a_hop(self) -> bool:
        """Whether it is migration along the space's links, at one rate for all sites."""
        return isinstance(self.displacement, AlongLinks)

    @property
    def travel(self) -> OverLinks | None:
        """The links of its own over which it leads to another site, if it has any."""
        return self.displacement if isinstance(self.displacement, OverLinks) else None

    @property
    def along(self) -> GroupAxis | None:
        """The axis along which it leads to the next group, if it does."""
        if isinstance(self.displacement, ToTheNextGroup):
            return self.displacement.axis
        return None

    @property
    def is_an_event(self) -> bool:
        """Whether it has jumps that are counted, as all have but migration, ageing and flows."""
        return not self.is_a_hop and self.along is None and not self.is_a_flow

    @property
    def among(self) -> tuple[str, ...] | None:
        """For an infection that is not among everyone, the compartments that it is among."""
        return self.transmission.among if self.transmission else None

    # What its trees read.

    @property
    def formulas(self) -> list[Expression]:
        """Those of the user's that its propensity reads: its rate, any weights and any pull."""
        return [self.rate, *self.weights, *([self.travel.arrive] if self.travel else [])]

    @functools.cached_property
    def counts_in_rate(self) -> frozenset[str]:
        """The compartments that its formula reads."""
        return frozenset(names(self.rate, Kind.COUNT))

    @property
    def is_caused(self) -> bool:
        """Whether its rate depends on others than the one who undergoes it."""
        return bool(self.causes or self.counts_in_rate - {self.source}) and not self.travel

    @functools.cached_property
    def jumps_with_counts(self) -> bool:
        """Whether its formula has a threshold in the counts."""
        return any(names(jump, Kind.COUNT) for tree in self.formulas for jump in jumps_in(tree))

    @functools.cached_property
    def contact_matrices(self) -> dict[GroupAxis, Expression]:
        """By axis of groups, the entries of the matrix of contacts in its force."""
        sums = [node for node in nodes(self.exposure) if isinstance(node, SumOverGroups)]
        return {node.axis: node.operands[0] for node in sums}

    @functools.cached_property
    def links_sites(self) -> bool:
        """Whether it travels, or its exposure may depend on another site, as Python's may."""
        if self.travel:
            return True
        across_sites = SumOverSites | MatrixProduct | Rise | OverAllCells | Opaque
        return any(isinstance(node, across_sites) for node in nodes(self.exposure))

    @property
    def is_linear_in_causes(self) -> bool:
        """Whether its hazard is known to be in proportion to those who cause it."""
        return self.transmission is None or not self.transmission.is_own

    @property
    def can_break(self) -> bool:
        """Whether it reads a formula, which may come out negative or as no number."""
        trees = *self.formulas, self.noise, *self.contact_matrices.values()
        return self.is_a_flow or any(isinstance(tree, Keyed) for tree in trees)

    def products(self, sites: int) -> int:
        """The multiplications in one sum over other sites, for one group at each of `sites`."""
        sums = [node for node in nodes(self.exposure) if isinstance(node, SumOverSites)]
        return max((node.pairs.products(sites) for node in sums), default=0)

    # Its rates, as trees.

    @functools.cached_property
    def valid_rate(self) -> Expression:
        """The rate, but never negative, infinite or NaN: at an empty site those are no fault."""
        return build.highest(self.rate) if self._is_signed else valid(self.rate)

    @property
    def _is_signed(self) -> bool:
        """Whether its rate is the change in a continuous variable, which may be a fall."""
        return self.is_a_flow and self.source is None

    @functools.cached_property
    def infectious(self) -> Expression:
        """Those who cause it in a cell, each by their weight."""
        return weighted_count(self.causes, self.weights)

    def as_if_caused_by(self, rate_inputs: RateInputs, counts: Mapping[str, Values]) -> RateInputs:
        """The inputs of its hazard, were there only so many of some of its `causes`."""
        weights = dict(zip(self.causes, self.weights))
        infectious = weighted_count(list(counts), [weights[name] for name in counts if weights])
        return rate_inputs.with_causes(infectious(rate_inputs.with_counts(counts)))

    def _by_the_heaviest(self, value: Expression, causes: Collection[str]) -> Expression:
        """A value times the greatest weight among some of its `causes`."""
        weights = [valid(x) for name, x in zip(self.causes, self.weights) if name in causes]
        return value * functools.reduce(build.maximum, weights) if weights else value

    @functools.cached_property
    def hazard(self) -> Expression:
        """The rate for each individual in the source, or for the cell where there is no source."""
        hazard = self.valid_rate
        if self.exposure != build.ONE:
            hazard = hazard * self.exposure
        if isinstance(self.displacement, ToTheYoungest):
            return self.displacement.gathered(hazard)
        return hazard

    @property
    def at_risk(self) -> Expression:
        """How many the hazard acts on: those in the source, or 1 for a birth."""
        return build.ONE if self.source is None else Name(self.source, Kind.COUNT)

    @functools.cached_property
    def propensity(self) -> Expression:
        """The jumps in unit time from each cell."""
        return self.hazard * self.at_risk

    @functools.cached_property
    def arrivals(self) -> Expression:
        """Its jumps in unit time, by the cell in which they are tallied."""
        if self.travel is None:
            return self.propensity
        return self.travel.arrivals(self.valid_rate * self.at_risk)

    @functools.cached_property
    def pace(self) -> Expression:
        """The most jumps in unit time for each individual that causes or undergoes them."""
        transmission = self.transmission
        if self.travel:
            return self.hazard
        individuals = [name for name in self.causes if name not in self.reservoirs]
        if transmission is None:
            is_an_arrival = self.source is None and not individuals
            return build.ZERO if is_an_arrival else self.valid_rate
        if not individuals:
            return self.hazard
        contacts = self._by_the_heaviest(transmission.contacts, individuals)
        among = transmission.among
        if among is not None and not {self.source, *individuals} <= set(among):
            # Mosquitoes, say, can outnumber the people among whom their bites are shared.
            most = build.maximum(self.at_risk, build.count_in(individuals))
            contacts *= build.maximum(build.ratio(most, transmission.population), 1)
        pace = self.valid_rate * contacts
        return pace + self.hazard if self.reservoirs else pace

    def growth_through(self, causes: Collection[str]) -> Expression:
        """The most jumps in unit time that one member of some of its `causes` causes now."""
        if self.transmission is None:
            return self.valid_rate if self.source is None and causes else build.ZERO
        susceptible_share = build.ratio(self.at_risk, self.transmission.population)
        growth = self.valid_rate * self.transmission.contacts * susceptible_share
        return self._by_the_heaviest(growth, causes)

    @functools.cached_property
    def growth(self) -> Expression:
        """`growth_through` its own target, if that causes it, or else any individual who does."""
        if self.target in self.causes:
            return self.growth_through([str(self.target)])
        return self.growth_through([name for name in self.causes if name not in self.reservoirs])

    @functools.cached_property
    def is_broken(self) -> Expression:
        """Where a formula gives no rate, no noise or no contacts, though someone is exposed.

        For a continuous variable, where it or its change is no number, or it falls from zero.
        """
        if self._is_signed:
            level = Name(str(self.target), Kind.COUNT)
            is_a_number = build.isfinite(self.rate) & build.isfinite(level)
            return (build.INSIDE > 0) & (~is_a_number | (level <= 0) & (self.rate < 0))
        is_sound = _is_a_rate(self.rate)
        if self.noise is not None:
            is_sound &= build.isfinite(self.noise)
        for axis, entries in self.contact_matrices.items():
            if isinstance(entries, Keyed):
                is_faulty = build.asarray(~_is_a_rate(entries))
                is_sound &= build.equal(SumOverGroups(axis, (is_faulty, build.ONE)), 0)
        exposed = self.exposure if self.source is None else self.at_risk
        is_broken = (exposed > 0) & ~is_sound
        for cause, weight in zip(self.causes, self.weights):
            if isinstance(weight, Keyed):
                is_broken |= (Name(cause, Kind.COUNT) > 0) & ~_is_a_rate(weight)
        if self.travel and isinstance(self.travel.arrive, Keyed):
            is_broken |= (build.INSIDE > 0) & ~_is_a_rate(self.travel.arrive)
        return is_broken
