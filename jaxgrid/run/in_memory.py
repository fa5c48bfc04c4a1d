"""Where an ensemble's batches go when there is no store."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxgrid.core.dates import Times
from jaxgrid.core.resources import in_threads
from jaxgrid.run.ensemble import Ensemble, Origin
from jaxgrid.run.moments import NO_MOMENTS
from jaxgrid.run.records import BatchResults
from jaxgrid.run.results.layout import Layout


class InBlocks:
    """One record of all replicas, left in its batches' own arrays and joined when it is read.

    Totals by group are most of what a run makes, and few of their keys are ever read.
    """

    def __init__(self, blocks: Sequence[np.ndarray]) -> None:
        self.blocks = blocks
        self.shape = (sum(map(len, blocks)), *blocks[0].shape[1:])

    def __getitem__(self, index: object) -> np.ndarray:
        joined = self.blocks[0] if len(self.blocks) == 1 else np.concatenate(self.blocks)
        return joined[index]  # type: ignore[call-overload]


def _narrowest_for(values: np.ndarray) -> np.dtype:
    """The narrowest signed integers, of 16 bits or more, that hold some whole numbers."""
    if values.dtype == np.int16:
        return values.dtype
    most = max(int(values.max()), -int(values.min()))
    fitting = (kind for kind in (np.int16, np.int32, np.int64) if most <= np.iinfo(kind).max)
    return np.dtype(next(fitting))


class InMemory:
    """Gathers batches into arrays."""

    def __init__(self, ts: Times, layout: Layout, replicas: int, origin: Origin) -> None:
        self.ts = ts
        self.layout = layout
        self.replicas = replicas
        self.origin = origin
        self.wanted = [range(replicas)]
        self.records: dict[str, np.ndarray] = {}
        self.blocks: dict[str, list[np.ndarray]] = {}
        self.moments = NO_MOMENTS

    def _keep(self, batch: BatchResults, name: str) -> np.ndarray:
        """Write one of a batch's records into the array of all replicas, and give that array."""
        values = batch.records[name]
        dtype = values.dtype
        if name.startswith("totals/") and dtype.kind == "i":
            dtype = _narrowest_for(values)
        kept = self.records.get(name)
        if kept is None or kept.itemsize < dtype.itemsize:
            earlier = kept
            shape = (self.replicas, *values.shape[1:])
            kept = np.empty_like(values, dtype, shape=shape)  # in its own order
            if earlier is not None:
                kept[: batch.first] = earlier[: batch.first]
        kept[batch.first : batch.first + len(values)] = values
        return kept

    def _keep_a_block(self, batch: BatchResults, name: str) -> np.ndarray:
        """One of a batch's records as it is, or a copy if a device has only lent it."""
        values = batch.records[name]
        return values if values.flags.writeable else values.copy(order="K")

    def add(self, batch: BatchResults) -> None:
        """Keep a batch. Totals take the narrowest integers that hold them so far."""
        by_group = [name for name in batch.records if name.startswith("groups/")]
        others = [name for name in batch.records if name not in by_group]
        size = sum(values.nbytes for values in batch.records.values())
        arrays = in_threads(functools.partial(self._keep, batch), others, size)
        self.records = dict(zip(others, arrays))
        blocks = in_threads(functools.partial(self._keep_a_block, batch), by_group, size)
        for name, block in zip(by_group, blocks):
            self.blocks.setdefault(name, []).append(block)
        self.moments = self.moments.absorbing(batch.moments)

    def close(self) -> None:
        """There is nothing to release."""

    def result(self) -> Ensemble:
        """The ensemble, once every batch is in."""
        records = self.records | {name: InBlocks(blocks) for name, blocks in self.blocks.items()}
        return Ensemble(self.ts, self.layout, records, self.moments, self.replicas, self.origin)
