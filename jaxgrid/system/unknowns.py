"""The one way to name a number in a model or its start, for `fit`, `priors`, `vary` and the rest.

| name | is |
| --- | --- |
| `"beta"`, `"mu.I"`, `"age.contacts"` | all of a parameter's numbers |
| `"beta[1]"`, `"beta[child]"` | one value of a `Schedule`, a `Series` or a `By` |
| `"beta.volatility"` | a constant of a `RandomWalk` |
| `"initial.I"` | those who start in a compartment; the susceptible make up the difference |
| `"infectivity.period"` | a constant of a curve of infectivity |
| `"beta.times[1]"`, `"jab.at"` | a time of a `Schedule` or a `Series`; the times of a transfer |
"""

import dataclasses
import enum
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.names import is_usable
from jaxgrid.space.base import Space
from jaxgrid.system.channels import Channel
from jaxgrid.system.disease import progressions, reachable
from jaxgrid.system.parameters.base import Parameter, widened
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.parameters.latent import RandomWalk
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import AnyRunnable
from jaxgrid.system.system import System


class Role(enum.Enum):
    """What kind of thing an unknown is."""

    #: A parameter's numbers, or one of its values.
    RATE = enum.auto()
    #: A number or a field that takes the place of a whole parameter.
    REPLACEMENT = enum.auto()
    WALK = enum.auto()
    INITIAL = enum.auto()
    NOISE = enum.auto()
    TIMES = enum.auto()
    AT = enum.auto()
    #: The centre, the spread or the volatility of another unknown's prior.
    PRIOR = enum.auto()

    @property
    def is_of_the_model(self) -> bool:
        """Whether its value goes into the model, and not the start, a noise or a prior."""
        return self not in (Role.INITIAL, Role.NOISE, Role.PRIOR)


class Unknown(NamedTuple):
    """A number or an array that can be fitted, varied or chosen, by its place in the model."""

    name: str
    role: Role
    #: The parameter, the compartment or the transfer that it belongs to.
    target: str
    #: Which of that one's values or times, or None for all.
    segment: int | None = None
    shape: tuple[int, ...] = ()
    #: The space whose axes are its last, if any. Sites outside a mask are then not fitted.
    space: Space | None = None
    #: For a noise, the key of the data that it serves. For a walk, which constant.
    key: str = ""
    #: Whether its entries average 1. All but the last are then fitted, as multiples of the last.
    averages_one: bool = False

    @property
    def spatial(self) -> bool:
        """Whether it has a value at each site."""
        return self.space is not None

    @property
    def is_time(self) -> bool:
        """Whether it moves the stops of a run, and so needs a timeline of its own."""
        return self.role in (Role.TIMES, Role.AT)

    @property
    def free(self) -> np.ndarray:
        """The flat indices of the entries that are fitted."""
        if self.averages_one:
            return np.arange(self.shape[0] - 1)
        if self.space is None:
            return np.arange(math.prod(self.shape))
        return np.flatnonzero(np.broadcast_to(self.space.inside, self.shape))

    def among(self, old: Values, value: Numbers) -> Numbers:
        """All the numbers of its target, with this value in place."""
        if self.segment is None:
            return widened(value, np.shape(old))
        chosen = (np.arange(len(old)) == self.segment).reshape(-1, *[1] * len(self.shape))
        return checks.namespace(value, old).where(chosen, widened(value, self.shape), old)

    def put(self, parameter: Parameter, value: Numbers) -> Any:
        """What the model or the noise keeps, with this value in place."""
        if self.role is Role.REPLACEMENT:
            return value
        if self.role is Role.WALK:
            return parameter.replacing(**{self.key: value})
        if self.role is Role.TIMES:
            assert isinstance(parameter, Timetable)
            return parameter.with_times(self.among(parameter.times, value))
        return parameter.fitted(self.among(parameter.fittable, value))


class UnknownInModel(NamedTuple):
    """An unknown as it stands in a model."""

    unknown: Unknown
    value: Values
    #: The most that it can be, such as 1 for a share.
    ceiling: float = np.inf
    #: Whether it may be negative.
    is_signed: bool = False
    #: The least that it can be, where that is not simply zero or nothing.
    floor: float | None = None


def donor_of(system: System, compartment: str) -> int | None:
    """The compartment that gives up individuals when the first infected are more."""
    entries = [system.transitions[name] for name in sorted(filter(is_usable, system.infections))]
    links = progressions(system.events)

    def remoteness(entry: Channel) -> int:
        """First the infection that leads straight there, then one that leads there in the end."""
        if entry.target == compartment:
            return 0
        return 1 if compartment in reachable([entry.target], links) else 2

    if not entries or compartment in system.continuous:
        return None
    source = min(entries, key=remoteness).source
    if source is None or source == compartment:
        return None
    return system.compartments.index(source)


