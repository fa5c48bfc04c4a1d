"""Staged waits, against the gamma law and the branching process."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from marks import some_slow
from reference import assert_mean

import jaxgrid as jg

TOWN, TS = jg.WellMixed(), np.array([1.0, 3.0, 6.0, 10.0])
WARD = jg.Model(
    TOWN,
    "HRDX",
    {
        "discharge": jg.Transition("H", "R", "0.8 * gamma", stages=3),
        "death": jg.Transition("H", "D", "0.2 * gamma", stages=3),
        "transfer": jg.Transition("H", "X", "plain"),
    },
    {"gamma": 0.2, "plain": 0.05},
)
FULL = jg.Counts({"H": 1000})
STAY = scipy.stats.gamma(3, scale=5 / 3)
SIR = jg.sir(TOWN, 0.5, 0.25).extend([], {"recovery": jg.Transition("I", "R", "alpha", stages=4)})


def shares_of_the_ward():
    staying = STAY.sf(TS) * np.exp(-0.05 * TS)
    timed = np.array([STAY.expect(lambda t: np.exp(-0.05 * t), ub=end) for end in TS])
    return {
        "H": staying,
        "discharge": 0.8 * timed,
        "D": 0.2 * timed,
        "transfer": 1 - staying - timed,
    }


@pytest.mark.slow
def test_the_limit_of_a_staged_wait_is_erlang_beside_a_plain_exit():
    limit = jg.solve(WARD, FULL, TS)
    assert set(limit.fields) == set(WARD.keys) == {*"HRDX", "discharge", "death", "transfer"}
    for key, shares in shares_of_the_ward().items():
        np.testing.assert_allclose(limit.totals[key], 1000 * shares, rtol=1e-3)


@pytest.mark.parametrize("method", some_slow([jg.Exact(), jg.TauLeap()], jg.TauLeap()))
@pytest.mark.runs("kernel direct", "kernel leap")
def test_a_staged_wait_is_erlang_in_the_samplers(method):
    runs = jg.simulate(WARD, FULL, TS, replicas=2000, seed=0, method=method)
    for key, shares in shares_of_the_ward().items():
        bias = 4 * (method == jg.TauLeap())
        assert np.all(abs(runs.totals[key].mean(axis=0) - 1000 * shares) < 1.5 + bias), key
    staying = shares_of_the_ward()["H"]
    np.testing.assert_allclose(runs.var["H"], 1000 * staying * (1 - staying), rtol=0.15)


@pytest.mark.slow
def test_the_gaussian_limit_of_a_staged_wait_is_binomial():
    staying = shares_of_the_ward()["H"]
    variance = jg.fluctuations(WARD, FULL, TS).variance("H")
    np.testing.assert_allclose(variance, 1000 * staying * (1 - staying), rtol=0.01)


def test_the_reproduction_number_counts_the_whole_wait():
    start = jg.Counts({"S": 999, "I": 1})
    assert jg.theory.reproduction_number(SIR, start) == pytest.approx(2, rel=1e-5)
    deadly = SIR.extend([], {"death": jg.Transition("I", None, 0.1)})
    mean_wait = (1 - (1 / 1.1) ** 4) / 0.1  # from the gamma's Laplace transform
    assert jg.theory.reproduction_number(deadly, start) == pytest.approx(0.5 * mean_wait, rel=1e-5)
    plain = jg.theory.final_survivors(jg.sir(TOWN, 0.5, 0.25), start)
    assert jg.theory.final_survivors(SIR, start) == plain


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Exact(), jg.TauLeap()])
@pytest.mark.runs("kernel direct", "kernel leap")
def test_early_extinction_follows_the_branching_process(method):
    right = scipy.optimize.brentq(lambda q: (1 + 2 * (1 - q) / 4) ** -4 - q, 0, 0.99)
    start = jg.Counts({"S": 2999, "I": 1})
    runs = jg.simulate(SIR, start, [300.0], replicas=6000, seed=0, method=method)
    assert_mean(runs.died_out(), right, bias=0.01)


@pytest.mark.slow
def test_prevalence_of_a_staged_compartment_is_fitted():
    days = np.arange(1.0, 13)
    data = jg.Observations(days, {"H": np.round(1000 * STAY.sf(days) * np.exp(-0.05 * days))})
    fit = jg.calibrate(WARD.with_params(gamma=0.1), FULL, data, fit=["gamma", "initial.H"])
    assert fit.params["gamma"] == pytest.approx(0.2, rel=0.01)
    low, high = fit.interval("gamma")
    assert 0.17 < low < 0.2 < high < 0.23
    filtered = jg.particle_filter(WARD, FULL, data.until(6), noise=jg.noise.Poisson())
    later = filtered.update(data)
    np.testing.assert_allclose(later.mean["H"], data.values["H"], rtol=0.05)
    ahead = jg.forecast(filtered, [10.0], replicas=500)
    assert ahead.totals["H"].mean() == pytest.approx(1000 * shares_of_the_ward()["H"][-1], rel=0.05)


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_a_restart_keeps_everyone_in_their_stage(tmp_path):
    options = {"replicas": 500, "seed": 0, "method": jg.Exact()}
    with pytest.raises(ValueError, match="keep_fields=True"):
        jg.simulate(WARD, FULL, TS, **options).state(3.0)
    jg.simulate(WARD, FULL, TS, keep_fields=True, store=tmp_path / "runs", **options)
    halfway = jg.load(tmp_path / "runs").state(3.0)
    right = 1000 * shares_of_the_ward()["H"][2]
    assert jg.solve(WARD, halfway, [6.0], t0=3.0).totals["H"][0] == pytest.approx(right, abs=3)
    other = WARD.extend([], {k: jg.Transition("H", "R", 0.1, stages=2) for k in WARD.transitions})
    with pytest.raises(ValueError, match="'H' in 3 stages"):
        jg.solve(other, halfway, [6.0], t0=3.0)


@pytest.mark.slow
@pytest.mark.runs("kernel direct")
def test_a_state_keeps_everyone_in_their_stage():
    def ward_at_six(key):
        state = jg.advance(WARD, jg.init(WARD, FULL, key), 3.0, method=jg.Exact())
        return jg.advance(WARD, state, 6.0, method=jg.Exact()).counts["H"]

    counts = jax.vmap(ward_at_six)(jax.random.split(jax.random.key(0), 300))
    assert_mean(np.asarray(counts), 1000 * shares_of_the_ward()["H"][2])


@pytest.mark.slow
@pytest.mark.parametrize("amount", [{"share": 0.5}, {"count": "H / 2"}])
@pytest.mark.runs("kernel direct")
def test_a_transfer_takes_from_every_stage_alike(amount):
    model = WARD.extend(transfers={"evacuate": jg.Transfer("H", "X", at=4, **amount)})
    right = 1000 * shares_of_the_ward()["H"] * np.where(TS > 4, 0.5, 1)
    np.testing.assert_allclose(jg.solve(model, FULL, TS).totals["H"], right, rtol=1e-3)
    runs = jg.simulate(model, FULL, TS, replicas=1000, seed=0, method=jg.Exact())
    np.testing.assert_allclose(runs.mean["H"], right, atol=2)
    assert (sum(runs.totals[name] for name in "HRDX") == 1000).all()


def test_stages_that_make_no_sense_are_refused():
    with pytest.raises(ValueError, match="'discharge' leaves 'H' after 3 stages, and 'death'"):
        WARD.extend([], {"death": jg.Transition("H", "D", 0.1, stages=2)})
    with pytest.raises(ValueError, match="noise="):
        WARD.extend([], {"death": jg.Transition("H", "D", 0.1, noise=0.1)})
    for stages in (0, 2.5, "3", 101):
        with pytest.raises((ValueError, TypeError), match="stages"):
            jg.Transition("H", "D", 0.1, stages=stages)


def test_a_broken_rate_in_a_stage_is_reported_under_its_own_name():
    model = WARD.extend([], {"transfer": jg.Transition("H", "X", "plain - t")})
    with pytest.raises(jg.SimulationError, match="rate of 'transfer'"):
        jg.solve(model, FULL, TS)
