"""Every engine on seeded random models, against SciPy and the master equation in float64."""

import jax
import numpy as np
import pytest
from generated import HORIZON, Case
from generated_groups import GroupedCase
from generated_plans import PlannedCase
from generated_water import WateredCase
from reference import chi_square

import jaxgrid as jg
from jaxgrid.core.compiler import as_on_an_accelerator

TS = np.linspace(0, HORIZON, 13)
slow = pytest.mark.slow


def p_value(case, model, law, method, replicas=30_000):
    options = {"replicas": replicas, "seed": 0, "method": method, "keep_fields": True}
    return chi_square(
        jg.simulate(model, case.start(), [0.7, 2.0], **options), law, case.compartments
    )


def backends(model):
    return ["xla"] if jg.engines(model)['backend="kernel"'] else ["xla", "kernel"]


def backends_for(model, shape):
    """XLA takes many times as long to compile, so it gets some shapes of each kind."""
    is_sampled = shape in (0, 3, 8, 16, 22, 101, 102, 104)
    return backends(model)[0 if is_sampled else -1 :]


def assert_leaps_match(case, model, start, true, shape):
    for backend in backends_for(model, shape):
        means = case.means(model, start, TS, method=jg.TauLeap(backend=backend))
        assert case.error(means, true) < 0.015, backend


def cases(plain, formulas, quick, studied=()):
    """The seeds of shapes without and with formulas. Most are slow, since each compiles.

    The `studied` ones are left to `benchmarks/studies`. Their tables are checked in NumPy.
    """
    shapes = [(k, False) for k in plain] + [(k, True) for k in formulas]
    own = [
        pytest.param(*shape, marks=() if shape[0] in quick else slow)
        for shape in shapes
        if shape[0] not in studied
    ]

    def parametrized(test):
        test.studied = [shape for shape in shapes if shape[0] in studied]
        return pytest.mark.parametrize("shape, formulas", own)(test)

    return parametrized


# Other seeds have the same features.
REPEATS = (2, 6, 8, 14, 20, 26, 103, 105, 107, 108, 109, 110, 111)


@cases(range(100, 112), range(0, 27, 2), quick=[100], studied=(*REPEATS, 10, 16, 22, 102, 104))
@pytest.mark.runs("XLA leap", "kernel leap")
def test_the_limit_and_the_leap_match_scipy_at_huge_counts(shape, formulas):
    for values in range(4):
        case = Case(shape, values, formulas=formulas)
        model, start, true = case.model(), case.start(), case.limit(TS)
        for backend in backends_for(model, shape):
            limit = jg.solve(model, start, TS, backend=backend)
            assert case.error(limit.totals, true) < 0.001, (backend, values)
        assert_leaps_match(case, model, start, true, shape)


@cases(range(100, 106), range(0, 27, 2), quick=[0], studied=[2, 4, 10, 12, 18, 20, 26, 101, 103])
@pytest.mark.runs("XLA by site", "XLA direct", "kernel by site", "kernel direct")
def test_exact_has_the_law_of_the_master_equation(shape, formulas):
    case = Case(shape, formulas=formulas, people=6 if shape % 3 == 0 else 2, small=True)
    model, law = case.model(reverse=shape % 4 == 0), case.law(2.0)
    for backend in backends(model):
        assert p_value(case, model, law, jg.Exact(backend=backend)) > 1e-3, backend


@cases([100, 102, 104], [3, 22], quick=[], studied=[100, 102, 104, 22])
@pytest.mark.runs("XLA leap", "kernel leap")
def test_groups_and_transfers_match_scipy_at_huge_counts(shape, formulas):
    for values in range(2):
        case = GroupedCase(shape, values, formulas=formulas)
        model, start, true = case.model(), case.start(), case.limit(TS)
        assert case.error(jg.solve(model, start, TS).totals, true) < 0.001, values
        assert_leaps_match(case, model, start, true, shape)


@cases([100, 102, 104], [3, 7], quick=[], studied=[102, 104, 3])
@pytest.mark.runs("XLA leap", "kernel leap")
def test_stages_budgets_and_outputs_match_scipy_at_huge_counts(shape, formulas):
    for values in range(2):
        case = PlannedCase(shape, values, formulas=formulas)
        model, start, true = case.model(), case.start(), case.limit(TS)
        limit = jg.solve(model, start, TS).totals
        assert case.error(limit, true) < 0.001, values
        assert_leaps_match(case, model, start, true, shape)
        np.testing.assert_allclose(limit["caught"], case.caught, atol=0.002 * case.caught[-1])
        np.testing.assert_allclose(limit["protected"], limit["W"] + limit["V"] / 2, rtol=1e-5)


@cases([100, 101, 109], [1], quick=[], studied=[101])
@pytest.mark.runs("XLA leap", "kernel leap")
def test_water_hops_and_trade_match_scipy_at_huge_counts(shape, formulas):
    for values in range(2):
        case = WateredCase(shape, values, formulas=formulas, people=2e7)
        model, start, true = case.model(), case.start(), case.limit(TS)
        assert case.error(jg.solve(model, start, TS).totals, true) < 0.001, values
        assert_leaps_match(case, model, start, true, shape)


