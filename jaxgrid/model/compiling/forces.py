"""The force of infection as a tree. Each contact rule is one function that builds it.

I is the infectious, B the population among whom they are met, and N the mean population of a site.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgrid.model.commuting import Commuters, Commuting
from jaxgrid.model.compiling.names import Vocabulary, opaque
from jaxgrid.model.contact import Contact, KernelContact, LocalContact, SharedContact
from jaxgrid.table import expressions as node
from jaxgrid.table.expressions import Expression, operation, share_of, where_occupied


class Meeting(NamedTuple):
    """Those who meet under one rule, in each cell: I, B and N."""

    infectious: Expression
    population: Expression
    mean_population: Expression


def _dilution(gamma: float, meeting: Meeting) -> Expression:
    """1 / (N^(1 - γ) B^γ), and zero where that would divide by nobody."""
    one = node.Literal(1.0)
    if gamma == 0:
        return one / meeting.mean_population
    if gamma == 1:
        return share_of(one, meeting.population)
    crowding = meeting.population / meeting.mean_population
    return where_occupied(meeting.population, crowding**-gamma / meeting.mean_population)


def _weights(rule: Contact, names: Vocabulary) -> Expression:
    """The weight of each pair of sites that a rule links."""
    kernel = rule.weights
    assert kernel is not None
    if rule.tables:
        (schedule,) = rule.tables
        return names.parameter(schedule)
    if kernel.fixed is not None:
        return names.stored(kernel.fixed)

    def at_each_pair(*values: np.ndarray) -> np.ndarray:
        keywords = dict(zip(kernel.names, values))
        return kernel.at(kernel.coupling.distances, keywords).mean(axis=-1)

    return opaque(at_each_pair, *map(names.parameter, kernel.names))


class Reaches:
    """Sums along the pairs of sites that a rule links, by its matrix K(exposed, infectious)."""

    def __init__(self, rule: Contact, names: Vocabulary) -> None:
        assert rule.weights is not None
        self.pairs = rule.weights.coupling
        self.weights = _weights(rule, names)

    def gathered(self, values: Expression) -> Expression:
        """At each site x, Σ_y K(x, y) × values(y)."""
        return node.SumOverSites(self.pairs, self.weights, values)

    def scattered(self, values: Expression) -> Expression:
        """At each site y, Σ_x K(x, y) × values(x)."""
        return node.SumOverSites(self.pairs, self.weights, values, is_transposed=True)


def _local(rule: Contact, meeting: Meeting, names: Vocabulary) -> Expression:
    """I / (N^(1 - γ) B^γ)."""
    return meeting.infectious * _dilution(rule.gamma, meeting)


def _by_a_kernel(rule: Contact, meeting: Meeting, names: Vocabulary) -> Expression:
    """Σ_y K(x, y) I(y) / (N^(1 - γ) B(x)^γ), where a function's weights sum to 1 at each x."""
    assert rule.weights is not None
    kernel = Reaches(rule, names)
    nearby = kernel.gathered(meeting.infectious)
    if rule.weights.function is not None:
        nearby = share_of(nearby, kernel.gathered(names.inside))
    return nearby * _dilution(rule.gamma, meeting)


def _shared(rule: Contact, meeting: Meeting, names: Vocabulary) -> Expression:
    """Σ_y K(x, y) I(y) / Σ_z K(z, y) B(z)."""
    kernel = Reaches(rule, names)
    company = kernel.scattered(meeting.population)
    return kernel.gathered(share_of(meeting.infectious, company))


def _by_commuting(rule: Contact, meeting: Meeting, names: Vocabulary) -> Expression:
    """The prevalence among those present at each site, averaged over where residents are."""
    whereabouts = Reaches(rule, names)
    infectious_present = whereabouts.scattered(meeting.infectious)
    all_present = whereabouts.scattered(meeting.population)
    return whereabouts.gathered(share_of(infectious_present, all_present))


