"""A kernel as a JAX primitive. All the replicas of any `vmap` go to one launch.

The kernel is written and compiled only when the program is lowered, for then the device is known,
and the number of replicas, and which values they share.
"""

import ctypes
import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float32, Int32

from jaxgrid.core import interrupts
from jaxgrid.core.compiler import is_rehearsing
from jaxgrid.engines.kernels import clang, gpu
from jaxgrid.engines.kernels.arrays import Arrays
from jaxgrid.engines.kernels.blueprint import HEADER, PAUSED, Blueprint
from jaxgrid.engines.kernels.shares import by_shares_of_replicas
from jaxgrid.engines.kernels.source import Parallelism, Value, text_of
from jaxgrid.engines.kernels.toolchain import KernelError

_registered: set[str] = set()
_registering = threading.Lock()


class Launched(NamedTuple):
    """What a launch leaves behind."""

    header: Int32[Array, "*replicas words"]
    memory: Int32[Array, "*replicas words"]
    #: The rows at the end of each leg.
    records: Int32[Array, "*replicas legs rows cells"]


def target_on_a_cpu(text: str) -> str:
    """Compile a kernel and register it with XLA, once. Gives the name to call it by."""
    library = clang.library_of(text)
    with _registering:
        if library.name not in _registered:
            library.call("jaxgrid_set_up", ctypes.addressof(interrupts.cancelled))
            handler = jax.ffi.pycapsule(library.address("jaxgrid_handler"))
            jax.ffi.register_ffi_target(library.name, handler, platform="cpu")
            _registered.add(library.name)
    return library.name


def _parallelism(blueprint: Blueprint, replicas: int, on_a_gpu: bool) -> Parallelism:
    """Who runs a batch: lanes on a CPU, threads on a GPU, or a CPU that stands in for a GPU."""
    if on_a_gpu:
        return Parallelism.of_a_gpu(blueprint)
    if is_rehearsing():
        return Parallelism(is_shuffled=True, pauses=True)
    return Parallelism.on_a_cpu(blueprint, replicas)


def _records_of(blueprint: Blueprint, edges: int) -> int:
    """How many records a launch makes of each replica: one for each leg, unless it summarises."""
    return 0 if blueprint.rows_of_keys else edges - 1


def _lowered(*operands: Array, blueprint: Blueprint, on_a_gpu: bool) -> Sequence[Array]:
    """The operands are those of `launch`. Each has a row for every replica, or one for all."""
    header, memory, rows, edges, tables, *values = operands
    replicas = len(header)
    legs = _records_of(blueprint, edges.shape[1])
    kinds = tuple(Value(value.shape[1], is_own=len(value) > 1) for value in values)
    own, shared = (
        jnp.concatenate([*(x for x in values if (len(x) > 1) == is_own), spare], axis=1)
        for is_own, spare in (
            (True, jnp.zeros((replicas, 0), jnp.float32)),
            (False, jnp.zeros((1, 1), jnp.float32)),
        )
    )
    parallelism = _parallelism(blueprint, replicas, on_a_gpu)
    if blueprint.rows_of_keys and parallelism.on_a_gpu:
        raise KernelError("a GPU's kernel cannot write a summary into the host's memory")
    parallelism = parallelism._replace(shares_rows=len(rows) < replicas)
    text = text_of(blueprint, kinds, parallelism)
    logging.getLogger("jaxgrid.kernels").debug(text)
    if parallelism.on_a_gpu:
        arguments_of = functools.partial(gpu.for_a_sampler, parallelism.threads)
        target = gpu.target_of(text, parallelism.threads_a_block, arguments_of)
    else:
        target = target_on_a_cpu(text)

    records = jax.ShapeDtypeStruct((replicas, legs, *rows.shape[1:]), jnp.int32)
    scratch = jax.ShapeDtypeStruct(
        (parallelism.scratch_words(blueprint, replicas, own.shape[1]),), jnp.int32
    )
    shapes = [*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (header, memory)), records, scratch]

    def once(*kept: Array) -> Launched:
        in_place = {5 + k: k for k in range(len(kept))}
        call = jax.ffi.ffi_call(target, shapes, input_output_aliases=in_place)
        return Launched(*call(rows, edges, own, shared, tables, *kept)[:3])

    if not parallelism.pauses:
        return once(header, memory)
    header = header.at[:, HEADER["VISITS"]].set(parallelism.visits_a_launch(replicas))

    def is_unfinished(launched: Launched) -> Array:
        return (launched.header[:, HEADER["PROGRESS"]] <= PAUSED).any()

    first = Launched(header, memory, jnp.zeros(records.shape, records.dtype))
    return lax.while_loop(is_unfinished, lambda launched: once(*launched), first)


