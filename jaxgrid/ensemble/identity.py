"""What a store records of a run, and compares before it resumes one."""

import hashlib
import importlib.metadata
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.ensemble.job import Job
from jaxgrid.model.events import Event
from jaxgrid.model.infectivity import Infectivity
from jaxgrid.model.rates import Schedule, Varying
from jaxgrid.samplers.base import STREAM_VERSION
from jaxgrid.samplers.methods import Method


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _numbers(values: Any) -> Any:
    """A few numbers as they are, and many as their shape, sum and hash."""
    array = np.asarray(values, "<f8")
    if array.size <= 16:
        return array.tolist()
    return {"shape": array.shape, "sum": float(array.sum()), "sha256": _hash(array.tobytes())}


def _function(function: Callable[..., Any], *arguments: Any) -> dict[str, str]:
    """A function by what it computes, constants included, whatever it is called."""
    program = jax.jit(lambda *args: function(*args)).lower(*arguments).as_text()
    return {"function": _hash(program.encode())}


def _rate(rate: Any) -> Any:
    if isinstance(rate, Schedule):
        return {"times": _numbers(rate.times), "values": _numbers(rate.values)}
    if isinstance(rate, Varying):
        return _function(rate.fn, 0.0) | {"bound": _numbers(rate.bound)}
    return _numbers(rate)


def _event(event: Event) -> dict[str, Any]:
    described: dict[str, Any] = {
        "kind": type(event).__name__,
        "source": event.source,
        "target": event.target,
    }
    described |= {"rate": event.rate, "causes": list(event.causes)}
    if contact := event.contact:
        described["contact"] = {"rule": repr(contact), "sha256": contact.digest}
        if contact.live and contact.weights:
            own = dict.fromkeys(contact.weights.names, 1.0)
            described["kernel"] = _function(contact.weights.at, 0.0, own)
    return described


def _law(law: Infectivity) -> dict[str, Any]:
    curve = _function(lambda age, key: law.at(age, law.traits(key)), 0.0, np.zeros(2, np.uint32))
    return curve | {"bound": law.bound, "mean": law.mean and _function(law.mean, 0.0)}


def identity(
    job: Job, method: Method, ts: Any, t0: Any, varied: Mapping[str, Any]
) -> dict[str, Any]:
    """Everything that decides the numbers in a store, as JSON values."""
    model, initial = job.problem.model, job.problem.initial
    return {
        "model": {
            "space": {"summary": repr(model.space), "sha256": model.space.digest},
            "compartments": model.compartments,
            "transitions": [{"name": k} | _event(event) for k, event in model.transitions.items()],
            "params": {name: _rate(rate) for name, rate in model.values.items()},
            "infectivity": [_law(law) for law in model.infectivity or ()],
        },
        "start": {
            "draw": initial.draw,
            "per_site": float(initial.per_site),
            "expected": dict(zip(model.compartments, map(_numbers, initial.expected))),
        },
        "ts": _numbers(ts),
        "t0": float(t0),
        "method": {"name": type(method).__name__, **vars(method)},
        "seed": job.seed,
        "keep_fields": job.keep.fields,
        "keep_individuals": job.keep.individuals,
        "observe": job.keep.observe and _function(job.keep.observe, job.one_time),
        "vary": sorted(varied),
        "precision": np.dtype(checks.real_type()).name,
        "stream_version": STREAM_VERSION,
    }


def versions() -> dict[str, str]:
    return {
        name: importlib.metadata.version(name)
        for name in ("jaxgrid", "jax", "jaxlib", "numpy", "zarr")
    }
