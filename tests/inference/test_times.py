"""A time of a `Schedule` or a `Series` is an unknown like any other."""

import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

DAYS = np.arange(1.0, 21)
NOBODY = jg.Counts({"X": 0})


def arrivals(rate):
    return jg.Model(jg.WellMixed(), ("X",), {"case": jg.Birth("X", "r", per=())}, {"r": rate})


def falling_on(day):
    """1,000 cases a day until then, and 200 afterwards."""
    return arrivals(jg.Schedule([0, day], [1000.0, 200.0]))


#: The rate falls at t = 12.25, so that day has 0.25 × 1,000 + 0.75 × 200 cases.
DATA = jg.Observations(DAYS, {"case": [1000] * 12 + [400] + [200] * 7})


@pytest.mark.slow
def test_the_day_of_a_change_is_fitted_with_the_interval_of_its_one_count(tmp_path):
    fit = jg.calibrate(falling_on(7.0), NOBODY, DATA, fit="r.times[1]")
    assert fit.params["r.times[1]"] == pytest.approx(12.25, abs=1e-3)
    assert fit.model.params["r"].times[1] == pytest.approx(12.25, abs=1e-3)
    # The count of 400 has the variance 400 twice over, and moves by 800 a day.
    low, high = fit.interval("r.times[1]")
    assert high - low == pytest.approx(3.92 * np.sqrt(800) / 800, rel=0.02)
    fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").params == pytest.approx(fit.params)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_each_particle_has_its_own_day(backend):
    options = {"noise": jg.noise.Poisson(), "method": jg.TauLeap(backend=backend), "starts": 1}
    fit = jg.iterated_filter(falling_on(11.0), NOBODY, DATA, fit="r.times[1]", **options)
    assert fit.params["r.times[1]"] == pytest.approx(12.25, abs=0.1)


@pytest.mark.slow
def test_a_fitted_day_goes_on_into_forecasts_histories_and_ensembles():
    model = falling_on(7.0).extend(["Y"], transfers={"move": jg.Transfer("X", "Y", [7, 13], 1.0)})
    fit = jg.calibrate(model, NOBODY, DATA, fit="r.times[1]")
    assert jg.forecast(fit, [21]).reported["case"].mean() == pytest.approx(200, rel=0.02)
    history = jg.smooth(fit, paths=50)
    assert history.totals["Y"][:, -1].mean() == pytest.approx(12_400, rel=0.005)
    runs = jg.simulate(fit.model, NOBODY, [20], replicas=50, seed=0, vary=fit.draws(50))
    assert runs.totals["case"].mean() == pytest.approx(13_800, rel=0.005)


@pytest.mark.slow
def test_a_bend_of_a_series_and_a_date_have_posteriors_and_bounds():
    ramp = arrivals(jg.Series([0, 10], [0.0, 1000.0]))
    counts = np.diff(jg.solve(ramp, NOBODY, DAYS).totals["case"], prepend=0).round()
    guess = arrivals(jg.Series([0, 14], [0.0, 1000.0]))
    options = {"priors": {"r.times[1]": scipy.stats.uniform(5, 12)}, "noise": jg.noise.Poisson()}
    with pytest.warns(UserWarning, match="own randomness"):
        drawn = jg.posterior(guess, NOBODY, jg.Observations(DAYS, {"case": counts}), **options)
    assert drawn.draws["r.times[1]"].mean() == pytest.approx(10, abs=0.1)

    dated = arrivals(jg.Schedule(["2025-03-01", "2025-03-08"], [1000.0, 200.0]))
    bounds = {"r.times[1]": ("2025-03-05", "2025-03-18")}
    fit = jg.calibrate(dated, NOBODY, DATA, fit="r.times[1]", bounds=bounds, t0="2025-03-01")
    assert fit.params["r.times[1]"] == pytest.approx(12.25, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (falling_on(7.0), "r.times", "each time by itself"),
        (falling_on(30.0), "r.times[1]", "before the last observation"),
        (arrivals(jg.Schedule([0, 3], [1.0, 2.0], period=7)), "r.times[1]", "repeats"),
        (
            falling_on(7.0).extend(transfers={"seed": jg.Transfer(None, "X", 3, count=5)}),
            "seed.at",
            "likelihood jumps",
        ),
    ],
)
def test_a_time_that_cannot_be_fitted_is_refused(model, name, message):
    with pytest.raises(ValueError, match=message):
        jg.calibrate(model, NOBODY, DATA, fit=name)
