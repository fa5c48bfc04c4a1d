"""Turns a `Contact` of the user's own that is written on arrays into trees.

Its `force` and its `intensity` each become one `Opaque` node, which JAX traces. So it runs in every
engine but the kernels.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core.checks import Values
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression, Opaque
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.contact import Contact, Meeting


@dataclasses.dataclass(frozen=True)
class OnArrays:
    """A rule with the methods that give trees, whichever ones its author wrote."""

    rule: Contact
    #: The names of the model's parameters, which the rule is given.
    parameters: tuple[str, ...]
    #: At each site.
    groups: int

    def force_tree(self, meeting: Meeting) -> Expression:
        """The rule's `force_tree`, or its `force` as one node."""
        if type(self.rule).force is Contact.force:
            return self.rule.force_tree(meeting)
        parameters = map(build.parameter, self.parameters)
        return Opaque(_Force(self), (*meeting, *parameters))

    def intensity_tree(self, meeting: Meeting) -> Expression:
        """The rule's `intensity_tree`, or its `intensity` as one node."""
        if type(self.rule).intensity is Contact.intensity:
            return self.rule.intensity_tree(meeting)
        return Opaque(_Intensity(self), (meeting.population, meeting.mean_population))


@dataclasses.dataclass(frozen=True)
class _Force:
    """Calls a rule's `force`, which sees one group at a time."""

    of: OnArrays

    def __call__(
        self, infectious: Array, population: Array, per_site: Values, *parameters: Values
    ) -> Array:
        rates = dict(zip(self.of.parameters, parameters))
        if self.of.groups == 1:
            return self.of.rule.force(infectious, population, per_site, rates)

        def in_one_group(infectious: Array, population: Array, per_site: Values) -> Array:
            force = self.of.rule.force(infectious, population, per_site, rates)
            return jnp.broadcast_to(force, infectious.shape)

        def by_site(values: Values) -> Array:
            return jnp.reshape(values, (-1, self.of.groups))

        if np.ndim(per_site):
            in_each_group = jax.vmap(in_one_group, (1, 1, 1), 1)
            per_site = by_site(per_site)
        else:
            in_each_group = jax.vmap(in_one_group, (1, 1, None), 1)
        return in_each_group(by_site(infectious), by_site(population), per_site).ravel()


@dataclasses.dataclass(frozen=True)
class _Intensity:
    """Calls a rule's `intensity`, which sees each site's whole population once."""

    of: OnArrays

    def __call__(self, population: Array, per_site: Values) -> Values:
        groups = self.of.groups
        if groups == 1:
            return self.of.rule.intensity(population, per_site)
        of_sites = population[::groups]
        intensity = self.of.rule.intensity(of_sites, per_site)
        return jnp.broadcast_to(intensity, of_sites.shape).repeat(groups)


def is_written_on_arrays(rule: Contact) -> bool:
    """Whether its author wrote `force` or `intensity`, and not the methods that give trees."""
    kind = type(rule)
    return kind.force is not Contact.force or kind.intensity is not Contact.intensity


def as_trees(rule: Contact, form: Form) -> Contact | OnArrays:
    """The rule itself if it gives trees, and otherwise one that gives them for it."""
    if is_written_on_arrays(rule):
        return OnArrays(rule, form.parameters, form.cells.groups)
    return rule