def _first_count(name: str, compartment: str, problem: Problem, argument: str) -> UnknownInModel:
    """How many start in a compartment, and the most that its donor could make up."""
    if problem.initial.draws is not None:
        raise ValueError(f"{argument}: {name} needs a jg.Counts or a jg.Densities as the start.")
    unknown = Unknown(name, Role.INITIAL, compartment)
    expected = problem.initial.expected
    row = expected[problem.system.compartments.index(compartment)]
    donor = donor_of(problem.system, compartment)
    if donor is None or not row.any():
        return UnknownInModel(unknown, row.sum())
    room = np.min(expected[donor][row > 0] / row[row > 0])
    return UnknownInModel(unknown, row.sum(), row.sum() * (1 + room))


def numbers_of(
    unknown: Unknown, given: object, index: str | None, space: Space | None, argument: str
) -> UnknownInModel:
    """The part of a parameter that a name picks."""
    parameter = as_parameter(given)
    name = unknown.name
    value: Values = parameter.fittable
    if value is None:
        raise ValueError(
            f"{argument}: {name} is a {type(parameter).__name__}, which has no parameters. Use a "
            "Schedule, or a formula whose constants are parameters."
        )
    segment = None
    if index is not None:
        groups = getattr(parameter, "groups", None) or ()
        known = [*groups, *map(str, range(len(value)))] if parameter.is_indexed else []
        if index not in known:
            raise ValueError(
                f"{argument}: {name!r} needs {unknown.target} to be a Schedule or a Series with "
                "such a value, counted from 0, or a By with such a group."
            )
        segment = known.index(index) % len(value)
        value = value[segment]
    shape = np.shape(value)
    candidates = (space, space.base) if space and parameter.is_field else ()
    spaces = [x for x in candidates if x.shape and shape[-len(x.shape) :] == x.shape]
    return UnknownInModel(
        unknown._replace(segment=segment, shape=shape, space=next(iter(spaces), None)), value
    )


def _times(
    unknown: Unknown, times: Sequence[float], index: str | None, argument: str
) -> UnknownInModel:
    """One of some times by its index, or without an index all of them."""
    if index is None:
        return UnknownInModel(
            unknown._replace(shape=(len(times),)), np.array(times), is_signed=True
        )
    checks.one_of(
        f"{argument}: the index in {unknown.name!r}", index, [*map(str, range(len(times)))]
    )
    return UnknownInModel(unknown._replace(segment=int(index)), times[int(index)], is_signed=True)


def split_index(name: str, known: Collection[str]) -> tuple[str, str | None]:
    """`"beta[1]"` as `("beta", "1")`."""
    indexed = None if name in known else re.fullmatch(r"(.+?)\[(.+)\]", name)
    return (indexed[1], indexed[2]) if indexed else (name, None)


def names_in(system: System) -> dict[str, Unknown]:
    """Every unknown that a system has, but for those with an index."""
    found = []
    for compartment in system.named_compartments:
        found.append(Unknown(f"initial.{compartment}", Role.INITIAL, compartment))
    for name, parameter in system.parameters.items():
        if isinstance(parameter, RandomWalk):
            for constant in parameter.constants:
                found.append(Unknown(f"{name}.{constant}", Role.WALK, name, key=constant))
        if isinstance(parameter, Timetable):
            found.append(Unknown(f"{name}.times", Role.TIMES, name))
    for transfer in system.moves:
        if transfer.at and transfer.follows is None:
            found.append(Unknown(f"{transfer.name}.at", Role.AT, transfer.name))
    migrations = [f"mu.{compartment}" for compartment in system.named_compartments]
    for name in dict.fromkeys(["mu", *system.values, *migrations]):
        found.append(Unknown(name, Role.RATE, name))
    return {unknown.name: unknown for unknown in found}


