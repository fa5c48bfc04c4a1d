import math

import jax
import numpy as np
import pytest

import jaxgrid as jg

GRID = jg.Grid((2, 3))
SIR, START = jg.sir(GRID, 0.5, 0.25), jg.Counts({"S": 9, "I": 1})
MASKED = jg.sir(jg.Grid(2, mask=[True, False]), 0.5, 0.25)


def simulate(model=SIR, start=START, ts=(1.0,), **options):
    return jg.simulate(model, start, ts, **({"replicas": 2, "seed": 0} | options))


def custom(event, **params):
    return jg.Model(GRID, ("S", "I"), {"event": event}, params or {"r": 1.0})


MISTAKES = {
    "beta must be finite and not negative, but is -1": lambda: jg.sir(GRID, -1, 0.25),
    "alpha must be finite.*nan": lambda: jg.sir(GRID, 0.5, math.nan),
    "mu.I must be finite.*inf": lambda: jg.sir(GRID, 0.5, 0.25, {"I": math.inf}),
    r"beta .* at index \(0, 0\)": lambda: jg.sir(GRID, lambda x, y: x - 0.5, 0.25),
    r"beta .*\(2, 3\), not of shape \(3, 2\)": lambda: jg.sir(GRID, np.ones((3, 2)), 0.25),
    "beta must be a number": lambda: jg.sir(GRID, "fast", 0.25),
    "beta's fn must be written with jax.numpy": lambda: jg.sir(GRID, jg.Varying(np.cos, 1), 0.25),
    "mu: 'X' is not one of": lambda: jg.sir(GRID, 0.5, 0.25, {"X": 0.1}),
    "mu must be the same at every site": lambda: jg.sir(GRID, 0.5, 0.25, np.ones((2, 3))),
    "Did you mean 'beta'": lambda: SIR.with_params(betta=1.0),
    "compartment of transitions": lambda: custom(jg.Transition("S", "Q", "r")),
    "rate of 'event'": lambda: custom(jg.Transition("S", "I", "q")),
    "a transition must use": lambda: custom(jg.Transition("S", "I", "r"), r=1, spare=2),
    "gamma must be": lambda: jg.LocalContact(1.5),
    r"kernel\(.*not negative": lambda: jg.si(GRID, 1, contact=jg.KernelContact(lambda r: 0.1 - r)),
    r"kernel must have shape \(6, 6\)": lambda: jg.si(GRID, 1, contact=jg.KernelContact(np.eye(2))),
    "1 to 3 axes": lambda: jg.Grid((2, 2, 2, 2)),
    "boundary: 'open'": lambda: jg.Grid(2, "open"),
    r"rates\[0, 1\]": lambda: jg.Network([[0, -1], [1, 0]]),
    r"counts\['I'\] must be whole": lambda: simulate(start=jg.Counts({"I": 0.5})),
    "outside the mask": lambda: simulate(MASKED, jg.Counts({"S": [1, 1]})),
    "start: 'E' is not one of": lambda: simulate(start=jg.Counts({"E": 1})),
    "start must be a jg.Counts": lambda: simulate(start={"S": 1}),
    "sum of the densities": lambda: simulate(
        start=jg.Densities({"S": 1, "I": 1}, draw="one_per_site")
    ),
    "ts must be strictly increasing": lambda: simulate(ts=[2.0, 1.0]),
    "before t0": lambda: simulate(t0=5.0),
    "Schedule of beta begins at 3": lambda: simulate(SIR.with_params(beta=jg.Schedule([3], [1]))),
    "replicas must be at least 1": lambda: simulate(replicas=0),
    "seed must be an integer": lambda: simulate(seed=0.5),
    "method must be": lambda: simulate(method="exact"),
    "dt must be": lambda: jg.TauLeap(0),
    r"vary\['beta'\] must hold one value": lambda: simulate(vary={"beta": [1, 2, 3]}),
    "GB is free.*store=": lambda: simulate(ts=np.arange(1e4), replicas=10**9, keep_fields=True),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_before_anything_compiles(message, compilations):
    with compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
    assert not compiled


def test_parameters_are_the_only_leaves_and_copies_leave_the_original_alone():
    beta = np.full((2, 3), 0.5)
    model = jg.seirs(GRID, beta, 0.2, 0.3, 0.01, mu=0.1)
    beta[:] = 9
    changed = model.with_params(alpha=0.4, **{"mu.I": 0.0})
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(model)) == 10
    assert (model.params["beta"] == 0.5).all() and model.params["mu"] == 0.1
    assert changed.params["mu"] == {"S": 0.1, "E": 0.1, "I": 0.0, "R": 0.1}
    assert list(model.transitions) == ["infection", "onset", "recovery", "waning"]
    assert model.infected == ("E", "I")
