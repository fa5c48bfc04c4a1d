"""What `backend=` means, for the samplers and the limit alike."""

import functools
from collections.abc import Callable

from jaxgrid.core import checks
from jaxgrid.core.pytrees import once_for_each_kind
from jaxgrid.engines.kernels import support
from jaxgrid.system.engines import KERNEL, Engine
from jaxgrid.system.features import features_of
from jaxgrid.system.system import System

#: The values of `backend=` that ask for a kernel.
KERNEL_NAMES = ("kernel", "warp")


def check_backend(backend: str) -> None:
    """Refuse an unknown backend."""
    if backend not in KERNEL_NAMES:
        checks.one_of("backend", backend, ("auto", "kernel", "xla"))


@functools.cache
def _serves(kernel: Engine) -> Callable[[System], bool]:
    """Tests whether a kernel serves a system. No feature that it lacks depends on a value."""
    return once_for_each_kind(lambda system: not kernel.obstacle(system, features_of(system)))


def runs_on_a_kernel(
    backend: str, system: System, xla_is_faster: bool, kernel: Engine = KERNEL
) -> bool:
    """Settle `backend=`. `"kernel"` raises where `"auto"` would fall back on XLA."""
    if backend in KERNEL_NAMES:
        kernel.require(system)
        return support.kernels_work(insists=True)
    if backend == "xla" or xla_is_faster or not _serves(kernel)(system):
        return False
    return not support.is_being_exported() and support.kernels_work(insists=False)
