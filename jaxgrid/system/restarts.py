"""A start, laid on the compartments and the memory of a compiled model."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.names import internal
from jaxgrid.system.history import SAME
from jaxgrid.system.initial import Initial
from jaxgrid.system.system import System
from jaxgrid.system.transfers import queue_of, waiting_of


def later_stages_prefix(compartment: str) -> str:
    """What the names of a compartment's later stages begin with, however many there are."""
    return internal(f"stage of {compartment!r}: ")


def _refuse_other_stages(system: System, initial: Initial) -> None:
    """A run cannot go on with another number of stages than it had."""
    for name in system.named_compartments:
        earlier = {key for key in initial.hidden if key.startswith(later_stages_prefix(name))}
        now = set(system.parts_of(name)[1:])
        if earlier and now and earlier != now:
            raise ValueError(
                f"start has {name!r} in {len(earlier) + 1} stages, and the model gives it "
                f"{len(now) + 1}. A run goes on with the stages that it had."
            )


def _resized(remembered: EitherArray, shape: tuple[int, ...]) -> EitherArray:
    """A queue of another length keeps its newest moves."""
    if len(shape) == 1:
        return remembered
    padded = checks.namespace(remembered).pad(remembered, [(0, 0), (0, shape[0]), (0, 0)])
    return padded[:, : shape[0]]


def _still_waiting(system: System, leader: str, moves: EitherArray, time: Values) -> Values:
    """Of a transfer's latest moves, the newest first, those that are not followed up by a time."""
    just_after = time + SAME * abs(time)
    has_led = np.array(system.transfers[leader].at) <= just_after
    turns = np.arange(moves.shape[1])
    is_waiting = np.zeros(len(turns), bool)
    for transfer in system.moves:
        if transfer.follows == leader and transfer.takes_the_same_people:
            pending = (has_led & (np.array(transfer.at) > just_after)).sum()
            is_waiting = is_waiting | (turns < pending)
    return moves.astype(float) * is_waiting[:, None]


def memory_in(
    system: System, kept: Mapping[str, EitherArray], time: Values
) -> dict[str, EitherArray]:
    """What a model's transfers and switches remember, from what a run had `kept` at a time."""
    kept = dict(kept)
    for leader in system.leaders:
        # Release 0.3 kept only how many each move had been.
        if queue_of(leader) in kept and waiting_of(leader) not in kept:
            kept[waiting_of(leader)] = _still_waiting(system, leader, kept[queue_of(leader)], time)
    return {
        name: _resized(kept[name], shape)
        for name, shape in system.memory_sizes.items()
        if name in kept
    }


def laid_on(system: System, initial: Initial, t0: Values) -> Initial:
    """`initial` has the user's compartments. Everyone is in a first stage, unless it says more."""
    if not system.hidden_sizes:
        return dataclasses.replace(initial, hidden={})
    if initial.draws is None:
        later_stages = len(system.compartments) - len(initial.expected)
        expected = checks.namespace(initial).pad(initial.expected, [(0, later_stages), (0, 0)])
        return dataclasses.replace(initial, expected=expected)
    _refuse_other_stages(system, initial)
    for values in initial.hidden.values():
        if np.shape(values)[-1] != system.cells.size or len(values) != len(initial.draws):
            raise ValueError("start comes from a run with other sites, groups or draws.")
    stages = {name: system.parts_of(name) for name in system.named_compartments}
    counts = initial.in_stages(stages)
    draws = checks.namespace(counts).stack([counts[name] for name in system.compartments], axis=1)
    memory = memory_in(system, initial.hidden, t0)
    return Initial(draws.mean(axis=0), initial.per_site, "draws", draws, initial.latent | memory)
