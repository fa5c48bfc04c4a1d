"""The blueprints of `Exact`: the direct method for any model, and slots for many sites."""

from jaxgrid.formula import terms
from jaxgrid.formula.bound import upper
from jaxgrid.formula.tree import is_local, terms_of
from jaxgrid.model.channels import ABSURD, RateInputs
from jaxgrid.samplers.exact.direct import MOST_PACE
from jaxgrid.samplers.kernels.blueprint import Blueprint, Draft, Results, Storage
from jaxgrid.system.problem import Problem
from jaxgrid.system.reactions import ReactionSystem

#: The words that a replica keeps between launches. Its clock takes three.
DIRECT_MEMORY = {"CLOCK": 0, "CANDIDATE": 3, "WINDOW": 5}
DIRECT_WORDS = 6
#: The same by site. After OWNED comes a word for each site, and then one for each slot.
SITES_MEMORY = {"CLOCK": 0, "GENERATOR": 3, "SLOTS_IN_USE": 7, "QUANTUM": 8, "OWNED": 9}
#: A survey shares out this many slots a site, and the table has room for four times as many.
SLOTS_A_SITE = 8
# A site is given slots for this multiple of its rate, and loses one past the second.
SLACK = 1.05
LOOSE = 1.1


def works_by_site(problem: Problem) -> bool:
    """Whether there are several sites, and an event changes rates only where it happens."""
    model = problem.model
    if model.space.size == 1 or model.drifts:
        return False
    if any(event.contact.links_sites for event in model.events if event.contact):
        return False
    watched = problem.until.keys if problem.until else set()
    # Only a plain sum can be kept up to date event by event.
    outputs = [tree for name, tree in model.output_trees.items() if name in watched]
    return all(map(is_local, model.formulas.of_counts.values())) and all(map(terms_of, outputs))


def channels_of(model: ReactionSystem) -> int:
    """At each cell: the events, the ageing, and the compartments that hop."""
    return len(model.events) + len(model.ageings) + sum(map(len, model.movers.values()))


def _usual_slots(model: ReactionSystem) -> int:
    """How many slots a survey shares out among the sites; see `headers/sites.h`."""
    return max(SLOTS_A_SITE * model.space.size, 64)


def memory_words(problem: Problem) -> int:
    """How many words a replica keeps between launches."""
    if not works_by_site(problem):
        return DIRECT_WORDS
    return SITES_MEMORY["OWNED"] + problem.model.space.size + 4 * _usual_slots(problem.model)


def _propensities(draft: Draft, rate_inputs: RateInputs, hoppers: list[str]) -> Results:
    """The rate of each channel at a cell: the events, the ageing, and then the `hoppers`."""
    model = draft.model
    rate_inputs = rate_inputs._replace(invalid=ABSURD)
    rates = [event.propensity(rate_inputs) for event in (*model.events, *model.ageings.values())]
    exits = draft.symbolic.at_a_cell("constant(EXIT_RATE + cell / GROUPS)")
    for name in hoppers:
        mu = upper(model.migration_rate(name, rate_inputs.rates))
        rates.append(mu * exits * rate_inputs.counts[name])
    return [(f"rates[{k}] = {{}};", terms.asarray(rate)) for k, rate in enumerate(rates or [0.0])]


def exact_blueprint(draft: Draft) -> Blueprint:
    """By site where an event changes only its own site's rates, and otherwise direct."""
    model = draft.model
    symbolic = draft.symbolic
    events = dict(model.transitions) | model.ageings
    hoppers = [name for name in model.compartments if model.mu_name(name)]
    draft.declare_channels(events, {}, hoppers)
    versions = [symbolic.present, symbolic.ranged] if symbolic.drifts else [symbolic.present]
    members = [_propensities(draft, rate_inputs, hoppers) for rate_inputs in versions]
    draft.family("propensities", "int cell, Real* rates", members)
    draft.constants |= {
        "AS_THEY_ARE": 0,
        "AT_THEIR_HIGHEST": 1,
        "FIRST_HOP": len(events),
        "MOST_PACE": MOST_PACE,
        "HAS_CONTACTS": any(axis.contacts for axis in model.groups.axes),
        # A transfer at a piece's end comes before the driver's look at `until`.
        "WATCHES_EDGES": not model.has_instants,
    }
    rates = len(members[0]) * model.cells.size
    words = memory_words(symbolic.problem)
    if not draft.constants["BY_SITE"]:
        draft.workspace.append(Storage("Real", "propensities", rates))
        return draft.finished(["direct.h"], DIRECT_MEMORY, words)
    draft.workspace.append(Storage("Real", "propensities", rates + model.space.size))
    draft.constants |= {
        "USUAL_SLOTS": _usual_slots(model),
        "MOST_SLOTS": 4 * _usual_slots(model),
        "SLACK": SLACK,
        "LOOSE": LOOSE,
        "CANDIDATES_A_UNIT": 256,
    }
    return draft.finished(["sites.h"], SITES_MEMORY, words)
