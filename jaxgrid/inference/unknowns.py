"""What is fitted, as one vector θ on a scale without bounds.

θ is the logarithm of the distance from one bound, a logit between two, and with neither the value
itself.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.inference.data import SHARED, Data
from jaxgrid.inference.noise import Noise
from jaxgrid.model.disease import progressions, reachable
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.base import Parameter
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.problem import Problem
from jaxgrid.space.base import Space
from jaxgrid.space.stratified import spread


class Unknown(NamedTuple):
    name: str
    #: "rate", "volatility", "initial" or "noise", and the name there.
    kind: str
    target: str
    #: Which of a Schedule's or a By's values, or None for all of the parameter.
    segment: int | None = None
    shape: tuple[int, ...] = ()
    #: The space whose axes are its last, if any. Sites outside a mask are then not fitted.
    space: Space | None = None
    #: For "noise", which of the noises.
    key: str = SHARED

    @property
    def spatial(self) -> bool:
        return self.space is not None

    @property
    def free(self) -> np.ndarray:
        """The flat indices of the entries that are fitted."""
        return np.flatnonzero(
            np.broadcast_to(self.space.inside if self.space else True, self.shape)
        )

    def put(self, parameter: Parameter, value: Values) -> Any:
        """What the model or the noise keeps, with this value in place."""
        if self.kind == "volatility":
            return parameter.replacing(volatility=value)
        if self.segment is not None:
            old: Values = parameter.fittable
            chosen = (np.arange(len(old)) == self.segment).reshape(-1, *[1] * len(self.shape))
            value = checks.namespace(value, old).where(chosen, value, old)
        return parameter.fitted(value)


def _donor(problem: Problem, compartment: str) -> int | None:
    """The compartment that gives up individuals when the first infected are more."""
    model = problem.model
    entries = [model.transitions[name] for name in sorted(model.infections)]
    # The infection that leads there, and failing that any.
    links = progressions(model.events)
    entries.sort(
        key=lambda e: (e.target != compartment, compartment not in reachable([e.target], links))
    )
    source = next((event.source for event in entries), None)
    return None if source in (None, compartment) else model.compartments.index(source)


def _first_count(problem: Problem, compartment: str) -> tuple[float, float]:
    """How many start in a compartment, and the most that its donor could make up."""
    expected, donor = problem.initial.expected, _donor(problem, compartment)
    row = expected[problem.model.compartments.index(compartment)]
    if donor is None or not row.any():
        return row.sum(), np.inf
    return row.sum(), row.sum() * (1 + np.min(expected[donor][row > 0] / row[row > 0]))


def _numbers(
    unknown: Unknown, given: Any, index: str | None, space: Space | None
) -> tuple[Unknown, Values]:
    """The part of a parameter that a name picks."""
    parameter, name = as_parameter(given), unknown.name
    value: Values = parameter.fittable
    if value is None:
        raise ValueError(
            f"fit: {name} is a {type(parameter).__name__}, which has no parameters. Use a "
            "Schedule, or a formula whose constants are parameters."
        )
    segment = None
    if index is not None:
        known = [*(getattr(parameter, "groups", None) or ()), *map(str, range(np.size(value)))]
        if not (
            parameter.is_indexed and index in known[: len(known) - np.size(value) + len(value)]
        ):
            raise ValueError(
                f"fit: {name!r} needs {unknown.target} to be a Schedule or a Series with such a "
                "value, counted from 0, or a By with such a group."
            )
        segment = known.index(index) % len(value)
        value = value[segment]
    shape = np.shape(value)
    spaces = (
        [x for x in (space, space.base) if x.shape and shape[-len(x.shape) :] == x.shape]
        if space and parameter.is_field
        else []
    )
    return unknown._replace(segment=segment, shape=shape, space=next(iter(spaces), None)), value


def _parse(
    name: str, problem: Problem, noises: Mapping[str, Noise], data: Data
) -> tuple[Unknown, Any, float]:
    """What a name refers to, its present value, and its natural upper bound."""
    model = problem.model
    first = {f"initial.{c}": c for c in model.compartments}
    walks = {f"{k}.volatility": k for k, p in model.parameters.items() if hasattr(p, "volatility")}
    pairs = [(key, field) for key, noise in noises.items() for field in noise.names]
    fields = [field for _, field in pairs]
    of_noise = {f"{key}.{field}": (key, field) for key, field in pairs if key}
    of_noise |= {field: (key, field) for key, field in pairs if fields.count(field) == 1}
    known = [*model.params, *(f"mu.{c}" for c in model.compartments), *first, *walks, *of_noise]
    indexed = None if name in known else re.fullmatch(r"(.+?)\[(.+)\]", name)
    target, index = indexed.groups() if indexed else (name, None)
    checks.one_of("fit", target, known)
    if name in first:
        if problem.initial.draws is not None:
            raise ValueError(f"fit: {name} needs a jg.Counts or a jg.Densities as the start.")
        return Unknown(name, "initial", first[name]), *_first_count(problem, first[name])
    if name in walks:
        return (
            Unknown(name, "volatility", walks[name]),
            model.values[walks[name]].volatility,
            np.inf,
        )
    if target not in model.params and target in of_noise:
        key, field = of_noise[target]
        space = next(part.space for part in data.parts if key in (SHARED, part.key))
        found = _numbers(
            Unknown(name, "noise", field, key=key), getattr(noises[key], field), index, space
        )
        return *found, 1.0 if field == "reporting" else np.inf
    cells = None if target in model.tables else model.cells
    found = _numbers(Unknown(name, "rate", target), model.values.get(target, 0.0), index, cells)
    return *found, 1.0 if target in (transfer.share for transfer in model.moves) else np.inf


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
    if "mu" in model.values and any(name.startswith("mu.") for name in names):
        if "mu" in bases:
            raise ValueError('fit: name "mu" or single compartments such as "mu.I", not both.')
        model = model.with_params(mu=dict.fromkeys(model.compartments, model.values["mu"]))
    if (
        not names
        or len(set(names)) < len(names)
        or any(b != n and b in names for b, n in zip(bases, names))
    ):
        raise ValueError(f"fit must name at least one parameter, and each only once, not {names}.")
    return model, names


def _range(name: str, pair: Any, signed: bool, ceiling: float) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r}.")
    low, high = pair[0] or 0.0, min(np.inf if pair[1] is None else pair[1], ceiling)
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
    margin = 0.05 * (high - low if high - low < np.inf else min(abs(low), abs(high)) or 1.0)
    raised = low + min(margin, abs(low)) if low > -np.inf else low
    return np.where(guess <= low, raised, np.where(guess >= high, high - margin, guess))


class Unknowns(eqx.Module):
    entries: tuple[Unknown, ...] = eqx.field(static=True)
    low: Values
    high: Values
    #: What one unit of θ stands for, where there is no bound.
    unit: Values

    @classmethod
    def of(
        cls,
        problem: Problem,
        noises: Mapping[str, Noise],
        data: Data,
        names: list[str],
        bounds: Mapping[str, Any],
        fallbacks: Mapping[str, float],
    ) -> tuple["Unknowns", np.ndarray]:
        """The unknowns, and θ at the first guess."""
        entries, columns = [], [np.zeros((3, 0))]
        for name in bounds:
            checks.one_of("a key of bounds, which must be fitted", name, names)
        for name in names:
            entry, value, ceiling = _parse(name, problem, noises, data)
            guess = np.asarray(value, float).ravel()[entry.free]
            signed = entry.kind == "rate" and problem.model.is_signed(entry.target)
            low, high = _range(name, bounds.get(name, (None, None)), signed, ceiling)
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
        return cls((), *np.zeros((3, 0)))

    @property
    def slices(self) -> dict[str, slice]:
        """Each unknown's part of θ."""
        ends = np.cumsum([len(entry.free) for entry in self.entries]).tolist()
        return {e.name: slice(a, b) for e, a, b in zip(self.entries, [0, *ends], ends)}

    def of_entry(self, k: int) -> "Unknowns":
        """The scale of one entry of θ."""
        return Unknowns((), self.low[k], self.high[k], self.unit[k])

    def theta_of(self, flat: np.ndarray) -> np.ndarray:
        above, below = (
            np.where(gap < np.inf, gap, 1) for gap in (flat - self.low, self.high - flat)
        )
        is_free = np.isinf(self.low) & np.isinf(self.high)
        return np.where(is_free, flat / self.unit, np.log(above) - np.log(below))

    def log_slope(self, theta: np.ndarray) -> np.ndarray:
        """Of one entry's value against θ, up to a constant."""
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        if has_low and has_high:
            return -np.logaddexp(0, theta) - np.logaddexp(0, -theta)
        return theta * (int(has_low) - int(has_high))

    def flat(self, theta: Values) -> Values:
        """Each entry on its own scale."""
        xp = checks.namespace(theta, self)
        sigmoid = jax.nn.sigmoid if xp is jnp else scipy.special.expit
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        sign = xp.where(has_low, 1, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            from_one = low + high + sign * xp.exp(xp.where(has_low == has_high, 0, sign * theta))
            from_both = low + (high - low) * sigmoid(theta)
            return xp.where(
                has_low != has_high, from_one, xp.where(has_low, from_both, self.unit * theta)
            )

    def values(self, theta: Values) -> dict[str, Values]:
        """Each unknown on its own scale and in its own shape. θ may have leading axes."""
        xp, flat, values = checks.namespace(theta, self), self.flat(theta), {}
        for entry, part in zip(self.entries, self.slices.values()):
            source = np.full(int(np.prod(entry.shape)), -1)
            source[entry.free] = np.arange(part.start, part.stop)
            values[entry.name] = xp.where(source >= 0, flat[..., source], 0).reshape(
                (*flat.shape[:-1], *entry.shape)
            )
        return values

    def _with_values(self, theta: Values, *kinds: str) -> list[tuple[Unknown, Values]]:
        pairs = zip(self.entries, self.values(theta).values())
        return [(entry, value) for entry, value in pairs if entry.kind in kinds]

    def applied_to(self, model: Model, theta: Values) -> Model:
        """The model with θ's values in place."""
        values = dict(model.values)
        for entry, value in self._with_values(theta, "rate", "volatility"):
            values[entry.target] = entry.put(as_parameter(values[entry.target]), value)
        return model.with_values(values)

    def noises(self, theta: Values, noises: Mapping[str, Noise]) -> dict[str, Noise]:
        noises = dict(noises)
        for entry, value in self._with_values(theta, "noise"):
            old = as_parameter(getattr(noises[entry.key], entry.target))
            noises[entry.key] = noises[entry.key].replacing(**{entry.target: entry.put(old, value)})
        return noises

    def gains(self, theta: Values, problem: Problem) -> list[tuple[np.ndarray, Values]]:
        """For each fitted first count, the signs of its change by compartment, and that by site."""
        model, expected, found = problem.model, problem.initial.expected, []
        for entry, value in self._with_values(theta, "initial"):
            index, rows = model.compartments.index(entry.target), np.arange(len(expected))[:, None]
            factor = (
                spread(value.ravel() if value.ndim else value, model.cells.size)
                / expected[index].sum()
            )
            signs = 1 * (rows == index) - (rows == _donor(problem, entry.target))
            found.append((signs, expected[index] * (factor - 1)))
        return found

    def applied(
        self, theta: Values, problem: Problem, noises: Mapping[str, Noise]
    ) -> tuple[Problem, dict[str, Noise]]:
        """The problem and the noise with θ's values in place."""
        expected = problem.initial.expected + sum(
            s * gain for s, gain in self.gains(theta, problem)
        )
        problem = eqx.tree_at(lambda p: p.initial.expected, problem, expected)
        return problem.with_model(self.applied_to(problem.model, theta)), self.noises(theta, noises)

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of entries of θ that are one field's values at linked sites."""
        pairs = [np.zeros((2, 0), int)]
        for entry, part in zip(self.entries, self.slices.values()):
            if entry.space is not None:
                inside, hops = entry.space.inside.ravel(), entry.space.hops
                links = scipy.sparse.triu(hops + hops.T).nonzero()
                ranks = (np.cumsum(inside) - 1)[np.array(links)]
                pairs += [first + ranks for first in range(part.start, part.stop, inside.sum())]
        first, second = np.concatenate(pairs, axis=1)
        return first, second
