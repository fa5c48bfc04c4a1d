"""The model: one description that feeds every engine."""

import dataclasses
import html
import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from jaxtyping import ArrayLike

from jaxgrid.core import checks
from jaxgrid.core.arrays import Description
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import Times, epoch_for
from jaxgrid.core.names import is_usable
from jaxgrid.model import display, kinds
from jaxgrid.model.contact_parameters import awaits_groups, kernel_parameters, with_named_shares
from jaxgrid.model.description import description_of_model
from jaxgrid.model.earlier_stores import described_in_version_1
from jaxgrid.model.events import Event, Infection, compartment_names
from jaxgrid.model.groups import MOST_GROUPS, Axis, Groups
from jaxgrid.model.hops import Hop
from jaxgrid.model.merging import merged
from jaxgrid.model.movements import Moves
from jaxgrid.model.references import (
    check_event,
    check_transfer,
    for_conditions,
    formulas_of,
    stage_counts,
)
from jaxgrid.model.specification import Specification, is_migration
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import Variables, changed_mu, has_a_formula
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import Stratified
from jaxgrid.system.captions import NO_CAPTIONS, Captions
from jaxgrid.system.infectivity import ROLES, Infectivity
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.parameters.table import with_dates_counted_from
from jaxgrid.system.system import System
from jaxgrid.system.transfers import times_of

#: Anything that a parameter may be.
Rate = ArrayLike | list[Any] | Callable[..., Any] | Parameter


#: The most pairs of a site and a group.
MOST_CELLS = 2**28


def _refuse_too_many_cells(cells: Space, keys: int) -> None:
    """Sites and groups may each be within their limit, and too many together."""
    if not cells.strata:
        return
    what = f"{cells.base.size:,} sites with {cells.groups:,} groups each"
    remedy = "Use fewer groups or a coarser grid."
    if cells.size > MOST_CELLS:
        raise ValueError(
            f"{what} make {cells.size:,} cells, past the limit of {MOST_CELLS:,}. {remedy}"
        )
    checks.fits_in_memory(f"One state of {what}", 16 * keys * cells.size, remedy)


