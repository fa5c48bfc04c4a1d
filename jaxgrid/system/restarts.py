"""A start, laid on the compartments and the memory of a compiled model."""

import dataclasses

import numpy as np

from jaxgrid.core import checks
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.names import is_usable
from jaxgrid.model.starts import Initial
from jaxgrid.system.reactions import ReactionSystem, queue_of, waiting_of
from jaxgrid.system.stages import later_stages_prefix


def _refuse_other_stages(system: ReactionSystem, initial: Initial) -> None:
    """A run cannot go on with another number of stages than it had."""
    for name in filter(is_usable, system.compartments):
        earlier = {key for key in initial.hidden if key.startswith(later_stages_prefix(name))}
        now = set(system.parts_of(name)[1:])
        if earlier and now and earlier != now:
            raise ValueError(
                f"start has {name!r} in {len(earlier) + 1} stages, and the model gives it "
                f"{len(now) + 1}. A run goes on with the stages that it had."
            )


def _in_stages(
    system: ReactionSystem, draws: EitherArray, hidden: dict[str, EitherArray]
) -> EitherArray:
    """Each draw's counts, with those that an earlier run had in later stages put back there.

    Where a count has been lowered since, the earliest stages have lost those who are missing.
    """
    xp = checks.namespace(draws, hidden)
    rows = dict(zip(system.compartments, xp.moveaxis(draws, 1, 0)))
    for name in filter(is_usable, system.compartments):
        for stage in reversed(system.parts_of(name)[1:]):
            earlier = xp.asarray(hidden.get(stage, 0)).astype(draws.dtype)
            rows[stage] = xp.minimum(rows[name], earlier)
            rows[name] = rows[name] - rows[stage]
    return xp.stack([rows[name] for name in system.compartments], axis=1)


def _resized(remembered: EitherArray, shape: tuple[int, ...]) -> EitherArray:
    """A queue of another length keeps its newest moves."""
    if len(shape) == 1:
        return remembered
    padded = checks.namespace(remembered).pad(remembered, [(0, 0), (0, shape[0]), (0, 0)])
    return padded[:, : shape[0]]


def laid_on(system: ReactionSystem, initial: Initial) -> Initial:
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
    draws = _in_stages(system, initial.draws, initial.hidden)
    hidden = dict(initial.hidden)
    for leader, _ in system.waits:
        if queue_of(leader) in hidden:  # release 0.3 kept only how many each move had been
            hidden.setdefault(waiting_of(leader), hidden[queue_of(leader)])
    memory = {
        name: _resized(hidden[name], shape)
        for name, shape in system.memory_sizes.items()
        if name in hidden
    }
    return Initial(draws.mean(axis=0), initial.per_site, "draws", draws, initial.latent | memory)
