"""What `extend` and `stratify` make of a model and the parts that are added to it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxgrid.core import checks
from jaxgrid.model.events import compartment_names
from jaxgrid.model.groups import Groups
from jaxgrid.model.references import check_event, check_transfer, for_conditions, formulas_of

if TYPE_CHECKING:
    from jaxgrid.model.model import Model


def _mapping(name: str, given: Any) -> dict[str, Any]:
    checks.instance(name, given, Mapping | None, "a mapping by name")
    return dict(given or {})


def merged(
    model: "Model",
    groups: Groups,
    compartments: Any = (),
    transitions: Any = None,
    transfers: Any = None,
    params: Any = None,
    define: Any = None,
    infected: Any = None,
) -> dict[str, Any]:
    """The arguments of the new `Model`."""
    transitions, transfers = _mapping("transitions", transitions), _mapping("transfers", transfers)
    params, define = _mapping("params", params), _mapping("define", define)
    if model.infectivity:
        raise ValueError(
            "A model of varying infectivity cannot be extended or stratified; use with_params."
        )
    added = compartment_names("compartments", compartments)
    names = tuple(dict.fromkeys((*model.compartments, *added)))
    events = {k: v for k, v in model.transitions.items() if k not in transfers} | transitions
    transfers = {k: v for k, v in model.transfers.items() if k not in transitions} | transfers
    for name, event in events.items():
        check_event(name, event, names)
    for name, transfer in transfers.items():
        check_transfer(name, transfer, names)
    dropped = {*define, "mu", *model.timetables}
    inherited = {k: v for k, v in model.params.items() if k not in dropped}
    define = {k: v for k, v in model.define.items() if k not in params} | define
    kernels = {k: v for e in events.values() if e.contact for k, v in e.contact.params.items()}
    mu = params.get("mu", model.params["mu"])
    known = {k: v for k, v in (kernels | inherited | params).items() if k != "mu"}
    for _ in known:  # until no dropped switch has left a parameter of its own unused
        both = formulas_of(events, transfers, groups, known | for_conditions(mu), names, define)
        used = both[0].parameters | both[1].parameters | {*kernels, *params}
        if used >= set(known):
            break
        known = {name: value for name, value in known.items() if name in used}
    return {
        "space": model.space,
        "compartments": names,
        "transitions": events,
        "params": known,
        "mu": mu,
        "define": define,
        "infected": model.named_infected if infected is None else infected,
        "transfers": transfers,
        "_groups": groups,
    }
