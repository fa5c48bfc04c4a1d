"""`jaxgrid check`."""

import argparse

import numpy as np

import jaxgrid as jg
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.io.models.files import StudyFile


def _reproduction(model: jg.Model, study: StudyFile) -> str:
    """R0 as text, or why the model has none."""
    try:
        return (
            f"{jg.theory.reproduction_number(model, study.start, t0=study.run.get('t0', 0.0)):.4g}"
        )
    except ValueError as error:
        return f"none ({error})"


def run(arguments: argparse.Namespace) -> None:
    """Print a model file's equations, sizes and R0."""
    study = jg.read_study(arguments.file, dict(arguments.set))
    model = study.model
    data = study.data
    first = np.sum(study.start.laid_on(model.system).expected, axis=1)
    print(f"{model}\n\n{model.equations()}\n")
    print(
        f"sites: {model.space.inside.sum():,}; groups at each: {model.cells.groups:,}; people: "
        f"{first.sum():,.0f}"
    )
    print(
        "at the start: "
        + ", ".join(f"{name} {n:,.0f}" for name, n in zip(model.compartments, first))
    )
    print(f"R0 at the start: {_reproduction(model, study)}")
    for name, scenario in study.scenarios.items():
        print(f"scenario {name!r}: R0 at the start {_reproduction(scenario, study)}")
    if data is not None:
        InferenceProblem.of(
            model,
            study.start,
            data,
            study.noise,
            study.run.get("t0", 0.0),
            jg.TauLeap(),
            study.fit.get("blocks"),
            study.fit.get("names"),
            study.fit.get("bounds"),
        )
        print(f"\n{data}")
