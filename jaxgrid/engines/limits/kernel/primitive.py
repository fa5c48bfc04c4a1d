"""The limit's kernel as a JAX primitive, with its derivatives.

All the runs of any `vmap` go to one launch, and so do all the directions of a Jacobian. The kernel
is written when the program is lowered, for then the device is known, and what the runs share.
"""

import ctypes
import functools
import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jaxtyping import Array, Float

from jaxgrid.core.checks import Values
from jaxgrid.engines.kernels import gpu
from jaxgrid.engines.kernels.launch import kernel_primitive, target_on_a_cpu
from jaxgrid.engines.kernels.xla_calls import CallFrame
from jaxgrid.engines.limits.kernel import values
from jaxgrid.engines.limits.kernel.on_host import RunReport, directions_for, launch_struct
from jaxgrid.engines.limits.kernel.program import (
    ALIGNMENT,
    FIRST_VALUE,
    REPORT,
    THREADS_A_BLOCK,
    Build,
    Program,
    Task,
)

#: The constants and the tables come first among the operands, and have no axis of runs.
SHARED = 2
#: Runs go side by side in so many lanes, and those with few counts in the second number.
LANES = 8
WIDE_LANES = 16
MOST_COUNTS_IN_WIDE_LANES = 24
#: With more cells, one run fills a CPU's vectors by itself.
MOST_CELLS_IN_LANES = 64

#: The state at each output, and the words of a `RunReport`.
Solved = tuple[Float[Array, "outputs rows cells"], Float[Array, " words"]]


def _lanes_for(program: Program, runs: int) -> int:
    """How many runs a CPU takes side by side."""
    if runs < 4 or program.cells > MOST_CELLS_IN_LANES:
        return 1
    is_wide = runs > LANES and program.counts <= MOST_COUNTS_IN_WIDE_LANES
    return WIDE_LANES if is_wide else LANES


def _sizes_of(operands: Sequence[Any], program: Program) -> tuple[int, int, int, int]:
    """The runs, the directions, the legs and the outputs of a launch."""
    linear = operands[FIRST_VALUE + len(program.arguments) :]
    runs = max(operand.shape[0] for operand in operands[SHARED:])
    directions = linear[0].shape[1] if linear else 1
    return runs, directions, operands[FIRST_VALUE].shape[1], operands[FIRST_VALUE - 1].shape[1]


def _shapes(
    *operands: Any, program: Program, task: Task, moving: frozenset[str]
) -> list[jax.core.ShapedArray]:
    """Those of the reports, the records, their changes and any slopes. The unused are empty."""
    runs, directions, legs, outputs = _sizes_of(operands, program)
    rows = program.size // program.cells
    recorded = 0 if task is Task.BACKWARDS else outputs
    changed = outputs if task is Task.FORWARDS else 0
    shapes = [
        (runs, len(REPORT)),
        (rows, runs, recorded, program.cells),
        (runs, directions, changed, rows, program.cells),
    ]
    if task is Task.BACKWARDS:
        shapes += [(runs, directions, *x.shape(legs)) for x in program.moving(moving)]
    return [jax.core.ShapedArray(shape, operands[SHARED].dtype) for shape in shapes]


def _on_a_gpu(operands: int, call: CallFrame) -> tuple[ctypes.Array, int]:
    """The struct `Launch` for one of XLA's calls, and the number of threads."""
    given = call.args.as_list()
    made = call.rets.as_list()
    runs, directions = made[3].dims[0], made[3].dims[1]
    sizes = runs, directions, given[FIRST_VALUE].dims[1], given[FIRST_VALUE - 1].dims[1]
    read_from = [array.data or 0 for array in given]
    written_to = [array.data or 0 for array in made]
    return launch_struct(sizes, read_from, written_to, operands), runs * directions


def _caller(on_a_gpu: bool) -> str:
    """Who calls a kernel that is lowered for one of XLA's platforms."""
    return "gpu" if on_a_gpu else "cpu"


