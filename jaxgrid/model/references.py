"""Checks of what a model's events and transfers name, and the formulas that they are written in."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from jaxgrid.core import checks
from jaxgrid.core.names import internal, is_usable
from jaxgrid.formula.parse import parse
from jaxgrid.formula.resolve import Resolver
from jaxgrid.formula.tree import Call, Expression, Kind, names, nodes
from jaxgrid.model.events import Birth, Event, Transition
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.model.hops import Hop
from jaxgrid.model.movements import Moves
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import EVEN, Variables
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.latent import Latent


def _check_counted(what: str, names: Iterable[str | None], variables: Variables) -> None:
    """Refuse any name that is no compartment of individuals."""
    for name in names:
        if name in variables.continuous:
            raise ValueError(
                f"{what} counts individuals in {name!r}, which is continuous. Only its own formula "
                "and a Hop can change it, and it is no part of a population."
            )
        checks.one_of(f"a compartment of {what}", name, variables.counted)


def check_event(name: str, event: Event, variables: Variables) -> None:
    """Refuse an event of the wrong type, or one that names an unknown compartment."""
    what = f"transitions[{name!r}]"
    if isinstance(event, Transfer | Moves):
        raise TypeError(f"{what} is a {type(event).__name__}, which belongs under transfers=.")
    checks.instance(what, event, Event, "a jg.Infection, jg.Transition, jg.Birth or jg.Hop")
    checks.instance(f"the rate of {what}", event.rate, str, "a parameter's name or a formula")
    checks.instance(f"the noise of {what}", event.noise, str | None, "a formula for σ")
    if isinstance(event, Hop):
        if not set(event.compartments) <= set(variables.continuous):
            _check_counted(f"{what}, which moves individuals,", event.compartments, variables)
        return
    ends = [] if isinstance(event, Birth) else [event.source]
    ends += [end for end in event.targets if end is not None or not isinstance(event, Transition)]
    _check_counted(what, (*ends, *(event.among or ())), variables)
    for cause in event.causes:
        checks.one_of(f"a compartment of {what}", cause, variables.names)
    if event.targets == (event.source,):
        raise ValueError(f"{what} leads from {event.source!r} to itself; name another target.")


def check_transfer(name: str, transfer: Transfer | Moves, variables: Variables) -> None:
    """Refuse a transfer that is of the wrong type, or names a compartment that is not there."""
    what = f"transfers[{name!r}]"
    checks.instance(what, transfer, Transfer | Moves, "a jg.Transfer or a jg.Moves")
    if isinstance(transfer, Moves):
        named = transfer.into, *(transfer.among or ())
    else:
        named = transfer.source, transfer.target
    _check_counted(what, [each for each in named if each is not None], variables)


def _conditions(name: str, value: object) -> dict[str, str]:
    """The formulas of the switches in a parameter, each with the words that name it."""
    if isinstance(value, Latent):
        return {text: f"The {role}= of {name!r}" for role, text in value.conditions.items()}
    members = getattr(value, "values", None) if isinstance(value, Parameter) else None
    found = [_conditions(name, member) for member in members] if isinstance(members, list) else []
    return {text: what for part in found for text, what in part.items()}


def stage_counts(events: Mapping[str, Event]) -> dict[str, int]:
    """For each compartment whose wait has several stages, how many."""
    first_exit: dict[str, str] = {}
    for name, event in events.items():
        if event.stages is None:
            continue
        other = first_exit.setdefault(str(event.source), name)
        if events[other].stages != event.stages:
            raise ValueError(
                f"{other!r} leaves {event.source!r} after {events[other].stages} stages, and "
                f"{name!r} after {event.stages}. The exits of one compartment share one clock: "
                "give them the same stages, or give one of them none."
            )
    counts = {source: events[name].stages or 1 for source, name in first_exit.items()}
    staged = {source: count for source, count in counts.items() if count > 1}
    for name, event in events.items():
        if event.source in staged and event.noise is not None:
            raise ValueError(
                f"{name!r} has noise=, and its source {event.source!r} has stages. No engine "
                "serves the two together; multiply the rate by a RandomWalk instead."
            )
    return staged


class AllFormulas(NamedTuple):
    """A model's formulas, by when they are read."""

    #: Those of the events and of the groups, which hold at all times.
    rates: Formulas
    #: Those of the transfers and the switches.
    instants: Formulas
    #: Each output, as a definition.
    outputs: Formulas

    @property
    def parameters(self) -> set[str]:
        """The parameters that any of them names."""
        return self.rates.parameters | self.instants.parameters | self.outputs.parameters


