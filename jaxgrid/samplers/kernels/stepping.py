"""The blueprints of `TauLeap` and `Euler`: their phases, their noise and their migration."""

import functools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Array

from jaxgrid.core.arithmetic import largest, ratio, total
from jaxgrid.core.arrays import Numbers
from jaxgrid.core.checks import Values
from jaxgrid.formula import terms
from jaxgrid.formula.cpp import Routine
from jaxgrid.formula.terms import Term
from jaxgrid.model.channels import Channel
from jaxgrid.random import bits
from jaxgrid.random.streams import number_of
from jaxgrid.samplers.kernels.blueprint import Blueprint, Draft, Results, Storage
from jaxgrid.samplers.leap import migration
from jaxgrid.samplers.leap.ageing import SECOND_MOVES
from jaxgrid.samplers.leap.reactions import LEAN, Phase, phases
from jaxgrid.samplers.leap.step_size import event_speed, speed_of_mixing
from jaxgrid.samplers.leap.stepping import MOST_STEPS
from jaxgrid.space.base import Space
from jaxgrid.system.pace import breeding
from jaxgrid.system.propensities.sums import KernelNeighbours

#: The words that a replica keeps between launches. Its clock takes three.
MEMORY = {
    "CLOCK": 0,
    "STEPS": 3,
    "TURN_OF_ROUTES": 4,
    "HOPS_SO_FAR": 5,
    "MIXING": 6,
    # For a launch that pauses within a step.
    "LONGEST_STEP": 7,
    "NEXT_TRAVELLERS": 8,
    "NEXT_SWEEP": 9,
}
MEMORY_WORDS = 10
#: The files that the leap and `Euler` share.
HEADERS = "departures.h", "steps.h", "migration.h"
# The notes on a larger phase would not be safe on a thread's stack.
MOST_NOTES_ON_THE_STACK = 32
# Following one traveller's hop costs as much as this many draws of a round.
DRAWS_A_HOP = 6.0
# Over many more hops than this, float32 would lose the waits in the time that is left.
LONGEST_WALK = 1024.0


def _labels(draft: Draft, names: Sequence[tuple[str, str]], each: int) -> int:
    """Tables the two words that `bits.turned` adds to a key, for each draw of each name."""
    numbers = np.array([number_of(*name, k) for name in names for k in range(each)], np.uint32)
    words = np.stack([bits.quick(tuple(turn), numbers) for turn in bits.TURNS], axis=1)
    return draft.inputs.table(words.view(np.int32))


def _by_source(events: Mapping[str, Channel]) -> list[list[str]]:
    """The events that share a multinomial, each in the order in which they are drawn."""
    rivals: dict[object, list[str]] = {}
    for name, event in sorted(events.items()):
        rivals.setdefault(event.source or (name,), []).append(name)
    return list(rivals.values())


def _in_order(events: Mapping[str, Channel]) -> dict[str, Channel]:
    """The events, with those that share a source side by side."""
    return {name: events[name] for names in _by_source(events) for name in names}


def _ways_out(space: Space) -> dict[str, np.ndarray]:
    """Each site's links, the busiest first, with a way back for what its rate lacks."""
    hops = space.hops
    rate = space.exit_rates.max()
    idle = np.flatnonzero(space.exit_rates < rate)
    sources = np.append(np.repeat(np.arange(space.size), np.diff(hops.indptr)), idle)
    weights = np.append(hops.data, rate - space.exit_rates[idle])
    order = np.lexsort((-weights, sources))
    sources = sources[order]
    weights = weights[order]
    firsts = np.searchsorted(sources, np.arange(space.size + 1))

    # Sums of the later ways, by doubling: one running sum over all sites would swamp light ones.
    later = firsts[sources + 1] - np.arange(len(sources)) - 1
    rest = np.where(later > 0, np.roll(weights, -1), 0)
    for shift in 2 ** np.arange(int(later.max()).bit_length()):
        rest = rest + np.where(later > shift, np.roll(rest, -shift), 0)
    return {
        "FIRST_WAY": firsts,
        "WAY_CHANCE": np.where(weights <= rest, weights, -rest) / (weights + rest),
        "WAY_TARGET": np.append(hops.indices, idle)[order],
        "WAY_LINK": np.append(np.arange(hops.nnz), np.full(len(idle), -1))[order],
    }