def _shapes(*operands: jax.core.ShapedArray, blueprint: Blueprint) -> list[jax.core.ShapedArray]:
    """Those of a launch's results, from its operands'."""
    header, memory, rows, edges, *_ = operands
    shape = (header.shape[0], _records_of(blueprint, edges.shape[1]), *rows.shape[1:])
    by_replica = jax.sharding.PartitionSpec(rows.sharding.spec[0], None, None, None)
    return [
        header,
        memory,
        rows.update(shape=shape, sharding=rows.sharding.update(spec=by_replica)),
    ]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, blueprint: Blueprint
) -> tuple[list[Array], list[int]]:
    """The new axis joins that of the replicas. What all of them share stays one row."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
    header = operands[0] if axes[0] is None else jnp.moveaxis(operands[0], axes[0], 0)[0]
    replicas = len(header)
    if axes[4] is not None:
        raise ValueError(
            "A kernel cannot run replicas that each have a sparse Matrix of their own. "
            'Pass backend="xla" to the method.'
        )

    # A kernel that follows an outbreak into a `Summary` never copies a start that all share.
    may_share_rows = blueprint["FOLLOWS_AN_OUTBREAK"] and blueprint.rows_of_keys

    def joined(index: int, x: Array, axis: int | None) -> Array:
        is_state = index < (2 if may_share_rows else 3)
        if axis is None and len(x) == 1 and not is_state:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        whole = jnp.broadcast_to(x, (size, replicas, *x.shape[2:]))
        return whole.reshape(size * replicas, *x.shape[2:])

    results = _launch.bind(*map(joined, range(len(operands)), operands, axes), blueprint=blueprint)
    return [x.reshape(size, replicas, *x.shape[1:]) for x in results], [0] * len(results)


def kernel_primitive(
    name: str,
    shapes: Callable[..., Sequence[jax.core.ShapedArray]],
    batched: Callable[..., tuple],
    lowered: Callable[..., Sequence[Array]],
    as_a_rule: Callable[[Callable[..., Sequence[Array]]], Any] = mlir.lower_fun,
) -> jax.extend.core.Primitive:
    """A JAX primitive with several results, which calls a generated kernel on a CPU or a GPU.

    Parameters
    ----------
    name
        What a traced program calls it.
    shapes
        Gives the shapes of its results, from those of its operands.
    batched
        Its rule for `vmap`.
    lowered
        Writes the kernel and calls it. It takes the operands, and the keyword `on_a_gpu`.
    as_a_rule
        Makes JAX's rule for lowering out of that.
    """
    primitive = jax.extend.core.Primitive(name)

    def outside_jit(*operands: Array, **params: object) -> Sequence[Array]:
        return jax.jit(functools.partial(primitive.bind, **params))(*operands)

    primitive.multiple_results = True
    primitive.def_abstract_eval(shapes)
    primitive.def_impl(outside_jit)
    batching.primitive_batchers[primitive] = batched
    for platform in ("cpu", "cuda"):
        for_the_device = functools.partial(lowered, on_a_gpu=platform == "cuda")
        mlir.register_lowering(primitive, as_a_rule(for_the_device), platform=platform)
    return primitive


_launch = kernel_primitive("jaxgrid_ffi_launch", _shapes, _batched, _lowered, by_shares_of_replicas)


def launch(
    blueprint: Blueprint,
    arrays: Arrays,
    header: Int32[Array, " words"],
    memory: Int32[Array, " words"],
    rows: Int32[Array, "rows cells"],
    edges: Float32[Array, "edges 2"],
) -> Launched:
    """One replica, from the first of the `edges` through each of the others."""
    operands = header, memory, rows, edges, arrays.tables, *arrays.values
    results = _launch.bind(*(jnp.asarray(x)[None] for x in operands), blueprint=blueprint)
    return Launched(*(x[0] for x in results))
