"""The blueprints of `Exact`: the direct method for any model, and slots for many sites."""

from collections.abc import Mapping, Sequence

from jaxgrid.engines.jumps import every_channel
from jaxgrid.engines.kernels.blueprint import Blueprint, Draft, Results, Storage
from jaxgrid.engines.kernels.reach import can_be_thinned, reaching_channels, write_reaches
from jaxgrid.engines.reference.exact.direct import MOST_PACE
from jaxgrid.formula import build
from jaxgrid.formula.tree import Expression, is_local, terms_of
from jaxgrid.system.channels import Channel
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: The words that a replica keeps between launches. Its clock takes three.
DIRECT_MEMORY = {"CLOCK": 0, "CANDIDATE": 3, "WINDOW": 5}
DIRECT_WORDS = 6
#: The first words that it keeps by site. Each infection at a distance has two from CEILINGS on.
SITES_MEMORY = {
    "CLOCK": 0,
    "GENERATOR": 3,
    "SLOTS_IN_USE": 7,
    "QUANTUM": 8,
    "HEADROOM": 9,
    "VAIN_ATTEMPTS": 10,
    "UPCOMING": 11,
    "CEILINGS": 13,
}
#: A survey shares out this many slots a site, and the table has room for four times as many.
SLOTS_A_SITE = 8
# A site is given slots for this multiple of its rate, and loses one past the second.
SLACK = 1.05
LOOSE = 1.1
#: Up to so many rates and terms of their sums, many replicas side by side beat one by site.
MOST_RATES_AN_EVENT = 512
#: From so many sites on, their tables outgrow a CPU's nearest caches.
FETCHES_AHEAD_FROM = 4096


def is_small(system: System) -> bool:
    """Whether the direct method, which works out every rate at every event, is still the faster."""
    links = sum(event.products(system.space.size) for event in system.events)
    rates = system.cells.size * len(every_channel(system)) + links * system.cells.groups
    return rates <= MOST_RATES_AN_EVENT


def works_by_site(problem: Problem) -> bool:
    """Whether there are several sites, and an event changes the rates of two at most."""
    system = problem.system
    if system.space.size == 1 or system.drifts:
        return False
    reaching = reaching_channels(system)
    if reaching and is_small(system):
        return False
    if not all(can_be_thinned(channel, system) for channel in reaching):
        return False
    watched = problem.until.keys if problem.until else set()
    # Only a plain sum can be kept up to date event by event.
    outputs = [tree for name, tree in system.outputs.items() if name in watched]
    return all(map(is_local, system.table.of_counts.values())) and all(map(terms_of, outputs))


def _usual_slots(system: System) -> int:
    """How many slots a survey shares out among the sites; see `headers/sites.h`."""
    return max(SLOTS_A_SITE * system.space.size, 64)


def _sites_memory(system: System) -> dict[str, int]:
    """The places in a replica's memory. From OWNED on is a word for each site, then each slot."""
    return SITES_MEMORY | {"OWNED": SITES_MEMORY["CEILINGS"] + 2 * len(reaching_channels(system))}


def memory_words(problem: Problem) -> int:
    """How many words a replica keeps between launches."""
    if not works_by_site(problem):
        return DIRECT_WORDS
    system = problem.system
    return _sites_memory(system)["OWNED"] + system.space.size + 4 * _usual_slots(system)


def _propensities(
    channels: Sequence[Channel], rate_inputs: RateInputs, attempts: Mapping[str, Expression]
) -> Results:
    """Statements that store the rate of each channel at a cell, or that of its `attempts`."""
    rate_inputs = rate_inputs._replace(invalid=ABSURD)
    rates = []
    for channel in channels:
        if channel.name in attempts:
            rates.append(attempts[channel.name])
        else:
            rates.append(channel.propensity(rate_inputs))
    return [(f"rates[{k}] = {{}};", rate) for k, rate in enumerate(rates or [build.ZERO])]


def exact_blueprint(draft: Draft) -> Blueprint:
    """By site where an event changes the rates of two sites at most, and otherwise direct."""
    system = draft.system
    leaves = draft.leaves
    channels = every_channel(system)
    draft.declare_channels(channels, {})
    versions = [leaves.present, leaves.ranged] if leaves.drifts else [leaves.present]
    attempts = write_reaches(draft, channels) if draft.constants["BY_SITE"] else {}
    members = [_propensities(channels, rate_inputs, attempts) for rate_inputs in versions]
    draft.family("propensities", "int cell, Real* rates", members)
    draft.constants |= {
        "AS_THEY_ARE": 0,
        "AT_THEIR_HIGHEST": 1,
        "FIRST_HOP": len(channels) - len(system.hops),
        "MOST_PACE": MOST_PACE,
        "HAS_CONTACTS": bool(system.table.drivers_of_contacts),
        # A transfer at a piece's end comes before the driver's look at `until`.
        "WATCHES_EDGES": not system.has_instants,
    }
    rates = len(members[0]) * system.cells.size
    words = memory_words(leaves.problem)
    if not draft.constants["BY_SITE"]:
        draft.workspace.append(Storage("Real", "propensities", rates))
        return draft.finished(["direct.h"], DIRECT_MEMORY, words)
    draft.workspace.append(Storage("Real", "propensities", rates + system.space.size))
    draft.constants |= {
        "USUAL_SLOTS": _usual_slots(system),
        "MOST_SLOTS": 4 * _usual_slots(system),
        "SLACK": SLACK,
        "LOOSE": LOOSE,
        "CANDIDATES_A_UNIT": 256,
        "FETCHES_AHEAD_FROM": FETCHES_AHEAD_FROM,
    }
    return draft.finished(["reach.h", "sites.h"], _sites_memory(system), words)