def _write_migration(draft: Draft) -> None:
    """The tables and the functions that `migration.h` needs."""
    model = draft.model
    symbolic = draft.symbolic
    movers = {name: mu for name in model.compartments if (mu := model.mu_name(name))}
    on_a_grid = not movers or migration.is_grid(model)
    # Off a grid, all links are one route, whatever routes the space gives XLA.
    routes = [route.rate for route in model.space.routes if movers]
    routes = routes if on_a_grid else [float(model.space.exit_rates.max())]
    tables: dict[str, Values] = dict.fromkeys(
        ("FIRST_WAY", "WAY_CHANCE", "WAY_TARGET", "WAY_LINK", "JUMP_ORIGINS"), np.zeros(0)
    )
    if not on_a_grid:
        tables |= _ways_out(model.space)
    elif movers:
        tables["JUMP_ORIGINS"] = migration.jump_origins(model)
    tables["ROUTE_RATE"] = np.array(routes, float)
    draft.constants |= {name: draft.inputs.table(table) for name, table in tables.items()}
    draft.constants |= {
        "ON_A_GRID": on_a_grid,
        "ROUTES": max(len(routes), 1),
        "WAYS": len(tables["WAY_TARGET"]),
        "HOP_LABELS": _labels(draft, [("hop", name) for name in movers], 2),
        "MOST_HOPS": migration.MOST_HOPS,
        "FIRST_HOPS": migration.FIRST_HOPS,
        "SHORT_JUMPS": migration.SHORT_JUMPS,
        "LONGEST_ROUND": migration.longest_round(model),
        "DRAWS_A_HOP": DRAWS_A_HOP,
        "LONGEST_WALK": LONGEST_WALK,
    }
    carriers = migration.carriers_of(model)
    draft.declare("Mover", "MOVER", [(symbolic.rows[name], name in carriers) for name in movers])

    rates = symbolic.present.rates
    draft.choice("Real mobility(int which, int cell)", [rates[mu] for mu in movers.values()])
    # μ may differ by group, and never by site.
    by_group = [
        symbolic.entries(mu).at(str(g)) for mu in model.movers for g in range(model.cells.groups)
    ]
    fastest = max(routes, default=0.0)
    draft.number(
        "hop_rate", fastest * functools.reduce(terms.maximum, by_group, terms.asarray(0.0))
    )

    hopping = 3 * bool(movers)
    ageing = 2 * model.cells.groups * bool(model.ageings)
    draft.workspace.append(Storage("Whole", "transit", a_site=max(hopping, ageing)))


