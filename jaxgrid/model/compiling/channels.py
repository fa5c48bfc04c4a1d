"""A model's events, stages, continuous variables, ageing and migration, as one table's rows."""

import dataclasses
import functools
from typing import NamedTuple

from jaxgrid.core.names import internal, is_usable
from jaxgrid.formula import build
from jaxgrid.formula.sums import AlongAxis, BySite
from jaxgrid.formula.tree import Expression, Fixed, Keyed, Number
from jaxgrid.model.compiling.branches import branched
from jaxgrid.model.compiling.forces import Forces
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.compiling.keys import Keys
from jaxgrid.model.compiling.stages import staged, with_all_stages
from jaxgrid.model.disease import infected_compartments
from jaxgrid.model.events import Birth, Event
from jaxgrid.model.hops import Hop, HopLinks
from jaxgrid.system.channels import (
    AlongLinks,
    Channel,
    OverLinks,
    ToTheNextGroup,
    ToTheYoungest,
    weighted_count,
)
from jaxgrid.system.inputs import CAUSES
from jaxgrid.system.table import ChannelTable

#: The parameter that holds a `Network`'s timetable.
LINKS = "network.links"


class Written(NamedTuple):
    """What a model's form compiles to. Each field is one of a `System`."""

    compartments: tuple[str, ...]
    table: ChannelTable
    folds: tuple[tuple[str, tuple[str, ...]], ...]
    infected: tuple[str, ...]


