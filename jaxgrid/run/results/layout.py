"""What a result keeps of the system that made it."""

import dataclasses
from collections.abc import Collection

import numpy as np

from jaxgrid.core.dates import dates_at
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import once_for_each_kind
from jaxgrid.space.base import Space
from jaxgrid.system.captions import Captions
from jaxgrid.system.disease import reinfections
from jaxgrid.system.populations import hosts_in
from jaxgrid.system.system import System


@dataclasses.dataclass(frozen=True)
class Layout:
    """What a result needs to know of its model."""

    space: Space
    keys: tuple[str, ...]
    compartments: tuple[str, ...]
    #: The transitions that are infections of the hosts.
    infections: tuple[str, ...]
    #: The keys that count the hosts who may yet infect others, and those who do so now.
    infected: tuple[str, ...]
    infectious: tuple[str, ...]
    #: Net arrivals among the hosts for each event of a transition: 1 for a birth, -1 for a death.
    #: It is 0 where a tally does not tell, as for recorded moves or a branch that may be fatal.
    growth: tuple[int, ...]
    #: The keys that are latent values. Their "total" is their mean over the sites.
    latent: tuple[str, ...] = ()
    #: The infections that can befall someone who has been infected before.
    reinfections: tuple[str, ...] = ()
    #: The outputs that are one number for the whole space, and so have totals and no field.
    without_field: tuple[str, ...] = ()
    #: The outputs that add up over time, as tallies do.
    event_outputs: tuple[str, ...] = ()
    #: What a restart needs beside the fields, such as the counts in later stages.
    hidden: tuple[str, ...] = ()
    #: The date of time 0, in days since 1970, if the run had dates.
    epoch: float | None = None
    captions: Captions = Captions()
    #: The compartments that outcomes count, or none for all. See `system/populations.py`.
    hosts: tuple[str, ...] = ()
    hosts_are_a_guess: bool = False
    #: The tallies of hosts who enter or leave the infected, which show that some were at a site.
    traces: tuple[str, ...] = ()
    #: Those of the `compartments` that are real numbers.
    continuous: tuple[str, ...] = ()

    @staticmethod
    @once_for_each_kind
    def of(system: System) -> "Layout":
        """What a result must know of its system, whose stages are added up."""
        hosts = hosts_in(system)
        links = {}
        for tally in filter(is_usable, system.tally_names):
            source, target = system.links[tally]
            links[tally] = system.whole_of(source), system.whole_of(target)

        def of_hosts(compartments: Collection[str]) -> tuple[str, ...]:
            return tuple(name for name in hosts.compartments if name in compartments)

        named = dict.fromkeys(map(system.whole_of, system.infections))
        of_anyone = [system.transitions[str(name)] for name in filter(is_usable, named)]
        infections = tuple(x.name for x in of_anyone if x.source in hosts.compartments)
        all_infected = tuple(filter(is_usable, system.infected))
        infected = of_hosts(all_infected) or all_infected
        causes = {name for event in of_anyone for name in event.causes}
        in_rates = {name for event in of_anyone for name in event.counts_in_rate}
        infectious = of_hosts(causes) or of_hosts(in_rates & set(infected)) or infected
        traces = []
        for tally in links:
            ends = [map(system.whole_of, system.links[part]) for part in system.parts_of(tally)]
            if all(set(each) & set(infected) for each in ends):
                traces.append(tally)
        if system.curves:
            infected = infectious = ("infectivity",)

        repeatable = reinfections(links, [event.name for event in of_anyone])
        growth = []
        for tally in links:
            changes = set()
            for part in system.parts_of(tally):
                source, target = map(system.whole_of, system.links[part])
                changes.add((target in hosts.compartments) - (source in hosts.compartments))
            growth.append(changes.pop() if len(changes) == 1 else 0)
        return Layout(
            space=system.cells,
            keys=system.keys,
            compartments=system.named_compartments,
            infections=infections,
            infected=infected,
            infectious=infectious,
            growth=tuple(growth),
            latent=tuple(system.latent_sizes),
            reinfections=tuple(name for name in infections if name in repeatable),
            without_field=system.keys_without_field,
            event_outputs=tuple(key for key in system.event_keys if key in system.outputs),
            hidden=tuple(system.hidden_sizes),
            epoch=system.epoch,
            captions=system.captions,
            hosts=hosts.compartments,
            hosts_are_a_guess=hosts.is_a_guess,
            traces=tuple(traces),
            continuous=system.continuous,
        )

    def derived_name(self, key: str, suffix: str) -> str:
        """`"<key>_<suffix>"`, with underscores added for as long as that is itself a key."""
        name = f"{key}_{suffix}"
        while name in self.keys:
            name += "_"
        return name

    @property
    def counted(self) -> tuple[str, ...]:
        """The compartments that hold individuals."""
        return tuple(name for name in self.compartments if name not in self.continuous)

    @property
    def first_date(self) -> np.ndarray | None:
        """The date of time 0, if the run had dates."""
        return dates_at(self.epoch, 0.0)

    @property
    def field_keys(self) -> tuple[str, ...]:
        """The keys that have a value at each site and in each group."""
        return tuple(key for key in self.keys if key not in self.without_field)

    @property
    def tallies(self) -> tuple[str, ...]:
        """The keys that count moves since the start."""
        return self.keys[len(self.compartments) :][: len(self.growth)]
