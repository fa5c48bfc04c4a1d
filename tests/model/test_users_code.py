"""A user's own code: it is compiled again when it changes, and a sampler says what it serves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import jaxgrid as jg
from jaxgrid.core.functions import Frozen
from jaxgrid.extend import (
    Feature,
    Method,
    Named,
    Sampler,
    Seeding,
    applied,
    build,
    draw_events,
    key_at,
)
from jaxgrid.model.contact import Contact

ONE = jg.WellMixed()


class Scaled(Contact):
    def __init__(self, factor):
        self.factor = factor

    def force(self, infectious, population, per_site, rates):
        return self.factor * infectious / population


class Saturating(Contact):
    """A new rule is one function. Here the force is x / (1 + k x), for the prevalence x nearby."""

    def __init__(self, kernel, k):
        self.kernel = scipy.sparse.csr_array(kernel)
        self.k = k

    def force_tree(self, meeting):
        prevalence = self.gathered(build.ratio(meeting.infectious, meeting.population))
        return prevalence / (1 + self.k * prevalence)


def logistic(rate, t=2.0):
    return 1000 / (1 + 99 * np.exp(-rate * t))


def ill(model):
    return jg.solve(model, jg.Counts({"S": 990, "I": 10}), [2.0]).totals["I"][0]


NEARBY = np.array([[0.6, 0.4], [0.1, 0.9]])
TWO_TOWNS = jg.Network(NEARBY)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(jg.TauLeap(backend="kernel"), marks=pytest.mark.runs("kernel leap")),
        pytest.param(jg.Euler(0.005, "kernel"), marks=pytest.mark.runs("kernel Euler")),
        pytest.param(jg.Exact(backend="kernel"), marks=pytest.mark.runs("kernel direct")),
    ],
    ids=str,
)
def test_a_rule_that_builds_a_tree_runs_in_the_kernel(method):
    def slope(time, ill):
        prevalence = NEARBY @ ill / 10_000
        return (10_000 - ill) * prevalence / (1 + 8 * prevalence)

    expected = scipy.integrate.solve_ivp(slope, (0, 3), [500, 0], rtol=1e-8).y[:, -1]
    model = jg.si(TWO_TOWNS, 1.0, contact=Saturating(NEARBY, 8.0))
    start = jg.Counts({"S": [9500, 10_000], "I": [500, 0]})
    runs = jg.simulate(model, start, [3.0], replicas=400, seed=0, method=method)
    np.testing.assert_allclose(runs.mean["I"][0], expected, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True], ids=["model", "system"])
def test_a_store_tells_one_such_rule_from_another(compiled, tmp_path):
    def stored(k):
        model = jg.si(TWO_TOWNS, 1.0, contact=Saturating(NEARBY, k))
        options = {"replicas": 2, "seed": 0, "method": jg.Euler(1), "store": tmp_path}
        start = jg.Counts({"S": 9, "I": 1})
        return jg.simulate(model.compile() if compiled else model, start, [1.0], **options)

    assert stored(1.0).complete and stored(1.0).complete
    with pytest.raises(ValueError, match="different run"):
        stored(2.0)


@pytest.mark.slow
def test_a_contact_rules_own_fields_count(tmp_path):
    for solved in (ill, jax.jit(ill)):
        for factor in (1.0, 2.0):
            assert solved(jg.si(ONE, 1.0, contact=Scaled(factor))) == pytest.approx(
                logistic(factor), rel=1e-4
            )

    def stored(factor):
        model = jg.si(ONE, 1.0, contact=Scaled(factor))
        options = {"replicas": 2, "seed": 0, "method": jg.Euler(1), "store": tmp_path}
        return jg.simulate(model, jg.Counts({"S": 9, "I": 1}), [1.0], **options)

    assert stored(1.0).complete and stored(1.0).complete
    with pytest.raises(ValueError, match="different run"):
        stored(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, np.atleast_1d], ids=["number", "array"])
def test_a_variable_that_a_varying_reads_counts(kind):
    level = kind(0.5)
    model = jg.si(ONE, jg.Varying(lambda t: jnp.sum(level * (1 + 0 * t)), bound=3.0))
    for value in (1.0, 2.0):
        level = kind(value)
        assert ill(model) == pytest.approx(logistic(value), rel=1e-4)


def test_a_variable_that_observe_reads_counts():
    def observe(fields):
        return fields["S"] * factor

    for factor in (2, 3):
        options = {"replicas": 1, "seed": 0, "observe": observe, "method": jg.Euler(1)}
        runs = jg.simulate(jg.si(ONE, 0.0), jg.Counts({"S": 5}), [1.0], **options)
        assert runs.observed[0, 0] == 5 * factor


@pytest.mark.slow
def test_a_variable_that_a_curve_or_a_kernel_reads_counts():
    settings = {}
    law = jg.Infectivity(lambda age, _: age < settings.get("period", 1.0))
    kernel = jg.Kernel(
        lambda r, width: jnp.where(r > 0, settings.get("far", 1.0), width), width=1.0
    )
    aged, apart = (
        jg.varying_infectivity(ONE, 1.0, law),
        jg.sir(jg.Grid(2), 1.0, 1.0, 0, jg.KernelContact(kernel)),
    )
    for period, far in ((1.0, 1.0), (3.0, 3.0)):
        settings |= {"period": period, "far": far}
        assert jg.theory.reproduction_number(aged, jg.Counts({"S": 9})) == pytest.approx(
            period, rel=1e-3
        )
        limit = jg.solve(apart, jg.Counts({"S": 10**6, "I": [1, 0]}), [1e-3]).fields["infection"][0]
        assert limit[1] / limit[0] == pytest.approx(far, rel=0.01)


def test_an_equal_function_compiles_nothing(compilations):
    ill(jg.si(ONE, jg.Varying(lambda t: 1 + jnp.sin(t), 2.0)))
    with compilations() as compiled:
        ill(jg.si(ONE, jg.Varying(lambda t: 1 + jnp.sin(t), 2.0)))
    assert not compiled


FIELD = np.random.default_rng(0).random((3, 4))


@pytest.mark.parametrize(
    "function",
    [
        lambda t: FIELD * (1 + jnp.cos(t - 6 * FIELD)),
        lambda t: jnp.where(FIELD[:, :1] > t / 9, FIELD[0], jnp.clip(t, 0, 2) ** 2),
        lambda t: jnp.asarray(np.stack([FIELD, 2 * FIELD]))[jnp.int32(t)],
        lambda t: (
            (jnp.exp(-t * FIELD.ravel()).reshape(4, 3).T + jnp.arange(4)) / jnp.sum(t * FIELD)
        ),
        lambda t: jax.nn.softplus(jnp.interp(t * FIELD, jnp.arange(3.0), FIELD[:, 0])),
    ],
)
def test_one_element_of_a_function_is_that_of_its_whole_result(function):
    frozen = Frozen("fn", function, 0.0)
    each = jax.jit(jax.vmap(frozen.element, (0, None)))
    for t in (0.3, 1.7, 5.0):
        np.testing.assert_allclose(each(np.arange(12), t), np.ravel(function(t)), rtol=1e-5)


class OneStep(Sampler):
    def advance(self, problem, state, piece):
        events, begin = problem.model.transitions, problem.timeline.edges.at(piece.index)
        inputs = problem.rate_inputs(state.counts, problem.rates(piece, piece.begin))
        hazards = {name: event.hazard(inputs) * piece.length for name, event in events.items()}
        words = Named(key_at(state.key, begin), problem.model.space.size)
        return applied(state, events, draw_events(events, state.counts, hazards, words, 0))


@dataclasses.dataclass(frozen=True)
class ReedFrost(Method):
    def sampler(self, problem):
        return OneStep(Seeding.of(problem))


class Declared(ReedFrost):
    serves = {Feature.DRIFT}


@pytest.mark.slow
def test_a_sampler_of_your_own_is_held_to_what_it_says_that_it_serves(recwarn):
    def run(method, mu):
        model = jg.sir(jg.Network([[0, 1], [0, 0]]), 0.0, 1.0, mu=mu)
        return jg.simulate(model, jg.Counts({"I": 10**6}), [1.0], replicas=2, seed=0, method=method)

    assert run(Declared(), {}).mean["I"][0, 0] == pytest.approx(10**6 / np.e, rel=0.01)
    assert not [each for each in recwarn if "serves" in str(each.message)]
    with pytest.raises(ValueError, match="Declared has not said that it serves migration"):
        run(Declared(), 1.0)
    with pytest.warns(UserWarning, match="ReedFrost has not said that it serves migration"):
        run(ReedFrost(), 1.0)
