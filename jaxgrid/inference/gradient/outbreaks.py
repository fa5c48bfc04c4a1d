"""Several outbreaks of one model, as one objective.

The joint θ has each shared unknown once, and each unknown of `each` once for every outbreak. An
outbreak's own θ is a selection from it. Outbreaks are independent, so their losses add up.
"""

import collections
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxgrid.core import checks
from jaxgrid.core.pytrees import Module
from jaxgrid.inference.gradient.objective import Local, Objective
from jaxgrid.inference.observations import Observations
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknowns


def are_several(data: object, each: object) -> bool:
    """Whether a call is of several outbreaks."""
    if each and not isinstance(data, Mapping):
        raise ValueError('each= needs data by outbreak, such as {"north": a, "south": b}.')
    return isinstance(data, Mapping)


def _by_outbreak(argument: str, given: object, names: Sequence[str]) -> list[Any]:
    """An argument that is one for all outbreaks or a mapping by name, as a list."""
    if not isinstance(given, Mapping):
        return [given] * len(names)
    if set(given) != set(names):
        raise ValueError(f"{argument} must be one for all, or one for each of {list(names)}.")
    return [given[name] for name in names]


def for_noise(data: Mapping[str, Observations], noise: object) -> dict[str, Observations]:
    """Each outbreak's data, such that one mapping of noises by key can serve them all.

    With such a mapping, each gets the keys that only others have, as missing throughout.
    """
    are_observations = all(isinstance(own, Observations) for own in data.values())
    if not (isinstance(noise, Mapping) and are_observations):
        return dict(data)
    examples = {key: values for own in data.values() for key, values in own.values.items()}
    return {name: own.with_missing(examples) for name, own in data.items()}


class Outbreaks(NamedTuple):
    """The arguments of a call, checked for each outbreak."""

    inferences: dict[str, InferenceProblem]
    #: Those of `each` have a first axis of outbreaks.
    unknowns: Unknowns
    #: Where each outbreak's own θ lies in the joint one.
    places: Int[np.ndarray, "outbreaks own"]

    @classmethod
    def of(
        cls,
        inference_of: Callable[[Any, Observations, Any], tuple[InferenceProblem, np.ndarray]],
        start: Any,
        data: Mapping[str, Observations],
        t0: Any,
        each: str | Sequence[str],
    ) -> tuple["Outbreaks", np.ndarray]:
        """Also gives θ at the first guess. `subject_of` takes one start, its data and its `t0`."""
        names = list(data)
        each = [each] if isinstance(each, str) else list(each)
        if not names or not all(isinstance(own, Observations) for own in data.values()):
            raise TypeError("data must be a jg.Observations, or a mapping of them by outbreak.")
        calls = zip(
            _by_outbreak("start", start, names), data.values(), _by_outbreak("t0", t0, names)
        )
        inferences, thetas = zip(*(inference_of(*call) for call in calls))
        scales = [inference.unknowns for inference in inferences]
        first = scales[0]
        for name in each:
            checks.one_of("a name in each, which must be fitted", name, first.slices)
            if first.are_tied(name):
                raise ValueError(f"each: {name} can only be shared.")
        if any(own.slices != first.slices for own in scales):
            raise ValueError("The outbreaks' data must have the same keys and shapes.")

        # For each outbreak and entry of its θ: the bounds, the unit, and the first guess.
        by_outbreak = []
        for scale, own_guess in zip(scales, thetas):
            by_outbreak.append([scale.low, scale.high, scale.unit, scale.flat(own_guess)])
        table = np.array(by_outbreak)
        entries = []
        columns = []
        places = []
        size = 0
        for entry, part in zip(first.entries, first.slices.values()):
            own = table[..., part]
            width = part.stop - part.start
            if entry.name in each:
                entries.append(entry._replace(shape=(len(names), *entry.shape)))
                columns.append(np.hstack(list(own)))
                places.append(size + np.arange(len(names) * width).reshape(-1, width))
            else:  # within the bounds of all
                entries.append(entry)
                columns.append(np.vstack([own[:, 0].max(axis=0), own[:, 1:].min(axis=0)]))
                places.append(size + np.tile(np.arange(width), (len(names), 1)))
            size += columns[-1].shape[1]
        low, high, unit, guess = np.hstack(columns)
        joint = Unknowns(tuple(entries), low, high, unit)
        return cls(dict(zip(names, inferences)), joint, np.hstack(places)).on_scale(
            joint
        ), joint.theta_of(guess)

    def on_scale(self, joint: Unknowns) -> "Outbreaks":
        """With the bounds of these joint unknowns, which may have further entries at their end."""
        inferences = {}
        for (name, inference), own in zip(self.inferences.items(), self.places):
            scale = joint.low[own], joint.high[own], joint.unit[own]
            inferences[name] = inference._replace(
                unknowns=Unknowns(inference.unknowns.entries, *scale)
            )
        return Outbreaks(inferences, joint, self.places)


class JointObjective(Module):
    """The sum of the outbreaks' objectives. It has the methods of one that optimisers use."""

    parts: tuple[Objective, ...]
    places: Int[np.ndarray, "outbreaks own"]
    unknowns: Unknowns

    def widened(self, number: int, own: np.ndarray) -> np.ndarray:
        """One outbreak's vector or square matrix, among zeros in the joint θ's places."""
        joint = np.zeros([len(self.unknowns.low)] * own.ndim)
        joint[np.ix_(*[self.places[number]] * own.ndim)] = own
        return joint

    def _summed(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Each outbreak's vector or matrix, added up in the joint θ's places."""
        return np.sum([self.widened(number, own) for number, own in enumerate(values)], axis=0)

    def by_outbreak(self, theta: np.ndarray) -> list[Local]:
        """Each outbreak's own loss near the joint θ."""
        return [part.local(theta[own]) for part, own in zip(self.parts, self.places)]

    def local(self, theta: np.ndarray) -> Local:
        """Without the means and their slopes, which belong to single outbreaks."""
        losses, gradients, curvatures, cautious, *_ = zip(*self.by_outbreak(theta))
        sums = [self._summed(values) for values in (gradients, curvatures, cautious)]
        return Local(sum(losses), sums[0], sums[1], sums[2], np.zeros(0), np.zeros(0), np.zeros(0))

    def loss_at(self, theta: np.ndarray) -> float:
        """The loss alone."""
        return sum(part.loss_at(theta[own]) for part, own in zip(self.parts, self.places))

    def compare(self, theta: Array, adjoint: diffrax.AbstractAdjoint) -> tuple[Array]:
        """The log-likelihood, as the one term."""
        return (self._total(lambda part, own: part.compare(own, adjoint)[0].sum(), theta),)

    def loss(self, theta: Array) -> tuple[Array]:
        """For reverse-mode derivatives."""
        return (self._total(lambda part, own: part.loss(own)[0], theta),)

    def _total(self, function: Callable[[Objective, Array], Array], theta: Array) -> Array:
        """Over the outbreaks. Those of one shape are compiled once."""
        alike = collections.defaultdict(list)
        for part, own in zip(self.parts, jnp.asarray(self.places)):
            leaves, structure = jax.tree.flatten(part)
            alike[structure, tuple(map(jnp.shape, leaves))].append((part, theta[own]))
        total = jnp.zeros(())
        for group in alike.values():
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *group)
            total += lax.map(lambda pair: function(*pair), stacked).sum()
        return total
