"""The model: one description that feeds every engine."""

import dataclasses
import functools
import html
import math
import operator
import types
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.model import disease, display, kinds
from jaxgrid.model.events import Ageing, Event, Infection, compartment_names
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import MOST_GROUPS, Axis, Groups
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.merging import merged
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.parameters.latent import Latent
from jaxgrid.model.references import check_event, check_transfer, for_conditions, formulas_of
from jaxgrid.model.transfers import Transfer, given_of
from jaxgrid.space import labels
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import Stratified
from jaxgrid.space.well_mixed import Entries

#: Anything that a parameter may be.
Rate = ArrayLike | list[Any] | Callable[..., Any] | Parameter


#: The parameter that holds a `Network`'s timetable.
LINKS = "network.links"


def _is_migration(name: str) -> bool:
    return name.partition(".")[0] == "mu"


class Model(eqx.Module):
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
        `Infection`, `Transition` and `Birth` events by name.
    params
        The values that the events' formulas name. Each is a number, an array of the space's
        shape, a function of the coordinates, a `Schedule`, a `Series`, a `Varying`, a `Matrix`, a
        `Switch` or a `RandomWalk`; and after `stratify` a `By`.
    mu
        The rate of migration: one for all, or a mapping by compartment (those left out stay put).
    define
        Formulas by name, for other formulas to use.
    infected
        The compartments that count as infected for R0 and extinction, where the events do not
        show it.
    transfers
        Each `Transfer` by name.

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

    space: Space = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...] = eqx.field(static=True)
    transfer_names: tuple[str, ...] = eqx.field(static=True)
    moves: tuple[Transfer, ...] = eqx.field(static=True)
    formulas: Formulas = eqx.field(static=True)
    #: Those of the transfers and the switches.
    instant_formulas: Formulas = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    #: What the engines run on: the space, with the axes of any groups after its own.
    cells: Space = eqx.field(static=True)
    #: As the user named them, if they did.
    named_infected: tuple[str, ...] | None = eqx.field(static=True)
    #: The laws of those infected later and of those infected at the start, in model D.
    infectivity: tuple[Infectivity, Infectivity] | None = eqx.field(static=True)
    #: Every parameter by name. Migration is "mu", or "mu.S" and so on.
    values: dict[str, Any]

    def __init__(
        self,
        space: Space,
        compartments: Sequence[str],
        transitions: Mapping[str, Event],
        params: Mapping[str, Rate],
        mu: Rate | Mapping[str, Rate] = 0.0,
        *,
        define: Mapping[str, str] | None = None,
        infected: str | Sequence[str] | None = None,
        transfers: Mapping[str, Transfer] | None = None,
        _infectivity: tuple[Infectivity, Infectivity] | None = None,
        _groups: Groups = Groups(),
    ) -> None:
        checks.instance("space", space, Space, "a space such as jg.Grid((32, 32))")
        checks.instance("compartments", compartments, Sequence, "a list of names")
        checks.instance("transitions", transitions, Mapping, "a mapping from names to events")
        checks.instance("params", params, Mapping, "a mapping from names to rates")
        checks.instance("transfers", transfers, Mapping | None, "a mapping of jg.Transfer by name")
        self.space, self.infectivity, self.groups = space, _infectivity, _groups
        self.cells = (
            Stratified(space, {a.name: a.groups for a in _groups.axes}) if _groups else space
        )
        transfers = dict(transfers or {})
        self.transfer_names, self.moves = tuple(transfers), tuple(transfers.values())
        self.compartments, self.event_names = tuple(compartments), tuple(transitions)
        keys = self.compartments + self.tally_names
        if not compartments or not all(isinstance(key, str) and key for key in keys):
            raise ValueError(f"compartments and transitions must be named by text, not {keys}.")
        if len(set(keys)) < len(keys):
            raise ValueError(f"compartments and transitions must all have distinct names: {keys}.")
        self.events = tuple(self._laid(name, event) for name, event in transitions.items())
        for name, transfer in transfers.items():
            check_transfer(name, transfer, self.compartments)
            if transfer.along is not None:
                checks.one_of(
                    f"along of {name!r}, after stratify", transfer.along, self.cells.strata
                )

        self.named_infected = None if infected is None else compartment_names("infected", infected)
        for name in self.named_infected or ():
            checks.one_of("infected", name, self.compartments)

        params = dict(params)
        mu = params.pop("mu", mu)
        params = self._kernel_params | self.timetables | params
        for name in params:
            if not isinstance(name, str) or not name or _is_migration(name):
                raise ValueError(f"params: {name!r} cannot be a parameter's name; use another.")
        checks.instance("define", define, Mapping | None, "a mapping from names to formulas")
        self._read_formulas(params | for_conditions(mu), define or {})
        used = sorted({*self._named, *self._kernel_params, *self.timetables})
        for name in params:
            checks.one_of("a key of params, which a transition must use", name, used)
        self.values = self._checked(params | {"mu": mu})
        self._settle()

    def _read_formulas(self, params: Mapping[str, Any], define: Mapping[str, str]) -> None:
        rates, instants = formulas_of(
            self.transitions, self.transfers, self.groups, params, self.compartments, define
        )
        vars(self).update(formulas=rates, instant_formulas=instants)

    @property
    def _named(self) -> set[str]:
        return self.formulas.parameters | self.instant_formulas.parameters

    @property
    def _kernel_params(self) -> dict[str, Values]:
        return {k: v for e in self.events if e.contact for k, v in e.contact.params.items()}

    @property
    def timetables(self) -> dict[str, Any]:
        """The schedules of links and of commuting."""
        found = {k: v for e in self.events if e.contact for k, v in e.contact.tables.items()}
        return found | ({} if self.space.timetable is None else {LINKS: self.space.timetable})

    @property
    def tables(self) -> dict[str, Entries]:
        """What the parameters are laid on whose entries are no sites."""
        own = {name: Entries(np.shape(s.values)[1:]) for name, s in self.timetables.items()}
        return own | {k: v for axis in self.groups.axes for k, v in axis.tables.items()}

    def _laid(self, name: str, event: Event) -> Event:
        check_event(name, event, self.compartments)
        if isinstance(event, Infection):
            return dataclasses.replace(event, contact=event.contact.laid_on(self.space))
        return event

    def _checked(self, params: Mapping[str, Any]) -> dict[str, Any]:
        params = dict(params)
        if isinstance(params.get("mu"), Mapping):
            for compartment, rate in params.pop("mu").items():
                checks.one_of("a key of mu", compartment, self.compartments)
                params[f"mu.{compartment}"] = rate
        values, tables = {}, self.tables
        for name, given in params.items():
            space = tables.get(name, self.cells)
            given = labels.as_frame(given) if len(space.shape) == 2 and name in tables else given
            values[name] = as_parameter(given).laid_on(name, space, self.is_signed(name))
            if _is_migration(name) and as_parameter(values[name]).is_field:
                raise ValueError(
                    f"{name} must be the same at every site; "
                    "for migration that differs from place to place use a jg.Network."
                )
            if name in self._kernel_params and all(name != e.rate for e in self.events):
                checks.positive(f"the kernel's parameter {name}", values[name])
        return values

    def _settle(self) -> None:
        """Check, and tell the births, what follows from the kinds of the parameters."""
        if self.infectivity and (self.latents or self.timetables):
            raise ValueError("Varying infectivity takes no Switch, RandomWalk or changing links.")
        kinds.check_kinds(self)
        vars(self)["events"] = tuple(kinds.with_axes(self, event) for event in self.events)

    def is_signed(self, name: str) -> bool:
        """Whether a parameter may be negative: it may, if it occurs only inside formulas."""
        amounts = [source for transfer in self.moves for source in transfer.amounts.values()]
        whole = *self.formulas.trees, *amounts, *self._kernel_params, *self.tables
        return not (name in whole or _is_migration(name))

    @property
    def parts(self) -> dict[str, Parameter]:
        """The parameters, with a `By` of other kinds taken apart into `"beta[child]"` and so on."""
        return {k: v for name, p in self.parameters.items() for k, v in p.parts(name).items()}

    @property
    def latents(self) -> dict[str, Latent]:
        """The parts of which each replica has its own value."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Latent)}

    @property
    def latent_sizes(self) -> dict[str, tuple[int, ...]]:
        """The flat shape of each entry of `State.latent`."""
        sizes = {name: kinds.latent_shape(self, part) for name, part in self.latents.items()}
        limited = [name for name, transfer in self.transfers.items() if transfer.supply]
        return sizes | dict.fromkeys(map(given_of, limited), (self.cells.size,))

    @property
    def transfers(self) -> Mapping[str, Transfer]:
        """The transfers by name."""
        return types.MappingProxyType(dict(zip(self.transfer_names, self.moves)))

    @property
    def has_instants(self) -> bool:
        return bool(self.moves or self.latents)

    @property
    def tally_names(self) -> tuple[str, ...]:
        """The keys that count moves since the start."""
        return self.event_names + self.transfer_names

    @property
    def ageings(self) -> dict[str, Ageing]:
        """An event for each compartment and each axis that ages."""
        return {
            f"={axis.name}/{name}": Ageing(name, axis.ageing, axis.name)
            for axis in self.groups.axes
            for name in self.compartments
            if axis.ageing
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        """`values`, each as the kind of parameter that it is."""
        return {name: as_parameter(value) for name, value in self.values.items()}

    @property
    def define(self) -> Mapping[str, str]:
        """The named formulas."""
        return types.MappingProxyType({name: text for name, text, _ in self.formulas.definitions})

    @property
    def drifts(self) -> bool:
        """Whether any rate changes with time, other than by a `Schedule`'s jumps."""
        return self.formulas.reads_time or any(p.drifts for p in self.parameters.values())

    @property
    def can_break(self) -> list[int]:
        """The events whose rates are formulas, and so may come out negative."""
        return [k for k, e in enumerate(self.events) if not self.formulas.is_parameter(e.rate)]

    @property
    def transitions(self) -> Mapping[str, Event]:
        """The events by name."""
        return types.MappingProxyType(dict(zip(self.event_names, self.events)))

    @property
    def keys(self) -> tuple[str, ...]:
        """The names in a result: compartments, tallies, and latent values or "infectivity"."""
        others = ("infectivity",) if self.infectivity else tuple(self.latent_sizes)
        return self.compartments + self.tally_names + others

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name, "mu" among them."""
        params = {k: v for k, v in self.values.items() if not k.startswith("mu.")}
        by_compartment = {
            c: self.values[f"mu.{c}"] for c in self.compartments if f"mu.{c}" in self.values
        }
        return types.MappingProxyType({"mu": by_compartment} | params)

    def with_params(self, **changes: Any) -> "Model":
        """A copy with new values. `**{"mu.I": 0.01}` changes one compartment's migration."""
        by_compartment = [f"mu.{name}" for name in self.compartments]
        for name in changes:
            checks.one_of("a parameter", name, [*self.params, *by_compartment])
        values = dict(self.values)
        if "mu" in changes:
            values = {k: v for k, v in values.items() if k not in ("mu", *by_compartment)}
        changed = self.with_values(values)
        if self.latents or any(isinstance(value, Parameter) for value in changes.values()):
            every = values | changes
            named = {k: v for k, v in every.items() if not _is_migration(k)}
            moving = [for_conditions(v, k) for k, v in every.items() if _is_migration(k)]
            changed._read_formulas(dict(ChainMap(named, *moving)), self.define)
        values = values | changed._checked(changes)
        if "mu" in values and any(name in values for name in by_compartment):
            values = dict.fromkeys(by_compartment, values.pop("mu")) | values
        changed = changed.with_values(values)
        changed._settle()
        return changed

    def with_values(self, values: dict[str, Any]) -> "Model":
        """A copy with other `values`, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), values=values)
        return copy

    def for_compiling(self) -> "Model":
        """Without what a `Problem` has used up, so that other times compile nothing."""
        copy = self.with_values({k: p.for_compiling() for k, p in self.parameters.items()})
        vars(copy)["moves"] = tuple(dataclasses.replace(move, at=()) for move in self.moves)
        return copy

    def extend(
        self,
        compartments: str | Sequence[str] = (),
        transitions: Mapping[str, Event] | None = None,
        transfers: Mapping[str, Transfer] | None = None,
        params: Mapping[str, Rate] | None = None,
        define: Mapping[str, str] | None = None,
        *,
        infected: str | Sequence[str] | None = None,
    ) -> "Model":
        """A larger copy. A name that exists is replaced, and a parameter left unused is dropped.

        Examples
        --------
        >>> import jaxgrid as jg
        >>> sir = jg.sir(jg.WellMixed(), beta=0.5, alpha=0.25)
        >>> sir.extend(["D"], {"death": jg.Transition("I", "D", "delta")}, params={"delta": 0.01})
        Model(S-I-R-D on WellMixed(), beta=0.5, alpha=0.25, delta=0.01, mu=0)
        """
        parts = compartments, transitions, transfers, params, define, infected
        return Model(**merged(self, self.groups, *parts))

    def stratify(
        self,
        axis: str,
        groups: Sequence[Any],
        contacts: Any = None,
        ageing: Any = None,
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
            proportion.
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
        return Model(**merged(self, both, params=own))

    def mu_name(self, compartment: str) -> str:
        """The parameter that moves a compartment, or "" where it stays put."""
        name = "mu" if "mu" in self.values else f"mu.{compartment}"
        return name if name in self.values and self.space.routes else ""

    @property
    def movers(self) -> dict[str, list[int]]:
        """For each parameter of migration, the indices of the compartments that it moves."""
        groups: dict[str, list[int]] = {}
        for index, compartment in enumerate(self.compartments):
            if name := self.mu_name(compartment):
                groups.setdefault(name, []).append(index)
        return groups

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that count as infected; none where the model cannot tell."""
        return self.named_infected or disease.infected_compartments(
            self.compartments, self.events, self.formulas
        )

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the events that are new infections."""
        return disease.new_infections(self.transitions, self.infected, self.formulas)

    @property
    def stoichiometry(self) -> Float[np.ndarray, "events compartments"]:
        """The change that one event of each kind makes to each compartment."""
        changes = [
            [(event.target == name) - (event.source == name) for name in self.compartments]
            for event in self.events
        ]
        return np.array(changes, int).reshape(len(self.events), len(self.compartments))

    @property
    def jumps(self) -> Float[np.ndarray, "events keys"]:
        """The same, followed by the change to each tally."""
        tallies = np.eye(len(self.events), len(self.tally_names), dtype=int)
        return np.concatenate([self.stoichiometry, tallies], axis=1)

    def migrations(
        self, zs: Sequence[Mapping[str, Values]], opened: Values = None
    ) -> list[Callable[..., Array]]:
        """For each z, the mean effect of migration alone, where `z[name]` integrates that μ.

        Each is a function `(counts, adjoint=False)` of arrays with one row for each compartment.
        `opened` is the share of each link that is open.
        """
        space = self.cells.opened(opened)
        every = jnp.broadcast_arrays(*(z[name] for z in zs for name in self.movers))
        ready = jax.vmap(space.prepared)(jnp.stack(every)) if every else None

        def migrate(
            k: int, u: Float[Array, "compartments ... sites"], adjoint: bool = False
        ) -> Array:
            rows = list(u)
            for j, indices in enumerate(self.movers.values(), start=k * len(self.movers)):
                prepared = jax.tree.map(operator.itemgetter(j), ready)
                if len(indices) == len(rows):
                    return space.flow(every[j], u, adjoint, prepared)
                for index in indices:
                    rows[index] = space.flow(every[j], u[index], adjoint, prepared)
            return jnp.stack(rows)

        return [functools.partial(migrate, k) for k in range(len(zs))]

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
        return f"Model({'-'.join(self.compartments)} on {self.cells!r}, {values})"
