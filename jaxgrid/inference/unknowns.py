"""What is fitted, as one vector θ on a scale without bounds.

θ is the logarithm of the distance from one bound, a logit between two, and with neither the value
itself.
"""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import counted_from
from jaxgrid.core.pytrees import Structure
from jaxgrid.inference.data import SHARED, Data
from jaxgrid.inference.noise import Noise
from jaxgrid.inference.noise.layout import formulas_of
from jaxgrid.inference.reporting import NO_DATES
from jaxgrid.model.model import Model
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.parameters.table import Timetable
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import AnyRunnable
from jaxgrid.system.unknowns import (
    Role,
    Unknown,
    UnknownInModel,
    find,
    names_in,
    numbers_of,
    problem_with,
    split_index,
    with_own_migrations,
    with_unknowns,
)
from jaxgrid.system.variation import Estimates

#: A link is faint if its rate is below this share of a well linked site's strongest.
FAINT = 1e-3


def _fields_of(noise: Noise) -> tuple[str, ...]:
    """The parameters of a noise that a fit may change."""
    fields = [name for name in noise.values if name not in noise.known]
    return (*fields, "weekday") if "weekday" in noise.process else tuple(fields)


def _weekday(unknown: Unknown, noise: Noise, data: Data) -> UnknownInModel:
    """The weekdays' factors as an unknown: the first six, as multiples of Sunday's."""
    if data.weekdays is None:
        raise ValueError(f"fit: {NO_DATES}")
    if noise.reports_by_chance:
        raise ValueError(
            f"fit: noise.{type(noise).__name__} reports each case with a chance, which a fitted "
            "weekday could take past 1. Use noise.NegativeBinomial."
        )
    if unknown.name.endswith("]"):
        raise ValueError("fit: the weekdays' factors average 1, so fit them all together.")
    guess = np.ones(7) if noise.weekday is None else np.maximum(noise.weekday, 0.01)
    return UnknownInModel(unknown._replace(shape=(7,), averages_one=True), guess / guess[-1])


def unknowns_of_noises(noises: Mapping[str, Noise]) -> dict[str, Unknown]:
    """By their full names, and by their short ones where only one noise has such."""
    pairs = [(key, field) for key, noise in noises.items() for field in _fields_of(noise)]
    fields = [field for _, field in pairs]
    named = {f"{key}.{field}": (key, field) for key, field in pairs if key}
    named |= {field: (key, field) for key, field in pairs if fields.count(field) == 1}
    return {name: Unknown(name, Role.NOISE, field, key=key) for name, (key, field) in named.items()}


def _time_to_fit(found: UnknownInModel, model: Model, problem: Problem) -> UnknownInModel:
    """One time of a `Schedule` or a `Series`, which stays between its neighbours and in the run."""
    unknown = found.unknown
    if unknown.role is Role.AT:
        raise ValueError(
            f"fit: the likelihood jumps wherever {unknown.name} passes a report, so no search can "
            "follow it. Compare some times with log_likelihood, or move people by a Transition "
            "whose rate is a Schedule, and fit that one's times."
        )
    parameter = model.parameters[unknown.target]
    assert isinstance(parameter, Timetable)
    if unknown.segment is None:
        raise ValueError(f'fit: name each time by itself, as in "{unknown.name}[1]".')
    if model.infectivity or getattr(parameter, "period", None) is not None:
        raise ValueError(
            f"fit: {unknown.name} cannot be moved in a Schedule that repeats, nor with varying "
            'infectivity. Write the change as a formula, such as "where(t < day, before, after)", '
            "and fit day."
        )
    neighbours = np.concatenate([[-np.inf], parameter.times, [np.inf]])
    earliest = max(neighbours[unknown.segment], problem.t0)
    latest = min(neighbours[unknown.segment + 2], problem.t0 + problem.timeline.span)
    if not earliest < found.value < latest:
        raise ValueError(
            f"fit: the first guess of {unknown.name} must lie after the start and before the last "
            f"observation, not at {found.value:g}."
        )
    return found._replace(floor=float(earliest), ceiling=float(latest))


