"""How the inputs of the limit's kernel follow from a fit's unknowns.

An input is a parameter's value in some cell and leg, or a count of the start. Each is a constant
plus a multiple of some unknowns, so the multiples are found once, by trying each unknown at 1.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxgrid.engines.limits.kernel import values
from jaxgrid.formula.tree import Kind, names
from jaxgrid.inference.unknowns import Unknowns
from jaxgrid.system.problem import Problem
from jaxgrid.system.unknowns import Role, Unknown, problem_with


class Multiples(NamedTuple):
    """One input's terms. Each is a multiple of an unknown's entry, at a place in the flat input."""

    entries: Int[np.ndarray, " terms"]
    places: Int[np.ndarray, " terms"]
    multiples: Float[np.ndarray, " terms"]
    #: The input where every unknown is zero.
    constant: np.ndarray

    def at(self, flat: np.ndarray) -> np.ndarray:
        """The input, for the unknowns' entries on their own scale."""
        added = np.bincount(self.places, self.multiples * flat[self.entries], self.constant.size)
        return self.constant + added.reshape(self.constant.shape)

    def changes(self, slopes: np.ndarray) -> Float[np.ndarray, "entries ..."]:
        """Its change in each direction of θ, given the slope of each entry in its own."""
        changes = np.zeros((len(slopes), self.constant.size))
        changes[self.entries, self.places] = self.multiples * slopes[self.entries]
        return changes.reshape(len(slopes), *self.constant.shape)

    def gradient(self, of_the_input: np.ndarray, entries: int) -> np.ndarray:
        """The slope in each of so many entries, from those in the input."""
        terms = self.multiples * of_the_input.ravel()[self.places]
        return np.bincount(self.entries, terms, entries)


def _parameters_of(unknown: Unknown, problem: Problem) -> set[str]:
    """The parameters that an unknown sets. "mu" may stand for each compartment's own."""
    if unknown.role is not Role.RATE:
        return set()
    system = problem.system
    return {unknown.target} if unknown.target in system.values else set(system.movers)


def are_linear(unknowns: Unknowns, problem: Problem) -> bool:
    """Whether the inputs are known to be sums of multiples of the unknowns."""
    system = problem.system
    keywords: set[str] = set()
    for tree in system.table.in_python.values():
        keywords |= names(tree, Kind.PARAMETER)
    for unknown in unknowns.entries:
        if unknown.role not in (Role.RATE, Role.INITIAL, Role.NOISE, Role.PRIOR):
            return False
        for name in _parameters_of(unknown, problem):
            parts = system.parameters[name].parts(name).values()
            if name in keywords or not all(
                type(x).__module__.startswith("jaxgrid.") for x in parts
            ):
                return False
    return True


def _inputs_at(
    problem: Problem, entries: list[Unknown], given: Mapping[str, np.ndarray]
) -> values.Inputs:
    """The inputs that some unknowns set, at given values of those."""
    changed = problem_with(problem, [(unknown, given[unknown.name]) for unknown in entries])
    if entries[0].role is Role.INITIAL:
        return {values.START: changed.initial.expected.ravel()}
    alone = values.with_only(changed, _parameters_of(entries[0], problem))
    return values.parameters_of(alone, problem.timeline.pieces)


def multiples_of(unknowns: Unknowns, problem: Problem) -> dict[str, Multiples]:
    """By name, each input that the unknowns set, which `are_linear`."""
    size = len(unknowns.low)
    by_target: dict[str, list[Unknown]] = {}
    for unknown in unknowns.entries:
        if unknown.role in (Role.RATE, Role.INITIAL):
            target = values.START if unknown.role is Role.INITIAL else unknown.target
            by_target.setdefault(target, []).append(unknown)

    found = {}
    for alike in by_target.values():
        own = Unknowns(tuple(alike), *np.zeros((3, 0)))
        entries = np.concatenate([np.arange(size)[unknowns.slices[x.name]] for x in alike])
        constants = _inputs_at(problem, alike, own.shaped(np.zeros(len(entries))))
        terms: dict[str, list[tuple[np.ndarray, ...]]] = {name: [] for name in constants}
        for place, entry in enumerate(entries):
            tried = _inputs_at(problem, alike, own.shaped(np.eye(1, len(entries), place)[0]))
            for name, constant in constants.items():
                change = np.ravel(tried[name] - constant)
                places = np.flatnonzero(change)
                terms[name].append((np.full(len(places), entry), places, change[places]))
        for name, constant in constants.items():
            columns = [np.concatenate(column) for column in zip(*terms[name])]
            found[name] = Multiples(columns[0], columns[1], columns[2], constant)
    return found
