"""Calls of the limit's kernel straight from NumPy, for which XLA compiles nothing."""

import ctypes
import logging
import weakref
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels import clang
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.program import (
    ALIGNMENT,
    REPORT,
    Build,
    KernelText,
    Program,
    Task,
)

#: The derivatives that a kernel takes side by side.
DIRECTIONS = 8


class RunReport(NamedTuple):
    """What a run says of itself, in the order of `REPORT`. Each is a float."""

    status: Float[Values, ""]
    steps: Float[Values, ""]
    broken: Float[Values, ""]
    broken_at: Float[Values, ""]
    is_lost: Float[Values, ""]
    share_reached: Float[Values, ""]
    next_step: Float[Values, ""]


class _Loaded(NamedTuple):
    """A kernel in this process."""

    build: Build
    kernel: KernelText
    library: clang.Library


#: The kernels that have been loaded for each program.
_loaded: weakref.WeakKeyDictionary[Program, list[_Loaded]] = weakref.WeakKeyDictionary()


def directions_for(program: Program, directions: int) -> int:
    """How many of so many directions a CPU takes side by side."""
    if directions == 1 or directions == 2 and program.cells >= DIRECTIONS:
        return 1
    return DIRECTIONS // 2 if directions <= DIRECTIONS // 2 else DIRECTIONS


def _kernel_for(program: Program, build: Build) -> _Loaded:
    """A kernel of some build. For the values alone, any that has been loaded will do."""
    known = _loaded.setdefault(program, [])
    for loaded in known:
        if build.tasks is Task.VALUES or loaded.build == build:
            return loaded
    kernel = program.kernel(build)
    logging.getLogger("jaxgrid.kernels").debug(kernel.text)
    known.append(_Loaded(build, kernel, clang.library_of(kernel.text)))
    return known[-1]


def _for_derivatives(moving: frozenset[str], lanes: int) -> Build:
    """A fit's search, its intervals and its plot all use this one."""
    return Build(Task.VALUES | Task.FORWARDS | Task.BACKWARDS, moving, directions=lanes)


def _address_of(array: np.ndarray) -> int:
    """Where an array's first entry lies."""
    return array.__array_interface__["data"][0]


def launch_struct(
    sizes: Sequence[int], operands: Sequence[int], results: Sequence[int], room: int
) -> ctypes.Array:
    """The `Launch` of `limit_launch.h`, from its four sizes and the addresses of its arrays.

    It has `room` for so many operands, and for no more results than that.
    """
    launch = (ctypes.c_uint64 * (2 + 2 * room))()
    (ctypes.c_int32 * 4).from_buffer(launch)[:] = list(sizes)
    launch[2 : 2 + len(operands)] = list(operands)
    launch[2 + room : 2 + room + len(results)] = list(results)
    return launch


class HostRun(NamedTuple):
    """One run of the limit, whose values are all known."""

    program: Program
    inputs: values.Inputs
    #: In the order of `SETTINGS`.
    settings: np.ndarray
    #: Output k is due after `stops[k]` legs.
    stops: np.ndarray

    @property
    def _state_shape(self) -> tuple[int, int]:
        """The rows of a state, and the cells."""
        return self.program.size // self.program.cells, self.program.cells

    def _call(
        self,
        function: str,
        build: Build,
        linear: Sequence[np.ndarray] = (),
        made: Sequence[np.ndarray] = (),
    ) -> tuple[np.ndarray, RunReport]:
        """Launch a kernel. Gives the records, of shape (rows, outputs, cells), and the report.

        Parameters
        ----------
        function
            Of `limit_calls.h`.
        build
            Of its kernel.
        linear, made
            The operands after the values, and the results after the records. Each has a row for
            every direction.
        """
        program = self.program
        _, kernel, library = _kernel_for(program, build)
        given = [argument.taken(self.inputs) for argument in program.arguments]
        operands = [
            program.constants,
            program.tables(self.inputs),
            self.settings,
            self.stops.astype(np.int32),
            *(np.ascontiguousarray(array, float) for array in (*given, *linear)),
        ]
        rows, cells = self._state_shape
        records = np.empty((rows, len(self.stops), cells))
        report = np.empty(len(REPORT))
        scratch = np.empty(kernel.item_bytes + ALIGNMENT, np.uint8)

        directions = len(linear[0]) if linear else 1
        sizes = 1, directions, len(self.inputs[values.BEGIN]), len(self.stops)
        results: Sequence[np.ndarray] = report, scratch, records, *made
        addresses = [[_address_of(array) for array in each] for each in (operands, results)]
        launch = launch_struct(sizes, addresses[0], addresses[1], kernel.operands)
        library.call(function, ctypes.addressof(launch))
        return records, RunReport(*report)

    def load(self, moving: frozenset[str], lanes: int) -> None:
        """Compile the kernel of some derivatives now, so that the values need none of their own."""
        _kernel_for(self.program, _for_derivatives(moving, lanes))

    def values(self) -> tuple[Float[np.ndarray, "rows outputs cells"], RunReport]:
        """The state at each output."""
        return self._call("jaxgrid_values", Build(Task.VALUES))

    def forwards(
        self, changes: Mapping[str, np.ndarray], lanes: int
    ) -> tuple[np.ndarray, Float[np.ndarray, "directions outputs rows cells"], RunReport]:
        """The states as in `values`, and their changes along some directions.

        `changes` has those in some of the inputs, with a first axis of directions. So many `lanes`
        of those go side by side.
        """
        directions = len(next(iter(changes.values())))
        moving = frozenset(changes) - {values.START}
        still = {values.START: np.zeros((directions, self.program.counts))}
        linear = [argument.taken(still | dict(changes)) for argument in self.program.moving(moving)]
        found = np.empty((directions, len(self.stops), *self._state_shape))
        records, report = self._call(
            "jaxgrid_forwards", _for_derivatives(moving, lanes), linear, [found]
        )
        return records, found, report

    def backwards(
        self,
        weights: Float[np.ndarray, "sums outputs rows cells"],
        moving: frozenset[str],
        lanes: int,
    ) -> tuple[dict[str, np.ndarray], Float[np.ndarray, "sums legs rows cells"]]:
        """The slopes of some weighted sums of the states, which are NaN after a failure.

        Gives those in the start and in each `moving` input, and those in the state at the end of
        each leg, which are the adjoint.
        """
        sums = len(weights)
        arguments = self.program.moving(moving)
        legs = len(self.inputs[values.BEGIN])
        adjoint = np.empty((sums, legs, *self._state_shape))
        found = [np.empty((sums, *x.shape(legs))) for x in arguments]
        self._call(
            "jaxgrid_backwards", _for_derivatives(moving, lanes), [weights], [adjoint, *found]
        )
        names = moving | {values.START}
        slopes = {name: np.zeros((sums, *self.inputs[name].shape)) for name in names}
        for argument, own in zip(arguments, found):
            slopes[argument.name] += argument.returned(own, self.inputs[argument.name].shape[-1])
        return slopes, adjoint
