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
from jaxgrid.run.records import BatchResults
from jaxgrid.run.stretches import InStretches, Rows, each_lane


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

    def call(
        self, replicas: range, varied: Mapping[str, np.ndarray], shape: CallShape
    ) -> BatchResults:
        is_a_cpu = not (is_accelerator(jax.default_device.value) or is_rehearsing())
        is_small = np.sum(self.problem.initial.expected) < 2**31 and not self._has_overflowed
        if not (is_a_cpu and is_small):
            return super().call(replicas, varied, shape)

        summary = Summary(self.problem.system, self.outputs, len(replicas))
        starting, numbers, rows = self.starts_of(replicas, varied, shape.lanes)
        count = np.int32(len(replicas))
        ended = _summarised(starting, self.seed_words, numbers, count, rows, summary.address)
        self.raise_if_any_failed(replicas, ended)
        if summary.has_overflowed:
            self._has_overflowed = True
            return super().call(replicas, varied, shape)

        others = {}
        if ended.stopped_at is not None:
            others["stopped_at"] = np.asarray(ended.stopped_at)[:count]
        return self.unpacker.summarised(replicas.start, summary, others)