def _found(
    name: str, model: Model, problem: Problem, noises: Mapping[str, Noise], data: Data
) -> UnknownInModel:
    """What a name refers to, in the model, its start or a noise."""
    of_model = names_in(model.system)
    of_noise = unknowns_of_noises(noises)
    target, index = split_index(name, {*of_model, *of_noise})
    checks.one_of("fit", target, [*of_model, *of_noise])
    if target in of_model:
        found = find(name, model.system, problem, "fit")
        return _time_to_fit(found, model, problem) if found.unknown.is_time else found
    unknown = of_noise[target]._replace(name=name)
    noise = noises[unknown.key]
    if unknown.target == "weekday":
        return _weekday(unknown, noise, data)
    space = next(part.space for part in data.parts if unknown.key in (SHARED, part.key))
    if unknown.target in formulas_of(noise):
        raise ValueError(f"fit: {name} is a formula. Fit the model's parameters that it reads.")
    found = numbers_of(unknown, noise.values[unknown.target], index, space, "fit")
    if unknown.target == "reporting" and noise.reports_by_chance and noise.weekday is not None:
        return found._replace(ceiling=1 / noise.weekday.max())
    return found._replace(ceiling=1.0 if unknown.target in noise.fractions else np.inf)


def names_for(model: Model, fit: str | Sequence[str]) -> tuple[Model, list[str]]:
    """The model, with μ split by compartment where the names need that, and the names to fit."""
    checks.instance("fit", fit, str | Sequence, 'a list of names such as ["beta", "alpha"]')
    names = [fit] if isinstance(fit, str) else list(fit)
    for name in names:
        checks.instance("each entry of fit", name, str, "a parameter's name")
    if "mu" in names and "mu" not in model.values:
        if not model.params["mu"]:
            raise ValueError(
                "fit: mu is an empty mapping; give the model a first guess above zero."
            )
        at = names.index("mu")
        names[at : at + 1] = [f"mu.{c}" for c in model.params["mu"]]
    bases = [name.partition("[")[0] for name in names]
    model = with_own_migrations(model, names, "fit")
    if (
        not names
        or len(set(names)) < len(names)
        or any(b != n and b in names for b, n in zip(bases, names))
    ):
        raise ValueError(f"fit must name at least one parameter, and each only once, not {names}.")
    return model, names


def _range(found: UnknownInModel, pair: Any, model: Model) -> tuple[float, float]:
    """The user's bounds, where None is no bound, within those that the unknown has anyway."""
    name = found.unknown.name
    ceiling = found.ceiling
    signed = found.is_signed
    if np.shape(pair) != (2,):
        raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r}.")
    if found.unknown.is_time:
        what = f"bounds[{name!r}]"
        as_times = []
        for end in pair:
            as_times.append(None if end is None else float(counted_from(model.epoch, what, end)))
        pair = as_times
    low = pair[0] or 0.0
    if found.floor is not None:
        low = found.floor if pair[0] is None else max(low, found.floor)
    high = min(np.inf if pair[1] is None else pair[1], ceiling)
    if not (low < high and (signed or low >= 0)):
        raise ValueError(
            f"bounds[{name!r}] must have {'' if signed else '0 <= '}low < high <= {ceiling:g}, "
            f"not {pair}. Only a parameter that occurs inside formulas alone may be negative."
        )
    return low, high


def _inside(name: str, guess: np.ndarray, low: float, high: float) -> np.ndarray:
    """The first guess, checked. On a bound θ would be infinite, so there it moves in a little."""
    rule = f"within {low:g} to {high:g}"
    if low >= 0:
        rule = f"above zero (unless bounds= gives it a negative lower bound), and {rule}"
    good = ((guess > 0) | (low < 0)) & (guess >= low) & (guess <= high)
    checks.require(f"the first guess of {name}", guess.squeeze(), good.squeeze(), rule)
    width = high - low
    if not width < np.inf:
        width = min(abs(low), abs(high)) or 1.0
    margin = 0.05 * width
    raised = low + min(margin, abs(low)) if low > -np.inf else low
    return np.where(guess <= low, raised, np.where(guess >= high, high - margin, guess))


