"""Checks of what a model's events and transfers name, and the formulas that they are written in."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxgrid.core import checks
from jaxgrid.model.events import Birth, Event, Transition
from jaxgrid.model.formulas import Formulas
from jaxgrid.model.groups import Groups
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.latent import Latent
from jaxgrid.model.transfers import Transfer


def check_event(name: str, event: Event, compartments: Sequence[str]) -> None:
    what = f"transitions[{name!r}]"
    if isinstance(event, Transfer):
        raise TypeError(f"{what} is a Transfer, which belongs under transfers=.")
    checks.instance(what, event, Event, "a jg.Infection, jg.Transition or jg.Birth")
    checks.instance(f"the rate of {what}", event.rate, str, "a parameter's name or a formula")
    checks.instance(f"the noise of {what}", event.noise, str | None, "a formula for σ")
    ends = [] if isinstance(event, Birth) else [event.source]
    ends += [] if isinstance(event, Transition) and event.target is None else [event.target]
    for compartment in (*ends, *event.causes, *(event.among or ())):
        checks.one_of(f"a compartment of {what}", compartment, compartments)
    if event.source == event.target:
        raise ValueError(f"{what} leads from {event.source!r} to itself; name another target.")


def check_transfer(name: str, transfer: Transfer, compartments: Sequence[str]) -> None:
    what = f"transfers[{name!r}]"
    checks.instance(what, transfer, Transfer, "a jg.Transfer")
    for compartment in (transfer.source, transfer.target):
        if compartment is not None:
            checks.one_of(f"a compartment of {what}", compartment, compartments)


def _conditions(name: str, value: Any) -> dict[str, str]:
    """The formulas of the switches in a parameter, each with the words that name it."""
    if isinstance(value, Latent):
        return {text: f"The {role}= of {name!r}" for role, text in value.conditions.items()}
    members = getattr(value, "values", None) if isinstance(value, Parameter) else None
    found = [_conditions(name, member) for member in members] if isinstance(members, list) else []
    return {text: what for part in found for text, what in part.items()}


def formulas_of(
    events: Mapping[str, Event],
    transfers: Mapping[str, Transfer],
    groups: Groups,
    params: Mapping[str, Any],
    compartments: Sequence[str],
    define: Mapping[str, str],
) -> tuple[Formulas, Formulas]:
    """Those of the rates, and those that are read only at an instant."""
    rates: dict[str, str] = {}
    for name, event in events.items():
        rates.setdefault(event.rate, f"The rate of {name!r}")
        if event.noise is not None:
            rates.setdefault(event.noise, f"The noise of {name!r}")
    for axis in groups.axes:
        for source in filter(None, (axis.contacts, axis.ageing)):
            rates.setdefault(source, f"The contacts of {axis.name!r}")
    instants = {k: v for name, value in params.items() for k, v in _conditions(name, value).items()}
    for name, transfer in transfers.items():
        instants |= {text: f"The {role} of {name!r}" for role, text in transfer.amounts.items()}
    for name, source in define.items():
        checks.instance(f"define[{name!r}]", source, str, "a formula, as text")
        if not str(name).isidentifier() or name in (*params, *compartments, "mu"):
            raise ValueError(
                f"define: {name!r} must be one word, and not a parameter's or a compartment's name."
            )
    first, second = (
        Formulas.of(dict(sorted(sources.items())), params, compartments, define)
        for sources in (rates, instants)
    )
    return first, second


def for_conditions(mu: Any, name: str = "mu") -> dict[str, Any]:
    """Migration under names that no formula can use, so that a `Switch` in it is found."""
    rates = mu if isinstance(mu, Mapping) else {"": mu}
    return {f"={name}.{key}": rate for key, rate in rates.items()}
