"""`Pooled` and `Smooth`: priors under which an unknown's entries inform each other.

Either says that some differences among the entries are independent and normal, with a spread that
is itself unknown. The differences are between logarithms, unless the entries may be negative. The
spread, and a pool's centre, are further entries at the end of θ.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.unknowns import Unknowns, unknowns_of_noises
from jaxgrid.model.model import Model
from jaxgrid.space.base import Space
from jaxgrid.system.parameters.base import widened
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.parameters.series import Series
from jaxgrid.system.unknowns import Role, Unknown

#: The most numbers that may be pooled or smooth. Their curvature is one dense matrix.
MOST_ENTRIES = 4000
#: The first guess of a spread, as a share of its usual size.
FIRST_SPREAD = 0.3


@dataclasses.dataclass(frozen=True)
class Pooled:
    """A prior under which the entries of a field or a `By` are normal about one centre.

    For a parameter that is positive, it is their logarithms that are. One number is first made a
    field. `"beta.centre"` and `"beta.spread"` are estimated, and may have priors of their own.

    Parameters
    ----------
    centre
        A number fixes the centre, as 1 does for the regions' factors on a common rate.

    Examples
    --------
    >>> priors = {"beta": Pooled(), "local_factor": Pooled(centre=1.0)}
    """

    centre: float | None = None

    def __post_init__(self) -> None:
        if self.centre is not None:
            object.__setattr__(self, "centre", float(checks.finite("centre", self.centre)))


@dataclasses.dataclass(frozen=True)
class Smooth:
    """A prior under which a parameter becomes a `Series` whose logarithm walks at random.

    One that may be negative walks on its own scale. Each site of a field has a walk of its own.
    `"beta.volatility"`, the standard deviation of the change in one unit of time, is estimated, and
    may have a prior of its own. A forecast lets the walk go on.

    Parameters
    ----------
    every
        The time between two knots. They run from the start to the last observation, or just past.

    Examples
    --------
    >>> priors = {"beta": Smooth(every=7)}
    """

    every: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", float(checks.positive("every", self.every)))

    def knots(self, first: float, last: float) -> np.ndarray:
        """From one time until another is reached."""
        steps = max(math.ceil((last - first) / self.every - 1e-9), 1)
        if steps > MOST_ENTRIES:
            raise ValueError(
                f"Smooth({self.every:g}) would have {steps + 1:,} knots, and the limit is "
                f"{MOST_ENTRIES:,}. Set them further apart."
            )
        return first + self.every * np.arange(steps + 1)


class Differences(NamedTuple):
    """Those that a level makes normal: `matrix @ x - offset`, for x its `entries` in logarithms."""

    entries: np.ndarray
    matrix: Float[np.ndarray, "differences entries"]
    offset: float


class Level(NamedTuple):
    """One unknown with a `Pooled` or a `Smooth` prior."""

    name: str
    prior: Pooled | Smooth

    @property
    def spread(self) -> str:
        """The name of the unknown that is its standard deviation."""
        return f"{self.name}.{'volatility' if isinstance(self.prior, Smooth) else 'spread'}"

    @property
    def centre(self) -> str | None:
        """The name of the unknown that is its centre, if it has one."""
        is_estimated = isinstance(self.prior, Pooled) and self.prior.centre is None
        return f"{self.name}.centre" if is_estimated else None

    def members(self, unknowns: Unknowns) -> np.ndarray:
        """Its own entries of θ."""
        return np.arange(len(unknowns.low))[unknowns.slices[self.name]]

    def is_positive(self, unknowns: Unknowns) -> bool:
        """Whether it is the logarithms that are normal."""
        return bool(unknowns.low[unknowns.slices[self.name]].min() >= 0)

    def usual_spread(self, unknowns: Unknowns) -> float:
        """A spread that is wide: a factor of e between two sites, or from one knot to the next."""
        unit = 1.0 if self.is_positive(unknowns) else unknowns.unit[self.members(unknowns)].mean()
        return unit / math.sqrt(self.prior.every if isinstance(self.prior, Smooth) else 1)

    def normal_scale(self, unknowns: Unknowns, values: Values) -> Values:
        """Some values on the scale on which they are normal."""
        return checks.namespace(values).log(values) if self.is_positive(unknowns) else values

    def own_scale(self, unknowns: Unknowns, normal: np.ndarray) -> np.ndarray:
        """The inverse of `normal_scale`, kept just inside the unknown's bounds."""
        first = self.members(unknowns)[0]
        values = np.exp(normal) if self.is_positive(unknowns) else normal
        bounds = unknowns.low[first], unknowns.high[first]
        return np.clip(values, *np.nextafter(bounds, bounds[::-1]))

    def differences(self, unknowns: Unknowns) -> Differences:
        """Each entry less the centre, or each step of the walk for one unit of time."""
        members = self.members(unknowns)
        identity = np.eye(len(members))
        if isinstance(self.prior, Smooth):
            walks = len(members) // unknowns.entry(self.name).shape[0]
            steps = identity[walks:] - identity[:-walks]
            return Differences(members, steps / math.sqrt(self.prior.every), 0.0)
        if self.centre is None:
            return Differences(members, identity, self.normal_scale(unknowns, self.prior.centre))
        entries = np.append(members, unknowns.slices[self.centre].start)
        return Differences(entries, np.hstack([identity, -np.ones((len(members), 1))]), 0.0)

    def log_density(self, unknowns: Unknowns, flat: Values) -> Values:
        """That of its differences, up to a constant. `flat` is θ on the unknowns' own scales."""
        entries, matrix, offset = self.differences(unknowns)
        spread = flat[unknowns.slices[self.spread].start]
        differences = (matrix * self.normal_scale(unknowns, flat[entries])).sum(axis=1) - offset
        log_spread = checks.namespace(flat).log(spread)
        return -((differences / spread) ** 2).sum() / 2 - len(differences) * log_spread


