"""What `backend="xla"` gives a GPU, compiled for an A100 without one and counted. Nothing is timed.

`absent_gpu.py` says what must be installed.
"""

import absent_gpu
import jax
import numpy as np
from programs import Program
from workloads import WORKLOADS

import jaxgrid as jg
from jaxgrid.engines.methods import prepare
from jaxgrid.run.arrangement import CallShape
from jaxgrid.run.batch import Batch
from jaxgrid.run.records import Keep
from jaxgrid.run.whole_runs import _whole_runs

# Otherwise the plugin looks for a driver, and gives up without one.
jax.config.update("jax_platforms", "cpu")

REPLICAS = 1024


def compiled_text(workload, method):
    """The optimised program of one batch."""
    sampler, problem, _ = prepare(
        method, workload.model, jg.Counts(workload.counts), workload.ts, 0.0
    )
    numbers = np.zeros(2, np.uint32), np.uint32(0), np.int32(REPLICAS)
    batch, numbers = absent_gpu.placed((Batch(sampler, problem), numbers), 80)
    keep = Keep(False, False, None)
    shape = CallShape(REPLICAS, capacity=REPLICAS)
    return _whole_runs.lower(batch, keep, shape, *numbers, {}).compile().as_text()


def _innermost(loop, around=None):
    """Each loop with no other inside it, and the one around it."""
    return [x for inner in loop.inner for x in _innermost(inner, loop)] or [(loop, around)]


def a100():
    """The innermost loop of a batch of 1,024 replicas, as XLA compiles it for an A100.

    Bytes are operands read and results written, without caches. A wait is a test by the host: of
    whether a loop of unknown length goes on, or of which branch to take.
    """
    rows = []
    for name, label in [("large", "leap"), *((name, "exact") for name in WORKLOADS)]:
        workload, method = (
            WORKLOADS[name],
            jg.TauLeap(backend="xla") if label == "leap" else jg.Exact(backend="xla"),
        )
        try:
            text = compiled_text(workload, method)
        except (RuntimeError, NotImplementedError) as error:
            return [{"skipped": f"{str(error)[:60]}. {__doc__.splitlines()[-1]}"}]
        loops = _innermost(Program(text).loop(["entry"]))
        # The exact samplers' passes are the longest loop of known length.
        loop, around = max(
            loops, key=lambda x: x[0].kernels if label == "leap" else x[0].trips or 0
        )
        between = 1 + around.branches + sum(other.trips is None for other in around.inner)
        waits = loop.branches + (between / loop.trips if loop.trips else 1)
        rows.append(
            {
                "workload": name,
                "one pass": "a leap's step" if label == "leap" else "an exact candidate",
                "kernels": loop.kernels,
                "MB": loop.bytes / 1e6,
                "bytes a site and replica": loop.bytes / REPLICAS / workload.side**2,
                "waits": float(waits),
            }
        )
    return rows
