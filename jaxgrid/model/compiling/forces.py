"""The force of infection as a tree: a contact rule's, joined with the contacts between groups."""

import dataclasses
from collections.abc import Sequence

from jaxgrid.formula import build
from jaxgrid.formula.sums import PooledSum, SumOverGroups
from jaxgrid.formula.tree import Expression
from jaxgrid.model.adapters import as_trees, is_written_on_arrays
from jaxgrid.model.commuting import Commuters
from jaxgrid.model.compiling.form import Form
from jaxgrid.model.compiling.keys import Keys
from jaxgrid.model.contact import Contact, LocalContact, Meeting
from jaxgrid.space.base import GroupAxis
from jaxgrid.system.transmission import Mixing, Transmission


def _pooled(values: Expression, axes: Sequence[GroupAxis]) -> Expression:
    """The sum over some axes of groups, in each of those groups."""
    for axis in axes:
        values = PooledSum(axis, (values,))
    return values


class Forces:
    """Writes the infections of one model.

    Attributes
    ----------
    contacts
        The entries of the contact matrix of each axis of groups that has one.
    """

    def __init__(self, form: Form, keys: Keys) -> None:
        self._form = form
        self._keys = keys
        self._axes = list(form.cells.group_axes.values())
        self.contacts: dict[GroupAxis, Expression] = {}
        matrices = [name for written in form.groups.axes for name in written.tables]
        for axis, written in zip(self._axes, form.groups.axes):
            if written.contacts:
                self.contacts[axis] = keys.contacts(written.contacts, axis, matrices)

    def _of_the_site(self, values: Expression) -> Expression:
        """The sum over all the groups of a site, in each of them."""
        if not self._axes:
            return values
        return PooledSum(GroupAxis("", self._form.cells.groups, 1), (values,))

    def _among_groups(
        self, rule: Contact, infectious: Expression, population: Expression
    ) -> Expression:
        """Σ_b contacts[a, b] × the rule's force within group b.

        Along an axis that has no contact matrix the groups mix in proportion, and so are pooled.
        """
        in_proportion = [axis for axis in self._axes if axis not in self.contacts]
        pooled_population = _pooled(population, in_proportion)
        mean_population: Expression = build.MEAN_POPULATION
        if self.contacts and rule.gamma != 1:
            # N is shared out as the people are, so that the groups do not change what γ means.
            share = build.ratio(pooled_population, self._of_the_site(population))
            mean_population *= build.where(share > 0, share, 1)

        meeting = Meeting(_pooled(infectious, in_proportion), pooled_population, mean_population)
        force = as_trees(rule, self._form).force_tree(meeting)
        for axis, matrix in self.contacts.items():
            force = SumOverGroups(axis, (matrix, force))
        return force

    def force(self, rule: Contact, infectious: Expression, population: Expression) -> Expression:
        """The rate at which one susceptible in each cell is infected, for each unit of β.

        Parameters
        ----------
        rule
            Who meets whom among the sites, laid on the model's space.
        infectious, population
            I and B in each cell.
        """
        if isinstance(rule, Commuters) and self._axes:
            # Each group travels in its own way, and then those who are at one site meet.
            present = rule.present(infectious), rule.present(population)
            force = rule.felt(self._among_groups(LocalContact(), *present))
        else:
            force = self._among_groups(rule, infectious, population)
        return self._keys.with_python_apart(force)

    def transmission(
        self, rule: Contact, among: tuple[str, ...] | None, population: Expression
    ) -> Transmission:
        """What engines know of an infection beside its force. It is `among` a `population`."""
        nobody = build.ZERO
        meeting = Meeting(nobody, self._of_the_site(population), build.MEAN_POPULATION)
        contacts = as_trees(rule, self._form).intensity_tree(meeting)
        for axis, matrix in self.contacts.items():
            contacts *= SumOverGroups(axis, (matrix, build.ONE))

        contacts = self._keys.with_python_apart(contacts)

        mixing = rule.mixing if rule.is_built_in else Mixing.OWN
        transmission = Transmission(mixing, among, population, rule.gamma, contacts)
        if is_written_on_arrays(rule):
            transmission = dataclasses.replace(transmission, own_rule=rule)
        if rule.weights is None:
            return transmission
        return dataclasses.replace(
            transmission,
            pairs=rule.weights.coupling,
            weights=self._keys.with_python_apart(rule.pair_weights),
            scale=self._keys.with_python_apart(rule.scale)
            if mixing is Mixing.KERNEL
            else build.ONE,
            of_distance=rule.live,
        )