class Model(Specification):
    """A stochastic epidemic in space.

    The parameters are the model's only array leaves, so new values compile nothing, and
    `jax.grad` and `jax.vmap` pass through.

    Parameters
    ----------
    space
        A `Grid`, `WellMixed`, `Network` or `Torus`.
    compartments
        The names of the states that an individual can be in.
    transitions
        `Infection`, `Transition`, `Birth` and `Hop` events by name.
    params
        The values that the events' formulas name. Each is a number, an array of the space's
        shape, a function of the coordinates, a `Schedule`, a `Series`, a `Varying`, a `Matrix`, a
        `Switch` or a `RandomWalk`; and after `stratify` a `By`.
    mu
        The rate of migration: one for all, or a mapping by compartment (those left out stay put).
        A formula is short for a `Hop` along the space's links, without its tally.
    continuous
        Real numbers at each site, such as bacteria in water, each with the formula of its rate of
        change. They have no noise of their own, are no part of any population, and must not go
        negative. Formulas, starts, results and data take them as they take compartments.
    define
        Formulas by name, for other formulas to use.
    infected
        The compartments that count as infected for R0 and extinction, where the events do not
        show it.
    hosts
        The compartments that are the population, where others hold vectors, a reservoir or the
        dead. They are the default `among` of each `Infection`, and those whom `attack_rate`,
        `final_size`, `peak_size` and extinction count. Without it those outcomes take the
        population of the first infection.
    transfers
        Each `Transfer` or `Moves` by name.
    outputs
        Formulas of the counts and the tallies, by name, such as `{"beds": "H + U"}`. Each is a key
        of every result, and can be observed. One made only of `total(...)` has no field.
    labels, units
        For any keys, what plots call them and count them in, such as `{"H": "in hospital"}` and
        `{"H": "beds"}`.

    Examples
    --------
    >>> import jaxgrid as jg
    >>> model = Model(
    ...     jg.Grid((8, 8)),
    ...     compartments=("S", "I"),
    ...     transitions={
    ...         "infection": jg.Infection("S", "I", by="I", rate="beta * season"),
    ...         "death": jg.Transition("I", None, rate="delta"),
    ...     },
    ...     params={"beta": 0.5, "delta": 0.1},
    ...     mu={"S": 1e-3},
    ...     define={"season": "1 + cos(2 * pi * t / 365) / 5"},
    ... )
    >>> float(model.with_params(beta=0.6).params["beta"])
    0.6
    """

    def __init__(
        self,
        space: Space,
        compartments: Sequence[str],
        transitions: Mapping[str, Event],
        params: Mapping[str, Rate],
        mu: Rate | str | Mapping[str, Rate | str] = 0.0,
        *,
        continuous: Mapping[str, str] | None = None,
        define: Mapping[str, str] | None = None,
        infected: str | Sequence[str] | None = None,
        hosts: str | Sequence[str] | None = None,
        transfers: Mapping[str, Transfer | Moves] | None = None,
        outputs: Mapping[str, str] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        _captions: Captions = NO_CAPTIONS,
        _epoch: float | None = None,
        _infectivity: Sequence[Infectivity] | None = None,
        _groups: Groups = Groups(),
    ) -> None:
        checks.instance("space", space, Space, "a space such as jg.Grid((32, 32))")
        checks.instance("compartments", compartments, Sequence, "a list of names")
        checks.instance("transitions", transitions, Mapping, "a mapping from names to events")
        checks.instance("params", params, Mapping, "a mapping from names to rates")
        checks.instance("transfers", transfers, Mapping | None, "a mapping of jg.Transfer by name")
        checks.instance("outputs", outputs, Mapping | None, "a mapping from names to formulas")
        self.space = space
        self.groups = _groups
        laws = _infectivity or ()
        self.curves = tuple(law.form for law in laws)
        self.epoch = _epoch
        self.captions = _captions
        self.cells = (
            Stratified(space, {a.name: a.groups for a in _groups.axes}) if _groups else space
        )
        _refuse_too_many_cells(self.cells, len(compartments) + len(transitions))
        params = dict(params)
        self.variables, mu = Variables.of(compartments, continuous, params.pop("mu", mu))
        self._take_transfers(transfers or {})
        self.event_names = tuple(transitions)
        keys = self.compartments + self.tally_names
        if not self.variables.counted or not all(map(is_usable, keys)):
            raise ValueError(f"compartments and transitions must be named by text, not {keys}.")
        if len(set(keys)) < len(keys):
            raise ValueError(f"compartments and transitions must all have distinct names: {keys}.")
        laid = {name: self._laid(name, event) for name, event in transitions.items()}
        self.events = tuple(with_named_shares(laid).values())
        stage_counts(self.transitions)

        self.named_infected = self._some_compartments("infected", infected)
        self.named_hosts = self._some_compartments("hosts", hosts)
        if self.named_hosts == ():
            raise ValueError("hosts must name at least one compartment, or be left out.")
        for name in self.named_hosts or ():
            checks.one_of("hosts, which are individuals", name, self.variables.counted)

        params = kernel_parameters(self.transitions, params) | self.timetables | params
        of_curves = {}
        for role, law in zip(ROLES, laws):
            of_curves.update({f"{role}.{name}": value for name, value in law.params.items()})
        for name, value in of_curves.items():
            params.setdefault(name, value)
        for name in params:
            if not is_usable(name) or is_migration(name):
                raise ValueError(f"params: {name!r} cannot be a parameter's name; use another.")
        checks.instance("define", define, Mapping | None, "a mapping from names to formulas")
        named = self._read_formulas(params | for_conditions(mu), define or {}, outputs or {})
        used = sorted({*named, *self.rule_parameters, *self.timetables, *of_curves})
        for name in params:
            checks.one_of("a key of params, which a transition must use", name, used)
        ready = {k: v for k, v in params.items() if not awaits_groups(k, v, self.cells)}
        self.values = self._checked(ready | {"mu": mu})
        self._settle()
        self._amend(captions=_captions.updated(self.keys, labels, units))

    def _take_transfers(self, transfers: Mapping[str, Transfer | Moves]) -> None:
        """Check the transfers, and keep the tables of moves apart from the others."""
        plain = {}
        movements = {}
        for name, transfer in transfers.items():
            check_transfer(name, transfer, self.variables)
            if isinstance(transfer, Moves):
                movements[name] = transfer.laid_on(self.space)
                continue
            plain[name] = transfer
            if transfer.along is not None:
                what = f"along of {name!r}, after stratify"
                checks.one_of(what, transfer.along, self.cells.strata)
        for name in plain:
            times_of(name, plain)
        self._amend(
            transfer_names=tuple(plain),
            moves=tuple(plain.values()),
            movements=tuple(movements.items()),
        )

    def _some_compartments(
        self, argument: str, given: str | Sequence[str] | None
    ) -> tuple[str, ...] | None:
        """An optional argument that names compartments, checked."""
        if given is None:
            return None
        names = compartment_names(argument, given)
        for name in names:
            checks.one_of(argument, name, self.compartments)
        return names

    def _read_formulas(
        self, params: Mapping[str, Any], define: Mapping[str, str], outputs: Mapping[str, str]
    ) -> set[str]:
        """Set the trees of all formulas. Gives the parameters that they name."""
        flows = self.transitions, self.transfers
        found = formulas_of(*flows, self.groups, params, self.variables, define, outputs)
        self._amend(
            formulas=found.rates, instant_formulas=found.instants, output_formulas=found.outputs
        )
        return found.parameters

    def _laid(self, name: str, event: Event) -> Event:
        """An event, checked, with its contact rule made ready for the model's space."""
        check_event(name, event, self.variables)
        if isinstance(event, Hop):
            return event.laid_on(f"transitions[{name!r}]", self.space)
        if isinstance(event, Infection):
            return dataclasses.replace(event, contact=event.contact.laid_on(self.space))
        return event

    def _checked(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Each parameter checked against the space, with a mapping `mu` split by compartment."""
        params = dict(params)
        if isinstance(params.get("mu"), Mapping):
            for compartment, rate in params.pop("mu").items():
                checks.one_of("a key of mu", compartment, self.compartments)
                params[f"mu.{compartment}"] = rate
        slots = self.slots(params)
        return {slot.name: slot.laid(params[slot.name], self.cells) for slot in slots}

    def _settle(self) -> None:
        """Check, and tell the births, what follows from the kinds of the parameters."""
        system = self.system
        for name in system.curve_constants:
            parameter = self.parameters[name]
            if not isinstance(parameter, Constant) or parameter.is_field:
                raise ValueError(f"{name} must be one number, for all sites and all times.")
        for law in system.laws:
            law.form.require(law.params)
        if self.curves and (system.latents or self.timetables):
            raise ValueError("Varying infectivity takes no Switch, RandomWalk or changing links.")
        kinds.check_kinds(self, system)
        events = tuple(kinds.with_axes(self, event) for event in self.events)
        if any(new is not old for new, old in zip(events, self.events)):
            self._amend(events=events)

    def with_params(self, **changes: Any) -> Self:
        """A copy with new values. `**{"mu.I": 0.01}` changes one compartment's migration."""
        by_compartment = [f"mu.{name}" for name in self.compartments]
        for name in changes:
            checks.one_of("a parameter", name, [*self.params, *by_compartment])
        migration = {name: value for name, value in changes.items() if is_migration(name)}
        if migration and (self.variables.migrations or has_a_formula(migration, self.continuous)):
            others = {name: value for name, value in changes.items() if name not in migration}
            mu = changed_mu(self.params["mu"], migration, self.variables.counted)
            return self.extend(params=others | {"mu": mu})  # type: ignore[return-value]
        values = dict(self.values)
        if "mu" in changes:
            values = {k: v for k, v in values.items() if k not in ("mu", *by_compartment)}
        changed = self.with_values(values)
        may_bring_a_switch = any(isinstance(value, Parameter) for value in changes.values())
        if may_bring_a_switch or self.instant_formulas.sources:
            every = values | changes
            named = {k: v for k, v in every.items() if not is_migration(k)}
            moving = [for_conditions(v, k) for k, v in every.items() if is_migration(k)]
            changed._read_formulas(dict(ChainMap(named, *moving)), self.define, self.outputs)
        values = values | changed._checked(changes)
        if "mu" in values and any(name in values for name in by_compartment):
            values = dict.fromkeys(by_compartment, values.pop("mu")) | values
        changed = changed.with_values(values)
        changed._settle()
        return changed

    def counted_from(self, epoch: float | None) -> Self:
        """A copy whose time 0 is the `epoch`, in days since 1970, and whose dates are times."""
        if epoch is None:
            return self
        values = with_dates_counted_from(epoch, self.values)
        moves = tuple(transfer.counted_from(epoch) for transfer in self.moves)
        movements = tuple((name, table.counted_from(epoch)) for name, table in self.movements)
        return self.replacing(values=values, moves=moves, movements=movements, epoch=epoch)

    def extend(
        self,
        compartments: str | Sequence[str] = (),
        transitions: Mapping[str, Event] | None = None,
        transfers: Mapping[str, Transfer | Moves] | None = None,
        params: Mapping[str, Rate] | None = None,
        define: Mapping[str, str] | None = None,
        *,
        continuous: Mapping[str, str] | None = None,
        infected: str | Sequence[str] | None = None,
        hosts: str | Sequence[str] | None = None,
        outputs: Mapping[str, str] | None = None,
        labels: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> "Model":
        """A larger copy. A name that exists is replaced, and a parameter left unused is dropped.

        Parameters
        ----------
        compartments, transitions, transfers, params, define, continuous, infected, outputs
            What is added, as in `Model`.
        labels, units
            Likewise.
        hosts
            As in `Model`. If it is left out, the model's own hosts are joined by each new
            compartment that individuals can reach from those or leave for those.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> sir = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
        >>> sir.extend(["D"], {"death": jg.Transition("I", "D", "delta")}, params={"delta": 0.01})
        Model(S-I-R-D on WellMixed(), beta=0.5, alpha=0.25, delta=0.01, mu=0)
        """
        parts = compartments, transitions, transfers, params, define, infected, outputs, continuous
        arguments: dict[str, Any] = merged(self, self.groups, *parts) | {
            "labels": labels,
            "units": units,
        }
        if hosts is not None:
            arguments["hosts"] = hosts
        return Model(**arguments, _epoch=self.epoch, _captions=self.captions)

    def stratify(
        self,
        axis: str,
        groups: Sequence[Any],
        contacts: object = None,
        ageing: ArrayLike | None = None,
        *,
        params: Mapping[str, Rate] | None = None,
    ) -> "Model":
        """A copy whose people are split into groups, along a new last axis of every field.

        Parameters
        ----------
        contacts
            `contacts[a, b]` is how many of group b one member of group a meets in unit time, so the
            local force on a is Σ_b `contacts[a, b]` I_b / B_b. It becomes the parameter
            `"<axis>.contacts"`, and may be a `Schedule`. Or it is a formula of matrices and
            numbers, such as `"home + (1 - closed) * school"`. Without it the groups mix in
            proportion. A `By` in that formula scales each group's own row.
        ageing
            The rate from each group but the last to the next: the parameter `"<axis>.ageing"`.
            Births then join the first group.
        params
            New parameters, such as those of a formula for `contacts`.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> sir = jg.sir(jg.WellMixed(), beta=0.05, alpha=0.25)
        >>> aged = sir.stratify("age", ["child", "adult"], contacts=[[8, 4], [1, 7]])
        >>> start = jg.Counts({"S": jg.By("age", [2000, 7990]), "I": jg.By("age", [0, 10])})
        >>> jg.solve(aged, start, [300.0]).by("age")["R"].round(-1).tolist()
        [[1700.0, 5360.0]]
        """
        checks.instance("params", params, Mapping | None, "a mapping by name")
        new, own = Axis.of(axis, groups, contacts, ageing, params or {})
        if axis in (*self.cells.dims, *self.keys):
            raise ValueError(f"axis: the model already has something called {axis!r}.")
        both = Groups((*self.groups.axes, new))
        if math.prod(both.shape) > MOST_GROUPS:
            raise ValueError(
                f"groups: a site may have at most {MOST_GROUPS:,}, not {math.prod(both.shape):,}."
            )
        stratified = Model(
            **merged(self, both, params=own), _epoch=self.epoch, _captions=self.captions
        )
        kinds.warn_of_multiplied_births(stratified, new)
        return stratified

    def with_transfer_times(self, name: str, times: Values) -> Self:
        """A copy in which one transfer has other times."""
        transfers = self.plain_transfers
        transfers[name] = dataclasses.replace(transfers[name], at=times)
        return self.replacing(moves=tuple(transfers.values()))

    def compile(self, t0: Times = 0.0) -> System:
        """The model as plain data, which can be saved, flattened, and run in the model's place.

        Parameters
        ----------
        t0
            For a model with dates, the date from which its time counts days. It can also wait for
            the `t0` of a run.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25).compile()
        System(5 variables and 2 kinds of channel, on WellMixed())
        """
        # A contact rule's `By` may wait for `stratify`, but not for a run.
        for name, value in self.rule_parameters.items():
            if name not in self.values:
                value.in_order(name, self.cells)  # which says what axis it lacks
        return self.counted_from(epoch_for(self.epoch, t0)).system

    def description(self) -> Description:
        """The model as the tables of a model file, with any Python code marked as such."""
        return description_of_model(self)

    def earlier_description(self) -> Description:
        """What a store of version 1 would hold of it."""
        return described_in_version_1(self)

    def equations(self) -> str:
        """The rates, and the limit that they make, as text."""
        return display.equations(self)

    def _repr_html_(self) -> str:
        if checks.is_traced(self):
            return html.escape(repr(self))
        words = html.escape(f"{self!r}\n\n{self.equations()}")
        return f'{display.diagram(self)}<pre style="white-space:pre-wrap">{words}</pre>'

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value.brief()}" for name, value in self.parameters.items())
        if self.variables.migrations:
            values += f", mu={self.params['mu']!r}"
        return f"Model({'-'.join(self.compartments)} on {self.cells!r}, {values})"
