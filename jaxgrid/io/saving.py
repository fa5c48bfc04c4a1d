"""Fits, filters and posteriors as files. Each holds its model, start, data and noise."""

import dataclasses
import os
import pathlib
import warnings
from typing import Any

import numpy as np

from jaxgrid.core import archive, checks
from jaxgrid.inference.bayes.result import Posterior, SimulatedPosterior
from jaxgrid.inference.data import Noises, as_given
from jaxgrid.inference.filters.filtering import Filtered
from jaxgrid.inference.filters.iterated import StochasticFit
from jaxgrid.inference.gradient.fit import LimitFit
from jaxgrid.inference.gradient.mode import ModeFit
from jaxgrid.inference.joining import OwnRows
from jaxgrid.inference.levels import Level, Pooled, Smooth
from jaxgrid.inference.observations import Observations, as_observed
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.io.models import building, describing
from jaxgrid.io.models.values import Context
from jaxgrid.model.model import Model
from jaxgrid.system.description import NeedsCode
from jaxgrid.system.history import History
from jaxgrid.system.starts import Draws
from jaxgrid.system.unknowns import Role

KINDS: dict[str, Any] = {
    "LimitFit": LimitFit.restored,
    "ModeFit": ModeFit.restored,
    "SimulatedPosterior": SimulatedPosterior,
    "StochasticFit": StochasticFit.restored,
    "Posterior": Posterior,
    "Filtered": Filtered.restored,
}


def save(
    path: str | os.PathLike[str], kind: str, inference: InferenceProblem, kept: dict[str, Any]
) -> None:
    """Write a result of some `kind`: its problem, and what it has `kept` of its own."""
    tables = describing.start_tables(inference.model, inference.start)
    try:
        tables |= describing.model_tables(inference.model)
    except NeedsCode as error:
        checks.warn(f"{error} The rest is saved; open it with jg.load(path, model=...).")
    try:
        noise = describing.noise_table(as_given(inference.noises))
    except NeedsCode as error:
        noise = None
        checks.warn(f"{error} The rest is saved; open it with jg.load(path, noise=...).")
    data = inference.data
    unknowns = inference.unknowns
    contents = {
        "kind": kind,
        "model": tables,
        "keys": inference.model.keys,
        "history": inference.start.history,
        "epoch": inference.model.epoch,
        "ts": inference.ts,
        "t0": inference.t0,
        "dates": inference.dates,
        "unit": inference.observations.unit,
        "interval": inference.observations.interval,
        "own_rows": {
            part.key: own for part, own in zip(data.parts, data.own_rows) if not own.is_plain
        },
        "data": data.shaped(data.values),
        "axes": {part.key: list(part.space.strata) for part in data.parts},
        "noise": noise,
        "run": describing.method_table(inference.method),
        "blocks": inference.blocks,
        "unknowns": [entry.name for entry in unknowns.entries if entry.role is not Role.PRIOR],
        "levels": {level.name: dataclasses.asdict(level.prior) for level in inference.levels},
        "scales": [unknowns.low, unknowns.high, unknowns.unit],
        "kept": kept,
    }
    archive.FIT.write(path, contents)


def restore(path: pathlib.Path, model: Model | None, noise: Noises | None = None) -> Any:
    """The inverse of `save`. `model` and `noise` stand in for those that had Python code."""
    contents = archive.FIT.read(path)
    context = Context(path.parent)
    if contents["kind"] not in KINDS:
        raise ValueError(
            f"{path} holds the progress of a fit. Repeat that call, which resumes it and gives "
            "the result."
        )
    tables = contents["model"]
    if "compartments" in tables:
        model = building.model_of(tables, context)
    elif model is None or list(model.keys) != contents["keys"]:
        raise ValueError(
            f"{path} is of a model with Python code in it; pass that model, as jg.load(path, "
            "model=...)."
        )
    model = model.counted_from(contents.get("epoch"))
    context.space = model.cells
    start = building.start_of(tables, model, context)
    if contents["history"] and isinstance(start, Draws):
        start = Draws(
            start.counts,
            start.per_site,
            latent=start.latent,
            _history=History(*contents["history"]),
        )
    values = {key: as_observed(contents["axes"][key], x) for key, x in contents["data"].items()}
    timing: dict[str, Any] = {key: contents.get(key) for key in ("dates", "unit", "interval")}
    data = Observations(contents["ts"], values, **timing)
    data.note_own_rows({key: OwnRows(*own) for key, own in contents.get("own_rows", {}).items()})
    names = contents["unknowns"]
    blocks = None if contents["blocks"] is None else contents["blocks"].reshape(model.space.shape)
    if contents["noise"] is not None:
        noise = building.noise_of(contents["noise"], context)
    elif noise is None:
        raise ValueError(
            f"{path} has a noise of your own; pass the one that was given to the fit, as "
            "jg.load(path, noise=...)."
        )
    levels = []
    for name, prior in contents.get("levels", {}).items():
        levels.append(Level(name, Smooth(**prior) if "every" in prior else Pooled(**prior)))
    method = building.method_of(contents["run"])
    signed = {slot.name for slot in model.system.slots if slot.is_signed}
    with warnings.catch_warnings(action="ignore"):  # they were given when it was made
        # The guesses no longer matter, and the scales are those that were saved.
        inference, _ = InferenceProblem.of(
            model,
            start,
            data,
            noise,
            contents["t0"],
            method,
            blocks,
            names or None,
            {level.name: (-np.inf, None) for level in levels if level.name in signed},
            dict.fromkeys(names, 0.5),
            levels,
        )
        inference = inference._replace(
            unknowns=Unknowns(inference.unknowns.entries, *contents["scales"])
        )
        return KINDS[contents["kind"]](inference, contents["kept"])
