"""How a store of version 1 describes its model. A run that resumes one is compared with this."""

import dataclasses
from typing import Any

import numpy as np

from jaxgrid.core.arrays import Description
from jaxgrid.model.events import Event
from jaxgrid.model.specification import Specification
from jaxgrid.model.transfers import Transfer
from jaxgrid.system.infectivity import Infectivity
from jaxgrid.system.parameters.varying import program_hash


def _given(**entries: Any) -> Description:
    """Only those in use, so that a run without them has the identity that older stores hold."""
    return {name: value for name, value in entries.items() if value}


def _event(event: Event) -> Description:
    """An event as JSON values. The user's own code in it is given by its hash."""
    entry: dict[str, Any] = {
        "kind": type(event).__name__,
        "source": event.source,
        "target": event.target,
        "rate": event.rate,
        "causes": list(event.causes),
    }
    if contact := event.contact:
        # Python's own repr holds an address, which differs from process to process.
        has_repr = type(contact).__repr__ is not object.__repr__
        rule = repr(contact) if has_repr else type(contact).__name__
        entry["contact"] = {"rule": rule, "sha256": contact.digest}
        if contact.live:
            own = dict.fromkeys(contact.live.keywords, 1.0)
            entry["kernel"] = program_hash(contact.live.at, 0.0, own)
    return entry | _given(among=event.among, noise=event.noise, stages=event.stages)


def _transfer(transfer: Transfer) -> Description:
    """A transfer as JSON values."""
    fields = dataclasses.asdict(transfer)
    optional = {key: fields.pop(key) for key in ("shared", "priority", "follows", "after", "dates")}
    return fields | _given(**optional)


def _law(law: Infectivity) -> Description:
    """A law of infectivity, by the hashes of its curve and its mean."""
    key = np.zeros(2, np.uint32)
    curve = program_hash(lambda age, key: law.at(age, law.traits(key)), 0.0, key)
    return curve | {"bound": law.bound, "mean": law.mean and program_hash(law.mean, 0.0)}


def described_in_version_1(model: Specification) -> Description:
    """All that decides a model's law, as JSON values. Large arrays are given by their hash."""
    in_the_laws = model.system.curve_constants
    params = {name: parameter.described() for name, parameter in model.parameters.items()}
    return {
        "space": {"summary": repr(model.space), "sha256": model.space.digest},
        "compartments": model.compartments,
        "transitions": [{"name": k} | _event(event) for k, event in model.transitions.items()],
        "params": {name: value for name, value in params.items() if name not in in_the_laws},
        "infectivity": [_law(law) for law in model.infectivity or ()],
    } | _given(
        define=dict(model.define),
        continuous=dict(model.continuous),
        movements=[name for name, _ in model.movements],
        infected=model.named_infected,
        outputs=dict(model.outputs),
        hosts=model.named_hosts,
        transfers={name: _transfer(transfer) for name, transfer in model.plain_transfers.items()},
        groups=[dataclasses.asdict(axis) for axis in model.groups.axes],
    )
