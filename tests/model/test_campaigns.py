"""Shared budgets, doses that follow others, and triggers on the cases so far."""

import jax
import numpy as np
import pytest
from generated_plans import allotted

import jaxgrid as jg

DAYS = np.arange(1.0, 13)
AGES = ["young", "adult", "old"]
PEOPLE = np.array([[700, 1501, 333], [90, 0, 1207]])
START = jg.Counts({"S": PEOPLE})
TOWNS = jg.Network(np.zeros((2, 2)))


def campaign(params=None, **transfer):
    doses = {
        "first": jg.Transfer("S", "V", at=DAYS, shared=True, **transfer),
        "second": jg.Transfer("V", "W", follows="first", after=3),
    }
    model = jg.Model(TOWNS, "SVW", {}, {}).stratify("age", AGES)
    return model.extend(transfers=doses, params=params)


def daily(fields, key):
    return np.diff(np.asarray(fields[key]), axis=-3, prepend=0)


@pytest.mark.slow
def test_a_budget_is_spent_to_the_dose_in_order_of_priority():
    model = campaign({"rank": jg.By("age", [2, 1, 0])}, count=401, priority="rank")
    fields = jg.simulate(model, START, DAYS, replicas=400, seed=0, keep_fields=True).fields
    given = daily(fields, "first")
    right = np.diff(np.minimum(401 * DAYS, PEOPLE.sum()), prepend=0)
    assert (given.sum(axis=(2, 3)) == right).all() and (fields["S"] >= 0).all()
    waiting = fields["S"].sum(axis=2)
    for later, earlier in ((0, 1), (1, 2)):
        assert not (given[..., later].any(axis=2) & (waiting[..., earlier] > 0)).any()
    limit = daily(jg.solve(model, START, DAYS).fields, "first")
    np.testing.assert_allclose(limit[0, :, 2], 401 * PEOPLE[:, 2] / 1540, rtol=1e-5)
    np.testing.assert_allclose(given.mean(axis=0), limit, atol=0.15)
    np.testing.assert_array_equal(daily(fields, "second")[:, 3:], given[:, :-3])
    assert not fields["second"][:, :3].any()


@pytest.mark.slow
def test_a_share_caps_each_source_and_the_others_get_the_rest():
    most = np.array([0.7, 0.1, 0.25])
    model = campaign({"most": jg.By("age", most)}, count=900, share="most", supply=2000)
    limit = daily(jg.solve(model, START, DAYS).fields, "first")
    right = allotted(900, PEOPLE.ravel(), np.tile(most, 2), np.zeros(6))
    np.testing.assert_allclose(limit[0].ravel(), right, rtol=1e-5)
    fields = jg.simulate(model, START, DAYS, replicas=200, seed=0, keep_fields=True).fields
    given = daily(fields, "first")
    eligible = most * (fields["S"] + given)
    rounded_down, rounded_up = np.floor(eligible + 1e-9), np.ceil(eligible - 1e-9)
    stock = 2000 - (fields["first"] - given).sum(axis=(2, 3))
    budget, spent = np.minimum(900, stock), given.sum(axis=(2, 3))
    assert (given <= rounded_up).all() and (spent <= budget).all()
    assert (given >= rounded_down)[spent < budget].all()
    np.testing.assert_allclose(given.mean(axis=0), limit, atol=0.5)


@pytest.mark.slow
def test_a_budget_is_exact_where_floats_are_not():
    model = campaign(count=15_000_001, supply=100_000_008)
    many = jg.Counts({"S": PEOPLE * 700_001})
    given = jg.simulate(model, many, DAYS, replicas=50, seed=0).totals["first"]
    assert (given == np.minimum(15_000_001 * DAYS, 100_000_008)).all()


@pytest.mark.slow
def test_the_limit_has_a_slope_in_a_budget():
    model = campaign(
        {"doses": 100.0, "rank": jg.By("age", [2, 1, 0])}, count="doses", priority="rank"
    )

    def protected(doses):
        return jg.solve(model.with_params(doses=doses), START, DAYS).by("age")["W"][-1]

    slopes = jax.jit(jax.jacfwd(protected))
    np.testing.assert_allclose(slopes(100.0), [0, 0, 9], atol=1e-4)
    np.testing.assert_allclose(slopes(200.0), [0, 9, 0], atol=1e-4)
    np.testing.assert_allclose(slopes(0.0), [0, 0, 9], atol=1e-4)


