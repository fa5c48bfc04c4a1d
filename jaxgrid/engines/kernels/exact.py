"""The blueprints of `Exact`: the direct method for all sites or for each, and slots for many."""

from collections.abc import Mapping, Sequence

from jaxgrid.engines.jumps import every_channel
from jaxgrid.engines.kernels.blueprint import Blueprint, Draft, Results, Storage
from jaxgrid.engines.kernels.leaves import Leaves
from jaxgrid.engines.kernels.reach import can_be_thinned, reaching_channels, write_reaches
from jaxgrid.engines.reference.exact.direct import MOST_PACE
from jaxgrid.formula import build
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.tree import Expression, Kind, is_local, names, terms_of
from jaxgrid.system.channels import Channel
from jaxgrid.system.flows import TOLERANCE
from jaxgrid.system.inputs import ABSURD, RateInputs
from jaxgrid.system.problem import Problem
from jaxgrid.system.system import System

#: The words that a replica keeps between launches. Its clock takes three.
#: From OWED on is a word for each real row in each cell.
DIRECT_MEMORY = {"CLOCK": 0, "CANDIDATE": 3, "WINDOW": 5, "OWED": 6}
#: Where sites are apart, each has the first of those: its clock, and its candidate's number.
WORDS_A_SITE = 5
#: So many rates stay in a processor's registers, and it is not worth a test to pass one over.
MOST_TINY_RATES = 16
#: The most legs that lanes take at their own pace, and the most counts that each notes meanwhile.
MOST_DIARY_PAGES = 256
MOST_DIARY_WORDS = 2**13
#: The candidates of a site that is apart in its first round of a leg, and the most in any round.
FIRST_ROUND = 8
LONGEST_ROUND = 1024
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


def sites_are_apart(problem: Problem) -> bool:
    """Whether there are several sites, and each can be run by itself from start to end."""
    system = problem.system
    if system.space.size == 1 or system.drifts or problem.until is not None:
        return False
    if system.hops or system.table.travels or reaching_channels(system):
        return False
    if system.continuous or problem.passages:
        return False
    rates = system.cells.groups * len(every_channel(system))
    return rates <= MOST_RATES_AN_EVENT and all(map(is_local, system.table.of_counts.values()))


def works_by_site(problem: Problem) -> bool:
    """Whether there are linked sites, and an event changes the rates of two at most."""
    system = problem.system
    if system.space.size == 1 or system.drifts or sites_are_apart(problem):
        return False
    if system.continuous or any(x.travel and names(x.exposure, Kind.COUNT) for x in system.events):
        return False
    if problem.passages and not problem.passages.change_with_own_counts_alone:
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
    system = problem.system
    if sites_are_apart(problem):
        return WORDS_A_SITE * system.space.size
    if not works_by_site(problem):
        return DIRECT_MEMORY["OWED"] + len(system.real_rows) * system.cells.size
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


def _over_a_window(leaves: Leaves) -> RateInputs:
    """With the range of each rate that drifts and of each continuous variable, as last bounded."""
    ranges = {}
    for k, name in enumerate(leaves.system.continuous):
        ends = (leaves.at_a_cell(f"flowing(cell)[{k}].{end}") for end in ("lowest", "highest"))
        ranges[name] = Interval(*ends)
    return leaves.ranged.with_counts(ranges)


def _direct_blueprint(draft: Draft, channels: int) -> Blueprint:
    """The direct method for so many channels: on one site at a time, or else on all at once."""
    problem = draft.leaves.problem
    cells = draft.system.cells
    are_apart = sites_are_apart(problem)
    cells_a_pass = cells.groups if are_apart else cells.size
    page = len(draft.leaves.rows) * cells_a_pass
    pages = max(min(MOST_DIARY_PAGES, MOST_DIARY_WORDS // page), 1)
    draft.constants |= {
        "SITES_ARE_APART": are_apart,
        "IS_TINY": channels * cells_a_pass <= MOST_TINY_RATES,
        "DIARY_PAGES": pages,
        "WORDS_A_SITE": WORDS_A_SITE,
        "FLOW_TOLERANCE": TOLERANCE,
        "VARIABLES": len(draft.system.continuous),
        "FIRST_ROUND": FIRST_ROUND,
        "LONGEST_ROUND": LONGEST_ROUND,
    }
    draft.workspace += [
        Storage("Real", "propensities", channels * cells_a_pass),
        Storage("Whole", "diary", pages * page, is_for_lanes=True),
    ]
    headers = ["flows.h", "direct.h", "apart.h" if are_apart else "linked.h"]
    return draft.finished(headers, DIRECT_MEMORY, memory_words(problem))


def exact_blueprint(draft: Draft) -> Blueprint:
    """By site where an event changes the rates of two sites at most, and otherwise direct."""
    system = draft.system
    leaves = draft.leaves
    channels = every_channel(system)
    draft.declare_channels(channels, {})
    versions = [leaves.present]
    if leaves.drifts or system.continuous:
        versions.append(_over_a_window(leaves))
    attempts = write_reaches(draft, channels) if draft.constants["BY_SITE"] else {}
    members = [_propensities(channels, rate_inputs, attempts) for rate_inputs in versions]
    rates_a_cell = len(members[0])
    members[0] = [*members[0], *draft.pulls(channels)]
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
    if not draft.constants["BY_SITE"]:
        return _direct_blueprint(draft, rates_a_cell)
    rates = rates_a_cell * system.cells.size
    words = memory_words(leaves.problem)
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
