"""A what-if differs from the fit in just what the user changed, entry by entry."""

import numpy as np
import pytest

import jaxgrid as jg

pytestmark = pytest.mark.slow

START, WEEKS = jg.Counts({"S": 99_950, "I": 50}), np.arange(7, 43, 7)
NOISE = jg.noise.NegativeBinomial(20, 0.1)


def effect(history, model):
    study = jg.counterfactual(history, model, since=7)
    return study.difference("counterfactual", "infection")


def test_no_lockdown_has_its_effect_though_that_was_the_first_guess():
    spread = {"infection": jg.Infection("S", "I", "I", "beta * where(t < day, 1, factor)")}
    params = {"day": 21.0, "factor": 1.0}
    guess = jg.sir(jg.WellMixed(), 0.5, 0.25).extend([], spread, params=params)
    data = jg.Observations(WEEKS, {"infection": [47, 260, 1176, 700, 330, 150]})
    fit = jg.calibrate(guess, START, data, fit=["factor"], noise=NOISE)
    history = jg.smooth(fit, paths=32, particles=200)

    unchecked, checked = (jg.solve(x, START, [42]).final_size() for x in (guess, fit.model))
    found = effect(history, fit.model.with_params(factor=1.0))
    assert found[:, -1].mean() == pytest.approx(unchecked - checked, rel=0.1)
    assert not effect(history, fit.model).any()
    with pytest.warns(UserWarning, match="first guess of factor, and not the estimate"):
        effect(history, guess.with_params(day=14.0))


def test_an_earlier_lockdown_keeps_each_paths_own_rate_and_has_no_effect_before_it():
    guess = jg.sir(jg.WellMixed(), jg.Schedule([0, 28], [0.5, 0.2]), 0.25)
    data = jg.Observations(WEEKS, {"infection": [47, 260, 1176, 2767, 712, 231]})
    fit = jg.calibrate(guess, START, data, fit=["beta[0]"], noise=NOISE)
    before, after = fit.model.parameters["beta"].values

    history = jg.smooth(fit, paths=64, particles=200)
    found = effect(history, fit.model.with_params(beta=jg.Schedule([0, 21], [before, after])))
    assert not found[:, :3].any()
    assert (found[:, -1] < -10_000).all()

    reopened = fit.model.with_params(beta=jg.Schedule([0, 28, 56], [before, after, before]))
    options = {"replicas": 64, "seed": 0}
    usual, what_if = (
        jg.forecast(fit, [49, 56, 70], model=x, **options) for x in (fit.model, reopened)
    )
    np.testing.assert_array_equal(what_if.totals["I"][:, :2], usual.totals["I"][:, :2])
    assert what_if.totals["I"][:, -1].mean() > 5 * usual.totals["I"][:, -1].mean()
