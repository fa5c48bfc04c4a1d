"""The formula language: its syntax, its values, its bounds and its messages."""

import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgrid as jg
from jaxgrid.formula.bound import Interval
from jaxgrid.formula.evaluate import Scope, evaluate
from jaxgrid.formula.parse import parse
from jaxgrid.formula.tree import BINDING, FUNCTIONS, Call, Name, Number, text

ARITIES = {op: 1 if op in ("not", "negative") else 2 for op in BINDING} | FUNCTIONS
LINKS = np.array([[0.5, -2.0, 0.0], [1.0, 0.0, 3.0], [-1.0, -1.0, 0.25]])


def calls(operands):
    def of(operation):
        first = st.just(Name("M")) if operation == "@" else operands
        rest = [operands] * (ARITIES[operation] - 1)
        return st.tuples(first, *rest).map(lambda parts: Call(operation, parts))

    return st.sampled_from(sorted(ARITIES)).flatmap(of)


NUMBERS = st.sampled_from([0.0, 1.0, 2.0, 3.0, 0.5, 1e-7, 365.25, 1e22]).map(Number)
FORMULAS = st.recursive(NUMBERS | st.sampled_from("xyβ").map(Name), calls, max_leaves=8)


@settings(max_examples=400)
@given(FORMULAS)
def test_printing_and_parsing_gives_the_formula_back(formula):
    assert parse(text(formula)) == formula


def assert_bound_holds(formula, rng):
    ends = rng.choice([0, 1, -1, 2, *rng.normal(0, 4, 6)], (3, 2, 3))
    ranges = {name: Interval(*np.sort(pair, axis=0)) for name, pair in zip("xyβ", ends)}
    ranges["β"] = ranges["β"].low  # a plain value among the intervals

    def value(names):
        names = names | {"M": jg.Matrix(scipy.sparse.csr_array(LINKS) if ends[0, 0, 0] else LINKS)}
        return evaluate(formula, Scope(lambda name: names[name.name], np.ones(3)))

    low, high = Interval.of(value(ranges))
    for _ in range(12):
        shares = rng.choice([0, 1, 0.5, *rng.random(3)], (2, 3))
        point = {
            n: np.clip(ranges[n].low + s * ranges[n].width, *ranges[n])
            for n, s in zip("xy", shares)
        }
        found = value(ranges | point)
        with np.errstate(all="ignore"):
            slack = 1e-9 * (1 + np.abs(found))
            assert not np.any((found > high + slack) | (found < low - slack)), text(formula)


@pytest.mark.slow
@settings(max_examples=600)
@given(FORMULAS, st.integers(0, 1000))
def test_a_bound_is_never_under_the_value(formula, seed):
    assert_bound_holds(formula, np.random.default_rng(seed))


@pytest.mark.parametrize("operation", sorted(set(ARITIES) - {"@"}))
def test_each_operations_bound_holds(operation):
    rng = np.random.default_rng(0)
    for _ in range(60):
        names = rng.choice(list("xyβ"), ARITIES[operation])
        assert_bound_holds(Call(operation, tuple(map(Name, names))), rng)


@pytest.mark.parametrize(
    "source, expected",
    [
        ("-2 ** 2 + 2 ** -1 + 2 ** 3 ** 2", -4 + 0.5 + 512),
        ("-7 % 3 + floor(-0.5) + abs(-2)", 2 - 1 + 2),
        ("(1 < x <= 3) + 2 * (x == 3) + 4 * (x != 3) + 8 * (not x) + 16 * (0 or x)", 19),
        ("min(5, x, 4) * max(1, 2) + where(x > 9 and 1 / 0, 100, 1)", 7),
        ("exp(1) + expm1(1e-9) + log(x) + log1p(x) + sqrt(x)", math.e + math.log(12) + 3**0.5),
        ("sin(x) + cos(x)\n  + tanh(x)", math.sin(3) + math.cos(3) + math.tanh(3)),
    ],
)
def test_a_formula_means_what_it_does_in_python(source, expected):
    def at(x):
        return evaluate(parse(source), Scope(lambda _: x))

    assert at(3.0) == pytest.approx(expected)
    assert jax.jit(at)(3.0) == pytest.approx(expected, rel=1e-6)


def test_the_parser_answers_any_text_with_a_tree_or_a_value_error():
    pieces = "( ) ( ) [ ] { } , . : ; = + - * ** / // % @ < <= == != ! ~ ^ & | ' \" \\ # $ _"
    pieces += " 0 1 07 1e999 1_0 0x1f 2j 1. x I t exp min where not and or if else in is lambda for"
    pieces += " await yield None True __import__ := -> ... é µ ℌ ² \u2212 \x00 \ud800 \U0001f600"
    words, rng, parsed = [*pieces.split(), " ", "\n", "\t", "\xa0", "9" * 500], random.Random(0), 0
    for _ in range(30_000):
        source = "".join(rng.choices(words, k=rng.randint(0, 7))) * rng.choice([1, 1, 1, 2, 900])
        try:
            tree = parse(source)
        except ValueError:
            continue
        parsed += 1
        assert parse(text(tree)) == tree or len(text(tree)) > 4096
    assert parsed > 300