def _by_your_own(rule: Contact, meeting: Meeting, names: Vocabulary) -> Expression:
    """The `force` of a user's subclass, which sees one group at a time."""
    parameters = [name for name, p in names.model.parameters.items() if not p.is_matrix]
    shape = names.shape
    tables = set(names.model.tables)
    own_force: Callable[..., ArrayLike] = rule.force

    def by_group(value: np.ndarray) -> np.ndarray:
        """With a row of sites for each group."""
        return np.broadcast_to(value, shape).reshape(shape[0], -1).T

    def force(
        infectious: np.ndarray,
        population: np.ndarray,
        mean_population: np.ndarray,
        *parameter_values: np.ndarray,
    ) -> np.ndarray:
        rates = {}
        for name, value in zip(parameters, parameter_values):
            if value.ndim > 0 and name not in tables:
                value = np.broadcast_to(value, shape).ravel()
            rates[name] = value
        forces = []
        for group, ill in enumerate(by_group(infectious)):
            people = by_group(population)[group]
            per_site = mean_population
            if mean_population.ndim > 0:
                per_site = by_group(mean_population)[group]
            forces.append(np.broadcast_to(own_force(ill, people, per_site, rates), ill.shape))
        return np.transpose(forces).reshape(shape)

    return opaque(force, *meeting, *map(names.parameter, parameters))


#: By the class of a built-in rule. A subclass has a `force` of its own.
BUILDERS = {
    LocalContact: _local,
    KernelContact: _by_a_kernel,
    SharedContact: _shared,
    Commuting: _by_commuting,
}


def _pooled(values: Expression, axes: list[int]) -> Expression:
    """The sum over some axes of groups."""
    for axis in axes:
        values = node.SumOverGroups(axis, None, values)
    return values


def _among_groups(
    rule: Contact,
    infectious: Expression,
    population: Expression,
    contacts: dict[int, Expression],
    names: Vocabulary,
) -> Expression:
    """Σ_b contacts[a, b] × the rule's force within group b.

    Along an axis that has no contact matrix the groups mix in proportion, and so are pooled.
    """
    axes = range(len(names.model.groups.axes))
    mixing = [axis for axis in axes if axis not in contacts]
    infectious = _pooled(infectious, mixing)
    population = _pooled(population, mixing)

    mean_population: Expression = node.MeanPopulation()
    if contacts and rule.gamma != 1:
        # N is shared out as the people are, so that the groups do not change what γ means.
        share = share_of(population, _pooled(population, list(contacts)))
        mean_population *= operation("where", share, share, 1)

    build = BUILDERS.get(type(rule), _by_your_own)
    force = build(rule, Meeting(infectious, population, mean_population), names)
    for axis, matrix in contacts.items():
        force = node.SumOverGroups(axis, matrix, force)
    return force


def force_of_infection(
    rule: Contact,
    infectious: Expression,
    population: Expression,
    contacts: dict[int, Expression],
    names: Vocabulary,
) -> Expression:
    """The rate at which one susceptible in each cell is infected, for each unit of β.

    Parameters
    ----------
    rule
        Who meets whom among the sites, laid on the model's space.
    infectious, population
        I and B in each cell.
    contacts
        The contact matrix of each axis of groups that has one.
    names
        The model's.
    """
    if not isinstance(rule, Commuters):
        return _among_groups(rule, infectious, population, contacts, names)

    # Each group spends its own share of time away, and then those who are at one site meet.
    flows = Reaches(rule, names)
    away = names.parameter(str(rule.away))
    at_home = operation("max", 1 - away * flows.gathered(node.Literal(1.0)), 0)
    infectious_present = infectious * at_home + flows.scattered(away * infectious)
    all_present = population * at_home + flows.scattered(away * population)
    force = _among_groups(LocalContact(), infectious_present, all_present, contacts, names)
    return force * at_home + away * flows.gathered(force)
