"""Ending the kernels of one call, after Ctrl-C, while those of every other call go on.

Python hears Ctrl-C only in its main thread, and only while that thread runs no native code. So
compiled code runs in another thread, while the caller waits. Each call has a *ticket*, a number
that goes into its kernels with their other inputs. Between two steps a kernel looks whether its
ticket has been cancelled. That stays so for good, and thus also ends a kernel that was still being
compiled.
"""

import concurrent.futures
import contextlib
import contextvars
import ctypes
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgrid.core import checks

Result = TypeVar("Result")
Tree = TypeVar("Tree")

#: A cancelled ticket is written at its own number modulo this. Tickets begin at 1.
SLOTS = 256
cancelled = (ctypes.c_int32 * SLOTS)()


class Ticket(NamedTuple):
    """The call that a sampler works for. The default is one that nothing can cancel."""

    number: np.int32 | Array = np.int32(-1)


_numbers = itertools.count(1)
_held = contextvars.ContextVar("ticket", default=Ticket())  # noqa: B039 (it is immutable)
#: One idle thread is used again and again. More start only while given-up calls are still ending.
_helpers = concurrent.futures.ThreadPoolExecutor(64, "jaxgrid")


def has_cancelled_any() -> bool:
    """Whether any ticket of this process has ever been cancelled."""
    return bytes(cancelled) != bytes(ctypes.sizeof(cancelled))


def is_cancelled(number: int) -> bool:
    """Whether the call with this ticket's number has been given up."""
    return cancelled[number % SLOTS] == number


@contextlib.contextmanager
def new_ticket() -> Iterator[Ticket]:
    """A ticket, which is cancelled if anything is raised: nobody then waits for its work."""
    number = next(_numbers)
    try:
        yield Ticket(np.int32(number))
    except BaseException:
        cancelled[number % SLOTS] = number
        raise


def _is_ticket(node: object) -> bool:
    """Whether a node of a pytree is a `Ticket`."""
    return isinstance(node, Ticket)


def stamped(tree: Tree) -> Tree:
    """A pytree with the ticket of this thread's present call in each of its samplers."""
    nodes, structure = jax.tree.flatten(tree, _is_ticket)
    if not any(map(_is_ticket, nodes)):
        return tree
    ticket = _held.get()
    return jax.tree.unflatten(structure, [ticket if _is_ticket(node) else node for node in nodes])


def call_with(ticket: Ticket, function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function on behalf of a ticket's holder, with its arguments `stamped`."""
    earlier = _held.set(ticket)
    try:
        return function(*map(stamped, arguments))
    finally:
        _held.reset(earlier)


def interruptibly(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a compiled function so that Ctrl-C is answered. Under a trace it is a plain call."""
    hears_ctrl_c = threading.current_thread() is threading.main_thread()
    # Under the user's `jit` even a new array is traced.
    if not hears_ctrl_c or checks.is_traced(jnp.zeros(()), arguments):
        return function(*arguments)
    # These two settings may hold for the caller's thread alone.
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def work(ticket: Ticket) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(call_with(ticket, function, *arguments))

    with new_ticket() as ticket:
        return _helpers.submit(work, ticket).result()