@pytest.mark.slow
def test_second_doses_and_supplies_carry_over_a_restart_and_a_filter():
    model = campaign(count=100, supply=750)
    right = np.minimum(100 * np.maximum(DAYS - 3, 0), 750)
    runs = jg.simulate(model, START, DAYS, replicas=4, seed=0, keep_fields=True)
    later = jg.simulate(model, runs.state(5.0), DAYS[5:], t0=5.0, replicas=4, seed=0)
    assert (later.totals["W"] == right[5:]).all()
    data = jg.Observations(DAYS[:5], {"first": [100] * 5})
    filtered = jg.particle_filter(model, START, data, noise=jg.noise.Poisson(), particles=20)
    assert (jg.forecast(filtered, DAYS[5:], replicas=5).totals["W"] == right[5:]).all()


def triggered():
    events = {"case": jg.Birth("X", "10 * (1 - shut)")}
    trigger = jg.Switch("total(case) > 95", "0", every=1)
    traced = {"traced": jg.Transfer(None, "Q", at=8, count="case")}
    return jg.Model(jg.WellMixed(), "XQ", events, {"shut": trigger}, transfers=traced)


@pytest.mark.slow
def test_switches_and_transfers_read_the_cases_so_far():
    model, nobody, days = triggered(), jg.Counts({}), np.arange(1.0, 21)
    limit = jg.solve(model, nobody, days).totals
    np.testing.assert_allclose([limit["X"][-1], limit["Q"][-1]], [100, 80], rtol=1e-5)
    totals = jg.simulate(model, nobody, days, replicas=100, seed=0, method=jg.Exact()).totals
    np.testing.assert_array_equal(totals["shut"], totals["case"] > 95)
    np.testing.assert_array_equal(totals["Q"][:, -1], totals["case"][:, 7])


@pytest.mark.slow
def test_a_trigger_counts_across_a_filters_intervals_and_into_its_forecast():
    data = jg.Observations(np.arange(1.0, 7), {"case": [10] * 6})
    options = {"noise": jg.noise.Binomial(1.0), "method": jg.Euler(1.0)}
    filtered = jg.particle_filter(triggered(), jg.Counts({}), data, **options)
    ahead = jg.forecast(filtered, [30.0], replicas=200).totals["X"]
    assert ahead.min() > 95 and ahead.max() < 120


@pytest.mark.parametrize(
    "transfers, message",
    [
        (lambda: jg.Transfer("V", "W", follows="frist", after=1), "'frist'"),
        (lambda: jg.Transfer("V", "W", follows="new", after=1), "new -> new"),
        (lambda: jg.Transfer("V", "W", follows="first"), "both or neither"),
        (lambda: jg.Transfer("V", "W", follows="first", after=0), "after"),
        (lambda: jg.Transfer("V", "W", at=3, follows="first", after=1), "takes no at"),
        (lambda: jg.Transfer("V", "W"), "needs at="),
        (lambda: jg.Transfer("V", "W", at=3, count=5, priority="V"), "shared=True"),
        (lambda: jg.Transfer("V", "W", at=3, shared=True), "count or supply"),
        (lambda: jg.Transfer(None, "W", at=3, count=5, shared=True), "needs a source"),
        (lambda: jg.Transfer("V", "W", at=3, count="V / 2", shared=True), "one total for all"),
    ],
)
def test_a_campaign_that_makes_no_sense_is_refused(transfers, message):
    with pytest.raises((ValueError, TypeError), match=message):
        campaign(count=1).extend(transfers={"new": transfers()})


def test_a_campaign_reads_back_from_its_file(tmp_path):
    model = campaign({"rank": jg.By("age", [2, 1, 0])}, count=401, share=0.5, priority="rank")
    walk = jg.RandomWalk(0.1, 0.2, reversion=0.3, correlation=0.4)
    waning = {"waning": jg.Transition("W", "S", "omega", stages=2)}
    model = model.extend([], waning, params={"omega": walk}, outputs={"doses": "first + second"})
    jg.write_model(tmp_path / "model.toml", model, START)
    again, _ = jg.read_model(tmp_path / "model.toml")
    assert again.equations() == model.equations() and again.transfers == model.transfers
    assert again.params["omega"].described() == walk.described()
