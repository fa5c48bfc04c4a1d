"""A model's events, stages, ageing and migration, as the rows of one table."""

import functools
from typing import NamedTuple

from jaxgrid.core.names import internal
from jaxgrid.formula import build
from jaxgrid.formula.sums import AlongAxis, BySite
from jaxgrid.formula.tree import Expression, Keyed
from jaxgrid.model.compiling.forces import Forces
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.compiling.keys import Keys
from jaxgrid.model.compiling.stages import staged, with_all_stages
from jaxgrid.model.disease import infected_compartments
from jaxgrid.model.events import Birth, Event
from jaxgrid.system.channels import AlongLinks, Channel, ToTheNextGroup, ToTheYoungest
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
        self.form = form
        self.stages = staged(form)
        self.compartments = form.compartments + self.stages.later_stages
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
        causes = Keyed(CAUSES, (build.count_in(event.causes),))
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
            label=self.stages.origins.get(name, name),
            source=event.source,
            target=event.target,
            rate=self.keys.formula(event.rate),
            exposure=exposure,
            causes=event.causes,
            noise=None if event.noise is None else self.keys.formula(event.noise),
            displacement=displacement,
            transmission=transmission,
        )

    def events(self) -> list[Channel]:
        """A row for each event in each stage where it acts, and for each step between stages."""
        return [self._event(name, event) for name, event in self.stages.events.items()]

    def ageing(self) -> list[Channel]:
        """A row for each compartment or stage, along each axis that ages."""
        rows = []
        for axis, written in zip(self.form.cells.group_axes.values(), self.form.groups.axes):
            if not written.ageing:
                continue
            rate = AlongAxis(axis, (build.parameter(written.ageing),))
            for who in self.compartments:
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
        for who in self.compartments:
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
    table = ChannelTable((*writer.events(), *writer.ageing(), *writer.hops()))
    events = [event for _, event in form.events]
    infected = form.infected or infected_compartments(form.compartments, events, form.formulas)
    parts = writer.stages.parts
    # The stages of an infected compartment are infected, whatever the new events look like.
    every_stage = with_all_stages(infected, parts)
    return Written(writer.compartments, table, tuple(parts.items()), every_stage)
