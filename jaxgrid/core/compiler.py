"""Every trick played on XLA's CPU compiler. On other platforms each is a plain call.

None changes a result. They mark a call so that XLA does not inline it, or compiles it as one native
function, as it does unasked for tiny loops, or skips it where nothing needs it.
`benchmarks/tricks.py` measures each. `JAXGRID_PLAIN_XLA=1` in the environment turns all off.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxgrid.core.arrays import EitherArray, Numbers
from jaxgrid.core.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

#: Options for a computation that gets one core of many: do not split operations among threads.
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

#: The environment variable that makes every wrapper a plain call. It is read while tracing.
PLAIN = "JAXGRID_PLAIN_XLA"

APART = {"inlineable": "false"}
NATIVE = APART | {"xla_cpu_small_call": "true"}
# A native function has no runtime to call. It cannot hold an operation that XLA hands to a
# library, nor one so wide that XLA would split it among threads, which begins near 500 elements.
WIDEST = 256
LIBRARY = ("scatter", "sort", "top_k", "fft", "conv_", "dot_", "ffi", "debug", "callback")
LINEAR_ALGEBRA = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}

#: One entry for each `as_on_an_accelerator` that is open.
_rehearsals: list[None] = []
_tracing = threading.local()

_call = jax.extend.core.Primitive("jaxgrid_call")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, shapes, **__: shapes)
_call.def_impl(lambda *args, **params: jax.jit(functools.partial(_call.bind, **params))(*args))


def _touched(eqn: jax.extend.core.JaxprEqn) -> list[Any]:
    """The values whose every element an operation reads or writes."""
    if eqn.primitive.name == "dynamic_update_slice":
        return eqn.invars[1:]
    return (
        eqn.outvars
        if eqn.primitive.name.endswith(("slice", "gather"))
        else [*eqn.invars, *eqn.outvars]
    )


def _widths(jaxpr: Any) -> Iterator[float]:
    """The elements that each operation works on; infinite for a library call.

    They come one by one, since looking inside a call takes a trace, and the first may be too wide.
    """
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        inner = list(jax.extend.core.jaxprs_in_params(eqn.params))
        if name in LINEAR_ALGEBRA or any(word in name for word in LIBRARY):
            yield math.inf
        moves = name in ("scan", "transpose")
        if eqn.primitive is _call:
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
            inner = [jax.make_jaxpr(eqn.params["cpu"])(*shapes).jaxpr]
            steps = [step.primitive.name for step in inner[0].eqns]
            if eqn.params["kind"] == "fence" and steps == ["concatenate"]:
                moves = True
                inner = []
        for each in inner:
            yield from _widths(each)
        if moves:  # XLA splits these only past 512 kB
            yield from (v.aval.size / 256 for v in eqn.outvars)
        elif not inner:
            yield from (v.aval.size for v in _touched(eqn))


def _is_narrow(function: Callable[..., Any], *args: Array) -> bool:
    """Whether every operation of a function is small enough to go in one native function."""
    return all(width <= WIDEST for width in _widths(jax.make_jaxpr(function)(*args).jaxpr))


def _marked(function: Callable[..., Any], marks: dict[str, str], *args: Array) -> list[Array]:
    """Call a function, with attributes that tell XLA's CPU compiler how to treat the call."""
    # A mark lands on the operation that made a value, so skip what is only passed through.
    return [
        result if any(result is arg for arg in args) else set_xla_metadata(result, **marks)
        for result in jax.jit(function)(*args)
    ]


def _is_ragged(shape: tuple[int, ...]) -> bool:
    """Whether it has many short rows that fit no vector, as the particles of a few towns do."""
    if len(shape) != 2 or math.prod(shape) <= WIDEST:
        return False
    rows, length = shape
    return length < 64 <= rows and length % 8 != 0 and 8 % length != 0


def _flattened(*args: Array, cpu: Any, kind: str, shapes: Sequence[Any]) -> list[Array]:
    """A call on flat arrays, so that each kernel is one long loop."""

    def flat(*vectors: Array) -> list[Array]:
        shaped = [vector.reshape(arg.shape) for vector, arg in zip(vectors, args)]
        return [result.ravel() for result in cpu(*shaped)]

    results = _on_cpu(*(x.ravel() for x in args), cpu=flat, plain=flat, kind=kind, shapes=())
    return [y.reshape(s.shape) for y, s in zip(results, shapes)]


