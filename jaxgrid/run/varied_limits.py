"""The limit at many values of some unknowns, a batch at a time."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks
from jaxgrid.core.checks import Values
from jaxgrid.core.compiler import is_accelerator
from jaxgrid.core.failures import Fault, described_fault, raise_on
from jaxgrid.engines.kernels import support
from jaxgrid.engines.limits.kernel.limit import KernelLimit
from jaxgrid.engines.limits.markov import Path
from jaxgrid.engines.limits.paths import Limit, bytes_of, fields_of_limit, integrator
from jaxgrid.engines.limits.switches import refuse_mixed_switches
from jaxgrid.run.results.outcomes import plain_numbers, with_varied
from jaxgrid.run.results.solution import Solution, on_the_clock
from jaxgrid.system.idle_links import warn_of_idle_links
from jaxgrid.system.problem import Problem
from jaxgrid.system.runnable import Runnable
from jaxgrid.system.starts import Start
from jaxgrid.system.unknowns import problem_with
from jaxgrid.system.variation import Changes, Variation, runs_in

#: On a CPU a batch has about so many cells: for diffrax, which waits for the slowest run, and for
#: the kernel.
BATCH_CELLS = 64
KERNEL_BATCH_CELLS = 1024
#: An accelerator needs many to be kept busy.
DEVICE_BATCH_CELLS = 2**18
#: The most memory that a batch takes.
BATCH_BYTES = 2**27
DEVICE_BATCH_BYTES = 2**30


#: Calls a function with each of some tuples of arguments, and gives the results in order.
Starmap = Callable[..., Iterable[tuple[dict[str, Array], Path]]]


@eqx.filter_jit
def _batch(
    problem: Problem, limit: Limit, changes: Changes, rows: dict[str, Array]
) -> tuple[dict[str, Array], Path]:
    """The fields and the path of the limit, for each of some rows of the varied values."""

    def one(row: dict[str, Values]) -> tuple[dict[str, Array], Path]:
        own, own_limit = changes.retimed((problem, limit), row)
        return fields_of_limit(problem_with(own, changes.values(row)), own_limit)

    return jax.vmap(one)(rows)


@dataclasses.dataclass(frozen=True)
class Limits:
    """The checked arguments of `solve(..., vary=...)`."""

    variation: Variation[Runnable]
    problem: Problem
    limit: Limit
    ts: np.ndarray
    #: Every array that has a row for each run.
    rows: dict[str, np.ndarray]
    runs: int

    @classmethod
    def of(
        cls,
        model: Runnable,
        start: Start,
        ts: Values,
        t0: Values,
        vary: Mapping[str, Any],
        replicas: int | None = None,
        seed: int = 0,
        until: str | None = None,
        options: Mapping[str, Any] | None = None,
        argument: str = "vary",
    ) -> "Limits":
        """No date is left in the arguments. `options` are those of `solve`'s integrator."""
        checks.instance(argument, vary, Mapping, 'a mapping such as {"beta": array}')
        if checks.is_traced(model, start, ts, t0, dict(vary)):
            raise TypeError("solve with vary runs on the host. Inside jit or grad, use jax.vmap.")
        runs = runs_in(vary) if replicas is None else replicas
        if runs is None:
            raise ValueError("vary holds no array, so say how many runs to draw with replicas=.")
        runs = checks.whole("replicas", runs)
        seed = checks.whole("seed", seed, least=0)
        variation = Variation.of(model, start, t0, vary, runs, seed, argument)
        system = variation.model.compile()
        warn_of_idle_links(system, [unknown.target for unknown in variation.changes.unknowns])

        def prepared(model: Runnable) -> tuple[Problem, Limit]:
            problem, _ = Problem.of(model, start, ts, t0, until=until)
            refuse_mixed_switches(problem)
            # A renewal equation's steps are fixed beforehand, and must suit the fastest run.
            fastest = problem_with(problem, variation.extremes()[-1])
            return problem, integrator(fastest, **(options or {}))

        if variation.moves_times and system.curves:
            raise ValueError(f"{argument}: with varying infectivity, solve cannot vary a time.")
        (problem, limit), rows = variation.prepared(prepared)
        return cls(variation, problem, limit, checks.increasing("ts", ts), rows, runs)

    def _solution(self, fields: Mapping[str, Values], path: Path, runs: slice) -> Solution:
        """Some of the runs as one `Solution`, with their own parameters."""
        varied = {name: values[runs] for name, values in self.variation.values.items()}
        system = self.variation.model.compile()
        solution = Solution.of(
            system,
            self.ts,
            fields,
            path.status,
            steps=path.steps,
            stopped_at=on_the_clock(self.problem.t0, path.stopped_at),
            varied=varied,
        )
        params = with_varied(plain_numbers(system), varied)
        return dataclasses.replace(solution, params=params)

    def _batch_size(self) -> int:
        """The runs in a batch. Fewer go in a power of two, so that like numbers share a program."""
        cells = KERNEL_BATCH_CELLS if isinstance(self.limit, KernelLimit) else BATCH_CELLS
        memory = BATCH_BYTES
        if is_accelerator(support.default_device()):
            cells, memory = DEVICE_BATCH_CELLS, DEVICE_BATCH_BYTES
        most = min(cells // self.problem.system.cells.size, memory // bytes_of(self.problem))
        enough = max(1 << (self.runs - 1).bit_length(), BATCH_CELLS)
        return max(min(most, enough), 1)

    def _batches(
        self, starmap: Starmap = itertools.starmap
    ) -> Iterator[tuple[slice, dict[str, np.ndarray], Path]]:
        """For each batch in turn: which runs it has, their fields and their paths."""
        size = self._batch_size()
        firsts = range(0, self.runs, size)

        def arguments(first: int) -> tuple[Problem, Limit, Changes, dict[str, np.ndarray]]:
            padded = np.minimum(first + np.arange(size), self.runs - 1)
            rows = {name: values[padded] for name, values in self.rows.items()}
            return self.problem, self.limit, self.variation.changes, rows

        for first, found in zip(firsts, starmap(_batch, map(arguments, firsts))):
            count = min(size, self.runs - first)
            fields, path = jax.tree.map(lambda x, count=count: np.asarray(x)[:count], found)
            for run in np.flatnonzero(path.status):
                fault = path.fault and Fault(*(part[run] for part in path.fault))
                said = described_fault(fault, self.problem.system.fault_subjects, self.problem.t0)
                raise_on(path.status[run], f"Run {first + run} failed. ", said)
            yield slice(first, first + count), fields, path

    def batches(self, starmap: Starmap) -> Iterator[Solution]:
        """The runs in order, a few in each `Solution`. `starmap` may spread them over workers."""
        for runs, fields, path in self._batches(starmap):
            yield self._solution(fields, path, runs)

    def solution(self) -> Solution:
        """All runs in one."""
        size = self.runs * bytes_of(self.problem) // 2
        checks.fits_in_memory(f"{self.runs:,} solutions", size, "For outcomes alone, use jg.sweep.")
        fields: dict[str, np.ndarray] = {}
        paths = []
        for runs, own, path in self._batches():
            paths.append(path)
            for key, field in own.items():
                if key not in fields:
                    fields[key] = np.empty((self.runs, *field.shape[1:]), field.dtype)
                fields[key][runs] = field
        path = jax.tree.map(lambda *each: np.concatenate(each), *paths)
        return self._solution(fields, path, slice(None))
