"""What is fitted, as one vector θ on a scale without bounds: the log, or a logit between two."""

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
from jaxgrid.model.problem import Problem
from jaxgrid.model.rates import Schedule, Varying, is_field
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
    source = next((event.source for event in model.events if event.contact), None)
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
    value = model.values.get(target, 0.0)
    if indexed and not (isinstance(value, Schedule) and int(indexed[2]) < len(value.times)):
        raise ValueError(
            f"fit: {name!r} needs {target} to be a Schedule with such a value, counted from 0."
        )
    if target in first:
        unknown = Unknown(name, "initial", first[name])
        return unknown, *_first_count(problem, first[name])
    if target not in model.params and target in vars(noise):
        ceiling = 1.0 if name == "reporting" else np.inf
        return Unknown(name, "noise", name), getattr(noise, name), ceiling
    if isinstance(value, Varying):
        raise ValueError(f"fit: {name} is a Varying, which has no parameters; use a Schedule.")
    segment, spatial = int(indexed[2]) if indexed else None, is_field(value)
    if isinstance(value, Schedule):
        value = value.values if segment is None else value.values[segment]
    return Unknown(name, "rate", target, segment, np.shape(value), spatial), value, np.inf


def names_for(problem: Problem, fit: str | Sequence[str]) -> tuple[Problem, list[str]]:
    """The names to fit, and the problem with μ split by compartment where they need that."""
    checks.instance("fit", fit, str | Sequence, 'a list of names such as ["beta", "alpha"]')
    names, model = [fit] if isinstance(fit, str) else list(fit), problem.model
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
        if "mu" in problem.pieces.segment:
            segments = problem.pieces.segment | {
                f"mu.{c}": problem.pieces.segment["mu"] for c in model.compartments
            }
            problem = eqx.tree_at(lambda p: p.pieces.segment, problem, segments)
    if (
        not names
        or len(set(names)) < len(names)
        or any(b != n and b in names for b, n in zip(bases, names))
    ):
        raise ValueError(f"fit must name at least one parameter, and each only once, not {names}.")
    return problem.with_model(model), names


class Unknowns(eqx.Module):
    entries: tuple[Unknown, ...] = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    low: Values
    high: Values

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
            pair = bounds.get(name, (None, None))
            if np.shape(pair) != (2,):
                raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r}.")
            low, high = pair[0] or 0.0, min(np.inf if pair[1] is None else pair[1], ceiling)
            if not 0 <= low < high:
                raise ValueError(
                    f"bounds[{name!r}] must have 0 <= low < high <= {ceiling:g}, not {pair}."
                )
            rule = f"above zero, and within {low:g} to {high:g}"
            checks.require(
                f"the first guess of {name}",
                guess.squeeze(),
                ((guess > 0) & (guess >= low) & (guess <= high)).squeeze(),
                rule,
            )
            # On a bound θ would be infinite, so such a guess moves in a little.
            margin = 0.05 * (high - low if high < np.inf else low)
            guess = np.where(
                guess <= low, low + min(margin, low), np.where(guess >= high, high - margin, guess)
            )
            entries.append(entry)
            columns.append(np.stack(np.broadcast_arrays(guess, low, high)))
        guess, low, high = np.concatenate(columns, axis=1)
        theta = np.log(guess - low) - np.log(np.where(high < np.inf, high - guess, 1))
        return cls(tuple(entries), space, low, high), theta

    @property
    def slices(self) -> dict[str, slice]:
        """Each unknown's part of θ."""
        ends = np.cumsum([len(entry.free(self.space)) for entry in self.entries]).tolist()
        return {e.name: slice(a, b) for e, a, b in zip(self.entries, [0, *ends], ends)}

    def values(self, theta: Values) -> dict[str, Values]:
        """Each unknown on its own scale and in its own shape. θ may have leading axes."""
        xp = checks.namespace(theta, self)
        sigmoid = jax.nn.sigmoid if xp is jnp else scipy.special.expit
        bounded = self.high < np.inf
        width = xp.where(bounded, self.high - self.low, 1)
        with np.errstate(over="ignore"):
            flat = self.low + xp.where(
                bounded, width * sigmoid(theta), xp.exp(xp.where(bounded, 0, theta))
            )
        values = {}
        for entry, part in zip(self.entries, self.slices.values()):
            source = np.full(int(np.prod(entry.shape)), -1)
            source[entry.free(self.space)] = np.arange(part.start, part.stop)
            values[entry.name] = xp.where(source >= 0, flat[..., source], 0).reshape(
                (*flat.shape[:-1], *entry.shape)
            )
        return values

    def applied(self, theta: Values, problem: Problem, noise: Noise) -> tuple[Problem, Noise]:
        """The problem and the noise with θ's values in place."""
        model, expected = problem.model, problem.initial.expected
        rates = dict(model.values)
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
            elif isinstance(old := rates[entry.target], Schedule):
                if entry.segment is not None:
                    chosen = (np.arange(len(old.values)) == entry.segment).reshape(
                        -1, *[1] * len(entry.shape)
                    )
                    value = checks.namespace(value, old).where(chosen, value, old.values)
                rates[entry.target] = eqx.tree_at(lambda s: s.values, old, value)
            else:
                rates[entry.target] = value
        return eqx.tree_at(
            lambda p: (p.model.values, p.initial.expected), problem, (rates, expected)
        ), noise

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