def _any(flags: Array) -> Array:
    """`flags.any()`. XLA reduces one element at a time, but joins whole slices as vectors."""
    length = flags.shape[-1] if flags.ndim else 0
    if length < 64:
        return flags.any()
    part = -(-length // 8)
    starts = (min(start, length - part) for start in range(0, length, part))
    return functools.reduce(jnp.logical_or, (flags[..., k : k + part] for k in starts)).any()


def _on_cpu(
    *args: Array, cpu: Any, plain: Any, kind: str, shapes: Sequence[Any], ragged: bool = False
) -> PyTree:
    """Lower a wrapped call for a CPU. `kind` names the wrapper.

    `cpu` is the function as that wrapper batches it, and `plain` as `vmap` would.
    """
    if _rehearsals and kind != "fence":  # without fences a CPU would repeat each draw many times
        return plain(*args)
    if ragged:
        return _flattened(*args, cpu=cpu, kind=kind, shapes=shapes)
    if kind == "fence":
        return _marked(cpu, APART, *args)
    if kind == "if_any":
        needed = _any(args[0])
        return lax.cond(needed, lambda: cpu(*args), lambda: [args[1]])
    if kind == "one_kernel" and _is_narrow(cpu, *args):
        # XLA aborts if an argument is unused. An inner call uses them all, and the barrier keeps
        # constants from being folded in, which would leave theirs unused.
        inner = functools.partial(_marked, cpu, APART)
        return _marked(inner, NATIVE, *lax.optimization_barrier(args))
    return cpu(*args)


def _looped(function: Callable[..., Any], axes: Sequence[int | None], *args: Array) -> PyTree:
    """What `vmap` computes, one replica after another."""

    def one(mapped: list[Array]) -> PyTree:
        rest = iter(mapped)
        own = []
        for arg, axis in zip(args, axes):
            own.append(arg if axis is None else next(rest))
        return function(*own)

    return lax.map(
        one, [jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes) if axis is not None]
    )


def _batched(args: Sequence[Array], axes: Sequence[int | None], **params: Any) -> PyTree:
    """The rule of `vmap` for a wrapped call."""
    size = next(arg.shape[axis] for arg, axis in zip(args, axes) if axis is not None)
    if params["kind"] == "if_any":  # its values stand in for its result, so they need its layout
        args = [args[0], batching.bdim_at_front(args[1], axes[1], size), *args[2:]]
        axes = [axes[0], 0, *axes[2:]]
    params["shapes"] = tuple(s.update(shape=(size, *s.shape)) for s in params["shapes"])
    if params["kind"] in ("fence", "if_any"):
        params["ragged"] = any(_is_ragged(s.shape) for s in params["shapes"])
    params["plain"] = jax.vmap(params["plain"], tuple(axes))
    if params["kind"] == "in_turn":
        params["cpu"] = functools.partial(_looped, params["cpu"], tuple(axes))
    elif params["kind"] == "per_platform":
        params["cpu"] = jax.vmap(params["cpu"], tuple(axes))
    else:
        params["cpu"] = params["plain"]
    return _call.bind(*args, **params), [0] * len(params["shapes"])


batching.primitive_batchers[_call] = _batched
mlir.register_lowering(_call, mlir.lower_fun(lambda *args, plain, **_: plain(*args)))
mlir.register_lowering(_call, mlir.lower_fun(_on_cpu), platform="cpu")


def _staged(kind: str, function: Callable[..., PyTree]) -> Any:
    """The function as one primitive of a `kind`, whose form is chosen when it is lowered."""

    @functools.wraps(function)
    def call(*args: Any, leading: tuple[Array, ...] = ()) -> PyTree:
        if os.environ.get(PLAIN) == "1":
            return function(*args)
        traced, outputs = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        jaxpr = traced.jaxpr
        # Known arrays stay inside the call, where the compiler can see them.
        known = [None if is_traced(const) else const for const in traced.consts]

        def flat(*operands: Array) -> PyTree:
            rest = iter(operands[len(leading) :])
            constants = [next(rest) if value is None else value for value in known]
            return jax.core.eval_jaxpr(jaxpr, constants)

        results = _call.bind(
            *leading,
            *filter(is_traced, traced.consts),
            plain=flat,
            cpu=flat,
            kind=kind,
            shapes=tuple(traced.out_avals),
        )
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return call


