"""A model's events, stages, ageing and migration, as the rows of one table."""

import numpy as np

from jaxgrid.core import checks
from jaxgrid.model.compiling.forces import force_of_infection
from jaxgrid.model.compiling.names import Vocabulary
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.flows import LINKS, Flows, refuse_a_by_without_its_axis
from jaxgrid.model.stages import Staged, staged
from jaxgrid.space.coupling import Pairs
from jaxgrid.table import expressions as node
from jaxgrid.table.expressions import Expression, where_occupied
from jaxgrid.table.rows import AlongLinks, ChannelRow, ToTheNextGroup, Variable
from jaxgrid.table.system import System


def _variables_of(model: Flows, stages: Staged) -> list[Variable]:
    """Each compartment's first stage, then the later stages, then the tallies."""
    variables = [Variable(name, name) for name in model.compartments]
    for compartment in model.compartments:
        for stage in stages.parts.get(compartment, ())[1:]:
            variables.append(Variable(stage, compartment))
    return variables + [Variable(name, name) for name in model.tally_names]


class TableWriter:
    """Writes the rows of one model, each kind by one method."""

    def __init__(self, model: Flows) -> None:
        self.model = model
        self.stages = staged(model)
        self.variables = _variables_of(model, self.stages)
        self.people = [each for each in self.variables if each.key in model.compartments]
        self.places = {each.name: place for place, each in enumerate(self.variables)}
        self.names = Vocabulary(model, self.places)
        self.contacts = {}
        for index, axis in enumerate(model.groups.axes):
            if axis.contacts:
                formula = self.stages.formulas.trees[axis.contacts]
                self.contacts[index] = self.names.formula(formula, rows_of=index)

    def _place_of(self, compartment: str | None) -> int | None:
        """That of a compartment's variable. None stands for outside the population."""
        return None if compartment is None else self.places[compartment]

    def _births(self, event: Birth, rate: Expression) -> Expression:
        """The propensity of a birth, by the cell that the newborn join."""
        parents = self.names.count(event.causes) if event.causes else self.names.inside
        births = where_occupied(parents, rate * parents)
        for index, axis in enumerate(self.model.groups.axes):
            if not axis.ageing:
                continue
            # All join the youngest group. Births that each group has of its own add up, and
            # those of the whole site count once.
            groups = len(axis.groups)
            to_the_youngest = np.zeros((groups, groups))
            to_the_youngest[0] = 1 if axis.name in event.by_group else 1 / groups
            births = node.SumOverGroups(index, self.names.stored(to_the_youngest), births)
        return births

    def _propensity(self, event: Event) -> Expression:
        """How often an event happens in each cell in unit time."""
        rate = self.names.formula(self.stages.formulas.trees[event.rate])
        if isinstance(event, Birth):
            return self._births(event, rate)
        if event.contact is not None:
            infectious = self.names.count(event.causes)
            population = self.names.count(event.among or [each.name for each in self.people])
            rate *= force_of_infection(
                event.contact, infectious, population, self.contacts, self.names
            )
        at_risk = self.names.count([str(event.source)])
        return where_occupied(at_risk, rate * at_risk)

    def events(self) -> list[ChannelRow]:
        """A row for each event in each stage where it acts, and for each step between stages."""
        rows = []
        for name, event in self.stages.events.items():
            origin = self.stages.origins.get(name, name)
            is_tallied = name in self.stages.parts.get(origin, (origin,))
            row = ChannelRow(
                label=repr(origin),
                source=self._place_of(event.source),
                target=self._place_of(event.target),
                propensity=self._propensity(event),
                tally=self.places[origin] if is_tallied else None,
            )
            rows.append(row)
        return rows

    def _moving(
        self, label: str, who: Variable, rate: Expression, where: ToTheNextGroup | AlongLinks
    ) -> ChannelRow:
        """The row by which those in one variable go to the same variable in another cell."""
        place = self.places[who.name]
        propensity = rate * node.CountOf(place)
        return ChannelRow(f"{label} of {who.key!r}", place, place, propensity, displacement=where)

    def ageing(self) -> list[ChannelRow]:
        """A row for each compartment or stage, along each axis that ages."""
        rows = []
        for index, axis in enumerate(self.model.groups.axes):
            if not axis.ageing:
                continue
            rate = node.AlongAxis(index, self.names.parameter(axis.ageing))
            for who in self.people:
                rows.append(self._moving("the ageing", who, rate, ToTheNextGroup(index)))
        return rows

    def hops(self) -> list[ChannelRow]:
        """A row for each compartment or stage that migrates."""
        if not self.model.movers:
            return []
        hops = self.model.space.hops.tocoo()
        weights: Expression = self.names.stored(hops.data)
        if LINKS in self.model.values:
            weights *= self.names.parameter(LINKS)
        links = AlongLinks(Pairs(self.model.space.size, hops.row, hops.col), weights)
        rows = []
        for who in self.people:
            if mu := self.model.mu_name(who.key):
                rows.append(self._moving("the migration", who, self.names.parameter(mu), links))
        return rows


def _beyond_channels(model: Flows) -> tuple[str, ...]:
    """In words, each part of a model that is no channel."""
    parts = [f"the transfer {name!r}" for name in model.transfers]
    parts += [f"any change in {name!r}" for name in model.latents]
    for name, event in model.transitions.items():
        if event.noise is not None:
            parts.append(f"the noise of {name!r}")
    return tuple(parts)


def compiled(model: Flows) -> System:
    """The table of a model whose dates, if it had any, have become times."""
    if model.infectivity:
        raise ValueError(
            "A model with varying infectivity has no table of channels, since its rates depend on "
            "when each was infected. For a stay of gamma length, use a Transition with stages=."
        )
    if checks.is_traced(model):
        raise TypeError("compile runs on the host, and the model's values cannot be traced.")
    refuse_a_by_without_its_axis(model)
    writer = TableWriter(model)
    channels = (*writer.events(), *writer.ageing(), *writer.hops())
    return System(
        cells=model.cells,
        compartments=model.compartments,
        variables=tuple(writer.variables),
        channels=channels,
        arrays=tuple(writer.names.arrays),
        in_mean_population=model.in_mean_population,
        latent_sizes=model.latent_sizes,
        beyond_channels=_beyond_channels(model),
    )
