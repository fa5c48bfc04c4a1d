"""The parameters that contact rules bring into a model: a kernel's keywords, and commuting shares.

Several infections may each have a rule of their own. Their parameters must then neither overwrite
each other, nor lose a value that `with_params` gave them when the model is extended.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.model.commuting import AWAY, SHARES, Commuting
from jaxgrid.model.events import Event, Infection
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import Parameter
from jaxgrid.system.parameters.by import By


def _differ(first: EitherArray, second: EitherArray) -> bool:
    """Whether two values of a parameter are not the same. Traced ones must be one object."""
    if checks.is_traced(first, second):
        return first is not second
    if isinstance(first, Parameter) or isinstance(second, Parameter):
        return not eqx.tree_equal(first, second)
    return not np.array_equal(first, second)


def _one_value_each(
    wanted: Mapping[str, Mapping[str, Values]], settled: Mapping[str, Any]
) -> dict[str, Values]:
    """The keywords that each event wants, as one mapping. Those in `settled` may disagree."""
    values: dict[str, Values] = {}
    owners: dict[str, str] = {}
    for event, keywords in wanted.items():
        for keyword, value in keywords.items():
            if keyword in values and keyword not in settled and _differ(values[keyword], value):
                raise ValueError(
                    f"The kernels of {owners[keyword]!r} and {event!r} both have the keyword "
                    f"{keyword!r}, with other values, and a model has one parameter of each name. "
                    "Rename one, or give the value for both in params."
                )
            values[keyword] = value
            owners[keyword] = event
    return values


def kernel_parameters(events: Mapping[str, Event], given: Mapping[str, Any]) -> dict[str, Values]:
    """The keywords of the events' kernels. Two that share a name must agree, unless `given`."""
    wanted = {name: event.contact.params for name, event in events.items() if event.contact}
    return _one_value_each(wanted, given)


def awaits_groups(name: str, value: object, cells: Space) -> bool:
    """Whether this is a rule's time away, by groups that `stratify` has yet to add."""
    return name == AWAY and isinstance(value, By) and value.axis not in cells.strata


def _scheduled_rules(events: Mapping[str, Event]) -> dict[str, Commuting]:
    """By event, each `Commuting` whose shares change at given times."""
    rules = {name: event.contact for name, event in events.items()}
    return {
        name: rule
        for name, rule in rules.items()
        if isinstance(rule, Commuting) and rule.timetable is not None
    }


def share_names(events: Mapping[str, Event]) -> dict[str, str]:
    """For each infection whose commuting follows a `Schedule`, the parameter that holds it.

    The first is "commuting.shares". Any other schedule is named after the first event that has it,
    as in "onward.commuting.shares".
    """
    rules = _scheduled_rules(events)
    names: dict[str, str] = {}
    for event, rule in rules.items():
        twins = [other for other in names if rules[other].has_timetable_of(rule)]
        if twins:
            names[event] = names[twins[0]]
        else:
            names[event] = f"{event}.{SHARES}" if names else SHARES
    return names


def with_named_shares(events: Mapping[str, Event]) -> dict[str, Event]:
    """Some events, with each laid `Commuting` reading its own parameter."""
    named = dict(events)
    rules = _scheduled_rules(events)
    for name, parameter in share_names(events).items():
        event = events[name]
        assert isinstance(event, Infection)
        named[name] = dataclasses.replace(event, contact=rules[name].reading(parameter))
    return named


def inherited_values(
    before: Mapping[str, Event],
    values: Mapping[str, Any],
    after: Mapping[str, Event],
    given: Mapping[str, Any],
) -> dict[str, Any]:
    """The values of the rules' parameters in an extended model.

    A rule that the old model had keeps the old model's values, and a new rule brings its own.

    Parameters
    ----------
    before, values
        The old model's events and parameters.
    after, given
        The new model's events, and the parameters that come with them.
    """
    old_kernels = [event.contact.kernel for event in before.values() if event.contact]
    wanted = {}
    for name, event in after.items():
        if event.contact is None:
            continue
        keywords = event.contact.params
        is_old = any(event.contact.kernel is kernel for kernel in old_kernels)
        wanted[name] = keywords
        if is_old:
            wanted[name] = {key: values.get(key, first) for key, first in keywords.items()}
    inherited = _one_value_each(wanted, given)

    old_names = share_names(before)
    new_names = share_names(after)
    for name, rule in _scheduled_rules(after).items():
        for old_name, old_rule in _scheduled_rules(before).items():
            if rule.timetable is old_rule.timetable:
                inherited[new_names[name]] = values[old_names[old_name]]
    return inherited
