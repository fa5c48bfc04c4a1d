"""What each trick on the CPU compiler is worth."""

from unittest import mock

import jax
from workloads import WORKLOADS, race

import jaxgrid as jg
from jaxgrid.core import compiler


def tricks():
    """`vmap(sample)` on small in XLA, with one trick at a time switched off."""
    w, staged, rows = WORKLOADS["small"], compiler._call.bind, []
    for label, method, replicas in (
        ("leap", jg.TauLeap(backend="xla"), 64),
        ("leap, dt = 0.1", jg.TauLeap(0.1, "xla"), 16),
        ("exact", jg.Exact(backend="xla"), 2),
    ):
        keys, programs = jax.random.split(jax.random.key(0), replicas), {}
        for off in (None, "fence", "one_kernel", "in_turn", "if_any"):

            def bind(*args, off=off, **params):
                return params["plain"](*args) if params["kind"] == off else staged(*args, **params)

            def run(key, method=method):
                return jg.sample(w.model, jg.Counts(w.counts), w.ts[:11], key, method=method).totals

            jax.clear_caches()
            with mock.patch.object(compiler._call, "bind", bind):
                programs[off] = jax.jit(jax.vmap(run)).lower(keys).compile()
        seconds = race(
            {k: lambda p=p, keys=keys: jax.block_until_ready(p(keys)) for k, p in programs.items()},
            15,
        )
        rows.append(
            {"method": label}
            | {f"× without {k}": s / seconds[None] for k, s in seconds.items() if k}
        )
    return rows
