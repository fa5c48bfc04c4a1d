"""What the user has written of a model, and the system that it compiles to."""

import types
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.names import is_usable
from jaxgrid.core.pytrees import Module
from jaxgrid.formula.exact import is_whole
from jaxgrid.formula.tree import Kind, terms_of
from jaxgrid.formula.tree import names as names_in
from jaxgrid.model.compiling.channels import LINKS, written_out
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.compiling.instants import movement_rows, switch_rows, transfer_rows
from jaxgrid.model.events import Event
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.model.movements import Moves
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import Variables
from jaxgrid.space.base import Space
from jaxgrid.space.well_mixed import Entries
from jaxgrid.system.captions import Captions
from jaxgrid.system.curves import CurveForm
from jaxgrid.system.infectivity import Infectivity
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.slots import Slot
from jaxgrid.system.system import Output, System


class _Compiled(NamedTuple):
    """A model, for as long as anyone else holds it, and its system."""

    model: weakref.ref["Specification"]
    system: System


#: One call asks for its model's system many times, so the latest is kept.
_latest: list[_Compiled | None] = [None]


def is_migration(name: str) -> bool:
    """Whether a parameter is μ, for all compartments or for one."""
    return name.partition(".")[0] == "mu"


class Specification(Module):
    """The fields of a `Model`, which checks them and makes changed copies.

    Whatever follows from the rows, such as the keys of a result, is asked of its `system`.
    """

    space: Space = eqx.field(static=True)
    variables: Variables = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...] = eqx.field(static=True)
    transfer_names: tuple[str, ...] = eqx.field(static=True)
    moves: tuple[Transfer, ...] = eqx.field(static=True)
    #: Each table of recorded moves, after its name.
    movements: tuple[tuple[str, Moves], ...] = eqx.field(static=True)
    formulas: Formulas = eqx.field(static=True)
    #: Those of the transfers and the switches.
    instant_formulas: Formulas = eqx.field(static=True)
    #: Each output, as a definition.
    output_formulas: Formulas = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    #: The space, with the axes of any groups after its own.
    cells: Space = eqx.field(static=True)
    #: As the user named them, if they did.
    named_infected: tuple[str, ...] | None = eqx.field(static=True)
    #: The compartments that are the population, if the user named them.
    named_hosts: tuple[str, ...] | None = eqx.field(static=True)
    #: With varying infectivity, the form of the law of later cases, and that of the first cases if
    #: it is another. Their constants are among the `values`.
    curves: tuple[CurveForm, ...] = eqx.field(static=True)
    #: The date of time 0, in days since 1970, once a run or a file has given it one.
    epoch: float | None = eqx.field(static=True)
    captions: Captions = eqx.field(static=True)
    #: Every parameter by name. Migration is "mu", or "mu.S" and so on.
    values: dict[str, Any]

    def replacing(self, **fields: Any) -> Self:
        """A copy with other fields, which are not checked again."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **fields)
        return copy

    def _amend(self, **fields: Any) -> None:
        """Set fields of a model that is still being built, and forget what it compiled to."""
        vars(self).update(fields)
        _latest[0] = None

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with other `values`, which are not checked."""
        return self.replacing(values=values)

    # As the user gave them.

    @property
    def transitions(self) -> Mapping[str, Event]:
        """The events by name."""
        return types.MappingProxyType(dict(zip(self.event_names, self.events)))

    @property
    def compartments(self) -> tuple[str, ...]:
        """The names of the compartments, and after them those of any continuous variables."""
        return self.variables.names

    @property
    def continuous(self) -> Mapping[str, str]:
        """The formula of each continuous variable's change, by its name."""
        return types.MappingProxyType(self.variables.continuous)

    @property
    def plain_transfers(self) -> dict[str, Transfer]:
        """By name, the transfers that are no table of moves."""
        return dict(zip(self.transfer_names, self.moves))

    @property
    def transfers(self) -> Mapping[str, Any]:
        """Each `Transfer` and each `Moves`, by name."""
        return types.MappingProxyType(self.plain_transfers | dict(self.movements))

    @property
    def tally_names(self) -> tuple[str, ...]:
        """The keys that count moves since the start."""
        return self.event_names + tuple(self.transfers)

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name, "mu" among them."""
        formulas = self.variables.mu_formulas
        by_compartment = {}
        for compartment in self.compartments:
            mu = self.values.get(f"mu.{compartment}", formulas.get(compartment))
            if mu is not None:
                by_compartment[compartment] = mu
        others = {name: value for name, value in self.values.items() if not name.startswith("mu.")}
        is_one_formula = (
            tuple(formulas) == self.variables.counted and len({*formulas.values()}) == 1
        )
        mu = next(iter(formulas.values())) if is_one_formula else by_compartment
        return types.MappingProxyType({"mu": mu} | others)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """`values`, each as the kind of parameter that it is."""
        return {name: as_parameter(value) for name, value in self.values.items()}

    @property
    def define(self) -> Mapping[str, str]:
        """The named formulas."""
        return types.MappingProxyType({name: text for name, text, _ in self.formulas.definitions})

    @property
    def outputs(self) -> Mapping[str, str]:
        """The formula of each output, by name."""
        definitions = self.output_formulas.definitions
        return types.MappingProxyType({name: text for name, text, _ in definitions})

    def among_of(self, event: Event) -> Sequence[str]:
        """The compartments that make up the population in an infection's force."""
        return event.among or self.named_hosts or self.variables.counted

    # The parameters that its parts bring.

    @property
    def rule_parameters(self) -> dict[str, Values]:
        """The parameters of the contact rules, such as a kernel's keywords, as first given."""
        parameters = {}
        for event in self.events:
            if event.contact is not None:
                parameters.update(event.contact.params)
        return parameters

    @property
    def timetables(self) -> dict[str, Any]:
        """The schedules of links and of commuting."""
        timetables: dict[str, Any] = {}
        for event in self.events:
            if event.contact is not None:
                timetables.update(event.contact.tables)
        if self.space.timetable is not None:
            timetables[LINKS] = self.space.timetable
        return timetables

    @property
    def tables(self) -> dict[str, Entries]:
        """What the parameters are laid on whose entries are no cells."""
        tables = {}
        for name, schedule in self.timetables.items():
            tables[name] = Entries(np.shape(schedule.values)[1:])
        for axis in self.groups.axes:
            tables.update(axis.tables)
        return tables

    def slots(self, names: Iterable[str]) -> tuple[Slot, ...]:
        """The place of each of some parameters, with what its values must keep to."""
        tables = self.tables
        of_rules = self.rule_parameters
        shares = {
            move.share: f"the share of {name!r}" for name, move in self.plain_transfers.items()
        }
        keywords = set(of_rules)
        for event in self.events:
            keywords.discard(event.rate)
            if event.contact is not None and event.contact.away is not None:
                shares[event.contact.away] = "the share of their time that commuters are away"
                keywords.discard(event.contact.away)
        # Any other occurs only inside formulas, and may be negative.
        used_as_they_are = {*self.formulas.trees, *of_rules, *tables} - {*self.continuous.values()}
        for transfer in self.moves:
            used_as_they_are.update(transfer.amounts.values())

        slots = []
        for name in names:
            slot = Slot(
                name,
                entries=tables.get(name),
                is_signed=name not in used_as_they_are and not is_migration(name),
                is_positive=name in keywords,
                is_alike_at_all_sites=is_migration(name),
                share_of=shares.get(name),
            )
            slots.append(slot)
        return tuple(slots)

    # What it compiles to.

    @property
    def system(self) -> System:
        """The model as it stands, compiled. `Model.compile` also checks that it is ready to run."""
        latest = _latest[0]
        if latest is not None and latest.model() is self:
            return latest.system
        system = self._compiled()
        if not checks.is_traced(self.values):
            _latest[0] = _Compiled(weakref.ref(self), system)
        return system

    def _compiled(self) -> System:
        """Its system, worked out anew."""
        names = tuple(sorted(self.values))
        form = Form(
            cells=self.cells,
            compartments=self.compartments,
            continuous=self.variables.changes,
            events=(*zip(self.event_names, self.events), *self.variables.hops.items()),
            formulas=self.formulas,
            groups=self.groups,
            infected=self.named_infected,
            hosts=self.named_hosts,
            parameters=names,
        )
        written = written_out(form)
        real_rows = {name for flow in written.table.flows for name in (flow.name, flow.target)}
        reports = []
        for key, _, formula in self.output_formulas.definitions:
            read = names_in(formula, Kind.COUNT) | names_in(formula, Kind.TALLY)
            is_counted = is_whole(formula) and read.isdisjoint(real_rows)
            reports.append(Output(key, formula, is_counted and not terms_of(formula)))
        return System(
            cells=self.cells,
            compartments=written.compartments,
            table=written.table,
            moves=transfer_rows(self.plain_transfers, self.instant_formulas, self.cells),
            switches=switch_rows(self.parameters, self.instant_formulas),
            reports=tuple(reports),
            folds=written.folds,
            slots=self.slots(names),
            infected=written.infected,
            has_named_infected=bool(self.named_infected),
            named_hosts=self.named_hosts,
            curves=self.curves,
            epoch=self.epoch,
            captions=self.captions,
            values=self.values,
            continuous=tuple(self.continuous),
            movements=movement_rows(
                dict(self.movements), self.variables.counted, dict(written.folds)
            ),
        )

    @property
    def keys(self) -> tuple[str, ...]:
        """The names in a result: compartments, tallies, latent values and outputs."""
        return self.system.keys

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that count as infected; none where the model cannot tell."""
        return tuple(filter(is_usable, self.system.infected))

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the events that are new infections."""
        return tuple(filter(is_usable, self.system.infections))

    @property
    def infectivity(self) -> tuple[Infectivity, Infectivity] | None:
        """The laws of those infected later and of those infected at the start, if it has any."""
        return self.system.infectivity if self.curves else None
