"""The features of a model: each thing in it that an engine must have been written for.

A model of people who change compartment at constant rates, and infect each other within their own
site, has no feature. Everything beyond that is listed here, so that an engine can refuse whatever
it has not declared; see `engines.py`.
"""

import enum

import numpy as np

from jaxgrid.core import checks
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.tree import Kind, Name, is_local, names, reads_own_cell
from jaxgrid.system.parameters.latent import RandomWalk
from jaxgrid.system.problem import has_noise
from jaxgrid.system.system import System
from jaxgrid.system.transmission import Mixing, Transmission


class Feature(enum.Enum):
    """Each value names the feature in messages and in the manual."""

    MIGRATION = "migration"
    BIRTHS = "births"
    SCHEDULE = "a Schedule"
    DRIFT = "rates that drift with time"
    DRIFTING_MIGRATION = "a mu that drifts"
    CHANGING_LINKS = "links that open and close"
    LOCAL_FORMULA = "a formula that reads counts"
    REMOTE_FORMULA = "a formula of the counts at other sites"
    AMONG = "among="
    DENSITY = "density-dependent contact"
    KERNEL = "KernelContact"
    SHARED_BY_DISTANCE = "SharedContact with a function of distance"
    SHARED_OTHERWISE = "SharedContact with a matrix or with kernel(0) = 0"
    COMMUTING = "Commuting"
    TIME_AWAY = "commuting whose time away is a parameter"
    OWN_RULE = "a Contact of your own"
    GROUPS = "groups"
    CONTACTS_BY_GROUP = "a By in a formula of contacts"
    AGEING = "ageing"
    TRANSFERS = "a Transfer"
    SHARED_BUDGET = "a shared budget"
    FOLLOW_UP = "a Transfer that follows another"
    TALLIES_READ = "a Switch or a Transfer that reads tallies"
    SWITCH = "a Switch"
    WALK = "a RandomWalk"
    REVERTING_WALK = "a walk with reversion or correlation"
    STAGES = "stages"
    OUTPUTS = "outputs"
    NOISE = "noise= in a rate"
    BRANCHES = "an event with several targets"
    WEIGHTS = "weights in by="
    HOP = "a Hop, or a formula for mu"
    CONTINUOUS = "a continuous variable"
    MOVES = "Moves"
    TORUS = "a Torus"
    INFECTIVITY = "varying infectivity"


#: The feature that each way of mixing is. Contact within a site is none.
OF_MIXING = {
    Mixing.KERNEL: Feature.KERNEL,
    Mixing.SHARED_BY_DISTANCE: Feature.SHARED_BY_DISTANCE,
    Mixing.SHARED_OTHERWISE: Feature.SHARED_OTHERWISE,
    Mixing.COMMUTING: Feature.COMMUTING,
    Mixing.TIME_AWAY: Feature.TIME_AWAY,
    Mixing.OWN: Feature.OWN_RULE,
}


def _of_an_infection(transmission: Transmission, system: System) -> set[Feature]:
    """The features that one infection's contacts bring."""
    mixing = transmission.mixing
    kernel = transmission.of_distance
    if transmission.is_shared and kernel is not None:  # its keywords may have changed
        is_by_distance = kernel.is_above_zero_at_zero(system.values)
        mixing = Mixing.SHARED_BY_DISTANCE if is_by_distance else Mixing.SHARED_OTHERWISE

    found = set()
    if mixing in OF_MIXING:
        found.add(OF_MIXING[mixing])
    if transmission.gamma != 1 and not transmission.is_own:
        found.add(Feature.DENSITY)
    if transmission.among is not None:
        found.add(Feature.AMONG)
    return found


def _may_hold(condition: checks.Values) -> bool:
    """A traced condition may, for all that the host knows."""
    return checks.is_traced(condition) or bool(condition)


def _has_changing_links(system: System) -> bool:
    """Whether a timetable opens and closes the links of migration, or those of commuting."""
    if system.space.timetable is not None:
        return True
    for event in system.events:
        if event.transmission and isinstance(event.transmission.weights, Name):
            return True
    return False


def _has_branches(system: System) -> bool:
    """Whether the parts of one event's tally lead from one source to several targets."""
    for _, parts in system.folds:
        ends = {system.links[part] for part in parts if part in system.transitions}
        if len(ends) > len({source for source, _ in ends}):
            return True
    return False


def features_of(system: System) -> frozenset[Feature]:
    """Every feature that a system has, read off its tables."""
    table = system.table
    parts = system.parts.values()
    formulas_of_counts = table.of_counts.values()
    mu_names: set[str] = set()
    for hop in table.hops.values():
        mu_names |= names(hop.rate, Kind.PARAMETER)
    migrations = [system.parameters[name] for name in mu_names]
    walks = [part for part in parts if isinstance(part, RandomWalk)]

    present = {
        Feature.MIGRATION: any(_may_hold(mu.extent.high > 0) for mu in migrations),
        Feature.BIRTHS: any(event.source is None for event in system.events),
        Feature.SCHEDULE: any(part.jumps and not part.is_latent for part in parts),
        Feature.DRIFT: system.drifts,
        Feature.DRIFTING_MIGRATION: any(mu.drifts for mu in migrations),
        Feature.CHANGING_LINKS: _has_changing_links(system),
        Feature.LOCAL_FORMULA: any(map(reads_own_cell, formulas_of_counts)),
        Feature.REMOTE_FORMULA: not all(map(is_local, formulas_of_counts)),
        Feature.GROUPS: bool(system.cells.strata),
        Feature.AGEING: bool(table.ageings),
        Feature.TRANSFERS: bool(system.moves),
        Feature.SWITCH: bool(system.switches),
        Feature.WALK: bool(walks),
        Feature.REVERTING_WALK: any(walk.has_extras for walk in walks),
        Feature.CONTACTS_BY_GROUP: not all(map(system.is_uniform, table.contact_matrices.values())),
        Feature.SHARED_BUDGET: any(transfer.shared for transfer in system.moves),
        Feature.FOLLOW_UP: any(transfer.follows for transfer in system.moves),
        Feature.TALLIES_READ: bool(system.tallies_read),
        Feature.STAGES: system.compartments != system.named_compartments,
        Feature.OUTPUTS: bool(system.reports),
        Feature.NOISE: _may_hold(has_noise(system, Interval(-np.inf, np.inf))),
        Feature.BRANCHES: _has_branches(system),
        Feature.WEIGHTS: any(event.weights for event in system.events),
        Feature.HOP: any(row.travel for row in table.changes),
        Feature.CONTINUOUS: bool(system.continuous),
        Feature.MOVES: bool(system.movements),
        Feature.TORUS: system.space.continuous,
        Feature.INFECTIVITY: bool(system.curves),
    }
    found = {feature for feature, is_present in present.items() if is_present}
    for event in system.events:
        if event.transmission is not None:
            found |= _of_an_infection(event.transmission, system)
    return frozenset(found)