def fence(function: Function) -> Function:
    """Compute the results once, into memory, before anything uses them.

    Left alone, XLA repeats a draw inside each shift and sum that reads it, builds loops too long
    for the processor to overlap, and reads old values of an array after writing to it, which costs
    a copy of the array for each event.
    """
    return _staged("fence", function)


def undifferentiated(fast: Function, plain: Function) -> Callable[..., PyTree]:
    """`fast` in a traced program, and `plain` for a derivative, which a fence does not have.

    They take the same arrays of floats, and must close over no tracer.
    """
    either = jax.custom_jvp(fast)
    either.defjvp(functools.partial(jax.jvp, plain))
    return lambda *arrays: either(*arrays) if is_traced(arrays) else plain(*arrays)


def one_kernel(function: Function) -> Function:
    """Run a loop over scalars or short arrays as one native function, at the speed of C.

    Otherwise XLA's runtime starts a separate kernel for each operation of each pass.
    """
    return _staged("one_kernel", function)


def in_turn(function: Function) -> Function:
    """Under `vmap`, run the replicas one after another, each in the processor's cache.

    Vectorised, every read and write at an index would be a gather or a scatter, which only a GPU
    does well.
    """
    return _staged("in_turn", function)


def if_any(needed: Array, repair: Callable[[Array], Array], values: Array) -> Array:
    """`repair(values)`, which must change them only where it is `needed`.

    A CPU skips it when no element needs it, in any replica of a `vmap`. A GPU would have to wait
    for the host to decide.
    """
    return _staged("if_any", repair)(values, leading=(needed, values))


def for_accelerator() -> bool:
    """Within `per_platform`, whether this trace is the accelerator's."""
    return getattr(_tracing, "accelerator", False)


def per_platform(function: Function) -> Callable[..., PyTree]:
    """Trace a function anew for an accelerator, if and when the program is lowered for one.

    It may ask `for_accelerator`, must close over no tracer, and must give the same shapes for both.
    """

    def call(*arguments: Any) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Array) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        def accelerated(*leaves: Array) -> list[Array]:
            before = for_accelerator()
            _tracing.accelerator = True
            try:
                return jax.tree.leaves(flat(*leaves))
            finally:
                _tracing.accelerator = before

        leaves = [jnp.asarray(leaf) for leaf in leaves]
        traced, outputs = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        results = _call.bind(
            *leaves,
            plain=accelerated,
            cpu=jax.extend.core.jaxpr_as_fun(traced),
            kind="per_platform",
            shapes=tuple(traced.out_avals),
        )
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return call


@contextlib.contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Run on the CPU the program and the batches that a GPU would get. For tests and `doctor`.

    It holds for all threads, and drops all compiled code at both ends.
    """
    jax.clear_caches()
    _rehearsals.append(None)
    try:
        yield
    finally:
        _rehearsals.pop()
        jax.clear_caches()


def is_rehearsing() -> bool:
    """Whether an `as_on_an_accelerator` is open."""
    return bool(_rehearsals)


def is_accelerator(device: jax.Device) -> bool:
    """Whether a device gets the programs and the batches that suit a GPU."""
    return device.platform != "cpu" or bool(_rehearsals)


def opaque(values: object) -> PyTree:
    """Some values, hidden from the CPU compiler's constant folding.

    Where a user's `jit` leaves the inputs constant, XLA would run a whole solve in its
    interpreter, for minutes, while it compiles.
    """
    return lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda x: x)


def on_cpu_or_else(cpu: Function, accelerator: Function, *arguments: Any) -> PyTree:
    """One of two cheap ways to the same result, chosen when the program is lowered."""
    if _rehearsals:
        return accelerator(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


def get(array: EitherArray, index: Any) -> Array:
    """`array[index]`. XLA clamps an unsigned index in two instructions, a signed one in five."""
    return lax.dynamic_index_in_dim(array, jnp.uint32(index), keepdims=False)


def put(array: Array, index: Array, value: object) -> Array:
    """`array.at[index].set(value)` in place: `.at` makes a scatter, which is a library call."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, jnp.uint32(index), 0)


def add(array: Array, index: Array, value: Numbers) -> Array:
    """`array.at[index].add(value)` in place."""
    return put(array, index, get(array, index) + value)