def _lowered(
    *operands: Array, program: Program, task: Task, moving: frozenset[str], on_a_gpu: bool
) -> list[Array]:
    """The primitive as a custom call."""
    caller = _caller(on_a_gpu)
    runs, directions, _, _ = _sizes_of(operands, program)
    primal = operands[SHARED : FIRST_VALUE + len(program.arguments)]
    are_own = tuple(len(operand) > 1 for operand in primal)
    real = "double" if operands[SHARED].dtype == np.float64 else "float"
    build = Build(task, moving, are_own=are_own, real=real, caller=caller)
    if caller == "cpu" and task is not Task.VALUES:
        build = build._replace(directions=directions_for(program, directions))
    elif caller == "cpu" and not any(are_own[: FIRST_VALUE - SHARED]):
        build = build._replace(lanes=_lanes_for(program, runs))

    kernel = program.kernel(build)
    logging.getLogger("jaxgrid.kernels").debug(kernel.text)
    if caller == "gpu":
        arguments_of = functools.partial(_on_a_gpu, kernel.operands)
        target = gpu.target_of(kernel.text, THREADS_A_BLOCK, arguments_of)
        scratch_bytes = runs * directions * kernel.item_bytes
    else:
        target = target_on_a_cpu(kernel.text)
        scratch_bytes = kernel.item_bytes

    made = _shapes(*operands, program=program, task=task, moving=moving)
    reports, *others = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in made]
    scratch = jax.ShapeDtypeStruct((scratch_bytes + ALIGNMENT,), np.uint8)
    reported, _, *found = jax.ffi.ffi_call(target, [reports, scratch, *others])(*operands)
    return [reported, *found]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, program: Program, **params: Any
) -> tuple[list[Array], list[int | None]]:
    """The new axis joins the directions' if nothing else has it, and otherwise the runs'."""
    if any(axis is not None for axis in axes[:SHARED]):
        raise ValueError(
            "A kernel cannot solve runs that each have a sparse Matrix of their own. "
            'Pass backend="xla".'
        )
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    first_linear = FIRST_VALUE + len(program.arguments)
    in_front = []
    for operand, axis in zip(operands, axes):
        in_front.append(operand[None] if axis is None else jnp.moveaxis(operand, axis, 0))
    runs = max(x.shape[1] for x in in_front[SHARED:])

    if all(axis is None for axis in axes[:first_linear]):
        linear = []
        for x in in_front[first_linear:]:
            by_run = jnp.broadcast_to(x, (size, *x.shape[1:])).swapaxes(0, 1)
            linear.append(by_run.reshape(runs, -1, *x.shape[3:]))
        reports, records, *others = _limit.bind(
            *operands[:first_linear], *linear, program=program, **params
        )
        others = [x.reshape(runs, size, x.shape[1] // size, *x.shape[2:]) for x in others]
        return [reports, records, *others], [None, None, *[1] * len(others)]

    joined = list(operands[:SHARED])
    for index, x in enumerate(in_front[SHARED:], SHARED):
        is_shared = x.shape[:2] == (1, 1) and index < first_linear
        whole = x if is_shared else jnp.broadcast_to(x, (size, runs, *x.shape[2:]))
        joined.append(whole.reshape(-1, *x.shape[2:]))
    results = _limit.bind(*joined, program=program, **params)
    places: list[int | None] = [0, 1, *[0] * (len(results) - 2)]
    return [
        x.reshape(*x.shape[:k], size, runs, *x.shape[(k or 0) + 1 :])
        for x, k in zip(results, places)
    ], places


_limit = kernel_primitive("jaxgrid_ffi_limit", _shapes, _batched, _lowered)


def _launched(
    program: Program,
    task: Task,
    moving: frozenset[str],
    given: Sequence[Array],
    linear: Sequence[Array] = (),
) -> tuple[Solved, list[Array]]:
    """One run in one direction. Gives what was solved, and then its change or else the slopes.

    `given` has the tables, the settings, the stops and the arguments.
    """
    tables, *others = given
    operands = [of_one_run[None] for of_one_run in others]
    operands += [in_one_direction[None, None] for in_one_direction in linear]
    reports, records, changes, *slopes = _limit.bind(
        program.constants, tables, *operands, program=program, task=task, moving=moving
    )
    solved = records[:, 0].swapaxes(0, 1), reports[0]
    return solved, [x[0, 0] for x in slopes or [changes]]


def _moving_places(program: Program, moves: Sequence[bool]) -> tuple[frozenset[str], list[int]]:
    """The inputs that move, and the places of their arguments, from which of `given` move."""
    first = FIRST_VALUE - 1
    names = frozenset(x.name for x, does in zip(program.arguments, moves[first:]) if does)
    members = {argument.member for argument in program.moving(names)}
    places = [k for k, x in enumerate(program.arguments, first) if x.member in members]
    return names - {values.START}, places


def _values(program: Program, *given: Array) -> Solved:
    """The values alone."""
    return _launched(program, Task.VALUES, frozenset(), given)[0]


def _with_changes(
    program: Program, given: Sequence[Array], tangents: Sequence[Any]
) -> tuple[Solved, Solved]:
    """The values and their changes, for `jax.custom_jvp`."""
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    moving, places = _moving_places(program, moves)
    linear = []
    for place in places:
        linear.append(tangents[place] if moves[place] else jnp.zeros_like(given[place]))
    (records, report), (changes,) = _launched(program, Task.FORWARDS, moving, given, linear)
    return (records, report), (changes, jnp.zeros_like(report))


def _before_the_slopes(program: Program, *primals: CustomVJPPrimal) -> tuple[Solved, Any]:
    """The values, and what `_slopes` needs, for `jax.custom_vjp`."""
    given = [primal.value for primal in primals]
    # In the tree's structure, since nothing else that is kept stays known.
    moves = [() if primal.perturbed else None for primal in primals]
    return _values(program, *given), (given, moves)


def _slopes(program: Program, kept: Any, weights: tuple[Any, Any]) -> tuple[Array | None, ...]:
    """The slopes in all that is given, for `jax.custom_vjp`."""
    given, moves = kept
    slopes: list[Array | None] = [None] * len(given)
    if not isinstance(weights[0], SymbolicZero):
        moving, places = _moving_places(program, [each is not None for each in moves])
        _, found = _launched(program, Task.BACKWARDS, moving, given, weights[:1])
        for place, slope in zip(places, found):
            slopes[place] = slope
    return tuple(slopes)


_forwards = jax.custom_jvp(_values, nondiff_argnums=(0,))
_forwards.defjvp(_with_changes, symbolic_zeros=True)
_backwards = jax.custom_vjp(_values, nondiff_argnums=(0,))
_backwards.defvjp(_before_the_slopes, _slopes, symbolic_zeros=True)


def solved(
    program: Program, inputs: values.Inputs, settings: Values, stops: Values, in_reverse: bool
) -> tuple[Float[Array, "outputs rows cells"], RunReport]:
    """One run of the limit in compiled code: the state at each output, and the report.

    The arguments are those of a `HostRun`. It has one derivative: `in_reverse`, or else forwards.
    """
    arguments = [jnp.asarray(argument.taken(inputs), float) for argument in program.arguments]
    tables = jnp.asarray(program.tables(inputs))
    settings = jax.lax.stop_gradient(jnp.asarray(settings, float))
    function = _backwards if in_reverse else _forwards
    records, report = function(program, tables, settings, jnp.asarray(stops, np.int32), *arguments)
    return records, RunReport(*jax.lax.stop_gradient(report))