def _write_steps(
    draft: Draft,
    drawn: Sequence[Phase],
    remote: Sequence[bool],
    lone: Sequence[bool],
    more: Mapping[str, Channel],
    unit: Array,
) -> None:
    """The tables of the phases' channels and of some `more`, and all that `steps.h` needs.

    For each phase, `remote` says whether it reads other cells and `lone` whether it is one exit.
    """
    model = draft.model
    symbolic = draft.symbolic
    events = {name: event for phase in drawn for name, event in phase.events.items()} | dict(more)
    rivals = {names[0]: len(names) for phase in drawn for names in _by_source(phase.events)}
    draft.declare_channels(events, rivals)
    sizes = [len(phase.events) for phase in drawn]
    firsts = np.cumsum([0, *sizes]).tolist()
    draft.declare(
        "Phase",
        "PHASES",
        [
            (firsts[k], sizes[k], phase.lead, phase.feeds_back, remote[k], lone[k])
            for k, phase in enumerate(drawn)
        ],
    )

    noisy = {name: event.noise for name, event in events.items() if event.noise is not None}
    sigmas = [
        (f"sigma[{k}] = {{}};", symbolic.present.value(x)) for k, x in enumerate(noisy.values())
    ]
    draft.family("volatilities", "int cell, Real* sigma", [sigmas], is_switched=False)
    draft.number("unit", symbolic.steady_term(unit))

    # A step that is resumed draws its noise again, and by then the counts have changed.
    noise_reads_counts = any(map(model.formulas.counts_in, noisy.values()))
    largest_phase = max([1, *sizes])
    keeps_notes = any(remote) or largest_phase > MOST_NOTES_ON_THE_STACK
    draft.constants |= {
        "PHASES_IN_ALL": len(drawn),
        "LARGEST_PHASE": largest_phase,
        "KEEPS_NOTES": keeps_notes,
        "MOST_RIVALS": max(rivals.values(), default=1),
        "HAS_BIRTHS": any(event.source is None for event in events.values()),
        "AGEINGS": len(model.ageings),
        "FIRST_AGEING": firsts[-1],
        "NOISES": len(noisy),
        "EVENT_LABELS": _labels(draft, [("event", name) for name in events], 4),
        "NOISE_LABELS": _labels(draft, [("noise", name) for name in noisy], 4),
        "MOST_STEPS": MOST_STEPS,
        "CAN_RESUME_A_STEP": not noise_reads_counts,
    }
    draft.workspace += [
        Storage("Notes", "notes", a_site=model.cells.groups * keeps_notes, words=5 * largest_phase),
        Storage("Real", "noise", a_site=len(noisy) * model.cells.groups),
    ]
    _write_migration(draft)


def _noted(field: str, values: Sequence[Values]) -> Results:
    """Statements that store each value in a field of a cell's `Notes`."""
    return [(f"notes.{field}[{k}] = {{}};", terms.asarray(x)) for k, x in enumerate(values)]


def _first_stage(draft: Draft, phase: Phase) -> Results:
    """Each event's hazard and, if the phase feeds back, the rate at which it breeds itself."""
    rate_inputs = draft.symbolic.present
    events = phase.events.values()
    results = _noted("hazard", [event.hazard(rate_inputs) for event in events])
    if not phase.feeds_back:
        return results
    return [*results, *_noted("growth", [breeding(draft.model, e, rate_inputs) for e in events])]


def _second_stage(draft: Draft, phase: Phase) -> Results:
    """Each event's hazard after the first stage, or that of its arrivals alone."""
    if not phase.feeds_back:
        return []
    rate_inputs = draft.symbolic.present
    events = list(phase.events.values())

    def arrivals_in(compartments: Sequence[str | None]) -> list[Term]:
        code = "to_real(notes.drawn[{}])"
        found = [
            k for k, event in enumerate(events) if event.target in compartments and event.target
        ]
        return [draft.symbolic.at_a_cell(code.format(k)) for k in found]

    if phase.lead == 1:
        bred = [arrivals_in(event.causes) for event in events]
        return _noted(
            "hazard", [e.hazard(rate_inputs, total(x)) if x else 0 for e, x in zip(events, bred)]
        )
    arrived = [arrivals_in([event.source]) for event in events]
    shares = [ratio(total(x), e.at_risk(rate_inputs)) if x else 0 for e, x in zip(events, arrived)]
    return [
        *_noted("hazard", [e.hazard(rate_inputs) for e in events]),
        *_noted("newcomers", shares),
    ]


def _lone_rate(draft: Draft, phase: Phase) -> Term | None:
    """The rate of a phase that is one exit, and reads no count and no other cell. Else None."""
    event, *others = phase.events.values()
    reads_counts = event.causes or draft.model.formulas.counts_in(event.rate)
    if others or reads_counts or phase.feeds_back or event.source is None:
        return None
    rate = terms.asarray(event.hazard(draft.symbolic.present))
    return None if Routine([("{}", rate)]).sums else rate


def _is_busy(draft: Draft, phase: Phase) -> Term:
    """Whether anyone at a cell is exposed to a phase whose rates read that cell alone."""
    rate_inputs = draft.symbolic.present

    def is_exposed(event: Channel) -> Term:
        has_source = terms.asarray(event.at_risk(rate_inputs)) > 0
        return has_source & (rate_inputs.sum_of(event.causes) > 0) if event.causes else has_source

    return functools.reduce(operator.or_, map(is_exposed, phase.events.values()))


