"""What is fitted, as one vector θ on a scale without bounds.

θ is the logarithm of the distance from one bound, a logit between two, and with neither the value
itself.
"""

import operator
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
from jaxgrid.inference.noise import Noise
from jaxgrid.model.disease import progressions, reachable
from jaxgrid.model.model import Model
from jaxgrid.model.parameters.constant import as_parameter
from jaxgrid.model.problem import Problem
from jaxgrid.space.base import Space


class Unknown(NamedTuple):
    name: str
    #: "rate", "initial" or "noise", and the name there.
    kind: str
    target: str
    #: Which of a Schedule's values, or None for all of the parameter.
    segment: int | None = None
    shape: tuple[int, ...] = ()
    #: Whether the last axes are the space's. Sites outside a mask are then not fitted.
    spatial: bool = False

    def free(self, space: Space) -> np.ndarray:
        """The flat indices of the entries that are fitted."""
        return np.flatnonzero(np.broadcast_to(space.inside if self.spatial else True, self.shape))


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


def _parse(name: str, problem: Problem, noise: Noise) -> tuple[Unknown, Any, float]:
    """What a name refers to, its present value, and its natural upper bound."""
    model = problem.model
    first = {f"initial.{c}": c for c in model.compartments}
    known = [*model.params, *(f"mu.{c}" for c in model.compartments), *first, *vars(noise)]
    indexed = re.fullmatch(r"(.+)\[(\d+)\]", name)
    target = indexed[1] if indexed else name
    checks.one_of("fit", target, known)
    parameter = as_parameter(model.values.get(target, 0.0))
    value: Values = parameter.fittable
    if indexed and not (parameter.is_indexed and int(indexed[2]) < len(value)):
        raise ValueError(
            f"fit: {name!r} needs {target} to be a Schedule or a Series with such a value, "
            "counted from 0."
        )
    if target in first:
        if problem.initial.draws is not None:
            raise ValueError(f"fit: {name} needs a jg.Counts or a jg.Densities as the start.")
        unknown = Unknown(name, "initial", first[name])
        return unknown, *_first_count(problem, first[name])
    if target not in model.params and target in vars(noise):
        ceiling = 1.0 if name == "reporting" else np.inf
        return Unknown(name, "noise", name), getattr(noise, name), ceiling
    if value is None:
        raise ValueError(
            f"fit: {name} is a {type(parameter).__name__}, which has no parameters. Use a "
            "Schedule, or a formula whose constants are parameters."
        )
    segment = int(indexed[2]) if indexed else None
    value = value if segment is None else value[segment]
    return (
        Unknown(name, "rate", target, segment, np.shape(value), parameter.is_field),
        value,
        np.inf,
    )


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
    space: Space = eqx.field(static=True)
    low: Values
    high: Values
    #: What one unit of θ stands for, where there is no bound.
    unit: Values

    @classmethod
    def of(
        cls, problem: Problem, noise: Noise, names: list[str], bounds: Mapping[str, Any]
    ) -> tuple["Unknowns", np.ndarray]:
        """The unknowns, and θ at the first guess."""
        space, entries, columns = problem.model.space, [], []
        for name in bounds:
            checks.one_of("a key of bounds, which must be fitted", name, names)
        for name in names:
            entry, value, ceiling = _parse(name, problem, noise)
            guess = np.asarray(value, float).ravel()[entry.free(space)]
            signed = entry.kind == "rate" and problem.model.is_signed(entry.target)
            low, high = _range(name, bounds.get(name, (None, None)), signed, ceiling)
            entries.append(entry)
            columns.append(
                np.stack(np.broadcast_arrays(_inside(name, guess, low, high), low, high))
            )
        guess, low, high = np.concatenate(columns, axis=1)
        is_free, unit = np.isinf(low) & np.isinf(high), np.maximum(np.abs(guess), 1)
        above, below = (np.where(gap < np.inf, gap, 1) for gap in (guess - low, high - guess))
        theta = np.where(is_free, guess / unit, np.log(above) - np.log(below))
        return cls(tuple(entries), space, low, high, unit), theta

    @property
    def slices(self) -> dict[str, slice]:
        """Each unknown's part of θ."""
        ends = np.cumsum([len(entry.free(self.space)) for entry in self.entries]).tolist()
        return {e.name: slice(a, b) for e, a, b in zip(self.entries, [0, *ends], ends)}

    def values(self, theta: Values) -> dict[str, Values]:
        """Each unknown on its own scale and in its own shape. θ may have leading axes."""
        xp = checks.namespace(theta, self)
        sigmoid = jax.nn.sigmoid if xp is jnp else scipy.special.expit
        has_low, has_high = self.low > -np.inf, self.high < np.inf
        low, high = xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)
        sign = xp.where(has_low, 1, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            from_one = low + high + sign * xp.exp(xp.where(has_low == has_high, 0, sign * theta))
            from_both = low + (high - low) * sigmoid(theta)
            flat = xp.where(
                has_low != has_high, from_one, xp.where(has_low, from_both, self.unit * theta)
            )
        values = {}
        for entry, part in zip(self.entries, self.slices.values()):
            source = np.full(int(np.prod(entry.shape)), -1)
            source[entry.free(self.space)] = np.arange(part.start, part.stop)
            values[entry.name] = xp.where(source >= 0, flat[..., source], 0).reshape(
                (*flat.shape[:-1], *entry.shape)
            )
        return values

    def applied_to(self, model: Model, theta: Values) -> Model:
        """The model with θ's values in place."""
        values = dict(model.values)
        for entry, value in zip(self.entries, self.values(theta).values()):
            if entry.kind == "rate":
                parameter = as_parameter(values[entry.target])
                if entry.segment is not None:
                    old: Values = parameter.fittable
                    chosen = (np.arange(len(old)) == entry.segment).reshape(
                        -1, *[1] * len(entry.shape)
                    )
                    value = checks.namespace(value, old).where(chosen, value, old)
                values[entry.target] = parameter.fitted(value)
        return model.with_values(values)

    def applied(self, theta: Values, problem: Problem, noise: Noise) -> tuple[Problem, Noise]:
        """The problem and the noise with θ's values in place."""
        model, expected = problem.model, problem.initial.expected
        for entry, value in zip(self.entries, self.values(theta).values()):
            if entry.kind == "noise":
                noise = eqx.tree_at(operator.attrgetter(entry.target), noise, value)
            elif entry.kind == "initial":
                index, rows = (
                    model.compartments.index(entry.target),
                    np.arange(len(expected))[:, None],
                )
                gain = expected[index] * (value / expected[index].sum() - 1)
                expected = expected + gain * (
                    1 * (rows == index) - (rows == _donor(problem, entry.target))
                )
        problem = eqx.tree_at(lambda p: p.initial.expected, problem, expected)
        return problem.with_model(self.applied_to(model, theta)), noise

    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of entries of θ that are one field's values at linked sites."""
        pairs = [np.zeros((2, 0), int)]
        for entry, part in zip(self.entries, self.slices.values()):
            if entry.spatial:
                inside, hops = self.space.inside.ravel(), self.space.hops
                links = scipy.sparse.triu(hops + hops.T).nonzero()
                ranks = (np.cumsum(inside) - 1)[np.array(links)]
                pairs += [first + ranks for first in range(part.start, part.stop, inside.sum())]
        first, second = np.concatenate(pairs, axis=1)
        return first, second
