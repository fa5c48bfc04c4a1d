"""An observation model's parameters, checked against the columns and the times of the data."""

import itertools
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise import Binomial, Noise, Survey
from jaxgrid.inference.noise.formulas import NoiseFormula
from jaxgrid.model.model import Model
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import Place
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.parameters.schedule import Schedule

#: The parameters that set a noise's width, and leave it no law at zero.
ABOVE_ZERO = ("dispersion", "sigma", "precision")


def formulas_of(noise: Noise) -> dict[str, NoiseFormula]:
    """Those of its parameters that are formulas."""
    return {name: value for name, value in noise.values.items() if isinstance(value, NoiseFormula)}


def reading(model: Model, noise: Noise) -> Noise:
    """With the model's parameters in each of its formulas."""
    formulas = {}
    for name, formula in formulas_of(noise).items():
        ceiling = 1.0 if name in noise.fractions else np.inf
        formulas[name] = formula.reading(name, model.values, ceiling)
    return noise.replacing(**formulas)


def checked_noise(noise: Noise, spaces: list[Space]) -> Noise:
    """With each parameter checked against the columns that it serves."""
    values = {}
    for name, space in itertools.product(noise.values, spaces):
        values[name] = as_parameter(noise.values[name]).laid_on(name, space, False)
        parameter = as_parameter(values[name])
        if any(part.is_latent or part.is_matrix for part in parameter.parts(name).values()):
            raise TypeError(f"{name} must be a number, a field, a By, a Schedule or a Series.")
        if (
            not checks.is_traced(parameter)
            and name in noise.fractions
            and parameter.extent.high > 1
        ):
            raise ValueError(f"{name} is a fraction, so at most 1, not {parameter.extent.high:g}.")
        if not checks.is_traced(parameter) and name in ABOVE_ZERO:
            least = parameter.fittable
            if least is not None and np.sum(least == 0) > np.size(least) * np.mean(~space.inside):
                raise ValueError(f"{name} must be above zero everywhere.")
    noise = noise.replacing(**values)
    if noise.reports_by_chance and noise.weekday is not None and not checks.is_traced(noise):
        most = as_parameter(noise.reporting).extent.high * noise.weekday.max()
        if most > 1 + 1e-9:
            raise ValueError(
                f"noise.{type(noise).__name__} reports each case with a chance, and reporting "
                f"times weekday reaches {most:g}. Use noise.NegativeBinomial."
            )
    return noise


def with_tests_by_row(noise: Noise, ts: EitherArray, t0: Numbers, spaces: list[Space]) -> Noise:
    """A survey that lists how many were tested in each row, with that list as a `Schedule`."""
    if not isinstance(noise, Survey) or not isinstance(noise.tested, np.ndarray):
        return noise
    shape = noise.tested.shape
    is_a_field = all(shape in (space.shape, space.base.shape) for space in spaces)
    if shape[:1] != np.shape(ts) or is_a_field:
        return noise
    # Each row's number holds from halfway since the row before.
    begins = np.append(min(ts[0], t0), (ts[1:] + ts[:-1]) / 2)
    return noise.replacing(tested=Schedule(begins, list(np.nan_to_num(noise.tested))))


def warn_of_fractions(key: str, counts: EitherArray, noise: Noise) -> None:
    """Counts with fractions are seldom counts of individuals."""
    if isinstance(noise, Binomial) and not checks.is_traced(counts) and (counts % 1 > 0).any():
        checks.warn(
            f"The counts of {key!r} have fractions, and noise.Binomial counts individuals. If they "
            "are rates or averages, use noise.Gaussian, or turn them back into counts."
        )


def places_of(
    noises: Mapping[str, Noise], t0: Numbers, times: Values
) -> dict[str, dict[str, Place]]:
    """For each noise, where each part of its parameters stands at each of the times since `t0`."""
    origin = checks.as_numbers("t0", t0)
    places: dict[str, dict[str, Place]] = {name: {} for name in noises}
    for name, noise in noises.items():
        for field, value in noise.values.items():
            for label, part in as_parameter(value).parts(field).items():
                segment = None
                breaks = part.breaks(label, origin, times[-1])
                if breaks is not None:
                    xp = checks.namespace(breaks, times)
                    passed = xp.searchsorted(breaks.times.high, times * (1 + 2e-7), "right")
                    segment = xp.asarray(breaks.segments)[passed]
                prepared = part.prepared(label, origin, times[-1])
                places[name][label] = Place(origin, segment, prepared)
    return places
