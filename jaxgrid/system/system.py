"""`System`: a model as plain data, which is all that any engine reads."""

import dataclasses
import functools
import os
import types
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from jaxgrid.core import checks
from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import Description, EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import NO_EPOCH, Times, epoch_for
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import Structure
from jaxgrid.formula.sums import AlongAxis, BySite, OverAllCells, SumOverSites
from jaxgrid.formula.tree import (
    Call,
    Expression,
    Keyed,
    Kind,
    Name,
    in_order,
    is_linear_in,
    names,
    reads_own_cell,
)
from jaxgrid.space.base import Space
from jaxgrid.space.well_mixed import Entries
from jaxgrid.system.captions import NO_CAPTIONS, Captions
from jaxgrid.system.channels import Channel
from jaxgrid.system.curves import CurveForm
from jaxgrid.system.disease import Link, is_a_new_infection
from jaxgrid.system.flat import ReactionNetwork
from jaxgrid.system.infectivity import ROLES, Infectivity
from jaxgrid.system.movements import MovementRow
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.constant import Constant, as_parameter
from jaxgrid.system.parameters.latent import Latent
from jaxgrid.system.parameters.table import Timetable, with_dates_counted_from
from jaxgrid.system.slots import Slot
from jaxgrid.system.starts import Start
from jaxgrid.system.table import ChannelTable
from jaxgrid.system.transfers import (
    SwitchRow,
    TransferRow,
    given_of,
    queue_of,
    scheduled,
    so_far_of,
    waiting_of,
)

#: The flat shape of each of some latent values.
Sizes = dict[str, tuple[int, ...]]


class Output(NamedTuple):
    """A key of the results that is a formula of the others."""

    key: str
    formula: Expression
    #: Whether it is a whole number in a sampler, though it is no plain sum.
    is_whole: bool


class InfectionByAge(NamedTuple):
    """A channel that is caused by the infected's summed infectivity, and not by their number."""

    tally: str
    channel: Channel
    susceptible: str
    infected: str


