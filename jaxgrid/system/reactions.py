"""The one compiled form of a model, which every engine reads.

Its events are plain channels: stages have become compartments. It also knows what a replica must
remember beside its counts, for the transfers and the switches that look back. Neither shows in a
result; `reports.py` goes from what engines follow to what users see.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array

from jaxgrid.core.arithmetic import total
from jaxgrid.core.arrays import EitherArray
from jaxgrid.core.checks import Values
from jaxgrid.core.dates import NO_EPOCH
from jaxgrid.core.names import internal, is_usable
from jaxgrid.formula.exact import is_whole
from jaxgrid.formula.tree import terms_of
from jaxgrid.model.channels import Channel
from jaxgrid.model.flows import Flows, refuse_a_by_without_its_axis
from jaxgrid.model.stages import staged, with_all_stages
from jaxgrid.model.transfers import given_of, times_of, turns_behind

#: The most times that a transfer may act before one that follows it has caught up.
LONGEST_QUEUE = 4096


def so_far_of(tally: str) -> str:
    """The latent value that holds a tally since the very start, across restarts."""
    return internal(f"{tally} so far")


def queue_of(transfer: str) -> str:
    """The latent value that holds a transfer's latest moves, the newest first."""
    return internal(f"latest moves of {transfer}")


def waiting_of(transfer: str) -> str:
    """The latent value that holds how many of each of those moves are still where they went."""
    return internal(f"waiting since {transfer}")


def takes_the_same_people(model: Flows, follower: str) -> bool:
    """Whether a transfer takes from where the one that it follows puts people."""
    transfer = model.transfers[follower]
    if transfer.follows is None or transfer.source is None:
        return False
    return transfer.source == model.transfers[transfer.follows].target


def _queue_lengths(model: Flows, of_the_same_people: bool) -> dict[str, int]:
    """For each transfer that is followed in one of the two ways, how many moves must be kept."""
    lengths: dict[str, int] = {}
    for name, transfer in model.transfers.items():
        if transfer.follows is None or takes_the_same_people(model, name) != of_the_same_people:
            continue
        leader, own = (times_of(each, model.transfers) for each in (transfer.follows, name))
        most = int(turns_behind(leader, own).max(initial=0))
        if most >= LONGEST_QUEUE:
            raise ValueError(
                f"{transfer.follows!r} acts {most:,} times before {name!r} follows it up, past the "
                f"limit of {LONGEST_QUEUE:,}. Let it act less often."
            )
        # A power of two, so that most other times compile nothing.
        length = 1 << most.bit_length()
        lengths[transfer.follows] = max(length, lengths.get(transfer.follows, 0))
    return lengths


def _refuse_unfinished(model: Flows) -> None:
    """Raise for a `By` whose axis the model lacks, and for a date that is no time yet."""
    refuse_a_by_without_its_axis(model)
    for name, transfer in model.transfers.items():
        if transfer.dates:
            raise ValueError(NO_EPOCH.format(f"The transfer {name!r}"))


class InfectionByAge(NamedTuple):
    """A channel that is caused by the infected's summed infectivity, and not by their number."""

    tally: str
    channel: Channel
    susceptible: str
    infected: str