@cases([100], [1], quick=[])
@pytest.mark.runs("XLA plain", "kernel direct", "kernel leap", "kernel Euler")
def test_hops_branches_and_passages_have_the_law_of_the_master_equation(shape, formulas):
    case = WateredCase(shape, formulas=formulas, people=2, small=True)
    model, law = case.model(), case.law(2.0)
    for method in (jg.Exact(), jg.Exact(backend="xla"), jg.TauLeap(1 / 64), jg.Euler(1 / 512)):
        options = {"replicas": 20_000, "seed": 0, "method": method, "keep_fields": True}
        runs = jg.simulate(model, case.start(), [0.7, 2.0], first={"met": "catch_I"}, **options)
        assert chi_square(runs, law, case.compartments) > 1e-3, method
        has_passed = runs.first["met"][:, None] <= runs.ts[:, None] + 1e-6
        np.testing.assert_array_equal(has_passed, runs.fields["catch_I"] > 0)


@cases([101, 105, 111], [0], quick=[], studied=[101, 105])
@pytest.mark.runs(
    "XLA by site",
    "XLA direct",
    "kernel by site",
    "kernel direct",
    "XLA leap",
    "kernel leap",
    "XLA Euler",
    "kernel Euler",
)
def test_groups_and_transfers_have_the_law_of_the_master_equation(shape, formulas):
    case = GroupedCase(shape, formulas=formulas, people=2, small=True)
    if case.towns > 1:
        case.first[0] = [1, 0, 0, 1]
    model, law = case.model(), case.law(2.0)
    methods = [jg.Exact(backend=k) for k in backends(model)]
    for backend in backends(model) if shape == 105 else backends(model)[-1:]:
        methods += [jg.TauLeap(1 / 64, backend), jg.Euler(1 / 512, backend)]
    for method in methods:
        assert p_value(case, model, law, method) > 1e-3, method


@slow
@pytest.mark.parametrize("shape, formulas", [(101, False), (0, True), (10, True)])
@pytest.mark.runs("XLA by site", "XLA direct", "kernel by site", "kernel direct")
def test_the_programs_of_a_gpu_have_the_law_of_the_master_equation(shape, formulas):
    case = Case(shape, formulas=formulas, people=6 if shape % 3 == 0 else 2, small=True)
    model, law = case.model(), case.law(2.0)
    with as_on_an_accelerator():
        for backend in backends(model):
            assert p_value(case, model, law, jg.Exact(backend=backend), 8000) > 1e-3, backend


@cases([100, 104], [], quick=[])
def test_the_leap_of_a_gpu_matches_scipy_at_huge_counts(shape, formulas):
    case = Case(shape, formulas=formulas)
    with as_on_an_accelerator():
        for backend in backends(case.model()):
            means = case.means(case.model(), case.start(), TS, method=jg.TauLeap(backend=backend))
            assert case.error(means, case.limit(TS)) < 0.015, backend


@slow
@pytest.mark.runs("kernel direct")
def test_the_master_equation_notices_a_formula_five_percent_off():
    case = Case(0, formulas=True, people=6, small=True)
    wrong = case.model().with_params(alpha_I=1.05 * case.params["alpha_I"])
    options = {"replicas": 30_000, "seed": 0, "method": jg.Exact(), "keep_fields": True}
    runs = jg.simulate(wrong, case.start(), [0.7, 2.0], **options)
    assert chi_square(runs, case.law(2.0), case.compartments) < 1e-3


@cases([103], [9], quick=[])
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.5)], ids=["leap", "euler"])
def test_the_order_of_events_and_compartments_changes_no_replica(shape, formulas, method):
    case = Case(shape, formulas=formulas, people=1000)
    case.first[1:3, 0] = 20
    forwards, backwards = (
        jg.simulate(case.model(reverse), case.start(), [30.0], replicas=200, seed=0, method=method)
        for reverse in (False, True)
    )
    same = np.all([forwards.totals[k] == backwards.totals[k] for k in forwards.totals], axis=0)
    assert same.mean() > 0.97  # a sum in another order may round otherwise


@cases([100, 104], [0, 6, 10, 15, 21], quick=[], studied=[104, 6, 10, 21])
def test_gradients_match_finite_differences(shape, formulas):
    """Of the total time spent infectious, in a random direction through every parameter."""
    case = Case(shape, formulas=formulas, people=1e5)
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(case.model())
        rng = np.random.default_rng(0)
        is_real = [leaf.dtype.kind == "f" for leaf in leaves]
        direction = [rng.normal(size=leaf.shape) * leaf for leaf in leaves]

        def outcome(step, rtol=1e-5):
            moved = [x + step * d if real else x for x, d, real in zip(leaves, direction, is_real)]
            return (
                jg.solve(structure.unflatten(moved), case.start(), TS, rtol=rtol).totals["I"].sum()
            )

        difference = (outcome(1e-4, 1e-9) - outcome(-1e-4, 1e-9)) / 2e-4
        assert jax.jacfwd(outcome)(0.0) == pytest.approx(float(difference), rel=5e-3)


@pytest.mark.runs("kernel direct", "kernel leap", "XLA direct", "XLA leap", "XLA by site")
@cases([102], [3], quick=[], studied=[3])
def test_float64_follows_a_real_outbreak(shape, formulas):
    case = Case(shape, formulas=formulas)
    model, start, true = case.model(), case.start(), case.limit(TS)
    few = Case(shape, formulas=formulas, people=6, small=True)
    with jax.enable_x64(True):
        assert case.error(jg.solve(model, start, TS, rtol=1e-9).totals, true) < 1e-6
        runs = jg.simulate(model, start, TS, replicas=24, seed=0)
        options = {"replicas": 20_000, "seed": 0, "method": jg.Exact(), "keep_fields": True}
        exact = jg.simulate(few.model(), few.start(), [2.0], **options)
    assert runs.attack_rate().min() > 0.05
    assert case.error({c: x.mean(axis=0) for c, x in runs.totals.items()}, true) < 0.015
    assert chi_square(exact, few.law(2.0), few.compartments) > 1e-3