class TableWriter:
    """Writes the rows of one model, each kind by one method."""

    def __init__(self, form: Form) -> None:
        form, self.branches = branched(form)
        self.form = form
        self.stages = staged(form)
        #: For each compartment and tally that is several rows, those.
        self.parts = dict(self.stages.parts)
        #: For each row that was added, the user's event from which it comes.
        self.labels = dict(self.stages.origins)
        for name, branches in self.branches.items():
            rows = with_all_stages(branches, self.parts)
            self.parts = {key: own for key, own in self.parts.items() if key not in branches}
            self.parts[name] = rows
            self.labels |= dict.fromkeys(rows, name)
        self.compartments = form.compartments + self.stages.later_stages
        self.counted = [name for name in self.compartments if name not in dict(form.continuous)]
        self.keys = Keys(self.stages.formulas)
        self.forces = Forces(form, self.keys)

    def _newborn(self, birth: Birth) -> ToTheYoungest | None:
        """Where births go, if any axis of groups ages."""
        axes = []
        for axis, written in zip(self.form.cells.group_axes.values(), self.form.groups.axes):
            if written.ageing and axis.length > 1:
                axes.append(axis)
        return ToTheYoungest(tuple(axes), birth.by_group) if axes else None

    def _event(self, name: str, event: Event) -> Channel:
        """The row of one event, in one stage if its source has several."""
        weights = tuple(map(self.keys.formula, event.weights.values()))
        causes = Keyed(CAUSES, (weighted_count(event.causes, weights),))
        exposure: Expression = build.ONE
        displacement = None
        transmission = None
        if isinstance(event, Birth):
            exposure = causes if event.causes else build.INSIDE
            displacement = self._newborn(event)
        elif event.contact is not None:
            among = None if event.among is None else tuple(event.among)
            population = build.count_in(among or self.compartments)
            exposure = self.forces.force(event.contact, causes, population)
            transmission = self.forces.transmission(event.contact, among, population)
        return Channel(
            name=name,
            label=self.labels.get(name, name),
            source=event.source,
            target=event.target,
            rate=self.keys.formula(event.rate),
            exposure=exposure,
            causes=event.causes,
            noise=None if event.noise is None else self.keys.formula(event.noise),
            displacement=displacement,
            transmission=transmission,
            weights=weights,
            reservoirs=tuple(name for name in event.causes if name not in self.counted),
        )

    def _over_links(self, hop: Hop) -> tuple[OverLinks, Expression]:
        """The links of a hop, and their sum out of each cell."""
        links = hop.links or HopLinks(self.form.cells.base.hops)
        weights: Expression = Fixed(links.matrix.data.astype(float))
        links_change = hop.links is None and LINKS in self.form.parameters
        if links_change:
            weights *= build.parameter(LINKS)
        is_even = self.stages.formulas.trees[hop.arrive] == Number(1.0)
        arrive = build.ONE if is_even else self.keys.formula(hop.arrive)
        travel = OverLinks(links.pairs, weights, arrive)
        if is_even and not links_change:
            return travel, BySite(links.matrix.sum(axis=1).astype(float))
        return travel, self.keys.ahead_unless_of_counts(travel.exits)

    def _travels(self, name: str, hop: Hop) -> list[Channel]:
        """A row for each compartment or stage that a hop moves. The first has its name."""
        travel, exits = self._over_links(hop)
        rate = self.keys.formula(hop.rate)
        label = name if is_usable(name) else "mu"
        rows: list[Channel] = []
        for who in with_all_stages(hop.compartments, self.stages.parts):
            own_name = internal(f"{name} of {who!r}") if rows else name
            is_a_flow = who in dict(self.form.continuous)
            row = Channel(own_name, label, who, who, rate, exits, displacement=travel)
            rows.append(dataclasses.replace(row, is_a_flow=is_a_flow))
        if len(rows) > 1 and is_usable(name):
            self.parts[name] = tuple(row.name for row in rows)
        return rows if travel.pairs.first[-1] or is_usable(name) else []

    def events(self) -> list[Channel]:
        """A row for each event in each stage where it acts, and for each step between stages."""
        rows = []
        for name, event in self.stages.events.items():
            if isinstance(event, Hop):
                rows += self._travels(name, event)
            else:
                rows.append(self._event(name, event))
        return rows

    def flows(self) -> list[Channel]:
        """A row for the change in each continuous variable."""
        rows = []
        for variable, source in self.form.continuous:
            name = internal(f"change in {variable}")
            change = self.keys.formula(source)
            rows.append(Channel(name, variable, None, variable, change, is_a_flow=True))
        return rows

    def ageing(self) -> list[Channel]:
        """A row for each compartment or stage, along each axis that ages."""
        rows = []
        for axis, written in zip(self.form.cells.group_axes.values(), self.form.groups.axes):
            if not written.ageing:
                continue
            rate = AlongAxis(axis, (build.parameter(written.ageing),))
            for who in self.counted:
                name = internal(f"{axis.name}/{who}")
                onward = ToTheNextGroup(axis)
                rows.append(Channel(name, written.ageing, who, who, rate, displacement=onward))
        return rows

    def hops(self) -> list[Channel]:
        """A row for each compartment or stage that has a μ, on a space where one can move."""
        form = self.form
        space = form.cells.base
        if not (space.routes or space.continuous):
            return []
        links = AlongLinks(LINKS if LINKS in form.parameters else None)
        exits = BySite(space.exit_rates.astype(float))
        whole_of = {}
        for compartment in form.compartments:
            whole_of.update(dict.fromkeys(self.stages.parts.get(compartment, ()), compartment))
        rows = []
        for who in self.counted:
            mu = "mu" if "mu" in form.parameters else f"mu.{whole_of.get(who, who)}"
            if mu in form.parameters:
                name = internal(f"hop/{who}")
                rate = build.parameter(mu)
                rows.append(Channel(name, mu, who, who, rate, exits, displacement=links))
        return rows


@functools.lru_cache(maxsize=8)
def written_out(form: Form) -> Written:
    """The table of a form. A model is asked for it often, and so the latest few are kept."""
    writer = TableWriter(form)
    table = ChannelTable((*writer.events(), *writer.flows(), *writer.ageing(), *writer.hops()))
    infected = form.infected or infected_compartments(writer.form)
    # The stages of an infected compartment are infected, whatever the new events look like.
    every_stage = with_all_stages(infected, writer.stages.parts)
    return Written(writer.compartments, table, tuple(writer.parts.items()), every_stage)
