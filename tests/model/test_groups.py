"""`stratify` and `By`, against the multi-type equations."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from reference import assert_mean

import jaxgrid as jg

slow = pytest.mark.slow
AGES, PEOPLE, ALPHA = (
    ["child", "adult", "old"],
    np.array([2e5, 6e5, 2e5]),
    np.array([0.3, 0.25, 0.2]),
)
C = np.array([[9.0, 4.5, 0.6], [1.5, 7.0, 1.0], [0.6, 3.0, 2.5]])
FIRST = np.array([0, 300, 0])
START = jg.Counts({"S": jg.By("age", PEOPLE - FIRST), "I": jg.By("age", FIRST)})


def aged(space=None, contacts=C, **options):
    sir = jg.sir(space or jg.WellMixed(), 0.05, 0.25).stratify("age", AGES, contacts, **options)
    return sir.with_params(alpha=jg.By("age", ALPHA))


def final_sizes():
    ever = FIRST * 1.0
    for _ in range(2000):
        ever = FIRST + (PEOPLE - FIRST) * -np.expm1(-0.05 * C @ (ever / ALPHA / PEOPLE))
    return ever


def test_the_limit_has_the_multi_type_final_sizes_and_r0():
    limit = jg.solve(aged(), START, [500.0])
    assert limit.fields["R"].shape == (1, 3)
    np.testing.assert_allclose(limit.by("age")["R"][0], final_sizes(), rtol=1e-3)
    matrix = 0.05 * PEOPLE[:, None] * C / (PEOPLE * ALPHA)
    r0 = jg.theory.reproduction_number(aged(), START)
    assert r0 == pytest.approx(max(np.linalg.eigvals(matrix).real), rel=1e-4)


@slow
@pytest.mark.parametrize("method", [jg.TauLeap(), jg.Euler(0.02), jg.Exact()], ids=repr)
@pytest.mark.runs("kernel Euler", "kernel direct", "kernel leap")
def test_each_sampler_has_the_multi_type_final_sizes(method):
    runs = jg.simulate(aged(), START, [400.0], replicas=4, seed=0, method=method)
    np.testing.assert_allclose(runs.by("age")["R"][:, 0].mean(axis=0), final_sizes(), rtol=0.01)
    assert (runs.by("age")["R"].sum(axis=-1) == runs.totals["R"]).all()


def test_two_axes_multiply_their_matrices_and_labels_are_matched():
    risk, shares = np.array([[1.6, 0.4], [0.1, 0.7]]), np.array([0.2, 0.8])
    table = pd.DataFrame(C, AGES, AGES).iloc[::-1, [1, 0, 2]]
    model = aged(contacts=table).stratify("risk", ["high", "low"], risk)
    model = model.with_params(alpha=jg.By("age", dict(zip(AGES[::-1], ALPHA[::-1]))))
    people = np.outer(PEOPLE, shares)
    matrix = 0.05 * np.kron(C, risk) * people.reshape(-1, 1) / (people * ALPHA[:, None]).ravel()
    r0 = jg.theory.reproduction_number(model, jg.Counts({"S": people}))
    assert r0 == pytest.approx(max(np.linalg.eigvals(matrix).real), rel=1e-4)


def test_a_table_of_towns_by_ages_is_matched_by_label():
    model = aged(jg.Network(np.zeros((2, 2)), ["a", "b"]), contacts=None)
    table = pd.DataFrame([[6, 5, 4], [3, 2, 1]], ["b", "a"], AGES[::-1])
    first = jg.Counts({"S": table}).laid_on(model.compile())
    assert first.expected[0].tolist() == [1, 2, 3, 4, 5, 6] and first.per_site == 10.5


@slow
@pytest.mark.runs("kernel direct", "kernel leap")
def test_ageing_and_births_follow_their_linear_equation_and_variance():
    rates, birth = [0.3, 0.1], jg.Birth("X", "fertility", per="X")
    model = jg.Model(jg.WellMixed(), "X", {"birth": birth}, {"fertility": 0.0})
    model = model.stratify("age", AGES, ageing=rates).with_params(
        fertility=jg.By("age", [0, 0.1, 0])
    )
    start = jg.Counts({"X": jg.By("age", [1000, 0, 0])})
    mean = (
        scipy.linalg.expm(6 * np.array([[-0.3, 0.1, 0], [0.3, -0.1, 0], [0, 0.1, 0]]))[:, 0] * 1000
    )
    noise = jg.fluctuations(model, start, [6.0])
    np.testing.assert_allclose(noise.limit.fields["X"][0], mean, rtol=1e-4)
    for method in (jg.TauLeap(), jg.Exact()):
        adults = jg.simulate(model, start, [6.0], replicas=4000, seed=0, method=method).by("age")[
            "X"
        ]
        assert_mean(adults[:, 0], mean, bias=0.003)
        predicted = noise.variance("X", jg.By("age", [0, 1, 0]))[0]
        assert adults[:, 0, 1].var() == pytest.approx(float(predicted), rel=0.09)


def test_a_matrix_that_is_far_from_reciprocal_gets_a_warning():
    with pytest.warns(UserWarning, match="far from reciprocal.*transposed"):
        jg.theory.reproduction_number(aged(contacts=C.T), START)


@slow
def test_schools_close_by_a_schedule_or_a_switch():
    school = np.diag([7.0, 0, 0])
    scheduled = aged(contacts=jg.Schedule([0, 14], [C, C - school]))
    parts = {"rest": C - school, "school": school, "closed": jg.Switch("t >= 10", "0", every=7)}
    switched = aged(contacts="rest + (1 - closed) * school", params=parts)
    midway = jg.solve(aged(), START, [14.0])
    later = jg.Densities({key: np.asarray(midway.fields[key][0]) for key in "SIR"})
    by_hand = jg.solve(aged(contacts=C - school), later, [60.0], t0=14).fields["R"]
    for model in (scheduled, switched):
        np.testing.assert_allclose(jg.solve(model, START, [60.0]).fields["R"], by_hand, rtol=1e-3)


@slow
@pytest.mark.runs("kernel by site", "kernel leap")
def test_migration_may_differ_by_group_and_a_road_may_close():
    road = jg.Schedule([0, 1], [[[0, 1], [0, 0]], [[0, 0], [2, 0]]])
    model = jg.Model(jg.Network(road), "X", {}, {}).stratify("age", AGES[:2])
    model, start = model.with_params(mu=jg.By("age", [0.5, 0.1])), jg.Counts({"X": [1000, 0]})
    mu = np.array([0.5, 0.1])
    away = -np.expm1(-mu) * np.exp(-2 * mu)
    noise = jg.fluctuations(model, start, [2.0])
    np.testing.assert_allclose(noise.limit.fields["X"][0, 1], 1000 * away, rtol=1e-3)
    assert noise.variance("X", [0, 1])[0] == pytest.approx(1000 * away @ (1 - away), rel=0.01)
    for method in (jg.TauLeap(), jg.Exact(), jg.Exact(backend="kernel")):
        runs = jg.simulate(
            model, start, [2.0], replicas=400, seed=0, method=method, keep_fields=True
        )
        assert_mean(runs.fields["X"][:, 0, 1], 1000 * away, bias=0.01)


@pytest.mark.slow
def test_matrices_and_commuting_may_change_over_time():
    two, apart, together = jg.Network(np.zeros((2, 2))), np.eye(2), np.full((2, 2), 0.5)
    commuting = jg.sir(two, 0.5, 0.25, contact=jg.Commuting(jg.Schedule([0, 5], [apart, together])))
    force = {"infection": jg.Transition("S", "I", "beta * (M @ I) / 1000")}
    matrices = jg.Schedule([0, 5], [jg.Matrix(apart), jg.Matrix(together)])
    by_formula = jg.sir(two, 0.5, 0.25).extend(transitions=force, params={"M": matrices})
    start = jg.Counts({"S": [990, 1000], "I": [10, 0]})
    first, second = (jg.solve(m, start, [5.0, 20.0]).fields["R"] for m in (commuting, by_formula))
    assert first[0, 1] == 0 and first[1, 1] > 100
    np.testing.assert_allclose(first, second, rtol=1e-3)


@slow
def test_rates_by_group_are_fitted_from_a_table_by_group():
    ts = np.arange(7.0, 120, 7)
    cases = np.diff(jg.solve(aged(), START, ts).fields["infection"], axis=0, prepend=0) * [
        0.2,
        0.4,
        0.8,
    ]
    rows = [f"{t},{AGES[k]},{round(n[k])}" for t, n in zip(ts, cases) for k in (2, 0, 1)]
    table = io.StringIO("\n".join(["day,age,cases", *rows, "7,All ages,0"]))
    data = jg.read_observations(table, {"infection": "cases"}, group="age")
    assert data.groups == ("old", "child", "adult") and data.values["infection"].shape == (17, 3)
    guess = aged().with_params(alpha=jg.By("age", [0.3, 0.25, 0.3]))
    noise = jg.noise.Poisson(jg.By("age", [0.5, 0.5, 0.5]))
    fit = jg.calibrate(guess, START, data, fit=["alpha[old]", "reporting"], noise=noise, starts=1)
    assert fit.params["alpha[old]"] == pytest.approx(0.2, rel=0.02)
    np.testing.assert_allclose(fit.params["reporting"], [0.2, 0.4, 0.8], rtol=0.01)
    low, high = fit.interval("alpha[old]")
    assert low < 0.2 < high and fit.predicted()["infection"].shape == (17, 3)


def test_a_wide_table_and_one_by_site_are_read_by_group():
    wide = jg.read_observations(
        io.StringIO("day,0-14,15+\n1,3,5\n2,4,2\n"), {"I": None}, group=["15+", "0-14"]
    )
    assert wide.values["I"].tolist() == [[5, 3], [2, 4]]
    rows = "day,town,age,n\n1,b,young,1\n1,a,young,2\n1,a,old,3\n"
    towns = jg.Network(np.zeros((2, 2)), ["a", "b"])
    long = jg.read_observations(io.StringIO(rows), {"I": "n"}, space=towns, group="age")
    np.testing.assert_array_equal(long.values["I"], [[[2, 3], [1, np.nan]]])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: aged(contacts=np.eye(2)), r"age.contacts must be .* shape \(3, 3\)"),
        (lambda: aged(ageing=[1, 1, 1]), r"age.ageing must be .* shape \(2,\)"),
        (lambda: aged().with_params(alpha=jg.By("age", [1, 2])), "each of the 3 groups"),
        (lambda: aged().with_params(alpha=jg.By("ages", ALPHA)), "Did you mean 'age'"),
        (lambda: aged().with_params(alpha=jg.By("age", -ALPHA)), "not negative"),
        (lambda: jg.sir(jg.WellMixed(), 0.5, jg.By("age", ALPHA)), "stratify"),
        (lambda: aged().stratify("age", AGES), "already has"),
        (lambda: jg.solve(aged(), jg.Counts({"S": jg.By("age", [0.5, 1, 1])}), [1.0]), "whole"),
        (lambda: aged(contacts="I * M", params={"M": C}), "read no count"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
