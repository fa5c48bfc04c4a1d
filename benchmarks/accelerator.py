"""What a GPU would be given, compiled for an A100 without one and counted. Nothing is timed.

`absent_gpu.py` says what must be installed.
"""

import math
import re
import types
from typing import NamedTuple

import absent_gpu
import jax
import numpy as np
from workloads import WORKLOADS

import jaxgrid as jg
from jaxgrid.engines.kernels import nvrtc
from jaxgrid.engines.methods import prepare
from jaxgrid.run.arrangement import CallShape
from jaxgrid.run.batch import Batch
from jaxgrid.run.records import Keep
from jaxgrid.run.whole_runs import _whole_runs

# Otherwise the plugin looks for a driver, and gives up without one.
jax.config.update("jax_platforms", "cpu")

REPLICAS = 1024
NO_KERNEL = "parameter constant tuple get-tuple-element bitcast opt-barrier while conditional call"
INSTRUCTION = re.compile(r" +(ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\((.*?)\)(,.*)?")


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


class Instruction(NamedTuple):
    name: str
    size: int
    kind: str
    operands: list
    details: str
    is_root: bool

    def calls(self, role):
        return re.search(rf"{role}=%([^\s,]+)", self.details)[1]


def _bytes(shape):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
    )


class Program:
    def __init__(self, text):
        self.parts = {}
        for block in re.finditer(r"(?ms)^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text):
            found = filter(None, map(INSTRUCTION.fullmatch, block[3].splitlines()))
            self.parts["entry" if block[1] else block[2]] = {
                m[2]: Instruction(
                    m[2],
                    _bytes(m[3]),
                    m[4],
                    re.findall(r"%([^\s,]+)", m[5]),
                    m[6] or "",
                    bool(m[1]),
                )
                for m in found
            }

    def _read(self, inner, value):
        """Of an array that is only indexed, the entries; of one that is updated in place, none."""
        total = 0
        for user in (x for x in inner.values() if value.name in x.operands):
            is_first = user.operands[0] == value.name
            if user.kind == "bitcast":
                total += self._read(inner, user)
            elif is_first and user.kind in ("slice", "dynamic-slice", "gather"):
                total += user.size
            elif not (is_first and user.kind in ("scatter", "dynamic-update-slice")):
                return value.size
        return min(total, value.size)

    def _written(self, inner, value):
        if value.kind in ("tuple", "bitcast"):
            return sum(self._written(inner, inner[name]) for name in value.operands)
        if value.kind == "scatter":
            return 2 * inner[value.operands[2]].size
        return inner[value.operands[1]].size if value.kind == "dynamic-update-slice" else value.size

    def traffic(self, part, kernel):
        if kernel.kind != "fusion":
            return kernel.size + sum(part[name].size for name in kernel.operands)
        inner = self.parts[kernel.calls("calls")]
        read = sum(self._read(inner, x) for x in inner.values() if x.kind == "parameter")
        return read + sum(self._written(inner, x) for x in inner.values() if x.is_root)

    def loop(self, names, trips=None):
        """One pass of a loop: its own kernels and bytes, its branches, and the loops inside it."""
        found = types.SimpleNamespace(trips=trips, kernels=0, bytes=0, branches=0, inner=[])
        while names:
            part = self.parts[names.pop()]
            for x in part.values():
                if x.kind not in NO_KERNEL.split():
                    found.kernels, found.bytes = (
                        found.kernels + 1,
                        found.bytes + self.traffic(part, x),
                    )
                elif x.kind == "call":
                    names.append(x.calls("to_apply"))
                elif x.kind == "while":
                    known = re.search(r'known_trip_count":{"n":"(\d+)', x.details)
                    own = [x.calls("body"), *[x.calls("condition")] * (not known)]
                    found.inner.append(self.loop(own, known and int(known[1])))
                found.branches += x.kind == "conditional"
        return found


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


def _gpu_source(workload, method):
    """The program of `vmap(sample)` as it is lowered for a GPU, and its kernel's source."""
    start = jg.Counts(workload.counts)

    def run(key):
        return jg.sample(workload.model, start, workload.ts, key, method=method).totals

    traced = jax.jit(jax.vmap(run)).trace(jax.random.split(jax.random.key(0), REPLICAS))
    program, sources = absent_gpu.lowered_with_its_kernels(traced)
    return program.as_text(), sources[0]


def kernels_for_a_gpu():
    """The generated kernels, as NVRTC compiles and counts them. Nothing is run."""
    cuda = absent_gpu.cuda_major()
    if cuda is None:
        return [{"skipped": __doc__.splitlines()[-1]}]
    rows = []
    cases = [("large", jg.TauLeap()), ("mixed", jg.TauLeap()), ("small", jg.Exact())]
    for name, method in cases:
        program, source = _gpu_source(WORKLOADS[name], method)
        for architecture in (80, 90):
            log = nvrtc.compiled(source, architecture, cuda, "--ptxas-options=-v").log

            def count(what, log=log):
                return max(map(int, re.findall(rf"(\d+) {what}", log)), default=0)

            rows.append(
                {
                    "workload": name,
                    "method": type(method).__name__,
                    "for": f"sm_{architecture}",
                    "calls in the program": program.count("custom_call @jaxgrid"),
                    "registers": count("registers"),
                    "bytes spilled": count("bytes spill"),
                    "bytes shared": count("bytes smem"),
                }
            )
    return rows
