"""Values of unknowns that differ from run to run: what `vary=` means.

Most are put in place inside the compiled program. A time cannot be, since it decides where a run
stops. So for each distinct set of times the run is prepared anew on the host, and the arrays in
which those preparations differ go along with each run, as further values.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import counted_from
from jaxgrid.core.names import internal
from jaxgrid.core.pytrees import Structure
from jaxgrid.random.streams import number_of
from jaxgrid.space import labels
from jaxgrid.system.infectivity import ROLES
from jaxgrid.system.parameters.base import Parameter, widened
from jaxgrid.system.parameters.constant import Constant
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import AnyRunnable
from jaxgrid.system.starts import Start
from jaxgrid.system.system import System
from jaxgrid.system.unknowns import (
    Role,
    Unknown,
    donor_of,
    find,
    names_in,
    problem_with,
    split_index,
    with_own_migrations,
    with_unknowns,
)

Prepared = TypeVar("Prepared")
Engine = TypeVar("Engine")
#: The most numbers that are drawn for one name, all before the first run.
MOST_DRAWN = 2**29


class Estimates(dict[str, np.ndarray]):
    """Draws from a fit or a posterior, each in the shape of the unknown that was fitted.

    As `vary=`, those of the observations' noise are passed over.
    """

    of_noise: tuple[str, ...] = ()


def is_distribution(given: object) -> bool:
    """Whether it is one of SciPy's distributions, frozen or of the newer kind."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def quantiles_of(name: str, distribution: Any, levels: Numbers) -> np.ndarray:
    """A SciPy distribution's, at some levels. `name` is for a message."""
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        return np.asarray(inverse(levels), float)
    except TypeError:
        raise TypeError(f"{name} must be frozen, as scipy.stats.gamma(2, scale=0.1) is.") from None


def _drawn(name: str, distribution: object, runs: int, seed: int) -> np.ndarray:
    """Run k's value depends on the seed, the name and k alone."""
    what = f"vary[{name!r}]"
    shape = quantiles_of(what, distribution, 0.5).shape
    count = runs * math.prod(shape)
    remedy = "Use fewer replicas, or several calls with other seeds."
    if count > MOST_DRAWN:
        raise ValueError(f"{what} would draw {count:,} numbers, over {MOST_DRAWN:,}. {remedy}")
    # SciPy's quantiles hold several arrays of that size at once.
    checks.fits_in_memory(f"The draws of {what}", 64 * count, remedy)
    rng = np.random.default_rng([seed, int(number_of("vary", name))])
    levels = np.maximum(rng.random((runs, *shape)), 2.0**-54)
    return quantiles_of(what, distribution, levels)


def runs_in(vary: Mapping[str, Any]) -> int | None:
    """How many runs the arrays among some values are for."""
    arrays = [given for given in vary.values() if not is_distribution(given) and np.ndim(given)]
    return len(arrays[0]) if arrays else None


def _replaced(system: System, name: str) -> list[Parameter]:
    """The parameters that a value under this name takes the place of."""
    own = [key for key in system.values if name in (key, key.partition(".")[0])]
    return [system.parameters[key] for key in (own if name == "mu" else [name])]


def _is_replacement(system: System, name: str, shape: tuple[int, ...], is_fitted: bool) -> bool:
    """Whether each run's value is a number or a field for a whole parameter, whatever its kind."""
    if name not in (*system.values, "mu") or name in system.tables:
        return False
    if name not in system.values:
        return True
    parameter = system.parameters[name]
    has_own_shape = parameter.fittable is not None and np.shape(parameter.fittable) == shape
    if has_own_shape and (is_fitted or isinstance(parameter, Constant)):
        return False
    is_plain = shape in ((), system.space.shape, system.cells.shape)
    return is_plain and not any(part.is_latent for part in parameter.parts(name).values())


def _warn_of_a_lost_shape(system: System, name: str, shape: tuple[int, ...], argument: str) -> None:
    """A plain value in the place of a `Schedule` or a `By` is seldom what was meant."""
    lost = [p for p in _replaced(system, name) if p.drifts or p.jumps or p.is_indexed and not shape]
    for kind in sorted({type(parameter).__name__ for parameter in lost}):
        checks.warn(
            f"{argument}[{name!r}] replaces the whole {kind} with one value for all times and "
            f'groups. To keep its shape, write the rate as a formula such as "factor * {name}" '
            "and vary the factor."
        )


