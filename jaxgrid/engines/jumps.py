"""A system's channels as numbers, for the samplers that carry out one jump at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int32

from jaxgrid.system.channels import Channel
from jaxgrid.system.system import System


def kept_rows(system: System) -> tuple[str, ...]:
    """The names of the rows that change between instants: the compartments, and then tallies."""
    return system.compartments + system.event_names + system.flow_tallies


def every_channel(system: System) -> list[Channel]:
    """All that can happen: the events, then the ageing, and then the hops."""
    return [*system.events, *system.ageings.values(), *system.hops.values()]


class Jumps(NamedTuple):
    """For each of some channels, and then for no event at all, the `kept_rows` that it changes."""

    #: The row that loses one, the one that gains one, and the one that counts the jump.
    sources: Int32[np.ndarray, " channels"]
    targets: Int32[np.ndarray, " channels"]
    tallies: Int32[np.ndarray, " channels"]
    #: How many cells further on the target lies, for ageing.
    strides: Int32[np.ndarray, " channels"]
    #: The place of the first hop. All that follow it are hops.
    first_hop: int

    @classmethod
    def of(cls, system: System, channels: Sequence[Channel], no_row: int) -> "Jumps":
        """`no_row` stands where a channel has no source, no target or no tally."""
        rows: dict[str | None, int] = {name: k for k, name in enumerate(kept_rows(system))}
        table = []
        for channel in channels:
            changed = channel.source, channel.target, channel.name
            stride = 0 if channel.along is None else channel.along.stride
            table.append([*(rows.get(name, no_row) for name in changed), stride])
        table.append([no_row, no_row, no_row, 0])
        sources, targets, tallies, strides = np.array(table, np.int32).T
        first_hop = sum(not channel.is_a_hop for channel in channels)
        return cls(sources, targets, tallies, strides, first_hop)