def _prepared(level: Level, given: object, space: Space, first: float, last: float) -> object:
    """A parameter in the form that its prior needs, with its own values as the guess."""
    parameter = as_parameter(given)
    parts = parameter.parts(level.name)
    if parameter.fittable is None or any(x.is_latent or x.is_matrix for x in parts.values()):
        raise ValueError(
            f"priors[{level.name!r}]: {type(level.prior).__name__} needs a number, a field, a By, "
            f"a Schedule or a Series, not a {type(parameter).__name__}."
        )
    if isinstance(level.prior, Pooled):
        is_one_number = np.ndim(parameter.fittable) == 0
        return np.full(space.base.shape, parameter.fittable) if is_one_number else given

    def guess_at(time: float) -> np.ndarray:
        answers = {label: part.on_host(label, time) for label, part in parts.items()}
        if not parameter.is_field and not space.strata:
            return np.asarray(answers[level.name])
        values = np.asarray(parameter.joined(level.name, answers, space.size))
        return widened(values, space.shape) if not values.ndim else values.reshape(space.shape)

    knots = level.prior.knots(first, last)
    guesses = np.stack([guess_at(time) for time in knots.tolist()])
    # Each axis of groups along which it does not differ is left out again.
    for axis in reversed(list(space.strata)):
        if parameter.differs_along(axis, space):
            break
        guesses = guesses[..., 0]
    if guesses.ndim > 1 and guesses.ndim == 1 + len(space.base.shape) and not parameter.is_field:
        guesses = guesses.reshape(len(knots), -1)[:, 0]
    return Series(knots, guesses)


def with_levels_prepared(
    levels: Sequence[Level],
    model: Model,
    noises: Mapping[str, Noise],
    spaces: Mapping[str, Space],
    span: tuple[float, float],
) -> tuple[Model, dict[str, Noise]]:
    """With a field for each number that is pooled, and a `Series` for all that is smooth.

    Parameters
    ----------
    levels
        The unknowns and their priors.
    model, noises
        What holds them. The noises have been laid on the data.
    spaces
        For each noise, the space of the columns that it serves.
    span
        The times of the start and of the last observation.
    """
    noises = dict(noises)
    of_noises = unknowns_of_noises(noises)
    for level in levels:
        unknown = of_noises.get(level.name)
        if level.name in model.values:
            value = _prepared(level, model.values[level.name], model.cells, *span)
            model = model.with_params(**{level.name: value})
        elif unknown is not None and unknown.target != "weekday":
            noise = noises[unknown.key]
            value = _prepared(level, noise.values[unknown.target], spaces[unknown.key], *span)
            noises[unknown.key] = noise.replacing(**{unknown.target: value})
        elif isinstance(level.prior, Smooth):
            whole = [*model.values, *(x for x in of_noises if not x.endswith("weekday"))]
            checks.one_of("a name whose prior is Smooth", level.name, whole)
    return model, noises


def with_spreads(
    levels: Sequence[Level],
    unknowns: Unknowns,
    theta: np.ndarray,
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[Unknowns, np.ndarray]:
    """With each level's centre and spread at the end of θ. `bounds` are those of their priors."""
    if sum(len(level.members(unknowns)) for level in levels) > MOST_ENTRIES:
        raise ValueError(f"At most {MOST_ENTRIES:,} numbers can be pooled or smooth in one fit.")
    for level in levels:
        members = level.members(unknowns)
        entry = unknowns.entry(level.name)
        if len(members) < 2 or entry.averages_one or entry.is_time:
            raise ValueError(
                f"priors[{level.name!r}]: Pooled needs a parameter with a value for each of "
                "several sites or groups."
            )
        low, high = unknowns.low[members[0]], unknowns.high[members[0]]
        fixed = getattr(level.prior, "centre", None)
        if fixed is not None and not low < fixed <= high:
            raise ValueError(
                f"priors[{level.name!r}]: the centre must lie from {low:g} to {high:g}, as "
                f"{level.name} does, not at {fixed:g}."
            )
        added = {level.spread: (FIRST_SPREAD * level.usual_spread(unknowns), 0.0, np.inf)}
        if level.centre is not None:
            middle = np.median(unknowns.flat(theta)[members])
            added = {level.centre: (middle, low, high)} | added
        for name, (guess, low, high) in added.items():
            least, most = bounds.get(name, (low, high))
            low, high = max(low, least), min(high, most)
            unknown = Unknown(name, Role.PRIOR, level.name)
            unknowns = unknowns.extended(unknown, low, high, unknowns.unit[members[0]])
            first = unknowns.of_entry(-1).theta_of(np.array(guess)) if low < guess < high else 0.0
            theta = np.append(theta, first)
    return unknowns, theta


def with_units_of_members(
    levels: Sequence[Level], unknowns: Unknowns, theta: np.ndarray
) -> tuple[Unknowns, np.ndarray]:
    """Once the unknowns have new units: each centre in that of its pool, and a spread to suit."""
    flat = unknowns.flat(theta)
    units = np.array(unknowns.unit)
    theta = np.array(theta)
    for level in levels:
        if level.is_positive(unknowns):
            continue
        spread = unknowns.slices[level.spread]
        if unknowns.low[spread] == 0 and unknowns.high[spread] == np.inf:
            theta[spread] = np.log(FIRST_SPREAD * level.usual_spread(unknowns))
        if level.centre is not None and unknowns.is_free[unknowns.slices[level.centre]]:
            centre = unknowns.slices[level.centre]
            units[centre] = units[level.members(unknowns)[0]]
            theta[centre] = flat[centre] / units[centre]
    return dataclasses.replace(unknowns, unit=units), theta