def _check_start(problem: Problem, unknown: Unknown, values: np.ndarray, what: str) -> None:
    """Refuse first counts that have no pattern to follow, or too few susceptible to take."""
    system = problem.system
    expected = problem.initial.expected
    row = expected[system.compartments.index(unknown.target)]
    donor = donor_of(system, unknown.target)
    is_total = values.ndim == 1 and system.cells.size > 1
    if is_total and not row.any():
        raise ValueError(
            f"{what} gives totals, and the start has no {unknown.target} whose pattern they could "
            "follow. Put some in the start, or give a field for each run."
        )
    if donor is not None and not is_total:
        most = widened(values.max(axis=0), system.cells.shape).ravel() * problem.inside
        rule = (
            f"no more than the start's {unknown.target} and {system.compartments[donor]} together"
        )
        checks.require(what, most, most <= row + expected[donor], rule)


def _checked(
    name: str, values: np.ndarray, system: System, problem: Problem, argument: str
) -> Unknown:
    """The unknown that holds these values, which are in its own shape or one number a run."""
    what = f"{argument}[{name!r}]"
    found = find(name, system, problem, argument)
    unknown = found.unknown
    ceiling = found.ceiling
    shapes = [(), unknown.shape]
    if unknown.role is Role.INITIAL:
        shapes += [system.space.shape, system.cells.shape]
    if unknown.role is Role.TIMES:
        shapes = [unknown.shape]
    if values.shape[1:] not in shapes:
        raise ValueError(
            f"{what} must hold one value for each of the {len(values)} replicas, of shape "
            f"{unknown.shape}, not an array of shape {values.shape}."
        )
    checks.of_sign(what, values, found.is_signed)
    if unknown.role is Role.INITIAL:
        _check_start(problem, unknown, values, what)
    if unknown.role is not Role.INITIAL or values.ndim == 1:
        checks.require(what, values, values <= ceiling * (1 + 1e-9), f"at most {ceiling:g}")
    if unknown.role is Role.RATE and system.slot(name).is_positive:
        checks.require(what, values, values > 0, "above zero")
    return unknown


def _leaf_name(index: int) -> str:
    """The name, among a run's own values, of an array of its own timeline."""
    return internal(f"leaf {index}")


class Changes(Structure):
    """Puts one run's values in place, inside a compiled program."""

    unknowns: tuple[Unknown, ...] = eqx.field(static=True, default=())

    def retimed(self, prepared: Prepared, row: Mapping[str, Values]) -> Prepared:
        """What `Variation.prepared` made, with this run's own times."""
        leaves, structure = jax.tree.flatten(prepared)
        own = [row.get(_leaf_name(index), leaf) for index, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, own)

    def applied(
        self, prepared: tuple[Engine, Problem], row: Mapping[str, Values]
    ) -> tuple[Engine, Problem]:
        """A sampler or an integrator and its problem, with all of this run's values."""
        engine, problem = self.retimed(prepared, row)
        return engine, problem_with(problem, self.values(row))

    def values(self, row: Mapping[str, Values]) -> list[tuple[Unknown, Values]]:
        """Each unknown that is no time, beside this run's value."""
        return [(unknown, row[unknown.name]) for unknown in self.unknowns if not unknown.is_time]