def _weighed_links(hops: Any) -> tuple[Int[np.ndarray, "2 links"], Float[np.ndarray, " links"]]:
    """The two sites of each link, and its rate as a share of the strongest link at either.

    A site whose links are all faint beside those of the others has no link of full weight.
    """
    rates = scipy.sparse.triu(hops + hops.T, k=1, format="coo")
    rates.eliminate_zeros()
    ends = np.array([rates.row, rates.col], int)
    if not rates.nnz:
        return ends, rates.data
    strongest = np.zeros(hops.shape[0])
    np.maximum.at(strongest, ends.ravel(), np.tile(rates.data, 2))
    strongest = np.maximum(strongest, FAINT * np.quantile(strongest[strongest > 0], 0.9))
    return ends, rates.data / strongest[ends].min(axis=0)


def _with_operand(noise: Noise, entry: Unknown, value: Values) -> Noise:
    """With a value of one of the model's unknowns in each formula that reads it."""
    for name, formula in formulas_of(noise).items():
        if entry.target in formula.operands:
            operand = entry.put(as_parameter(formula.operands[entry.target]), value)
            changed = formula.replacing(operands=formula.operands | {entry.target: operand})
            noise = noise.replacing(**{name: changed})
    return noise


class Unknowns(Structure):
    """The unknowns of a fit, with the bounds of each entry of θ."""

    entries: tuple[Unknown, ...] = eqx.field(static=True)
    low: Values
    high: Values
    #: What one unit of θ stands for, where there is no bound.
    unit: Values

    @classmethod
    def of(
        cls,
        model: Model,
        problem: Problem,
        noises: Mapping[str, Noise],
        data: Data,
        names: list[str],
        bounds: Mapping[str, Any],
        fallbacks: Mapping[str, float],
    ) -> tuple["Unknowns", np.ndarray]:
        """The unknowns, and θ at the first guess."""
        entries = []
        columns = [np.zeros((3, 0))]
        for name in bounds:
            checks.one_of("a key of bounds, which must be fitted", name, names)
        for name in names:
            found = _found(name, model, problem, noises, data)
            entry = found.unknown
            guess = np.asarray(found.value, float).ravel()[entry.free]
            low, high = _range(found, bounds.get(name, (None, None)), model)
            if name in fallbacks:
                guess = np.where((guess > low) & (guess < high), guess, fallbacks[name])
            entries.append(entry)
            columns.append(
                np.stack(np.broadcast_arrays(_inside(name, guess, low, high), low, high))
            )
        guess, low, high = np.concatenate(columns, axis=1)
        unknowns = cls(tuple(entries), low, high, np.maximum(np.abs(guess), 1))
        return unknowns, unknowns.theta_of(guess)

    @classmethod
    def none(cls) -> "Unknowns":
        """For a problem with nothing to fit."""
        return cls((), *np.zeros((3, 0)))

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Each unknown's part of θ."""
        ends = np.cumsum([len(entry.free) for entry in self.entries]).tolist()
        return {e.name: slice(a, b) for e, a, b in zip(self.entries, [0, *ends], ends)}

    def extended(self, entry: Unknown, low: float, high: float, unit: float = 1.0) -> "Unknowns":
        """With one more unknown at the end of θ, all of whose entries are on one scale."""
        own = np.repeat([[low], [high], [unit]], len(entry.free), axis=1)
        return Unknowns((*self.entries, entry), *np.hstack([[self.low, self.high, self.unit], own]))

    def entry(self, name: str) -> Unknown:
        """The unknown of that name."""
        return next(entry for entry in self.entries if entry.name == name)

    @property
    def is_free(self) -> np.ndarray:
        """Which entries of θ have no bound, and so are multiples of their `unit`."""
        return np.isinf(self.low) & np.isinf(self.high)

    def of_entry(self, k: int | np.ndarray) -> "Unknowns":
        """The scale of one entry of θ, or of some."""
        return Unknowns((), self.low[k], self.high[k], self.unit[k])

    def theta_of(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `flat`."""
        above, below = (
            np.where(gap < np.inf, gap, 1) for gap in (flat - self.low, self.high - flat)
        )
        return np.where(self.is_free, flat / self.unit, np.log(above) - np.log(below))

    def log_slope(self, theta: Values) -> Values:
        """Of one entry's value against θ, up to a constant."""
        has_low = self.low > -np.inf
        has_high = self.high < np.inf
        if has_low and has_high:
            xp = checks.namespace(theta)
            return -xp.logaddexp(0, theta) - xp.logaddexp(0, -theta)
        return theta * (int(has_low) - int(has_high))

    def flat(self, theta: Numbers) -> Values:
        """Each entry on its own scale."""
        xp = checks.namespace(theta, self)
        sigmoid = jax.nn.sigmoid if xp is jnp else scipy.special.expit
        has_low = self.low > -np.inf
        has_high = self.high < np.inf
        low = xp.where(has_low, self.low, 0)
        high = xp.where(has_high, self.high, 0)
        sign = xp.where(has_low, 1, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            from_one = low + high + sign * xp.exp(xp.where(has_low == has_high, 0, sign * theta))
            from_both = low + (high - low) * sigmoid(theta)
            return xp.where(
                has_low != has_high, from_one, xp.where(has_low, from_both, self.unit * theta)
            )

    def values(self, theta: Numbers) -> dict[str, Values]:
        """Each unknown on its own scale and in its own shape. θ may have leading axes."""
        return self.shaped(self.flat(theta))

    def flat_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The slope of each entry of `flat` in its own entry of θ."""
        flat = self.flat(theta)
        ends = flat - self.low, self.high - flat, self.high - self.low
        above, below, width = (np.where(gap < np.inf, gap, 1) for gap in ends)
        return np.where(self.is_free, self.unit, above * below / width)

    def shaped(self, flat: Values) -> dict[str, Values]:
        """Each unknown in its own shape, from what `flat` gives."""
        xp = checks.namespace(flat)
        values = {}
        for entry, part in zip(self.entries, self.slices.values()):
            source = np.full(int(np.prod(entry.shape)), -1)
            source[entry.free] = np.arange(part.start, part.stop)
            own = xp.where(source >= 0, flat[..., source], float(entry.averages_one))
            if entry.averages_one:
                own = own / own.mean(axis=-1, keepdims=True)
            values[entry.name] = own.reshape((*flat.shape[:-1], *entry.shape))
        return values

    def are_tied(self, name: str) -> bool:
        """Whether each of an unknown's numbers depends on all of its entries of θ."""
        return any(entry.averages_one for entry in self.entries if entry.name == name)

    def roots_of_factors(
        self, name: str, theta: np.ndarray
    ) -> tuple[Float[np.ndarray, " factors"], Float[np.ndarray, "factors entries"]]:
        """The square roots of some factors that average 1, and their slopes in θ.

        A count's root has the same error however small the count is, where its logarithm has not.
        """
        factors = self.values(theta)[name]
        roots = np.sqrt(factors)
        of_logarithms = np.eye(len(factors)) - factors / len(factors)
        slopes = np.zeros((len(factors), len(theta)))
        slopes[:, self.slices[name]] = (roots[:, None] / 2 * of_logarithms)[:, :-1]
        return roots, slopes

    def drawn(
        self, theta: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count entries"]:
        """Normal draws of θ. Of factors that average 1 it is the square roots that are normal."""
        thetas = rng.multivariate_normal(theta, covariance, count, method="eigh")
        for name in filter(self.are_tied, self.slices):
            roots, slopes = self.roots_of_factors(name, theta)
            own = np.maximum(roots + (thetas - theta) @ slopes.T, 1e-4)
            thetas[:, self.slices[name]] = 2 * np.log(own[:, :-1] / own[:, -1:])
        return thetas

    def spread_of(
        self, name: str, theta: np.ndarray, covariance: np.ndarray, tails: np.ndarray
    ) -> np.ndarray:
        """Quantiles of an unknown, among draws of θ."""
        thetas = self.drawn(theta, covariance, 4000, np.random.default_rng(0))
        return np.quantile(self.values(thetas)[name], tails, axis=0)

    def estimates(self, thetas: np.ndarray) -> Estimates:
        """The unknowns' values for rows of θ, in a form that `vary=` takes whole."""
        estimates = Estimates(self.values(thetas))
        passed_over = Role.NOISE, Role.PRIOR
        estimates.of_noise = tuple(e.name for e in self.entries if e.role in passed_over)
        return estimates

    def with_values(self, theta: Numbers) -> list[tuple[Unknown, Values]]:
        """Each unknown beside its value."""
        return list(zip(self.entries, self.values(theta).values()))

    def applied_to(self, model: AnyRunnable, theta: np.ndarray) -> AnyRunnable:
        """The model with θ's values in place."""
        return with_unknowns(model, self.with_values(theta))

    def read_by(self, noises: Mapping[str, Noise]) -> list[Unknown]:
        """Those that are a noise's own, or that one of its formulas reads."""
        read: set[str] = set()
        for noise in noises.values():
            for formula in formulas_of(noise).values():
                read |= formula.operands.keys()
        return [
            entry
            for entry in self.entries
            if entry.role is Role.NOISE or (entry.role.is_of_the_model and entry.target in read)
        ]

    def among(self, chosen: Iterable[Unknown]) -> Bool[np.ndarray, " entries"]:
        """Which entries of θ belong to some of the unknowns."""
        is_chosen = np.zeros(len(self.low), bool)
        for entry in chosen:
            is_chosen[self.slices[entry.name]] = True
        return is_chosen

    def noises(self, theta: EitherArray, noises: Mapping[str, Noise]) -> dict[str, Noise]:
        """The noises with θ's values in place."""
        noises = dict(noises)
        entries = self.read_by(noises)
        values = self.values(theta) if entries else {}
        for entry in entries:
            value = values[entry.name]
            if entry.role is not Role.NOISE:
                noises = {key: _with_operand(x, entry, value) for key, x in noises.items()}
                continue
            noise = noises[entry.key]
            if not entry.averages_one:
                value = entry.put(as_parameter(noise.values[entry.target]), value)
            noises[entry.key] = noise.replacing(**{entry.target: value})
        return noises

    def applied(
        self, theta: EitherArray, problem: Problem, noises: Mapping[str, Noise]
    ) -> tuple[Problem, dict[str, Noise]]:
        """The problem and the noise with θ's values in place."""
        return problem_with(problem, self.with_values(theta)), self.noises(theta, noises)

    def neighbours(
        self, without: Collection[str] = ()
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs of entries of θ that are one field's values at linked sites, with weights."""
        pairs = [np.zeros((2, 0), int)]
        weights = [np.zeros(0)]
        for entry, part in zip(self.entries, self.slices.values()):
            if entry.space is not None and entry.name not in without:
                inside = entry.space.inside.ravel()
                ends, own_weights = _weighed_links(entry.space.hops)
                ranks = (np.cumsum(inside) - 1)[ends]
                for first in range(part.start, part.stop, inside.sum()):
                    pairs.append(first + ranks)
                    weights.append(own_weights)
        first, second = np.concatenate(pairs, axis=1)
        return first, second, np.concatenate(weights)
