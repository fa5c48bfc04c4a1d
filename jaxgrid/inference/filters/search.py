"""The search of IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries its own θ, which takes a small random step before each observation, so that
resampling favours good values. The filter is run again and again with ever smaller steps, and the
swarm closes on the maximum of the likelihood.

With blocks, each has its own copy of a shared parameter, and the copies are drawn towards their
mean after each observation (Ionides, Ning and Wheeler, 2024).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.compiler import ONE_CORE
from jaxgrid.inference.filters.bootstrap import Filter
from jaxgrid.inference.problem import InferenceProblem
from jaxgrid.inference.unknowns import Unknown, Unknowns
from jaxgrid.random.bits import derive, normal, words
from jaxgrid.space.base import Space
from jaxgrid.space.semigroup import matmul
from jaxgrid.system.parameters.base import widened
from jaxgrid.system.parameters.by import By
from jaxgrid.system.parameters.constant import as_parameter
from jaxgrid.system.unknowns import Role

# θ's step before each observation, where there are 200 or more; and at t0, for a value that only
# the start reads. By the last iteration both have cooled to this share.
STEP = 0.02
FIRST_STEP = 0.2
COOLED = 0.1
# How far the blocks' copies of a shared parameter are drawn together at each observation.
PULL = 0.1


def _by_site(given: object, space: Space) -> PyTree:
    """A parameter, given a value of its own at each site."""
    parameter = as_parameter(given)
    if isinstance(parameter, By):
        return parameter.replacing(values=[_by_site(member, space) for member in parameter.values])
    numbers: Any = parameter.fittable
    return parameter.fitted(widened(numbers, np.shape(numbers) + space.shape))


class Swarm(NamedTuple):
    """A filter whose particles carry θ, and how its entries stand to those of the fit."""

    setup: Filter
    #: For each entry, the fit's entry that it copies, and the first of its own block's copies.
    originals: np.ndarray
    leaders: np.ndarray
    #: The size of each entry's steps, before an observation and at `t0`.
    steps: np.ndarray
    first_steps: np.ndarray

    @classmethod
    def of(cls, inference: InferenceProblem, particles: int) -> "Swarm":
        """The filter of a search. With blocks, a shared unknown gets a copy at each site."""
        unknowns = inference.unknowns
        space = inference.model.space
        originals = np.arange(len(unknowns.low))
        sites = np.zeros(len(unknowns.low), int)
        if inference.blocks is not None:
            inference, originals, sites = _copied_for_blocks(inference, space)
        setup = Filter.of(inference, particles)
        blocks = np.asarray(setup.site_blocks)[sites]
        _, firsts, inverse = np.unique(
            originals * setup.blocks + blocks, return_index=True, return_inverse=True
        )
        at_start = np.concatenate(
            [
                np.full(
                    len(e.free),
                    e.role is Role.INITIAL
                    or e.role is Role.RATE
                    and e.target in inference.model.system.latents,
                )
                for e in unknowns.entries
            ]
        )[originals]
        step = STEP * np.sqrt(max(200 / len(inference.ts), 1))
        # A shared value moves by the mean of its copies' moves, so each takes longer steps.
        step = step * np.bincount(originals[firsts])[originals] ** 0.25
        setup = dataclasses.replace(setup, theta_blocks=blocks)
        return cls(
            setup, originals, firsts[inverse], np.where(at_start, 0, step), FIRST_STEP * at_start
        )

    def spread(self, theta: np.ndarray) -> np.ndarray:
        """The particles' θ, all at one value of the fit's."""
        return np.tile(theta[self.originals], (self.setup.particles, 1))

    def centre(self, thetas: np.ndarray) -> np.ndarray:
        """One θ from the particles': their mean, also over each unknown's copies."""
        return np.bincount(self.originals, thetas.mean(axis=0, dtype=float)) / np.bincount(
            self.originals
        )


def _copied_for_blocks(
    inference: InferenceProblem, space: Space
) -> tuple[InferenceProblem, np.ndarray, np.ndarray]:
    """With each shared unknown made a field. Also gives each new entry's original, and its site."""
    model = inference.model
    old = inference.unknowns
    noises = dict(inference.noises)
    values = dict(model.values)
    copied = set()
    entries: list[Unknown] = []
    originals = []
    sites = []
    for entry, part in zip(old.entries, old.slices.values()):
        own = np.arange(part.start, part.stop)
        where = (entry.role, entry.key, entry.target)
        if entry.space is None:
            formulas = model.formulas, model.instant_formulas, model.output_formulas
            is_local = any(entry.target in each.parameters for each in formulas)
            if (
                entry.role is Role.WALK
                or entry.is_time
                or entry.averages_one
                or entry.role is Role.RATE
                and (entry.target in model.tables or not is_local)
            ):
                raise ValueError(
                    f"fit: {entry.name} cannot differ from site to site, so blocks cannot fit "
                    "it. Write the coupling as a formula with a factor, or compare values with "
                    "particle_filter."
                )
            if entry.role is Role.RATE and where not in copied:
                values[entry.target] = _by_site(values[entry.target], space)
            elif entry.role is Role.NOISE and where not in copied:
                field = _by_site(noises[entry.key].values[entry.target], space)
                noises[entry.key] = noises[entry.key].replacing(**{entry.target: field})
            copied.add(where)
            entry = entry._replace(shape=entry.shape + space.shape, space=space)
            own = own.repeat(space.inside.sum())
        assert entry.space is not None
        entries.append(entry)
        originals.append(own)
        sites.append(entry.free % entry.space.size // entry.space.groups)
    index = np.concatenate(originals)
    unknowns = Unknowns(tuple(entries), old.low[index], old.high[index], old.unit[index])
    data = inference.data.with_noises(noises, inference.t0)
    changed = inference._replace(
        model=model.with_values(values), noises=noises, data=data, unknowns=unknowns
    )
    return changed, index, np.concatenate(sites)


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def iterate(swarm: Swarm, key: Array, thetas: Array, scale: Array) -> tuple[Array, Array, Any]:
    """One pass, with each entry's steps times `scale`. Gives θ, the log-likelihood, any trouble."""
    setup = swarm.setup
    own = (key[0], key[1])
    same = (swarm.originals[:, None] == swarm.originals).astype(float)

    def stepped(thetas: Array, k: Numbers, steps: EitherArray) -> Array:
        noise = normal(words(derive(own, 2), thetas.size, k)[0]).reshape(thetas.shape)
        return thetas + scale * steps * (noise[:, swarm.leaders] if setup.blocks > 1 else noise)

    def perturbed(thetas: Array, k: Array) -> Array:
        if setup.blocks > 1:
            means = thetas.mean(axis=0)
            thetas += PULL * (swarm.steps > 0) * (matmul(same, means) / same.sum(axis=1) - means)
        return stepped(thetas, k + 1, swarm.steps)

    particles = setup.first_particles(own, stepped(thetas, 0, swarm.first_steps))
    particles, failures, terms, _, _ = setup.sweep(own, particles, perturbed=perturbed)
    thetas = particles.theta
    if setup.blocks > 1:  # the next pass begins with all copies agreed
        thetas += matmul(same, thetas.mean(axis=0)) / same.sum(axis=1) - thetas.mean(axis=0)
    return thetas, terms, failures
