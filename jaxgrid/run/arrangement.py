"""What an ensemble asks for, and the interface of the ways to arrange its calls."""

import abc
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxgrid.engines.driver import Sampler
from jaxgrid.run.batch import Batch
from jaxgrid.run.records import BatchResults, Keep, Unpacker
from jaxgrid.system.problem import Problem
from jaxgrid.system.variation import Changes

#: The most replicas in one call. So many threads fill the largest GPUs.
MOST_REPLICAS = 2**18


class CallShape(NamedTuple):
    """How many replicas run side by side, and how many one compiled call can hold."""

    lanes: int
    capacity: int


def rounded_up(number: int) -> int:
    """Greater by under a sixteenth, so that nearby numbers share a compilation."""
    unit = 1 << max(number.bit_length() - 5, 0)
    return math.ceil(number / unit) * unit


def padded_rows(varied: Mapping[str, np.ndarray], rows: int) -> dict[str, np.ndarray]:
    """The replicas' own values, repeated until there are so many rows."""
    return {name: np.resize(values, (rows, *values.shape[1:])) for name, values in varied.items()}


@dataclasses.dataclass
class Arrangement(abc.ABC):
    """Everything that decides a replica, apart from its number and its row of `vary`."""

    problem: Problem
    sampler: Sampler
    keep: Keep
    changes: Changes
    seed: int
    replicas: int
    batch_size: int | None
    #: Whether the run is in float64.
    x64: bool

    def __getstate__(self) -> dict[str, object]:
        """A cluster's workers pass it on to each other, without what lies on their devices."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @abc.abstractmethod
    def shape_on_a_cpu(self, most: int) -> CallShape:
        """That of a call on a CPU, which holds at `most` so many replicas."""

    @abc.abstractmethod
    def size_on_a_cpu(self, workers: int, shape: CallShape) -> int:
        """The replicas in one unit of work, where so many `workers` share them."""

    @abc.abstractmethod
    def call(
        self, replicas: range, varied: Mapping[str, np.ndarray], shape: CallShape
    ) -> BatchResults:
        """The records and the moments of as many replicas as one call holds, or fewer.

        They run on JAX's default device. `varied` has a row for each of them. A replica that fails
        raises `SimulationError`.
        """

    @property
    def outputs(self) -> int:
        """How many times are reported."""
        return len(self.problem.timeline.stops)

    @property
    def outputs_on_an_accelerator(self) -> int:
        """How many outputs' fields lie in an accelerator's memory at one time."""
        return self.outputs

    @functools.cached_property
    def batch(self) -> Batch:
        """What runs the replicas."""
        return Batch(self.sampler, self.problem, self.changes)  # type: ignore[arg-type]

    @functools.cached_property
    def unpacker(self) -> Unpacker:
        """What names a call's arrays by key."""
        return Unpacker(self.problem)

    @property
    def wanted(self) -> int:
        """The most replicas that any call will be given."""
        return min(self.batch_size or self.replicas, self.replicas)

    @functools.cached_property
    def seed_words(self) -> np.ndarray:
        """The seed as the two words of a key."""
        return np.array(divmod(self.seed, 2**32), np.uint32)

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        """The bytes of one replica's records, by the argument that asks for them."""
        system = self.problem.system
        cells = system.cells
        times = self.outputs
        totals = times * len(system.keys)
        sizes = {"totals": 8 * totals}
        if cells.strata:
            sizes["totals"] += 8 * totals * cells.groups
        if self.keep.fields:
            hidden = sum(map(math.prod, system.hidden_sizes.values()))
            sizes["keep_fields"] = 4 * (totals * cells.size + times * hidden)
        if self.problem.passages is not None:
            sizes["first"] = 8 * len(self.problem.passages.labels) * cells.size
        if self.keep.individuals:
            of_one = 2 + 8 * len(cells.shape)
            sizes["keep_individuals"] = times * self.sampler.individuals * of_one
        if self.keep.observe is not None:
            seen = jax.tree.leaves(self.keep.observe.shapes)
            sizes["observe"] = times * sum(leaf.size * leaf.dtype.itemsize for leaf in seen)
        return sizes

    @property
    def record_bytes(self) -> int:
        """The bytes that are kept of one replica."""
        return sum(self.sizes.values())

    def field_bytes(self, outputs: int) -> int:
        """Roughly the memory that one replica's fields take while so many outputs are made."""
        system = self.problem.system
        values = (len(system.state_keys) + len(system.outputs)) * system.cells.size
        if self.keep.fields:
            values += sum(map(math.prod, system.memory_sizes.values()))
        return 16 * outputs * values