def decay(rate, params=None, **options):
    events = {"loss": jg.Transition("I", None, rate)}
    return jg.Model(
        jg.Grid(2), ("S", "I"), events, {"beta": 1.0} if params is None else params, **options
    )


DOUBLING = {"a0": "beta"} | {f"a{k + 1}": f"a{k} + a{k}" for k in range(60)}
SLIPS = {
    r"'loss', at character 5: 'betta'.*Did you mean 'beta'\?\n    2 \* betta\n        \^": (
        "2 * betta",
    ),
    "character 8: 'i'.*Did you mean 'I'": ("beta * i",),
    r"define\['s'\], at character 5.*'cso' is not a function. Did you mean 'cos'": (
        "s",
        {"s": "1 + cso(t)"},
    ),
    "character 8.*never closed": ("beta * (1 + t",),
    r"write \*\* for a power": ("beta ^ 2",),
    "has no attributes": ("beta.__class__",),
    "not np.exp": ("np.exp(beta)",),
    "'__import__' is not a function": ("__import__(beta)",),
    "where takes 3 operands, not 2": ("where(I, beta)",),
    "Call a death rate something else": ("beta + mu",),
    "Python keeps the word 'lambda'": ("lambda * beta",),
    "too long: 5,000 characters": ("beta+" * 1000,),
    "100 levels deep": ("-" * 2000 + "beta",),
    "limit of 100 levels": ("(" * 300 + "beta" + ")" * 300,),
    "too large with its definitions": ("a60", DOUBLING),
    r"in terms of itself \(a -> b -> a\)": ("a", {"a": "b * beta", "b": "a"}),
    "left of @ must be": ("beta @ I",),
    "not a parameter's or a compartment's name": ("beta", {"I": "1"}),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_shown_with_its_place(message, compilations):
    rate, *define = SLIPS[message]
    with compilations() as compiled, pytest.raises(ValueError, match=message):
        decay(rate, define=dict(*define))
    assert not compiled


@pytest.mark.slow
def test_the_users_names_come_first():
    start = jg.Counts({"I": 1000})
    for rate, params in (("a-b c", {"a-b c": 0.5}), ("t * pi", {"t": 0.25, "pi": 2.0})):
        left = jg.solve(decay(rate, params), start, [2.0]).totals["I"][0]
        assert left == pytest.approx(2000 / math.e, rel=1e-4)


@pytest.mark.slow
def test_only_a_parameter_inside_formulas_may_be_negative():
    signed = [
        -1.0,
        jg.Schedule([0], [-1.0]),
        jg.Series([0], [-1.0]),
        jg.Varying(lambda t: 0 * t - 1, 1),
    ]
    for value in signed:
        left = jg.solve(decay("-beta", {"beta": value}), jg.Counts({"I": 1}), [1.0]).totals["I"]
        assert left[0] == pytest.approx(2 / math.e, rel=1e-4)
        with pytest.raises(ValueError, match="not negative|outside 0"):
            jg.solve(decay("beta", {"beta": value}), jg.Counts({"I": 1}), [1.0])


def test_a_matrix_is_checked():
    with pytest.raises(ValueError, match="only as M @ x"):
        decay("M * I", {"M": jg.Matrix(np.eye(2))})
    with pytest.raises(ValueError, match=r"shape \(2, 2\)"):
        decay("M @ I", {"M": jg.Matrix(LINKS)})
    with pytest.raises(ValueError, match="left of @"):
        decay("M @ I", {"M": jg.Matrix(np.eye(2))}).with_params(M=1.0)


def test_extend_adds_and_replaces():
    sir = jg.sir(jg.Grid(2), 0.5, 0.25, {"I": 0.1})
    larger = sir.extend(
        ["D"],
        {
            "infection": jg.Infection("S", "I", "I", "R0 * alpha"),
            "death": jg.Transition("I", "D", "d"),
        },
        params={"R0": 2.0, "alpha": 0.2},
        define={"d": "alpha / 100"},
    )
    assert larger.keys == ("S", "I", "R", "D", "infection", "recovery", "death")
    assert dict(larger.params) == {"mu": {"I": 0.1}, "R0": 2.0, "alpha": 0.2}
    assert sir.compartments == ("S", "I", "R") and sir.params["alpha"] == 0.25


@pytest.mark.slow
def test_an_empty_site_spoils_no_gradient():
    model = decay("beta * sqrt(I) * I / (S + I)")

    def left(beta):
        return jg.solve(model.with_params(beta=beta), jg.Counts({"I": [4, 0]}), [1.0]).totals["I"][
            0
        ]

    # I' = -β I^1.5 gives I = (1/2 + β t / 2)^-2.
    assert jax.jacfwd(left)(jnp.float32(1)) == pytest.approx(-1.0, rel=1e-3)
