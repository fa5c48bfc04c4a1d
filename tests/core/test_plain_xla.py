"""The wrappers that steer XLA change no result."""

import jax
import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.core.compiler import PLAIN


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Exact(backend="xla"), jg.Euler(1.0, backend="xla")])
def test_replicas_are_the_same_with_every_wrapper_off(method, monkeypatch):
    model = jg.sir(jg.Network([[0, 1], [1, 0]]), 0.5, 0.25, mu={"I": 0.1})
    keys = jax.random.split(jax.random.key(0), 16)

    def infected(key):
        return jg.sample(model, jg.Counts({"S": 50, "I": 3}), [2, 9], key, method=method).fields[
            "I"
        ]

    found, programs = [], []
    for setting in "01":
        monkeypatch.setenv(PLAIN, setting)
        jax.clear_caches()
        lowered = jax.jit(jax.vmap(infected)).lower(keys)
        programs.append(lowered.as_text())
        found.append(lowered.compile()(keys))
    jax.clear_caches()
    assert "inlineable" in programs[0] and "inlineable" not in programs[1]
    np.testing.assert_array_equal(*found)