class ReactionSystem(Flows):
    """A model as a table of channels. Its compartments and its events begin with the model's."""

    #: For each compartment with stages, and each event that acts in all of them, its parts.
    folds: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    #: For each tally, the name that the user knows it by.
    flow_names: tuple[str, ...] = eqx.field(static=True)
    #: For each transfer that another follows with as many others, how many moves are remembered.
    queues: tuple[tuple[str, int], ...] = eqx.field(static=True)
    #: For each that another follows with the same people, how many cohorts; see `waiting.py`.
    waits: tuple[tuple[str, int], ...] = eqx.field(static=True)
    #: The outputs that are whole numbers in a sampler, though they are no plain sums.
    whole_outputs: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Flows) -> "ReactionSystem":
        """Compile a model whose dates, if it had any, have become times."""
        _refuse_unfinished(model)
        events, formulas, parts, origins, later_stages = staged(model)
        moves = tuple(
            transfer.replacing(at=times_of(name, model.transfers))
            for name, transfer in model.transfers.items()
        )
        # The stages of an infected compartment are infected, whatever the new events look like.
        infected = model.infected if parts and model.infected else model.named_infected
        fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Flows)}
        fields.update(
            compartments=model.compartments + later_stages,
            event_names=tuple(events),
            events=tuple(events.values()),
            formulas=formulas,
            moves=moves,
            named_infected=infected and with_all_stages(infected, parts),
            folds=tuple(parts.items()),
            flow_names=tuple(origins.get(name, name) for name in (*events, *model.transfer_names)),
            queues=tuple(_queue_lengths(model, of_the_same_people=False).items()),
            waits=tuple(_queue_lengths(model, of_the_same_people=True).items()),
            named_hosts=model.named_hosts and with_all_stages(model.named_hosts, parts),
            whole_outputs=tuple(
                key
                for key, tree in model.output_trees.items()
                if is_whole(tree) and not terms_of(tree)
            ),
        )
        return cls(**fields)

    @property
    def infection_by_age(self) -> InfectionByAge:
        """With varying infectivity, the one channel, whose causes weigh by their `laws`."""
        ((tally, channel),) = self.transitions.items()
        assert self.curves and channel.source is not None and channel.target is not None
        return InfectionByAge(tally, channel, channel.source, channel.target)

    # Stages.

    def parts_of(self, key: str) -> tuple[str, ...]:
        """The rows that add up to one of the user's compartments or tallies."""
        return dict(self.folds).get(key, (key,))

    def folded(self, rows: Mapping[str, EitherArray]) -> dict[str, Values]:
        """The rows that users know, each with its stages added up."""
        return {
            key: total(rows[part] for part in self.parts_of(key)) for key in filter(is_usable, rows)
        }

    def diffusion_name(self, compartment: str) -> str | None:
        whole = next((name for name, parts in self.folds if compartment in parts), compartment)
        return super().diffusion_name(whole)

    # What a replica remembers.

    @property
    def memory_sizes(self) -> dict[str, tuple[int, ...]]:
        """The flat shape of each latent value that results do not show."""
        cells = self.cells.size
        sizes: dict[str, tuple[int, ...]] = {}
        for tally in sorted(self.instant_formulas.tallies):
            sizes[so_far_of(tally)] = (cells,)
        for transfer, length in self.queues:
            sizes[queue_of(transfer)] = (length, cells)
        for transfer, length in self.waits:
            sizes[waiting_of(transfer)] = (length, cells)
        return sizes

    @property
    def waiting_rooms(self) -> dict[str, list[str]]:
        """For each compartment in which cohorts wait, the transfers that bring them there."""
        rooms: dict[str, list[str]] = {}
        for leader, _ in self.waits:
            rooms.setdefault(str(self.transfers[leader].target), []).append(leader)
        return rooms

    @property
    def hidden_sizes(self) -> dict[str, tuple[int, ...]]:
        """The same for all that a restart needs and results do not show."""
        later_stages = [name for name in self.compartments if not is_usable(name)]
        return dict.fromkeys(later_stages, (self.cells.size,)) | self.memory_sizes

    @property
    def counted_latents(self) -> tuple[str, ...]:
        """The latent values that count individuals, which samplers keep as whole numbers."""
        spent = [given_of(name) for name, move in self.transfers.items() if move.supply]
        expected = {waiting_of(leader) for leader, _ in self.waits}
        return (*spent, *(name for name in self.memory_sizes if name not in expected))

    def remembering(
        self, latent: Mapping[str, Array], happened: Mapping[str, Array]
    ) -> dict[str, Array]:
        """The latent values, once the tallies that instants read have grown by what `happened`."""
        latent = dict(latent)
        for tally in self.instant_formulas.tallies & set(happened):
            latent[so_far_of(tally)] += total(happened[part] for part in self.parts_of(tally))
        return latent
