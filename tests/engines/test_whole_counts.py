"""Draws, conditions and outputs on counts past 2^24, and `==` in a condition."""

import numpy as np
import pytest
import scipy.integrate
from marks import some_slow
from reference import assert_mean

import jaxgrid as jg

SIR = jg.sir(jg.WellMixed(), 0.5, 0.25)
BACKENDS = some_slow(["kernel", "xla"], "xla")


@pytest.mark.runs("kernel Euler", "XLA Euler")
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_few_who_stay_of_a_billion_are_binomial(backend):
    rates = np.repeat([12.0, 17.5, 20.0], 2000)
    options = {"replicas": len(rates), "seed": 0, "method": jg.Euler(1.0, backend)}
    start = jg.Counts({"I": 10**9})
    runs = jg.simulate(SIR, start, [1.0], vary={"alpha": rates}, **options)
    assert_mean(runs.totals["I"].reshape(3, -1).T, 10**9 * np.exp(-rates[::2000]))


@pytest.mark.runs("kernel direct", "XLA direct")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("people", [330_000_000, 2**31 - 100])
def test_until_holds_at_the_very_event_in_a_large_country(people, backend):
    options = {"replicas": 50, "seed": 0, "method": jg.Exact(backend=backend)}
    start = jg.Counts({"S": people, "I": 20})
    runs = jg.simulate(SIR, start, [50.0], until=f"S <= {people - 10}", **options)
    assert (runs.totals["infection"] == 10).all()


@pytest.mark.runs("kernel by site")
def test_so_it_does_on_a_total_past_32_bits():
    model = jg.sir(jg.Network(np.zeros((3, 3))), 0.5, 0.25)
    start = jg.Counts({"S": 2 * 10**9, "I": 20})
    options = {"replicas": 20, "seed": 0, "method": jg.Exact()}
    runs = jg.simulate(model, start, [50.0], until="S <= 5_999_999_993", **options)
    assert (runs.totals["infection"] == 7).all()


def test_an_output_of_whole_counts_is_exact():
    model = SIR.extend(outputs={"alive": "S + I + R", "spared": "S - R"})
    runs = jg.simulate(model, jg.Counts({"S": 330_000_001, "I": 20}), [5.0], replicas=20, seed=0)
    assert (runs.totals["alive"] == 330_000_021).all()
    np.testing.assert_array_equal(runs.totals["spared"], runs.totals["S"] - runs.totals["R"])


def first_passage(distance):
    def slope(_, counts):
        infections = 0.5 * counts[0] * counts[1] / 1e5
        return [-infections, infections - 0.25 * counts[1]]

    path = scipy.integrate.solve_ivp(slope, (0, 100), [99_990, 10], events=distance, rtol=1e-9)
    return path.t_events[0][0]


START = jg.Counts({"S": 99_990, "I": 10})


@pytest.mark.parametrize(
    "until, distance",
    [
        ("I == 100", lambda _, counts: counts[1] - 100),
        ("50000 == S or t == 90", lambda _, counts: counts[0] - 50_000),
        ("t == 10", lambda time, _: time - 10),
    ],
    ids=["from below", "from above", "a time"],
)
def test_in_the_limit_equality_means_reaching_the_value(until, distance):
    stopped_at = jg.solve(SIR, START, [100], until=until).stopped_at
    assert stopped_at == pytest.approx(first_passage(distance), abs=0.01)


def test_a_leap_that_steps_over_the_value_stops_there():
    options = {"replicas": 50, "seed": 0}
    equal, at_least = (
        jg.simulate(SIR, START, [100], until=f"I {sign} 5000", **options) for sign in ("==", ">=")
    )
    assert np.isfinite(equal.stopped_at).mean() > 0.9
    np.testing.assert_array_equal(equal.stopped_at, at_least.stopped_at)


def test_an_equality_that_a_run_could_pass_unseen_is_refused():
    with pytest.raises(ValueError, match="== does not serve here. Write >="):
        jg.solve(SIR, START, [100], until="I == 100 and t > 20")
