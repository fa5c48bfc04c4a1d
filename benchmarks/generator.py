"""The quick generator's words, in the orders in which samplers use them, through Dieharder."""

import collections
import contextlib
import itertools
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrid.random.bits import derive, quick, quick_words
from jaxgrid.random.streams import Named

SEED = np.uint32(0), np.uint32(0)
BLOCK = 2**18
# Its number and length of tuple. Dieharder itself marks tests 5, 6, 7 and 14 as unreliable.
TESTS = [(k, 0) for k in (*range(5), *range(8, 14), 15, 16, 17, 100, 101, 102, *range(204, 210))]
TESTS += [(200, 2), (200, 8), (201, 2), (201, 3), (202, 5), (203, 0), (203, 1)]


def _steps(block, size, words):
    """The words of many steps, each of which has its own key."""
    numbers = jnp.arange(BLOCK // size)
    return jax.vmap(lambda step: words(derive(SEED, block, step)))(numbers)


def _grid(key):
    return quick_words(key, 1024, np.arange(32, dtype=np.uint32)[:, None])


def _town(key):
    return jnp.concatenate([Named(key, 1).word("event", "infection", k) for k in range(8)])


def _candidates(block):
    counter = block * (BLOCK // 2) + jnp.arange(BLOCK // 2, dtype=jnp.uint32)
    keys = [derive(SEED, block // (2**33 // BLOCK), k) for k in (0, 1)]
    return jnp.stack([quick(key, counter) for key in keys], axis=1)


ORDERS = {
    "site after site": lambda block: _steps(block, 2**15, _grid),
    "draw after draw at each site": lambda block: _steps(block, 2**15, lambda key: _grid(key).T),
    "one town, step after step": lambda block: _steps(block, 8, _town),
    "the direct method's candidates": _candidates,
}


def _verdicts(words, blocks, test, length):
    """A doubtful result is repeated with more words, until it passes or fails."""
    command = ["dieharder", *f"-g 200 -k 2 -Y 1 -d {test} -n {length}".split()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, **pipes) as process:
        with contextlib.suppress(BrokenPipeError):  # it has had enough
            for block in blocks:
                process.stdin.write(np.asarray(words(np.uint32(block))).tobytes())
        rows = [line.split("|") for line in process.stdout.read().decode().splitlines()]
    rows = [row for row in rows if row[-1].strip() in ("PASSED", "WEAK", "FAILED")]
    most = max(int(row[3]) for row in rows)
    return [row[-1].strip() for row in rows if int(row[3]) == most]


def generator():
    """Dieharder's verdicts on the words of `quick`."""
    if not shutil.which("dieharder"):
        print("Skipped: dieharder is not installed.")
        return []
    rows = []
    for name, order in ORDERS.items():
        words, blocks, seen = jax.jit(order), itertools.count(), collections.Counter()
        for test in TESTS:
            seen.update(_verdicts(words, blocks, *test))
        passed = seen["PASSED"]
        rows.append({"order": name, "passed": passed, "failed": seen.total() - passed})
    return rows
