"""The features of a model: each thing in it that an engine must have been written for.

A model of people who change compartment at constant rates, and infect each other within their own
site, has no feature. Everything beyond that is listed here, so that an engine can refuse whatever
it has not declared; see `engines.py`.
"""

import enum

import jax
import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.names import is_usable
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.tree import is_local, reads_own_cell
from jaxgrid.model.commuting import Commuting
from jaxgrid.model.contact import Contact, Weights
from jaxgrid.model.flows import Flows
from jaxgrid.model.parameters.latent import RandomWalk
from jaxgrid.model.stages import among_the_hosts
from jaxgrid.system.problem import has_noise


class Feature(enum.Enum):
    """Each value names the feature in messages and in the README."""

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
    TORUS = "a Torus"
    INFECTIVITY = "varying infectivity"


def _reaches_its_own_place(weights: Weights, model: Flows) -> bool:
    """Whether a kernel is a function of distance that is above zero at 0."""
    if weights.function is None:
        return False
    keywords = {name: model.values[name] for name in weights.names}
    with jax.ensure_compile_time_eval():
        nearest = weights.at(np.zeros(()), keywords)
    return checks.is_traced(nearest) or bool(nearest > 0)


def _of_rule(rule: Contact, model: Flows) -> set[Feature]:
    """The features that one contact rule brings."""
    if not rule.is_built_in:
        return {Feature.OWN_RULE}
    found = {Feature.DENSITY} if rule.gamma != 1 else set()
    if isinstance(rule, Commuting):
        found.add(Feature.TIME_AWAY if rule.away else Feature.COMMUTING)
    elif rule.weights is not None and not rule.shared:
        found.add(Feature.KERNEL)
    elif rule.weights is not None and _reaches_its_own_place(rule.weights, model):
        found.add(Feature.SHARED_BY_DISTANCE)
    elif rule.weights is not None:
        found.add(Feature.SHARED_OTHERWISE)
    return found


def _may_hold(condition: checks.Values) -> bool:
    """A traced condition may, for all that the host knows."""
    return checks.is_traced(condition) or bool(condition)


def features_of(model: Flows) -> frozenset[Feature]:
    """Every feature that a model has."""
    parts = model.parts.values()
    formulas_of_counts = model.formulas.of_counts.values()
    moves = bool(model.space.continuous or model.space.routes)
    mu_names = {model.diffusion_name(name) for name in model.compartments if moves}
    migrations = [model.parameters[name] for name in mu_names if name is not None]
    contacts = [model.formulas.trees[axis.contacts] for axis in model.groups.axes if axis.contacts]
    # In a compiled model the stages have become compartments.
    has_stages = any((event.stages or 1) > 1 for event in model.events)
    has_stages |= not all(map(is_usable, model.compartments))
    present = {
        Feature.MIGRATION: any(_may_hold(mu.extent.high > 0) for mu in migrations),
        Feature.BIRTHS: any(event.source is None for event in model.events),
        Feature.SCHEDULE: any(part.jumps and not part.is_latent for part in parts),
        Feature.DRIFT: model.drifts,
        Feature.DRIFTING_MIGRATION: any(mu.drifts for mu in migrations),
        Feature.CHANGING_LINKS: bool(model.timetables),
        Feature.LOCAL_FORMULA: any(map(reads_own_cell, formulas_of_counts)),
        Feature.REMOTE_FORMULA: not all(is_local(tree) for tree in formulas_of_counts),
        Feature.AMONG: any(event.among for event in among_the_hosts(model).values()),
        Feature.GROUPS: bool(model.groups),
        Feature.AGEING: bool(model.ageings),
        Feature.TRANSFERS: bool(model.moves),
        Feature.SWITCH: any(latent.conditions for latent in model.latents.values()),
        Feature.WALK: any(latent.wanders for latent in model.latents.values()),
        Feature.REVERTING_WALK: any(isinstance(p, RandomWalk) and p.has_extras for p in parts),
        Feature.CONTACTS_BY_GROUP: not all(map(model.is_uniform, contacts)),
        Feature.SHARED_BUDGET: any(transfer.shared for transfer in model.moves),
        Feature.FOLLOW_UP: any(transfer.follows for transfer in model.moves),
        Feature.TALLIES_READ: bool(model.instant_formulas.tallies),
        Feature.STAGES: has_stages,
        Feature.OUTPUTS: bool(model.outputs),
        Feature.NOISE: _may_hold(has_noise(model, Interval(-np.inf, np.inf))),
        Feature.TORUS: model.space.continuous,
        Feature.INFECTIVITY: model.infectivity is not None,
    }
    found = {feature for feature, is_present in present.items() if is_present}
    for event in model.events:
        if event.contact is not None:
            found |= _of_rule(event.contact, model)
    return frozenset(found)
