"""A model and its start as the tables of a model file. Arrays stay arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrid.core.arrays import Description, Numbers
from jaxgrid.engines.methods import Method
from jaxgrid.inference.noise.formulas import NoiseFormula
from jaxgrid.io.models.building import METHODS, NOISES
from jaxgrid.model.description import value_of
from jaxgrid.model.model import Model
from jaxgrid.system.description import PythonCode, in_use, without_code
from jaxgrid.system.starts import Start


def model_tables(model: Model) -> Description:
    """The tables of a model with no dates left. One with Python code in it raises `NeedsCode`."""
    model.compile()  # which refuses one that is not ready to run
    return without_code(model.description())


def start_tables(model: Model, start: Start) -> Description:
    """The table of a start, of whichever kind it is."""
    initial = start.laid_on(model.system)
    cells = model.cells
    if initial.draws is not None:
        draws = np.moveaxis(initial.draws, 1, 0).reshape(len(model.compartments), -1, *cells.shape)
        latent = {name: np.asarray(x) for name, x in getattr(start, "latent", {}).items()}
        return in_use(
            per_site=float(initial.per_site),
            draws=dict(zip(model.compartments, draws)),
            latent=latent,
        )
    is_fixed = initial.draw == "fixed"
    rows = list(np.asarray(initial.expected) / (1 if is_fixed else initial.per_site))
    if is_fixed:
        counted = len(model.variables.counted)
        rows[:counted] = [row.astype(int) for row in rows[:counted]]

    def shortest(row: np.ndarray) -> Numbers:
        inside = row[cells.inside.ravel()]
        return inside[0].item() if (inside == inside[0]).all() else row.reshape(cells.shape)

    fields = {name: shortest(row) for name, row in zip(model.compartments, rows) if row.any()}
    return (
        {"start": fields}
        if is_fixed
        else {"per_site": float(initial.per_site), "draw": initial.draw, "densities": fields}
    )


def _noise_parameter(name: str, value: Any) -> Any:
    """One of a noise's parameters as a file writes it."""
    if isinstance(value, NoiseFormula):
        return value.described()
    return without_code(value_of(value, name))


def noise_table(noise: Any) -> Description:
    """An observation model as a file writes it, or a table of them by key."""
    if isinstance(noise, Mapping):
        return {key: noise_table(each) for key, each in noise.items()}
    kinds = [name for name, kind in NOISES.items() if type(noise) is kind]
    if not kinds:
        raise PythonCode(f"the noise {type(noise).__name__}", str).refusal()
    return (
        {"kind": kinds[0]}
        | {name: _noise_parameter(name, value) for name, value in noise.values.items()}
        | in_use(delay=noise.delay if noise.waits is None else {"waits": noise.waits})
        | in_use(weekday=noise.weekday, complete=noise.complete)
    )


def method_table(method: Method) -> Description:
    """A method as the keys of `[run]`."""
    names = [name for name, kind in METHODS.items() if type(method) is kind]
    if not names:
        raise PythonCode(f"the method {type(method).__name__}", str).refusal()
    options = {key: value for key, value in vars(method).items() if value != "auto"}
    return in_use(method=names[0], **options)
