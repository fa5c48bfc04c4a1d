"""What `extend` and `stratify` make of a model and the parts that are added to it."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxgrid.core import checks
from jaxgrid.model.contact_parameters import inherited_values, share_names
from jaxgrid.model.events import Event, compartment_names
from jaxgrid.model.groups import Groups
from jaxgrid.model.movements import Moves
from jaxgrid.model.references import check_event, check_transfer, for_conditions, formulas_of
from jaxgrid.model.specification import Specification
from jaxgrid.model.transfers import Transfer
from jaxgrid.model.variables import Variables
from jaxgrid.system.disease import reachable


def _mapping(name: str, given: Any) -> dict[str, Any]:
    """An optional argument by name, as a dict."""
    checks.instance(name, given, Mapping | None, "a mapping by name")
    return dict(given or {})


def _hosts_among(
    compartments: Sequence[str], model: Specification, flows: Sequence[Event | Transfer | Moves]
) -> list[str] | None:
    """A model's named hosts, and each new compartment that some flows join to those."""
    if model.named_hosts is None:
        return None
    allowed = {*model.named_hosts, *(set(compartments) - set(model.compartments))}
    links = []
    for flow in flows:
        if isinstance(flow, Event):
            links += [(flow.source, target) for target in flow.targets]
        elif isinstance(flow, Transfer):
            links.append((flow.source, flow.target))
    links = [link for link in links if set(link) <= allowed]
    hosts = reachable(model.named_hosts, links + [(target, source) for source, target in links])
    return [name for name in compartments if name in hosts]


def merged(
    model: Specification,
    groups: Groups,
    compartments: str | Sequence[str] = (),
    transitions: Mapping[str, object] | None = None,
    transfers: Mapping[str, object] | None = None,
    params: Mapping[str, object] | None = None,
    define: Mapping[str, object] | None = None,
    infected: str | Sequence[str] | None = None,
    outputs: Mapping[str, object] | None = None,
    continuous: Mapping[str, object] | None = None,
) -> dict[str, Any]:
    """The arguments of the new `Model`."""
    transitions = _mapping("transitions", transitions)
    transfers = _mapping("transfers", transfers)
    params = _mapping("params", params)
    define = _mapping("define", define)
    outputs = dict(model.outputs) | _mapping("outputs", outputs)
    if model.infectivity:
        raise ValueError(
            "A model of varying infectivity cannot be extended or stratified; use with_params."
        )
    added = compartment_names("compartments", compartments)
    continuous = dict(model.continuous) | _mapping("continuous", continuous)
    names = tuple(dict.fromkeys((*model.variables.counted, *added)))
    mu = params.get("mu", model.params["mu"])
    variables, plain_mu = Variables.of(names, continuous, mu)
    events = {k: v for k, v in model.transitions.items() if k not in transfers} | transitions
    transfers = {k: v for k, v in model.transfers.items() if k not in transitions} | transfers
    for name, event in events.items():
        check_event(name, event, variables)
    for name, transfer in transfers.items():
        check_transfer(name, transfer, variables)
    dropped = {*define, "mu", *share_names(model.transitions).values()}
    inherited = {k: v for k, v in model.params.items() if k not in dropped}
    define = {k: v for k, v in model.define.items() if k not in params} | define
    of_rules = inherited_values(model.transitions, model.params, events, params)
    links = model.timetables.keys() - dropped
    known = {k: v for k, v in (inherited | of_rules | params).items() if k != "mu"}
    for _ in known:  # until no dropped switch has left a parameter of its own unused
        values = known | for_conditions(plain_mu)
        formulas = formulas_of(events, transfers, groups, values, variables, define, outputs)
        used = formulas.parameters | {*of_rules, *links, *params}
        if used >= set(known):
            break
        known = {name: value for name, value in known.items() if name in used}
    return {
        "space": model.space,
        "compartments": names,
        "transitions": events,
        "params": known,
        "mu": mu,
        "continuous": continuous,
        "define": define,
        "infected": model.named_infected if infected is None else infected,
        "hosts": _hosts_among(names, model, [*events.values(), *transfers.values()]),
        "transfers": transfers,
        "outputs": outputs,
        "_groups": groups,
    }
