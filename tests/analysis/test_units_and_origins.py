"""An answer depends on no origin, no rounding and no stop that the user did not ask for."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxgrid as jg

slow = pytest.mark.slow
SIR, START = jg.sir(jg.WellMixed(), 0.5, 0.25), jg.Counts({"S": 99_990, "I": 10})


@slow
def test_the_slope_in_a_share_near_one_is_the_population():
    def vaccinated(cover):
        jab = {"jab": jg.Transfer("S", "V", at=1, share="cover")}
        waning = {"waning": jg.Transition("V", "S", 0.0)}
        model = jg.Model(jg.WellMixed(), "SV", waning, {"cover": cover}, transfers=jab)
        return jg.expectation(model, jg.Counts({"S": 1000}), [2.0], "V", replicas=256)

    slopes = [jax.grad(vaccinated)(cover) for cover in (0.5, 0.97, 0.999, 1.0)]
    np.testing.assert_allclose(slopes, 1000, rtol=0.05)


@slow
def test_the_slope_in_a_day_is_the_same_wherever_the_clock_began():
    leaving = {"recovery": jg.Transition("I", "R", "where(t > day, 0.5, 0)")}

    def left(day, t0):
        model = jg.Model(jg.WellMixed(), "IR", leaving, {"day": day})
        return jg.expectation(model, jg.Counts({"I": 1000}), [t0 + 14], "I", replicas=2000, t0=t0)

    slopes = [jax.grad(left)(t0 + 10, t0) for t0 in (-10.0, 0.0, 300.0)]
    np.testing.assert_allclose(slopes, 0.5 * 1000 * np.exp(-0.5 * 4), rtol=0.05)


def test_a_billion_replicas_are_refused_before_anything_compiles(compilations):
    with compilations() as seen:
        with pytest.raises(ValueError, match="at most 536,870,912"):
            jg.expectation(SIR, START, [10.0], "R", replicas=10**9)
        prior = {"beta": scipy.stats.uniform(0.4, 0.2)}
        with pytest.raises(ValueError, match="over 536,870,912"):
            jg.simulate(SIR, START, [10.0], replicas=10**9, seed=0, vary=prior)
    assert not seen


@slow
def test_an_outcome_may_name_the_times_of_a_schedule():
    """By SciPy the shortest lockdown that keeps the peak under 8,000 lasts 10.2 days."""
    model = SIR.with_params(beta=jg.Schedule([0, 28, 40], [0.5, 0.3, 0.5]))
    plan = jg.optimize(
        model,
        START,
        range(121),
        minimize="beta.times[2] - beta.times[1]",
        controls={"beta.times[1]": (20, 30), "beta.times[2]": (32, 60)},
        subject_to=["peak(I) <= 8000"],
    )
    assert plan.value == pytest.approx(10.2, abs=0.3)
    means = plan.check(16)["mean"]
    assert means["the plan"] == pytest.approx(plan.value, rel=1e-4)
    assert means["as given"] == pytest.approx(12)


def infections_without_measures():
    def slope(_, counts):
        infections = 0.5 * counts[0] * counts[1] / 10_000
        return [-infections, infections - 0.25 * counts[1]]

    return 9900 - scipy.integrate.solve_ivp(slope, (0, 120), [9900, 100], rtol=1e-8).y[0, -1]


@slow
@pytest.mark.parametrize(
    "controls, is_clear",
    [({"length": (0, 20)}, True), ({"day": (5, 30)}, True), ({"during": (0.1, 0.3)}, False)],
    ids=["length", "day", "strength"],
)
def test_doing_nothing_is_the_epidemic_with_no_measure_or_is_left_out(controls, is_clear):
    closed = {
        "infection": jg.Infection("S", "I", "I", "where(day < t < day + length, during, 0.5)")
    }
    model = SIR.extend([], closed, params={"day": 10.0, "length": 20.0, "during": 0.2})
    start = jg.Counts({"S": 9900, "I": 100})
    limits = jg.optimize(model, start, [120.0], minimize="infection", controls=controls).limits()
    assert ("doing nothing" in limits) == is_clear
    if is_clear:
        found = limits["doing nothing"].final_size()
        assert found == pytest.approx(infections_without_measures(), rel=1e-3)


@slow
@pytest.mark.runs("kernel Euler")
def test_a_probability_by_euler_is_that_of_the_chain_with_that_step():
    rng, chains = np.random.default_rng(0), 400_000
    susceptible, ill = np.full(chains, 9990), np.full(chains, 10)
    for _ in range(10):
        new = rng.binomial(susceptible, -np.expm1(-ill / 10_000))
        susceptible, ill = susceptible - new, ill + new - rng.binomial(ill, -np.expm1(-0.5))
    model, start = jg.sir(jg.WellMixed(), 1.0, 0.5), jg.Counts({"S": 9990, "I": 10})
    found = jg.probability(model, start, "infection >= 2800", before=10, method=jg.Euler(1.0))
    low, high = found.interval(0.999)
    assert low < np.mean(9990 - susceptible >= 2800) < high < 2 * low


@slow
def test_a_range_of_dates_has_the_indices_of_the_same_days():
    model = SIR.with_params(beta=jg.Schedule(["2020-03-01", "2020-03-23"], [0.5, 0.2]))
    options = {"outcomes": ["infection"], "samples": 32, "t0": "2020-03-01"}
    by_dates, by_days = (
        jg.sensitivity(
            model, START, ["2020-07-01"], {"beta.times[1]": span, "alpha": (0.2, 0.3)}, **options
        ).total["infection"]
        for span in (("2020-03-10", "2020-03-30"), (9, 29))
    )
    assert by_dates == pytest.approx(by_days)
    assert by_days["beta.times[1]"] > 0.1


@slow
def test_a_conserved_total_has_no_sensitivity_and_a_small_effect_keeps_its_own():
    ranges = {"beta": (0.4, 0.6), "alpha": (0.2, 0.3)}
    outcomes = {"everyone": "S + I + R", "slight": "S + I + R + R / 1000"}
    with pytest.warns(UserWarning, match="'everyone' varies by no more than the solver's round"):
        found = jg.sensitivity(SIR, START, [200], ranges, outcomes=outcomes, samples=128)
    assert found.total["everyone"] == {"beta": 0, "alpha": 0}
    assert min(found.total["slight"].values()) > 0.3


@slow
def test_a_sweep_says_that_its_method_needs_replicas():
    with pytest.warns(UserWarning, match="Without replicas=.*Exact.*is not used"):
        jg.sweep(SIR, START, [300], {"beta": [0.5]}, outcomes=["R"], method=jg.Exact())