def _check_definitions(argument: str, formulas: Mapping[str, str], taken: Collection[str]) -> None:
    """Refuse a definition or an output that is no formula, or whose name is `taken`."""
    for name, source in formulas.items():
        checks.instance(f"{argument}[{name!r}]", source, str, "a formula, as text")
        is_name = str(name).isidentifier() if argument == "define" else is_usable(name)
        if not is_name or name in taken:
            raise ValueError(
                f"{argument}: {name!r} must be one word, and not a parameter's or a compartment's "
                "name"
                + (
                    (", nor that of an event or a definition." if argument != "define" else "")
                    or "."
                )
            )


def _refuse_ambiguous(what: str, tree: Expression, ambiguous: Collection[str]) -> None:
    """Raise if a formula reads a name that has two meanings."""
    read = names(tree, Kind.UNRESOLVED) & set(ambiguous)
    if read:
        name = min(read)
        raise ValueError(
            f"{what} reads {name!r}, which is both a tally and a parameter or a definition. "
            "Rename one."
        )


def _check_tallies(
    rates: Mapping[str, str],
    instants: Mapping[str, str],
    outputs: Mapping[str, str],
    found: AllFormulas,
    resolver: Resolver,
) -> None:
    """Refuse a tally where none can be read, and one that a parameter of its name would hide."""
    for source, what in rates.items():
        tallies = names(found.rates.trees[source], Kind.TALLY)
        if tallies:
            name = min(tallies)
            raise ValueError(
                f"{what} reads {name!r}, which is a tally and not a parameter. A rate can follow "
                f'a tally through a Switch, such as Switch(on="total({name}) > 100", off="0").'
            )
    ambiguous = resolver.own & set(resolver.tallies)
    if not ambiguous:
        return
    for name, source in outputs.items():
        _refuse_ambiguous(f"The output {name!r}", parse(source), ambiguous)
    for source in instants.keys() - set(resolver.parameters):
        for node in nodes(parse(source)):
            if isinstance(node, Call) and node.operation == "total":
                _refuse_ambiguous(instants[source], node, ambiguous)


def formulas_of(
    events: Mapping[str, Event],
    transfers: Mapping[str, Transfer | Moves],
    groups: Groups,
    params: Mapping[str, Any],
    variables: Variables,
    define: Mapping[str, str],
    outputs: Mapping[str, str],
) -> AllFormulas:
    """Read every formula of a model. Any of them may use a definition or an output by name."""
    rates: dict[str, str] = {}
    compartments = variables.names
    for name, event in events.items():
        for role, source in event.formulas.items():
            rates.setdefault(source, f"The {role} of {name!r}")
    for name, source in variables.continuous.items():
        rates.setdefault(source, f"continuous[{name!r}]")
    for source in variables.mu_formulas.values():
        rates.setdefault(source, "The formula for mu")
    if variables.mu_formulas:
        rates.setdefault(EVEN, "The pull of migration")
    for axis in groups.axes:
        for source in filter(None, (axis.contacts, axis.ageing)):
            rates.setdefault(source, f"The contacts of {axis.name!r}")
    instants = {k: v for name, value in params.items() for k, v in _conditions(name, value).items()}
    for name, transfer in transfers.items():
        if isinstance(transfer, Moves):
            continue
        instants |= {text: f"The {role} of {name!r}" for role, text in transfer.formulas.items()}

    tallies = (*events, *transfers)
    _check_definitions("define", define, (*params, *compartments, "mu"))
    _check_definitions("outputs", outputs, (*params, *compartments, "mu", *tallies, *define))
    resolver = Resolver(params, compartments, {**define, **outputs}, tallies)
    for name, source in outputs.items():
        resolver.formula(source, f"The output {name!r}")
    found = AllFormulas(
        rates=Formulas.of(dict(sorted(rates.items())), resolver, define),
        instants=Formulas.of(dict(sorted(instants.items())), resolver, define),
        outputs=Formulas.of({}, resolver, outputs),
    )
    _check_tallies(rates, instants, outputs, found, resolver)
    for name, event in events.items():
        for cause, source in event.weights.items():
            if found.rates.counts_in(source):
                raise ValueError(
                    f"The weight of {cause!r} in {name!r} reads a count. A weight takes parameters "
                    "and t; put the count in the infection's rate."
                )
    return found


def for_conditions(mu: object, name: str = "mu") -> dict[str, Any]:
    """Migration under names that no formula can use, so that a `Switch` in it is found."""
    rates = mu if isinstance(mu, Mapping) else {"": mu}
    return {internal(f"{name}.{key}"): rate for key, rate in rates.items()}
