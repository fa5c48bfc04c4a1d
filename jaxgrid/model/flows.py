"""What a model has in common with its compiled form: compartments, flows, formulas and values."""

import functools
import operator
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal, is_usable
from jaxgrid.formula.tree import Call, Formula, Kind, Name, is_linear_in, names, reads_own_cell
from jaxgrid.model import disease
from jaxgrid.model.channels import Ageing
from jaxgrid.model.curves import CurveForm
from jaxgrid.model.events import Event
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.model.infectivity import ROLES, Infectivity
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.constant import Constant, as_parameter
from jaxgrid.model.parameters.latent import Latent
from jaxgrid.model.transfers import Transfer, given_of
from jaxgrid.space.base import Space
from jaxgrid.space.well_mixed import Entries

#: The parameter that holds a `Network`'s timetable.
LINKS = "network.links"


def is_migration(name: str) -> bool:
    """Whether a parameter is μ, for all compartments or for one."""
    return name.partition(".")[0] == "mu"


class Flows(eqx.Module):
    """The base of `Model`, which users write, and of `ReactionSystem`, which engines read."""

    space: Space = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    event_names: tuple[str, ...] = eqx.field(static=True)
    events: tuple[Event, ...] = eqx.field(static=True)
    transfer_names: tuple[str, ...] = eqx.field(static=True)
    moves: tuple[Transfer, ...] = eqx.field(static=True)
    formulas: Formulas = eqx.field(static=True)
    #: Those of the transfers and the switches.
    instant_formulas: Formulas = eqx.field(static=True)
    #: Each output, as a definition.
    output_formulas: Formulas = eqx.field(static=True)
    groups: Groups = eqx.field(static=True)
    #: What the engines run on: the space, with the axes of any groups after its own.
    cells: Space = eqx.field(static=True)
    #: As the user named them, if they did.
    named_infected: tuple[str, ...] | None = eqx.field(static=True)
    #: The compartments that are the population, if the user named them.
    named_hosts: tuple[str, ...] | None = eqx.field(static=True)
    #: With varying infectivity, the form of the law of later cases, and that of the first cases if
    #: it is another. Their constants are among the `values`.
    curves: tuple[CurveForm, ...] = eqx.field(static=True)
    #: Every parameter by name. Migration is "mu", or "mu.S" and so on.
    values: dict[str, Any]

    @property
    def rule_parameters(self) -> dict[str, Values]:
        """Those that the contact rules bring, such as a kernel's keywords."""
        return {k: v for e in self.events if e.contact for k, v in e.contact.params.items()}

    @property
    def curve_constants(self) -> list[str]:
        """The parameters that are constants of a curve of infectivity."""
        return [f"{role}.{name}" for role, form in zip(ROLES, self.curves) for name in form.names]

    @property
    def laws(self) -> list[Infectivity]:
        """Each of the `curves`, with the values that its constants have now."""
        return [
            Infectivity.of(form, {name: self.values[f"{role}.{name}"] for name in form.names})
            for role, form in zip(ROLES, self.curves)
        ]

    @property
    def infectivity(self) -> tuple[Infectivity, Infectivity] | None:
        """The laws of those infected later and of those infected at the start, in model D."""
        laws = self.laws
        return (laws[0], laws[-1]) if laws else None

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

    def is_signed(self, name: str) -> bool:
        """Whether a parameter may be negative: it may, if it occurs only inside formulas."""
        amounts = [source for transfer in self.moves for source in transfer.amounts.values()]
        whole = *self.formulas.trees, *amounts, *self.rule_parameters, *self.tables
        return not (name in whole or is_migration(name))

    @property
    def parts(self) -> dict[str, Parameter]:
        """The parameters, with a `By` of other kinds taken apart into `"beta[child]"` and so on."""
        parts: dict[str, Parameter] = {}
        for name, parameter in self.parameters.items():
            # Most are constants, and a call of a module's method is slow.
            parts |= {name: parameter} if isinstance(parameter, Constant) else parameter.parts(name)
        return parts

    @property
    def latents(self) -> dict[str, Latent]:
        """The parts of which each replica has its own value."""
        return {name: part for name, part in self.parts.items() if isinstance(part, Latent)}

    @property
    def latent_sizes(self) -> dict[str, tuple[int, ...]]:
        """The flat shape of each latent value that results show."""
        sizes = {name: self._latent_shape(part) for name, part in self.latents.items()}
        limited = [name for name, transfer in self.transfers.items() if transfer.supply]
        return sizes | dict.fromkeys(map(given_of, limited), (self.cells.size,))

    @property
    def transfers(self) -> Mapping[str, Transfer]:
        """The transfers by name."""
        return types.MappingProxyType(dict(zip(self.transfer_names, self.moves)))

    @property
    def has_instants(self) -> bool:
        """Whether anything happens between two pieces: a transfer, a switch or a walk."""
        return bool(self.moves or self.latents)

    @property
    def tally_names(self) -> tuple[str, ...]:
        """The keys that count moves since the start."""
        return self.event_names + self.transfer_names

    @property
    def ageings(self) -> dict[str, Ageing]:
        """An event for each compartment and each axis that ages."""
        return {
            internal(f"{axis.name}/{name}"): Ageing(name, axis.ageing, axis.name)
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
    def transitions(self) -> Mapping[str, Event]:
        """The events by name."""
        return types.MappingProxyType(dict(zip(self.event_names, self.events)))

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters by name, "mu" among them."""
        params = {k: v for k, v in self.values.items() if not k.startswith("mu.")}
        by_compartment = {
            c: self.values[f"mu.{c}"] for c in self.compartments if f"mu.{c}" in self.values
        }
        return types.MappingProxyType({"mu": by_compartment} | params)

    @property
    def shares(self) -> dict[str, str]:
        """The parameters that cannot pass 1, each with what it is the share of."""
        found = {move.share: f"the share of {name!r}" for name, move in self.transfers.items()}
        for event in self.events:
            if event.contact and event.contact.away:
                found[event.contact.away] = "the share of their time that commuters are away"
        return {name: what for name, what in found.items() if name in self.values}

    # What differs from cell to cell.

    def is_uniform(
        self, formula: Formula, by_site: bool = False, seen: tuple[str, ...] = ()
    ) -> bool:
        """Whether a formula has one value in all cells, or `by_site` the same at all sites."""
        if isinstance(formula, Call):
            parts = (self.is_uniform(operand, by_site, seen) for operand in formula.operands)
            return formula.operation == "total" or all(parts)
        if not isinstance(formula, Name) or formula.kind is Kind.TIME or self.cells.shape == ():
            return True
        if formula.kind is not Kind.PARAMETER:
            return False
        if formula.name in (*seen, *self.tables):
            return True
        parameter = self.parameters[formula.name]
        grouped = any(parameter.differs_along(axis, self.cells) for axis in self.cells.strata)
        if parameter.is_field or grouped and not by_site:
            return False
        switches = [p for p in parameter.parts(formula.name).values() if isinstance(p, Latent)]
        conditions = [tree for switch in switches for tree in self._conditions(switch)]
        return all(self.is_uniform(tree, by_site, (*seen, formula.name)) for tree in conditions)

    def _conditions(self, part: Latent) -> list[Formula]:
        """The formulas that turn a switch on and off."""
        return [self.instant_formulas.trees[source] for source in part.conditions.values()]

    def _latent_shape(self, part: Latent) -> tuple[int, ...]:
        """Its own shape, or one value a cell where its conditions differ between cells."""
        if not part.conditions:
            return np.shape(part.first)
        is_one = all(self.is_uniform(tree) for tree in self._conditions(part))
        return () if is_one and not part.is_field else (self.cells.size,)

    # The keys of results.

    @property
    def outputs(self) -> Mapping[str, str]:
        """The formula of each output, by name."""
        definitions = self.output_formulas.definitions
        return types.MappingProxyType({name: text for name, text, _ in definitions})

    @property
    def output_trees(self) -> dict[str, Formula]:
        """Each output's formula, by its key."""
        return {name: tree for name, _, tree in self.output_formulas.definitions}

    @property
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
        return tuple(
            name
            for name, tree in self.output_trees.items()
            if not reads_own_cell(tree) and self.is_uniform(tree)
        )

    @property
    def event_keys(self) -> tuple[str, ...]:
        """The keys that add up over time: tallies, and outputs that are weighted sums of those."""

        def counts_events(tree: Formula) -> bool:
            weights = [self.parameters[name] for name in names(tree, Kind.PARAMETER)]
            changes = names(tree, Kind.TIME) or any(p.jumps or p.drifts for p in weights)
            return is_linear_in(tree, Kind.TALLY) and not changes and not names(tree, Kind.COUNT)

        sums = [name for name, tree in self.output_trees.items() if counts_events(tree)]
        return (*filter(is_usable, self.tally_names), *sums)

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with other `values`, which are not checked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), values=values)
        return copy

    def for_compiling(self) -> Self:
        """Without what a `Problem` has used up, so that other times compile nothing."""
        copy = self.with_values({k: p.for_compiling() for k, p in self.parameters.items()})
        vars(copy)["moves"] = tuple(move.replacing(at=(), after=None) for move in self.moves)
        return copy

    def diffusion_name(self, compartment: str) -> str | None:
        """The parameter that holds a compartment's μ, or None if it was given none."""
        name = "mu" if "mu" in self.values else f"mu.{compartment}"
        return name if name in self.values else None

    def mu_name(self, compartment: str) -> str | None:
        """The parameter that moves a compartment between sites, or None where it stays put."""
        return self.diffusion_name(compartment) if self.space.routes else None

    def migration_rate(self, compartment: str, rates: Mapping[str, Values]) -> Values:
        """A compartment's μ among the `rates`, or zero where it stays put."""
        name = self.mu_name(compartment)
        return 0.0 if name is None else rates[name]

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

    def among_of(self, event: Event) -> Sequence[str]:
        """The compartments that make up the population in an infection's force."""
        return event.among or self.named_hosts or self.compartments

    @property
    def in_mean_population(self) -> tuple[str, ...]:
        """The compartments that N counts: those among whom any infection that reads it spreads."""
        populations = {
            frozenset(self.among_of(event))
            for event in self.events
            if event.contact and (event.contact.gamma != 1 or not event.contact.is_built_in)
        }
        if len(populations) > 1:
            checks.warn(
                "The density-dependent infections are among different compartments, and a model "
                "has one N, so it counts them all. For an N of its own, write an infection as a "
                'Transition with a formula such as "beta * I / n".'
            )
        counted = frozenset[str]().union(*populations) or self.compartments
        return tuple(name for name in self.compartments if name in counted)

    @property
    def infections(self) -> tuple[str, ...]:
        """The names of the events that are new infections."""
        return disease.new_infections(self.transitions, self.infected, self.formulas)

    @property
    def reinfections(self) -> tuple[str, ...]:
        """The names of the infections that can befall someone who has been infected before."""
        flows: list[Event | Transfer] = [*self.events, *self.moves]
        names = self.tally_names
        ends = {name: (flow.source, flow.target) for name, flow in zip(names, flows)}
        return disease.reinfections(ends, self.infections)

    @property
    def stoichiometry(self) -> Float[np.ndarray, "events compartments"]:
        """The change that one event of each kind makes to each compartment."""
        changes = [
            [(event.target == name) - (event.source == name) for name in self.compartments]
            for event in self.events
        ]
        return np.array(changes, int).reshape(len(self.events), len(self.compartments))

    # The channels.

    @property
    def can_break(self) -> list[int]:
        """The events that read a formula, which may come out negative or as no number."""
        contacts = [axis.contacts for axis in self.groups.axes]
        found = []
        for index, event in enumerate(self.events):
            sources = [event.rate, event.noise, *(contacts if event.contact else ())]
            if not all(self.formulas.is_parameter(source) for source in sources if source):
                found.append(index)
        return found

    @property
    def jumps(self) -> Float[np.ndarray, "events keys"]:
        """The same, followed by the change to each tally."""
        tallies = np.eye(len(self.events), len(self.tally_names), dtype=int)
        return np.concatenate([self.stoichiometry, tallies], axis=1)

    def migrations(
        self, zs: Sequence[Mapping[str, Values]], opened: Array | None = None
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


def refuse_a_by_without_its_axis(model: Flows) -> None:
    """A contact rule's `By` may wait for `stratify`, but not for a run."""
    for name, value in model.rule_parameters.items():
        if name not in model.values:
            value.in_order(name, model.cells)  # which says what axis it lacks
