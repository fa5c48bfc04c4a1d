"""What a store records of a run, and compares before it resumes one."""

import dataclasses
import importlib.metadata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxgrid import __version__
from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.ensemble.job import Job
from jaxgrid.ensemble.records import one_time
from jaxgrid.model.events import Event
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import described
from jaxgrid.model.parameters.varying import program_hash
from jaxgrid.model.transfers import Transfer
from jaxgrid.samplers.methods import Method
from jaxgrid.system.problem import Problem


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
        if contact.live and contact.weights:
            own = dict.fromkeys(contact.weights.names, 1.0)
            entry["kernel"] = program_hash(contact.weights.at, 0.0, own)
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


def model_and_start(model: Model, problem: Problem) -> Description:
    """All that decides a model's law, as JSON values. Large arrays are given by their hash."""
    initial = problem.initial
    return {
        "model": {
            "space": {"summary": repr(model.space), "sha256": model.space.digest},
            "compartments": model.compartments,
            "transitions": [{"name": k} | _event(event) for k, event in model.transitions.items()],
            "params": {
                name: parameter.described()
                for name, parameter in model.parameters.items()
                if name not in model.curve_constants  # which are in the hashes of the laws
            },
            "infectivity": [_law(law) for law in model.infectivity or ()],
        }
        | _given(
            define=dict(model.define), infected=model.named_infected, outputs=dict(model.outputs)
        )
        | _given(hosts=model.named_hosts)
        | _given(transfers={k: _transfer(v) for k, v in model.transfers.items()})
        | _given(groups=[dataclasses.asdict(axis) for axis in model.groups.axes]),
        "start": {
            "draw": initial.draw,
            "per_site": float(initial.per_site),
            "expected": dict(zip(problem.model.compartments, map(described, initial.expected))),
        }
        | _given(draws=initial.draws is not None and described(initial.draws))
        | _given(latent={name: described(values) for name, values in initial.latent.items()}),
    }


def identity(
    model: Model,
    job: Job,
    method: Method,
    ts: Numbers,
    observe: Callable[..., Any] | None,
    varied: Collection[str],
    origin: float,
) -> dict[str, Any]:
    """Everything that decides the law of the numbers in a store, as JSON values."""
    contacts = [e.contact for e in model.events if e.contact]
    both = model_and_start(model, job.problem)
    if model.latents and origin != job.problem.t0:
        both["start"]["origin"] = origin
    # Every store calls the kernels by their other name.
    ran = "warp" if job.sampler.is_native else "xla"
    backend = {"backend": ran} if "backend" in vars(method) else {}
    own_rules = [code for rule, code in zip(contacts, job.problem.computes) if not rule.is_built_in]
    return (
        both
        | {
            "ts": described(ts),
            "t0": float(job.problem.t0),
            "method": {"name": type(method).__name__, **vars(method)} | backend,
            "seed": job.seed,
            "keep_fields": job.keep.fields,
            "keep_individuals": job.keep.individuals,
            "observe": observe and program_hash(observe, one_time(job.problem.model)),
            "vary": sorted(varied),
            "precision": np.dtype(checks.real_type()).name,
        }
        | _given(contact_rules=own_rules, epoch=model.epoch)
    )


def versions() -> dict[str, str]:
    """Those of the libraries that may change a replica."""
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "zarr")}
    return {"jaxgrid": __version__} | others
