"""What a store records of a run, and compares before it resumes one."""

import importlib.metadata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from jaxgrid import __version__
from jaxgrid.core import checks
from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.engines.methods import Method
from jaxgrid.run.arrangement import Arrangement
from jaxgrid.run.records import one_time
from jaxgrid.system.description import summarised
from jaxgrid.system.parameters.base import described
from jaxgrid.system.parameters.varying import program_hash
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable


def _given(**entries: Any) -> Description:
    """Only those in use, so that a run without them has the identity that older stores hold."""
    return {name: value for name, value in entries.items() if value}


def _summary_of(description: Description, problem: Problem) -> Description:
    """What a description says of a model's law, as JSON values."""
    law = {key: part for key, part in description.items() if key not in ("labels", "units")}
    # Two tables are equal in any order of their entries, and a result's layout is not.
    order = [*problem.system.keys, *problem.system.cells.dims]
    summary = summarised(law | {"order": order})
    if "system" in description:  # whose records do not say what the user's code computes
        summary["code"] = problem.computes
    return summary


def model_and_start(description: Description, problem: Problem) -> Description:
    """All that decides a run's law, from the description of its model and from its problem."""
    initial = problem.initial
    start = {
        "draw": initial.draw,
        "per_site": float(initial.per_site),
        "expected": dict(zip(problem.system.compartments, map(described, initial.expected))),
    }
    if initial.draws is not None:
        start["draws"] = described(initial.draws)
    if initial.latent:
        start["latent"] = {name: described(values) for name, values in initial.latent.items()}
    return {"model": _summary_of(description, problem), "start": start}


def identity(
    model: Runnable,
    job: Arrangement,
    method: Method,
    ts: Numbers,
    observe: Callable[..., Any] | None,
    varied: Collection[str],
    origin: float,
) -> dict[str, Any]:
    """Everything that decides the law of the numbers in a store, as JSON values."""
    system = job.problem.system
    rules = [event.transmission for event in system.events if event.transmission]
    both = model_and_start(model.description(), job.problem)
    if system.latents and origin != job.problem.t0:
        both["start"]["origin"] = origin
    # Every store calls the kernels by their other name.
    ran = "warp" if job.sampler.backend == "kernel" else "xla"
    backend = {"backend": ran} if "backend" in vars(method) else {}
    own_rules = [code for rule, code in zip(rules, job.problem.computes) if rule.is_own]
    return (
        both
        | {
            "ts": described(ts),
            "t0": float(job.problem.t0),
            "method": {"name": type(method).__name__, **vars(method)} | backend,
            "seed": job.seed,
            "keep_fields": job.keep.fields,
            "keep_individuals": job.keep.individuals,
            "observe": observe and program_hash(observe, one_time(job.problem.system)),
            "vary": sorted(varied),
            "precision": np.dtype(checks.real_type()).name,
        }
        | _given(contact_rules=own_rules, epoch=model.epoch)
    )


def versions() -> dict[str, str]:
    """Those of the libraries that may change a replica."""
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "zarr")}
    return {"jaxgrid": __version__} | others
