"""Infection seen from the infective, so that an event changes the rates of two sites at most.

An infective makes attempts at a bounding rate. Each picks a site by the kernel, and succeeds with
the true rate there over the bound. A commuter first picks where they are, and then meets one of
those who are there too, as in shared contact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxgrid.core.arithmetic import ratio
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.compiler import get
from jaxgrid.formula import build
from jaxgrid.formula.tree import Kind, Name
from jaxgrid.random.bits import Key, derive, uniform
from jaxgrid.random.choice import Choice
from jaxgrid.system.channels import Channel
from jaxgrid.system.inputs import RateInputs
from jaxgrid.system.parameters.base import value_at
from jaxgrid.system.transmission import dilution

# After this many rejections a shared contact goes through the whole kernel instead.
TRIES = 64


class Ceiling(NamedTuple):
    """The bounds under which one infection's attempts are made and thinned."""

    #: Attempts for each infective and unit of the kernel's weight.
    rate: Array
    #: The ceiling holds while no site's `crowd` passes this.
    crowd: Array


class Proposal(NamedTuple):
    """Where an event would happen, and the chance that it does."""

    site: Array
    chance: Array

    def unchanged(self, key: Key) -> "Proposal":
        """Itself, for a channel that makes no attempt on another site."""
        return self


class Reach:
    """For an infection whose rate reads no count, and whose source is among those it meets."""

    def __init__(self, event: Channel, rate_inputs: RateInputs) -> None:
        transmission = event.transmission
        assert transmission is not None and event.source is not None
        self.transmission = transmission
        self.source = event.source
        self.is_shared = transmission.is_shared or transmission.meets_in_between
        self.everywhere = rate_inputs
        self.strength = event.valid_rate(rate_inputs)
        self.coupling = transmission.pairs
        if self.coupling is None:
            return
        self.values = transmission.weights(rate_inputs)
        self.choice = Choice(self.coupling.first, self.values)
        if transmission.meets_in_between:
            by_home = self.coupling.as_matrix(self.values, np.size(rate_inputs.inside))
            self.places = by_home.indices.astype(np.int32)
            self.whereabouts = Choice(by_home.indptr, by_home.data)
        if not self.is_shared:
            self.strength = self.strength * transmission.scale(rate_inputs)

    def _diluted(self, population: Array) -> Array:
        """1 / (N^(1 - γ) B^γ), where B is this population."""
        people = Name("B", Kind.COUNT)
        tree = dilution(self.transmission.gamma, people, build.MEAN_POPULATION)
        return tree(self.everywhere.with_counts({"B": population}))

    def crowd(self, rate_inputs: RateInputs) -> Array:
        """The count on which the bound depends."""
        if self.is_shared:
            return self.transmission.population(rate_inputs)
        return rate_inputs.counts[self.source]

    def ceiling(self, rate_inputs: RateInputs) -> Ceiling:
        """From all sites. The rate is zero once nobody is left to infect."""
        exposed = rate_inputs.counts[self.source].max() > 0
        strongest = jnp.max(self.strength) * exposed
        crowd = jnp.floor(1.25 * self.crowd(rate_inputs).max())
        if self.is_shared:
            return Ceiling(strongest, crowd * exposed)
        if self.transmission.gamma == 1:
            return Ceiling(strongest, jnp.where(crowd > 0, jnp.inf, 0))
        return Ceiling(strongest * crowd * self._diluted(crowd), crowd)

    def holds(self, ceiling: Ceiling, rate_inputs: RateInputs) -> Array:
        """Whether the ceiling still covers one site."""
        idle = (rate_inputs.counts[self.source] == 0) & (ceiling.rate == 0)
        return idle | (self.crowd(rate_inputs) <= ceiling.crowd)

    def mass(self, site: Array | None = None) -> Numbers:
        """The kernel's weight from a site, or from each."""
        if self.coupling is None or self.is_shared:
            return 1.0
        mass = self.choice.mass.astype(float)
        if len(mass) == 1:
            return mass[0]
        return mass if site is None else get(mass, site)

    def attempt(
        self, site: Array, ceiling: Ceiling, rate_inputs_at: Callable[[Array], RateInputs], key: Key
    ) -> Proposal:
        """The site that an attempt reaches, and its chance of success."""
        if self.coupling is None:
            target = site
        elif self.transmission.meets_in_between:
            entry = self.whereabouts.draw(site, derive(key, 0, 2)[0])
            target = self._companion(get(self.places, entry), ceiling, rate_inputs_at, key)
        elif self.transmission.is_shared:
            target = self._companion(site, ceiling, rate_inputs_at, key)
        else:
            target = self.coupling.target(site, self.choice.draw(self.coupling.row(site), key[0]))
        found = target >= 0
        target = jnp.maximum(target, 0)
        rate_inputs = rate_inputs_at(target)
        population = self.transmission.population(rate_inputs)
        exposed = rate_inputs.counts[self.source] * self._diluted(population)
        return Proposal(
            target, found * ratio(value_at(self.strength, target) * exposed, ceiling.rate)
        )

    def _companion(
        self, site: Array, ceiling: Ceiling, rate_inputs_at: Callable[[Array], RateInputs], key: Key
    ) -> Array:
        """A site in proportion to kernel × population, or -1 if nobody is within reach."""
        coupling = self.coupling
        choice = self.choice
        assert coupling is not None
        row = coupling.row(site)
        first = get(choice.first, row)
        end = get(choice.first, row + 1)

        def company(entry: Array) -> tuple[Array, Array]:
            target = coupling.target(site, entry)
            people = self.transmission.population(rate_inputs_at(jnp.maximum(target, 0)))
            return target, jnp.where((target >= 0) & (first < end), people, 0)

        def reject(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            for_entry, for_test = derive(key, carry[0])
            target, people = company(choice.draw(row, for_entry))
            return carry[0] + 1, jnp.where(uniform(for_test) * ceiling.crowd <= people, target, -1)

        def sweep(entry: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            target, people = company(entry)
            weight = get(jnp.asarray(self.values, float), entry) * people
            seen = carry[0] + weight
            keep = (weight > 0) & (uniform(derive(key, entry, 1)[0]) * seen <= weight)
            return seen, jnp.where(keep, target, carry[1])

        def tries_again(carry: tuple[Array, Array]) -> Array:
            tries, target = carry
            return (tries < TRIES) & (target < 0)

        _, target = lax.while_loop(tries_again, reject, (jnp.int32(0), jnp.int32(-1)))
        return lax.fori_loop(
            first, jnp.where(target < 0, end, first), sweep, (jnp.zeros(()), target)
        )[1]
