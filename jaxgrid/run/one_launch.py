"""An ensemble's batch on a CPU as one launch, in which the kernel makes the totals and moments."""

import functools
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array

from jaxgrid.core.compiler import ONE_CORE, is_accelerator, is_rehearsing
from jaxgrid.engines.kernels.summary import Summary
from jaxgrid.engines.state import State
from jaxgrid.run.arrangement import CallShape
from jaxgrid.run.batch import Batch
from jaxgrid.run.records import BatchResults, times_in
from jaxgrid.run.stretches import InStretches, Rows, each_lane
from jaxgrid.system.unknowns import Role

#: Where the work follows the outbreak: the replicas of a batch, and the most numbers in their
#: states where they cannot share one.
MOST_OUTBREAKS = 256
NUMBERS_OF_OUTBREAKS = 2**24


@functools.partial(jax.jit, compiler_options=ONE_CORE)
def _summarised(
    batch: Batch, seed: Array, numbers: Array, count: Array, varied: Rows, summary: Array
) -> State:
    """Run the first `count` lanes into the `Summary` at an address. Gives how each has ended."""

    def whole_run(first: State, row: Rows) -> State:
        sampler, problem = batch.own(row)
        last = sampler.summarised(problem, first, summary)
        return last._replace(counts={}, tallies={}, memory=None)

    return each_lane(whole_run, batch, seed, numbers, count, varied)


class InOneLaunch(InStretches):
    """For a sampler that `summarises`, where no replica's fields are asked for.

    An accelerator's batches go in stretches, and so do those whose totals pass 32 bits.
    """

    _has_overflowed = False

    @property
    def _can_summarise(self) -> bool:
        """Whether a CPU's batch is one launch."""
        is_small = np.sum(self.problem.initial.expected) < 2**31 and not self._has_overflowed
        return bool(is_small) and not is_rehearsing()

    def shape_on_a_cpu(self, most: int) -> CallShape:
        if not (self.sampler.follows_an_outbreak and self._can_summarise):
            return super().shape_on_a_cpu(most)
        # A launch pays once for all sites, and each of its replicas only for its own outbreak.
        start_varies = any(unknown.role is Role.INITIAL for unknown in self.changes.unknowns)
        lanes = MOST_OUTBREAKS
        if self.sampler.seeding.draw != "fixed" or start_varies or self.problem.passages:
            lanes = int(np.clip(NUMBERS_OF_OUTBREAKS // self._numbers, 1, lanes))
        return CallShape(min(lanes, most), capacity=min(lanes, most))

    def call(
        self, replicas: range, varied: Mapping[str, np.ndarray], shape: CallShape
    ) -> BatchResults:
        if is_accelerator(jax.default_device.value) or not self._can_summarise:
            return super().call(replicas, varied, shape)

        summary = Summary(self.problem.system, self.outputs, len(replicas))
        starting, numbers, rows = self.starts_of(replicas, varied, shape.lanes)
        count = np.int32(len(replicas))
        ended = _summarised(starting, self.seed_words, numbers, count, rows, summary.address)
        self.raise_if_any_failed(replicas, ended)
        if summary.has_overflowed:
            self._has_overflowed = True
            return super().call(replicas, varied, shape)

        others = {name: np.asarray(times)[:count] for name, times in times_in(ended).items()}
        return self.unpacker.summarised(replicas.start, summary, others)