def find(name: str, system: System, problem: Problem, argument: str) -> UnknownInModel:
    """What a name refers to. `argument` is what the user called it in.

    The `problem` gives the start. Its own system has lost the times of its transfers.
    """
    known = names_in(system)
    target, index = split_index(name, known)
    checks.one_of(argument, target, known)
    unknown = known[target]._replace(name=name)
    if index is not None and unknown.role in (Role.INITIAL, Role.WALK):
        raise ValueError(f"{argument}: {target} is one number, and takes no index.")
    parameter = system.values.get(unknown.target, 0.0)
    match unknown.role:
        case Role.INITIAL:
            return _first_count(name, unknown.target, problem, argument)
        case Role.WALK:
            if unknown.key == "correlation" and not parameter.is_field:
                raise ValueError(
                    f"{argument}: {unknown.target} is one walk for all sites. Give it a field as "
                    "its start, or a first correlation above zero."
                )
            ceiling = 1.0 if unknown.key == "correlation" else np.inf
            return UnknownInModel(unknown, getattr(parameter, unknown.key), ceiling)
        case Role.TIMES:
            return _times(unknown, parameter.times, index, argument)
        case Role.AT:
            return _times(unknown, system.transfers[unknown.target].at, index, argument)
    slot = system.slot(target)
    cells = system.cells if slot.entries is None else None
    found = numbers_of(unknown, parameter, index, cells, argument)
    return found._replace(ceiling=1.0 if slot.share_of else np.inf, is_signed=slot.is_signed)


def with_own_migrations(model: AnyRunnable, names: Collection[str], argument: str) -> AnyRunnable:
    """The model with μ split by compartment, if a name is that of one compartment's."""
    compartments = model.compile().named_compartments
    bases = {name.partition("[")[0] for name in names}
    own = sorted(bases & {f"mu.{name}" for name in compartments})
    if own and "mu" in bases:
        raise ValueError(f'{argument}: name "mu" or single compartments such as "mu.I", not both.')
    if own and "mu" in model.values:
        return model.with_params(mu=dict.fromkeys(compartments, model.values["mu"]))
    missing = [name for name in own if name not in model.values]
    return model.with_params(**dict.fromkeys(missing, 0.0)) if missing else model


def with_unknowns(model: AnyRunnable, values: Iterable[tuple[Unknown, Values]]) -> AnyRunnable:
    """The model with these values in place. Those that are not its own are passed over."""
    parameters = dict(model.values)
    for unknown, value in values:
        if unknown.role is Role.AT:
            times = np.array(model.compile().transfers[unknown.target].at)
            if unknown.segment is None and not np.ndim(value):  # the whole campaign is moved
                value = times - times[0] + value
            model = model.with_transfer_times(unknown.target, unknown.among(times, value))
        elif unknown.role.is_of_the_model:
            names = [unknown.target]
            if unknown.target not in parameters:  # "mu" stands for each compartment's own
                names = list(model.compile().movers)
            for name in names:
                parameters[name] = unknown.put(as_parameter(parameters[name]), value)
    return model.with_values(parameters)


class Gain(NamedTuple):
    """A change to the start."""

    #: For each compartment, 1 if it gains, -1 if it gives, and otherwise 0.
    signs: np.ndarray
    #: How many, in each cell.
    people: Values


def gains_of(problem: Problem, values: Iterable[tuple[Unknown, Values]]) -> list[Gain]:
    """A number is a compartment's total, to which its pattern is scaled. A field replaces it."""
    system = problem.system
    expected = problem.initial.expected
    gains = []
    rows = np.arange(len(expected))
    for unknown, value in values:
        if unknown.role is not Role.INITIAL:
            continue
        index = system.compartments.index(unknown.target)
        if unknown.spatial:  # a block filter keeps a copy of the total at each site
            totals = widened(value, system.cells.shape).ravel()
            wanted = totals * (expected[index] / expected[index].sum())
        elif np.ndim(value) or system.cells.size == 1:
            wanted = widened(value, system.cells.shape).ravel() * problem.inside
        else:
            wanted = value * (expected[index] / expected[index].sum())
        signs = 1 * (rows == index) - (rows == donor_of(system, unknown.target))
        gains.append(Gain(signs, wanted - expected[index]))
    return gains


def problem_with(problem: Problem, values: Iterable[tuple[Unknown, Values]]) -> Problem:
    """The problem with these values in place, of which none may be the time of a transfer."""
    values = list(values)
    expected = problem.initial.expected
    for gain in gains_of(problem, values):
        expected = expected + gain.signs[:, None] * gain.people
    initial = dataclasses.replace(problem.initial, expected=expected)
    system = with_unknowns(problem.system, values)
    problem = dataclasses.replace(problem, system=system, initial=initial)
    for name in sorted({unknown.target for unknown, _ in values if unknown.role is Role.TIMES}):
        problem = problem.retimed(name)
    if any(unknown.target in system.curve_constants for unknown, _ in values):
        return dataclasses.replace(problem, mean_curves=problem.tabulated())
    return problem