def _write_speeds(draft: Draft, chooses: bool, shared_speed: Array | None) -> None:
    """The functions from which the leap `chooses` its step; see `step_size.py`."""
    model = draft.model
    symbolic = draft.symbolic
    speed: Values = 0.0
    mixing: Values = 0.0
    if chooses:
        others = [] if shared_speed is None else [symbolic.steady_term(shared_speed)]
        speed = largest([event_speed(model, symbolic.ranged), *others])
    if chooses and model.movers:
        expected = symbolic.inputs.entries(symbolic.problem.initial.expected)
        counts = {
            name: expected.at(f"{row} * CELLS + cell_index(cell)")
            for row, name in enumerate(model.compartments)
        }
        neighbours = KernelNeighbours(symbolic.inputs, symbolic.inside)
        mixing = speed_of_mixing(model, symbolic.ranged._replace(counts=counts), neighbours)
    draft.number("mixing_speed", mixing)
    draft.constants |= {
        "CHOOSES": chooses,
        "SPEED_READS_COUNTS": draft.number("event_speed", speed).reads("count("),
        "KEEPS_MIXING": not (model.drifts or any(part.jumps for part in model.parts.values())),
        "PACE_IS_STEADY": not (model.drifts or model.formulas.of_counts),
    }


def leap_blueprint(
    draft: Draft, unit: Array, chooses: bool, shared_speed: Array | None
) -> Blueprint:
    """The arguments are those of `Leap`, for one piece."""
    model = draft.model
    drawn = [phase._replace(events=_in_order(phase.events)) for phase in phases(model)]
    lone_rates = [_lone_rate(draft, phase) for phase in drawn]
    lone = [rate is not None for rate in lone_rates]
    draft.choice(
        "Real lone_rate(int which, int cell)",
        [terms.asarray(0.0) if rate is None else rate for rate in lone_rates],
    )
    stages = [
        [] if is_lone else stage(draft, phase)
        for phase, is_lone in zip(drawn, lone)
        for stage in (_first_stage, _second_stage)
    ]
    routines = draft.family("hazards", "int cell, Notes& notes", stages)
    remote = [bool(routines[2 * k].sums or routines[2 * k + 1].sums) for k in range(len(drawn))]
    _write_steps(draft, drawn, remote, lone, model.ageings, unit)
    _write_speeds(draft, chooses, shared_speed)

    looks_first = model.cells.size > 1
    busy = [_is_busy(draft, phase) for phase in drawn] if looks_first else [terms.asarray(1.0) > 0]
    draft.choice("Mask is_busy(int which, int cell)", busy)
    ageing = [event.hazard(draft.symbolic.present) for event in model.ageings.values()]
    draft.choice("Real ageing_rate(int which, int cell)", ageing)

    has_middle = bool(drawn) and not (model.movers or model.ageings or drawn[-1].feeds_back)
    draft.constants |= {
        "OUTER_PHASES": len(drawn) - has_middle,
        "HAS_LONE_EXITS": any(lone),
        "LEAN_SERIES": LEAN,
        "SECOND_MOVES": SECOND_MOVES,
    }
    return draft.finished([*HEADERS, "leap.h"], MEMORY, MEMORY_WORDS)


def euler_blueprint(draft: Draft, unit: Array, end_of_lines: Numbers) -> Blueprint:
    """A launch takes the steps that begin before `end_of_lines`."""
    model = draft.model
    phase = Phase(_in_order(model.ageings | dict(model.transitions)), feeds_back=False, lead=1.0)
    results = [*_first_stage(draft, phase), *draft.faults()]
    draft.family("hazards", "int cell, Notes& notes", [results])
    _write_steps(draft, [phase], [bool(model.ageings)], [False], {}, unit)
    draft.number("end_of_lines", draft.symbolic.steady_term(end_of_lines))
    return draft.finished([*HEADERS, "euler.h"], MEMORY, MEMORY_WORDS)