class System(Structure):
    """A model as plain data: variables, parameters, and tables of what changes the variables.

    `Model.compile` makes one. `simulate`, `sample` and `solve` take it in a model's place.

    Attributes
    ----------
    compartments
        What engines follow: the model's compartments and continuous variables, and then the
        compartments' later stages.
    channels
        A row for each kind of jump of one individual. Hops, ageing and stages are rows too.
    values
        Each parameter, by name. They are its only arrays, so new values compile nothing.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> towns = jg.Network([[0, 1], [1, 0]])
    >>> jg.sir(towns, beta=0.5, alpha=0.25, mu={"I": 0.01}).compile()
    System(5 variables and 3 kinds of channel, on Network(2 sites, 2 one-way links))
    """

    #: The sites, with the axes of any groups after their own.
    cells: Space = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    table: ChannelTable = eqx.field(static=True)
    #: What happens at instants.
    moves: tuple[TransferRow, ...] = eqx.field(static=True)
    switches: tuple[SwitchRow, ...] = eqx.field(static=True)
    reports: tuple[Output, ...] = eqx.field(static=True)
    #: For each compartment with stages, and each event that acts in all of them, its parts.
    folds: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    slots: tuple[Slot, ...] = eqx.field(static=True)
    #: The compartments that count as infected, and whether the user named them.
    infected: tuple[str, ...] = eqx.field(static=True)
    has_named_infected: bool = eqx.field(static=True)
    #: The compartments that are the population, if the user named them.
    named_hosts: tuple[str, ...] | None = eqx.field(static=True)
    #: With varying infectivity, the form of the law of later cases, and that of the first cases if
    #: it is another. Their constants are among the `values`.
    curves: tuple[CurveForm, ...] = eqx.field(static=True)
    #: The date of time 0, in days since 1970, once it has one.
    epoch: float | None = eqx.field(static=True)
    captions: Captions = eqx.field(static=True)
    values: dict[str, Any]
    #: Those of the `compartments` that are real numbers, and no individuals.
    continuous: tuple[str, ...] = eqx.field(static=True, default=())
    #: The tables of recorded movements, which act at instants too.
    movements: tuple[MovementRow, ...] = eqx.field(static=True, default=())

    # What users call.

    def flatten(self, start: Start) -> ReactionNetwork:
        """The system as one reaction network in NumPy and float64, for an algorithm of your own.

        Each hop along a link and each step of ageing is a channel. Nothing is compiled. Transfers
        and noise are left out, and switches and walks keep the start's values, with a warning.

        Parameters
        ----------
        start
            A `Counts`, `Densities` or `Draws`. It gives the first state, and N.
        """
        checks.instance("start", start, Start, "a jg.Counts, a jg.Densities or a jg.Draws")
        if checks.is_traced(self, start):
            raise TypeError("flatten runs on the host, and its start cannot be traced.")
        if self.curves:
            raise ValueError(
                "Varying infectivity makes no reaction network, since its rates depend on when "
                "each was infected. For a stay of gamma length, use a Transition with stages=."
            )
        for name, part in self.parts.items():
            if isinstance(part, Timetable) and part.dated:
                raise ValueError(NO_EPOCH.format(name))
        ReactionNetwork.check_size(self.table, self.cells)
        initial = start.laid_on(self)
        left_out = [f"the transfer {name!r}" for name in self.transfers]
        left_out += [f"the moves {movement.name!r}" for movement in self.movements]
        left_out += [f"any change in {name!r}" for name in self.latents]
        for event in self.events:
            if event.noise is not None:
                left_out.append(f"the noise of {event.label!r}")
        if left_out:
            checks.warn(
                f"A flat network has channels alone, so it leaves out {', '.join(left_out)}. "
                "jg.simulate and jg.solve run the whole model."
            )
        stages = {name: self.parts_of(name) for name in self.named_compartments}
        tallies = {name: self.parts_of(name) for name in filter(is_usable, self.tally_names)}
        return ReactionNetwork(
            self.table, self.cells, stages, tallies, self.parameters, self.tables, initial
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system to one file of plain data and arrays, which `System.load` reads.

        A system that holds Python of your own, such as a `Varying`, is refused.

        Parameters
        ----------
        path
            The file, which is replaced if it is there.
        """
        from jaxgrid.system.saving import write_system

        write_system(path, self)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "System":
        """Read a system that `save` wrote. Nothing in the file is run.

        Parameters
        ----------
        path
            The file.
        """
        from jaxgrid.system.saving import read_system

        return read_system(path)

    def with_params(self, **changes: Any) -> Self:
        """A copy with new values for some parameters.

        A change that would need other rows, such as a new `Switch`, must be made to the model.
        """
        slots = {slot.name: slot for slot in self.slots}
        values = dict(self.values)
        for name, given in changes.items():
            checks.one_of("a parameter of the system", name, slots)
            values[name] = slots[name].laid(given, self.cells)
            if self._form_of(name, values[name]) != self._form_of(name, self.values[name]):
                raise ValueError(
                    f"This value of {name} needs other rows than the system has. Give it to the "
                    "model's with_params, and compile that."
                )
        changed = self.with_values(values)
        for law in changed.laws:
            law.form.require(law.params)
        return changed

    def _form_of(self, name: str, value: object) -> tuple[object, ...]:
        """What the rows depend on in a parameter: its switches, and where births come from."""
        parameter = as_parameter(value)
        switches = {}
        for label, part in parameter.parts(name).items():
            if isinstance(part, Latent) and part.conditions:
                switches[label] = part.conditions
        by_group = []
        if any(
            event.source is None and name in names(event.rate, Kind.PARAMETER)
            for event in self.events
        ):
            by_group = [parameter.differs_along(axis, self.cells) for axis in self.cells.strata]
        return parameter.is_matrix, switches, by_group

    def with_channels(self, channels: Sequence[Channel]) -> Self:
        """A copy with other rows, such as some of its own `channels`."""
        return dataclasses.replace(self, table=ChannelTable(tuple(channels)))

    def __repr__(self) -> str:
        variables = len(self.compartments) + len(list(filter(is_usable, self.tally_names)))
        return (
            f"System({variables:,} variables and {len(self.channels):,} kinds of channel, "
            f"on {self.cells!r})"
        )

    # What it has in common with a model.

    def compile(self, t0: Times = 0.0) -> "System":
        """The system itself, with any dates counted from `t0`."""
        return self.counted_from(epoch_for(self.epoch, t0))

    def description(self) -> Description:
        """The records of its file, with any Python code marked as such."""
        from jaxgrid.system.saving import records_of

        return {"system": records_of(self)}

    def earlier_description(self) -> Description:
        """Nothing, since no store of version 1 was made from a system."""
        return {}

    def counted_from(self, epoch: float | None) -> Self:
        """A copy whose time 0 is the `epoch`, in days since 1970, and whose dates are times."""
        if epoch is None:
            return self
        values = with_dates_counted_from(epoch, self.values)
        moves = scheduled([transfer.counted_from(epoch) for transfer in self.moves])
        movements = tuple(movement.counted_from(epoch) for movement in self.movements)
        return dataclasses.replace(
            self, values=values, moves=moves, movements=movements, epoch=epoch
        )

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with other `values`, which are not checked."""
        return dataclasses.replace(self, values=values)

    def with_transfer_times(self, name: str, times: Values) -> Self:
        """A copy in which one transfer has other times, and so have those that follow it."""
        transfers = {**self.transfers, name: self.transfers[name].with_times(times)}
        return dataclasses.replace(self, moves=scheduled(list(transfers.values())))

    def for_compiling(self) -> Self:
        """Without what a `Problem` has used up, so that other times and labels compile nothing."""
        values = {name: each.for_compiling() for name, each in self.parameters.items()}
        moves = tuple(dataclasses.replace(move, at=(), after=None) for move in self.moves)
        movements = tuple(dataclasses.replace(movement, at=()) for movement in self.movements)
        return dataclasses.replace(
            self, values=values, moves=moves, movements=movements, epoch=None, captions=NO_CAPTIONS
        )

    # The variables.

    @property
    def space(self) -> Space:
        """The sites, without groups."""
        return self.cells.base

    @functools.cached_property
    def named_compartments(self) -> tuple[str, ...]:
        """The compartments that the user named. Each is the first of its stages."""
        return tuple(filter(is_usable, self.compartments))

    @property
    def event_names(self) -> tuple[str, ...]:
        """The tallies of the events."""
        return tuple(self.table.events)

    @functools.cached_property
    def counted(self) -> tuple[str, ...]:
        """The `compartments` that hold individuals."""
        return tuple(name for name in self.compartments if name not in self.continuous)

    @property
    def flow_tallies(self) -> tuple[str, ...]:
        """The tallies of the continuous variables' travels."""
        return tuple(flow.name for flow in self.table.flows if flow.travel)

    @functools.cached_property
    def real_rows(self) -> tuple[str, ...]:
        """The compartments and tallies that are no whole numbers, even in a sampler."""
        return self.continuous + self.flow_tallies

    @property
    def movement_tallies(self) -> tuple[str, ...]:
        """Those of the tables of recorded movements."""
        return tuple(tally for movement in self.movements for tally in movement.tallies)

    @functools.cached_property
    def tally_names(self) -> tuple[str, ...]:
        """The rows that count moves since the start: events, flows, transfers and tables."""
        return self.event_names + self.flow_tallies + tuple(self.transfers) + self.movement_tallies

    @property
    def fault_subjects(self) -> tuple[str, ...]:
        """For each place that a `Fault` can name, what is at fault there, in words."""
        subjects = []
        for row in self.table.changes:
            if row.is_a_flow and not row.travel:
                subjects.append(f"The continuous variable {row.label!r}")
            elif len(row.formulas) > 1 and any(isinstance(x, Keyed) for x in row.formulas[1:]):
                subjects.append(
                    f"The rate or the {'arrive' if row.travel else 'by'} of {row.label!r}"
                )
            else:
                subjects.append(f"The rate of {row.label!r}")
        return (*subjects, *(f"The rate of {name!r}" for name in self.transfers))

    def parts_of(self, key: str) -> tuple[str, ...]:
        """The rows that add up to one of the user's compartments or tallies."""
        return dict(self.folds).get(key, (key,))

    def whole_of(self, part: str | None) -> str | None:
        """The user's compartment or tally that a row is all or a part of."""
        for key, parts in self.folds:
            if part in parts:
                return key
        return part

    def folded(self, rows: Mapping[str, EitherArray]) -> dict[str, Values]:
        """The rows that users know, each with its stages added up."""
        folded = {}
        for key in filter(is_usable, rows):
            folded[key] = total(rows[part] for part in self.parts_of(key))
        return folded

    @property
    def in_mean_population(self) -> tuple[str, ...]:
        """The compartments that N counts: those among whom any infection that reads it spreads."""
        populations = set()
        for event in self.events:
            transmission = event.transmission
            if transmission and (transmission.gamma != 1 or transmission.is_own):
                populations.add(frozenset(event.among or self.counted))
        if len(populations) > 1:
            checks.warn(
                "The density-dependent infections are among different compartments, and a model "
                "has one N, so it counts them all. For an N of its own, write an infection as a "
                'Transition with a formula such as "beta * I / n".'
            )
        counted = frozenset[str]().union(*populations) or self.counted
        return tuple(name for name in self.named_compartments if name in counted)

    # The channels.

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The events and the flows, then the ageing, and then the hops."""
        return self.table.channels

    @property
    def transitions(self) -> Mapping[str, Channel]:
        """By name, the channels whose jumps are tallied."""
        return types.MappingProxyType(self.table.events)

    @functools.cached_property
    def events(self) -> tuple[Channel, ...]:
        """The channels whose jumps are tallied, in order."""
        return tuple(self.table.events.values())

    @property
    def ageings(self) -> dict[str, Channel]:
        """By name, a channel for each compartment and each axis that ages."""
        return self.table.ageings

    @property
    def hops(self) -> dict[str, Channel]:
        """By compartment, the channel that moves it between sites. There are none without links."""
        return self.table.hops if self.space.routes else {}

    def mu_name(self, compartment: str) -> str | None:
        """The parameter that moves a compartment between sites, or None where it stays put."""
        if compartment not in self.hops:
            return None
        (name,) = names(self.hops[compartment].rate, Kind.PARAMETER)
        return name

    def migration_rate(self, compartment: str, rates: Mapping[str, Values]) -> Values:
        """A compartment's μ among the `rates`, or zero where it stays put."""
        name = self.mu_name(compartment)
        return 0.0 if name is None else rates[name]

    @functools.cached_property
    def movers(self) -> dict[str, list[int]]:
        """For each parameter of migration, the indices of the compartments that it moves."""
        movers: dict[str, list[int]] = {}
        for compartment in self.hops:
            name = str(self.mu_name(compartment))
            movers.setdefault(name, []).append(self.compartments.index(compartment))
        return movers

    @property
    def stoichiometry(self) -> Int[np.ndarray, "events compartments"]:
        """The change that one event of each kind makes to each compartment."""
        return self.table.stoichiometry(self.compartments)

    @property
    def jumps(self) -> Int[np.ndarray, "events rows"]:
        """The stoichiometry, followed by the change that each event makes to each tally."""
        tallies = np.eye(len(self.events), len(self.tally_names), dtype=int)
        return np.concatenate([self.stoichiometry, tallies], axis=1)

    @property
    def links(self) -> dict[str, Link]:
        """The source and the target of whatever each tally counts. Recorded moves have neither."""
        travels = [flow for flow in self.table.flows if flow.travel]
        flows: list[Channel | TransferRow] = [*self.events, *travels, *self.moves]
        links: dict[str, Link] = {flow.name: (flow.source, flow.target) for flow in flows}
        return links | dict.fromkeys(self.movement_tallies, (None, None))

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the events that are new infections."""
        events = self.events
        return tuple(event.name for event in events if is_a_new_infection(event, self.infected))

    # The parameters.

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """`values`, each as the kind of parameter that it is."""
        return {name: as_parameter(value) for name, value in self.values.items()}

    @functools.cached_property
    def parts(self) -> dict[str, Parameter]:
        """The parameters, with a `By` of other kinds taken apart into `"beta[child]"` and so on."""
        parts: dict[str, Parameter] = {}
        for name, parameter in self.parameters.items():
            if isinstance(parameter, Constant):  # most are, and a module's method is slow to call
                parts[name] = parameter
            else:
                parts.update(parameter.parts(name))
        return parts

    @property
    def tables(self) -> dict[str, Entries]:
        """What the parameters are laid on whose entries are no cells."""
        return {slot.name: slot.entries for slot in self.slots if slot.entries is not None}

    def slot(self, name: str) -> Slot:
        """A parameter's place, or the plainest one for a name that has none."""
        for slot in self.slots:
            if slot.name == name:
                return slot
        return Slot(name)

    @property
    def drifts(self) -> bool:
        """Whether any rate changes with time, other than by a `Schedule`'s jumps."""
        return self.table.reads_time or any(each.drifts for each in self.parameters.values())

    def is_uniform(
        self, tree: Expression, by_site: bool = False, seen: tuple[str, ...] = ()
    ) -> bool:
        """Whether a tree has one value in all cells, or `by_site` the same at all sites.

        `seen` has the switches that are being asked about already.
        """

        def is_a_total(node: Expression) -> bool:
            is_a_call = isinstance(node, Call) and node.operation == "total"
            return is_a_call or isinstance(node, OverAllCells)

        if self.cells.shape == ():
            return True
        for node in in_order([tree], is_a_total):
            if (
                isinstance(node, BySite | SumOverSites)
                or isinstance(node, AlongAxis)
                and not by_site
            ):
                return False
            if not isinstance(node, Name):
                continue
            if node.kind in (Kind.COUNT, Kind.TALLY, Kind.INSIDE):
                return False
            if node.kind is Kind.PARAMETER and not self._is_alike(node.name, by_site, seen):
                return False
        return True

    def _is_alike(self, name: str, by_site: bool, seen: tuple[str, ...]) -> bool:
        """`is_uniform` for one parameter. A switch differs where its conditions do."""
        if name in seen or name in self.tables:
            return True
        parameter = as_parameter(self.values[name])
        if parameter.is_field:
            return False
        if not by_site and any(parameter.differs_along(x, self.cells) for x in self.cells.strata):
            return False
        parts = parameter.parts(name)
        for switch in self.switches:
            if switch.name in parts:
                conditions = switch.on, switch.off
                if not all(self.is_uniform(tree, by_site, (*seen, name)) for tree in conditions):
                    return False
        return True

    # Varying infectivity.

    @property
    def curve_constants(self) -> list[str]:
        """The parameters that are constants of a curve of infectivity."""
        constants = []
        for role, form in zip(ROLES, self.curves):
            constants += [f"{role}.{name}" for name in form.names]
        return constants

    @property
    def laws(self) -> list[Infectivity]:
        """Each of the `curves`, with the values that its constants have now."""
        laws = []
        for role, form in zip(ROLES, self.curves):
            constants = {name: self.values[f"{role}.{name}"] for name in form.names}
            laws.append(Infectivity.of(form, constants))
        return laws

    @property
    def infectivity(self) -> tuple[Infectivity, Infectivity] | None:
        """The laws of those infected later and of those infected at the start, if it has any."""
        laws = self.laws
        return (laws[0], laws[-1]) if laws else None

    @property
    def infection_by_age(self) -> InfectionByAge:
        """With varying infectivity, the one event, whose causes weigh by their `laws`."""
        (event,) = self.events
        assert self.curves and event.source is not None and event.target is not None
        return InfectionByAge(event.name, event, event.source, event.target)

    # What happens at instants, and what a replica remembers for that.

    @functools.cached_property
    def transfers(self) -> dict[str, TransferRow]:
        """The transfers by name."""
        return {transfer.name: transfer for transfer in self.moves}

    @functools.cached_property
    def latents(self) -> dict[str, Latent]:
        """The parts of the parameters of which each replica has its own value."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Latent)}

    @property
    def has_instants(self) -> bool:
        """Whether anything happens between two pieces: a transfer, a move, a switch, a walk."""
        return bool(self.moves or self.movements or self.latents)

    @property
    def instant_formulas(self) -> list[Expression]:
        """The trees of the transfers and the switches."""
        trees: list[Expression] = []
        for transfer in self.moves:
            trees += transfer.formulas.values()
        for switch in self.switches:
            trees += [switch.on, switch.off]
        return trees

    @property
    def tallies_read(self) -> set[str]:
        """The tallies that a transfer or a switch reads."""
        tallies: set[str] = set()
        for tree in self.instant_formulas:
            tallies |= names(tree, Kind.TALLY)
        return tallies

    @property
    def latent_sizes(self) -> Sizes:
        """The flat shape of each latent value that results show."""
        sizes = {name: np.shape(part.first) for name, part in self.latents.items()}
        for switch in self.switches:
            is_one = self.is_uniform(switch.on) and self.is_uniform(switch.off)
            if not is_one or self.latents[switch.name].is_field:
                sizes[switch.name] = (self.cells.size,)
        for transfer in self.moves:
            if transfer.has_a_supply:
                sizes[given_of(transfer.name)] = (self.cells.size,)
        return sizes

    @property
    def memory_sizes(self) -> Sizes:
        """The flat shape of each latent value that results do not show."""
        cells = self.cells.size
        sizes: Sizes = {so_far_of(tally): (cells,) for tally in sorted(self.tallies_read)}
        for transfer in self.moves:
            if transfer.queue:
                sizes[queue_of(transfer.name)] = (transfer.queue, cells)
        for transfer in self.moves:
            if transfer.cohorts:
                sizes[waiting_of(transfer.name)] = (transfer.cohorts, cells)
        return sizes

    @property
    def hidden_sizes(self) -> Sizes:
        """The flat shape of all that a restart needs and results do not show."""
        later_stages = [name for name in self.compartments if not is_usable(name)]
        return dict.fromkeys(later_stages, (self.cells.size,)) | self.memory_sizes

    @property
    def leaders(self) -> list[str]:
        """The transfers whose cohorts wait for another that follows; see `waiting.py`."""
        return [transfer.name for transfer in self.moves if transfer.cohorts]

    @property
    def waiting_rooms(self) -> dict[str, list[str]]:
        """For each compartment in which cohorts wait, the transfers that bring them there."""
        rooms: dict[str, list[str]] = {}
        for leader in self.leaders:
            rooms.setdefault(str(self.transfers[leader].target), []).append(leader)
        return rooms

    @property
    def counted_latents(self) -> tuple[str, ...]:
        """The latent values that count individuals, which samplers keep as whole numbers."""
        spent = [given_of(transfer.name) for transfer in self.moves if transfer.has_a_supply]
        fractional = {*map(waiting_of, self.leaders), *map(so_far_of, self.flow_tallies)}
        return (*spent, *(name for name in self.memory_sizes if name not in fractional))

    def remembering(
        self, latent: Mapping[str, Array], happened: Mapping[str, Array]
    ) -> dict[str, Array]:
        """The latent values, once the tallies that instants read have grown by what `happened`."""
        latent = dict(latent)
        for tally in self.tallies_read & set(happened):
            latent[so_far_of(tally)] += total(happened[part] for part in self.parts_of(tally))
        return latent

    # The keys of results.

    @property
    def outputs(self) -> dict[str, Expression]:
        """Each output's formula, by its key."""
        return {output.key: output.formula for output in self.reports}

    @property
    def whole_outputs(self) -> tuple[str, ...]:
        """The outputs that are whole numbers in a sampler, though they are no plain sums."""
        return tuple(output.key for output in self.reports if output.is_whole)

    @functools.cached_property
    def state_keys(self) -> tuple[str, ...]:
        """What an engine follows: compartments, tallies, and latent values or "infectivity"."""
        others = ("infectivity",) if self.curves else tuple(self.latent_sizes)
        return self.compartments + self.tally_names + others

    @property
    def keys(self) -> tuple[str, ...]:
        """The names in a result: compartments, tallies, latent values and outputs."""
        return (*filter(is_usable, self.state_keys), *self.outputs)

    @property
    def keys_without_field(self) -> tuple[str, ...]:
        """The outputs that are one number for the whole space, such as `total(I) / total(S)`."""
        keys = []
        for key, formula in self.outputs.items():
            if not reads_own_cell(formula) and self.is_uniform(formula):
                keys.append(key)
        return tuple(keys)

    @property
    def event_keys(self) -> tuple[str, ...]:
        """The keys that add up over time: tallies, and outputs that are weighted sums of those."""
        keys = list(filter(is_usable, self.tally_names))
        for key, formula in self.outputs.items():
            weights = [self.parameters[name] for name in names(formula, Kind.PARAMETER)]
            if names(formula, Kind.TIME) or any(each.jumps or each.drifts for each in weights):
                continue
            if is_linear_in(formula, Kind.TALLY) and not names(formula, Kind.COUNT):
                keys.append(key)
        return tuple(keys)