class Variation(NamedTuple, Generic[AnyRunnable]):
    """A checked `vary`."""

    #: The model, with each parameter of the kind that its values need.
    model: AnyRunnable
    changes: Changes
    #: By name, each run's value.
    values: dict[str, np.ndarray]

    @classmethod
    def of(
        cls,
        model: AnyRunnable,
        start: Start,
        t0: Values,
        vary: Mapping[str, Any] | None,
        runs: int,
        seed: int,
        argument: str = "vary",
    ) -> "Variation[AnyRunnable]":
        """The model and `t0` have no dates left. `seed` serves the distributions."""
        checks.instance(argument, vary, Mapping | None, 'a mapping such as {"beta": array}')
        if not vary:
            return cls(model, Changes(), {})
        names = [name for name in vary if name not in getattr(vary, "of_noise", ())]
        for name in names:
            checks.instance(f"each key of {argument}", name, str, "the name of an unknown")
        model = with_own_migrations(model, names, argument)
        problem, _ = Problem.of(model, start, np.reshape(t0, 1), t0, warns=False)
        unknowns = []
        arrays = {}
        for name in names:
            system = model.compile()
            values = arrays[name] = _array(name, vary[name], system, runs, seed, argument)
            shape = values.shape[1:]
            if not _is_replacement(system, name, shape, isinstance(vary, Estimates)):
                unknowns.append(_checked(name, values, system, problem, argument))
                continue
            checks.of_sign(f"{argument}[{name!r}]", values, system.slot(name).is_signed)
            _warn_of_a_lost_shape(system, name, shape, argument)
            extremes = [model.with_params(**{name: x}) for x in (values.min(0), values.max(0))]
            # A field changes what follows from the kinds of the parameters.
            model = extremes[-1] if shape or name not in model.values else model
            unknowns.append(Unknown(name, Role.REPLACEMENT, name))
        for role, law in zip(ROLES, problem.system.laws):
            constants = {}
            for constant, value in law.params.items():
                constants[constant] = arrays.get(f"{role}.{constant}", value)
            law.form.require(constants)
        return cls(model, Changes(tuple(unknowns)), arrays)

    @property
    def moves_times(self) -> bool:
        """Whether the runs differ in when something happens."""
        return any(unknown.is_time for unknown in self.changes.unknowns)

    def extremes(self) -> list[list[tuple[Unknown, Values]]]:
        """The least values and the greatest, of the unknowns that are no times."""
        least = {name: values.min(axis=0) for name, values in self.values.items()}
        greatest = {name: values.max(axis=0) for name, values in self.values.items()}
        rows = least, greatest
        return [self.changes.values(row) for row in rows]

    def prepared(
        self, prepare: Callable[[AnyRunnable], Prepared]
    ) -> tuple[Prepared, dict[str, np.ndarray]]:
        """What `prepare` makes of the model, and every array that has a row for each run."""
        times = [unknown for unknown in self.changes.unknowns if unknown.is_time]
        if not times:
            return prepare(self.model), dict(self.values)
        together = np.column_stack([self.values[unknown.name] for unknown in times])
        _, firsts, kind_of_run = np.unique(together, True, True, axis=0)

        def flattened(run: int) -> tuple[list[Values], Any]:
            own = [(unknown, self.values[unknown.name][run]) for unknown in times]
            return jax.tree.flatten(prepare(with_unknowns(self.model, own)))

        leaves, structure = flattened(firsts[0])
        size = sum(np.asarray(leaf).nbytes for leaf in leaves)
        checks.fits_in_memory("The runs' own times", 2 * size * len(together), "Ask for fewer.")
        kinds = [(leaves, structure), *map(flattened, firsts[1:])]
        if any(other != structure for _, other in kinds):
            raise ValueError(
                "These times change how much a transfer that follows another must remember. Move "
                "all of a transfer's times together, with one number for each run."
            )
        rows = dict(self.values)
        for index, versions in enumerate(zip(*(own for own, _ in kinds))):
            if not all(np.array_equal(versions[0], other, equal_nan=True) for other in versions):
                stacked = _stacked(versions)
                leaves[index] = stacked[0]
                rows[_leaf_name(index)] = stacked[kind_of_run.ravel()]
        return structure.unflatten(leaves), rows


def _stacked(versions: tuple[Values, ...]) -> np.ndarray:
    """A timeline that is shorter than another ends in pieces that never come, which repeat."""
    if not np.ndim(versions[0]):
        return np.array(versions)
    longest = max(map(len, versions))
    return np.stack([np.take(x, np.arange(longest), axis=0, mode="clip") for x in versions])


def _array(
    name: str, given: object, system: System, runs: int, seed: int, argument: str
) -> np.ndarray:
    """One name's values, with a first axis of runs."""
    what = f"{argument}[{name!r}]"
    known = names_in(system)
    target, _ = split_index(name, known)
    checks.one_of(f"a parameter in {argument}", target, known)
    if is_distribution(given):
        return _drawn(name, given, runs, seed)
    if known[target].is_time:
        given = counted_from(system.epoch, what, given)
    values = checks.as_numbers(what, labels.on_space(what, given, system.cells, rows=True))
    if values.shape[:1] != (runs,):
        raise ValueError(
            f"{what} must hold one value for each of the {runs} replicas, "
            f"not an array of shape {values.shape}."
        )
    return values
