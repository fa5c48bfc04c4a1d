"""A generated kernel as a JAX function, with one thread for each replica of any `vmap`."""

import functools
import hashlib
import importlib.util
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32

MISSING = 'backend="warp" needs Warp; install jaxgrid with its extra [kernels].'
_building = threading.Lock()


def is_installed() -> bool:
    return importlib.util.find_spec("warp") is not None


@functools.cache
def kernel_of(text: str) -> tuple[Any, Any]:
    """Warp's kernel, and its call from JAX. It compiles for a device when first launched there."""
    import warp as wp

    wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)
    Words, Values = wp.array(dtype=wp.int32), wp.array(dtype=wp.float32)

    def replica_of(
        values: Values,  # type: ignore[valid-type]
        tables: Words,  # type: ignore[valid-type]
        words: Words,  # type: ignore[valid-type]
        replica: int,
        replicas: int,
    ) -> None: ...

    # Warp knows a function by its name, and each text must be another function.
    replica_of.__name__ = replica_of.__qualname__ = (
        f"replica_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    )
    native = wp.func_native(text)(replica_of)

    def exact(values: Values, tables: Words, replicas: int, words: Words) -> None:  # type: ignore[valid-type]
        native(values, tables, words, wp.tid(), replicas)

    with _building:
        options: dict[str, Any] = {"enable_backward": False, "optimization_level": 3}
        # A vector load of counts that were just written one by one would stall.
        options["cpu_compiler_flags"] = (
            f"{wp.config.cpu_compiler_flags or ''} -fno-vectorize -fno-slp-vectorize"
        )
        kernel = wp.kernel(exact, module="unique", module_options=options)
        lazily = wp.JaxModulePreloadMode.NONE
        return kernel, wp.jax_kernel(kernel, in_out_argnames=["words"], module_preload_mode=lazily)


def launcher(
    text: str, tables: np.ndarray, interleaved: bool
) -> Callable[[Int32[Array, " words"], Float32[Array, " values"]], Int32[Array, " words"]]:
    """One replica's words after a launch."""

    @jax.custom_batching.custom_vmap
    def many(words: Array, values: Array) -> Array:
        replicas = len(words)
        words, values = (x.T if interleaved else x for x in (words, values))
        call = kernel_of(text)[1]
        (after,) = call(
            values.ravel(), jnp.asarray(tables), replicas, words.ravel(), launch_dims=(replicas,)
        )
        return after.reshape(words.shape).T if interleaved else after.reshape(words.shape)

    @many.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        whole = [
            x if own else jnp.broadcast_to(x, (size, *x.shape)) for x, own in zip(arrays, batched)
        ]
        return many(*(x.reshape(-1, x.shape[-1]) for x in whole)).reshape(whole[0].shape), True

    return lambda words, values: many(words[None], values[None])[0]
