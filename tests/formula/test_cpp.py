"""Random formulas mean the same in C++ as in JAX: their values, their ranges and their slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgrid.engines.kernels.clang import library_of
from jaxgrid.engines.kernels.source import Parallelism, prelude
from jaxgrid.formula import build
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.cpp import Read, Routine
from jaxgrid.formula.derivative import slope_along
from jaxgrid.formula.evaluate import Scope, as_a_tree, evaluate
from jaxgrid.formula.tree import BINDING, FUNCTIONS, Call, Kind, Name, Number, rewritten, text

OPERANDS = dict.fromkeys(BINDING, 2) | {"not": 1, "negative": 1} | FUNCTIONS
del OPERANDS["total"], OPERANDS["@"]
POINTS = 256


def random_formula(rng, depth):
    if depth == 0:
        number = Number(float(rng.choice([0, 0.5, 1, 2, 3, 7.25])))
        return rng.choice([Name("x", Kind.COUNT), Name("y", Kind.COUNT), number])
    operation = rng.choice(list(OPERANDS))
    parts = [random_formula(rng, rng.integers(depth)) for _ in range(OPERANDS[operation])]
    return Call(str(operation), tuple(parts))


def in_cpp(results, points, lanes):
    """Some trees of plain arithmetic in `x` and `y`, at each of the points."""
    trees = [
        rewritten(build.asarray(tree), lambda name: Read.of(name.name, True)) for tree in results
    ]
    routine = Routine([(f"store({k}, {{}});", tree) for k, tree in enumerate(trees)])
    body = "\n".join(routine.at_a_cell)
    source = f"""namespace {{\n{prelude(Parallelism(lanes))}
    extern "C" void evaluate(const float* points, float* found) {{
        for (int at = 0; at < {POINTS}; at += LANES) {{
            Real x, y;
            __builtin_memcpy(&x, points + at, sizeof x);
            __builtin_memcpy(&y, points + {POINTS} + at, sizeof y);
            auto store = [&](int k, Real z) {{
                __builtin_memcpy(found + k * {POINTS} + at, &z, sizeof z);
            }};
            {body}
        }}
    }} }}"""
    found = np.zeros((len(results), POINTS), np.float32)
    library_of(source).call("evaluate", points.ctypes.data, found.ctypes.data)
    return found


def written_out(formula):
    """Its value, the ends of its range and its slope in `x`, as trees."""
    x, y = Name("x", Kind.COUNT), Name("y", Kind.COUNT)
    ranges = {"x": Interval(x, x + 0.25), "y": y}
    low, high = Interval.of(evaluate(formula, Scope(lambda n: ranges[n.name], plain=as_a_tree)))
    value = evaluate(formula, Scope(lambda name: name, plain=as_a_tree))
    return value, low, high, slope_along(formula, {"x": 1.0})


def answers(formula, x, y):
    def at(values):
        return 1.0 * evaluate(formula, Scope(lambda name: values[name.name])) + 0 * values["y"]

    ranges = {"x": Interval(x, x + 0.25), "y": y}
    low, high = Interval.of(evaluate(formula, Scope(lambda name: ranges[name.name])))
    value, slope = jax.jvp(at, ({"x": x, "y": y},), ({"x": 0 * x + 1, "y": 0 * y},))
    return value, low, high, slope


def agree(found, expected):
    return np.isclose(found, expected, rtol=1e-4, atol=1e-5, equal_nan=True)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_random_formulas_agree_with_jax(seed):
    rng = np.random.default_rng(seed)
    formulas = [random_formula(rng, 3) for _ in range(40)]
    points = rng.uniform(-4, 6, (2, POINTS)).astype(np.float32)
    results = [tree for formula in formulas for tree in written_out(formula)]
    found = in_cpp(results, points, lanes=1).reshape(len(formulas), 4, POINTS)

    @jax.jit
    def in_jax(x, y):
        return jnp.array([jnp.broadcast_arrays(*answers(f, x, y), x)[:4] for f in formulas])

    for formula, ours, theirs in zip(formulas, found, np.asarray(in_jax(*points))):
        matches = agree(ours, theirs)
        matches[3] |= ~np.isfinite(theirs[0])  # what has no value has no slope
        # A steep formula magnifies a last bit at a few points.
        assert matches.mean(axis=1).min() > 0.98, text(formula)


def test_each_operation_agrees_at_special_values_in_any_lanes():
    special = [0, 1, -1, 2, -2, 3, 0.5, -0.5, 1e-9, 1e-4, 40, -40, 1e4, np.inf, -np.inf, np.nan]
    points = np.reshape(np.meshgrid(special, special), (2, POINTS)).astype(np.float32)
    x, y = Name("x", Kind.COUNT), Name("y", Kind.COUNT)
    formulas = [Call(operation, (x, y, x)[:count]) for operation, count in OPERANDS.items()]
    results = [evaluate(f, Scope(lambda name: name, plain=as_a_tree)) for f in formulas]
    found = in_cpp(results, points, lanes=1)
    np.testing.assert_array_equal(in_cpp(results, points, lanes=16), found)
    for formula, ours in zip(formulas, found):
        expected = evaluate(formula, Scope(lambda name: points["xy".index(name.name)]))
        np.testing.assert_allclose(ours, expected, rtol=3e-7, atol=1e-30, err_msg=text(formula))
