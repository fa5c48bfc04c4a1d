"""Several outbreaks at once, where the answers have closed forms."""

import numpy as np
import pytest
import scipy.stats

import jaxgrid as jg

#: Nothing happens, so each report is a Poisson count of `reporting` times a known number.
STILL = jg.sir(jg.WellMixed(), 0.0, 0.0)
STARTS = {"a": jg.Counts({"R": 100}), "b": jg.Counts({"R": 400}), "c": jg.Counts({"R": 100})}
DATA = {
    "a": jg.Observations([1, 2], {"R": [18, 22]}),
    "b": jg.Observations([5, 10, 20], {"R": [110, 130, 120]}),
    "c": jg.Observations([3, 4], {"R": [44, 36]}),
}
REPORTED, EXPOSED = np.array([40, 360, 80]), np.array([200, 1200, 200])
NOISE = jg.noise.Poisson(0.3)


@pytest.mark.slow
def test_a_shared_value_and_one_for_each(tmp_path):
    options = {"fit": "reporting", "noise": NOISE, "starts": 1}
    shared = jg.calibrate(STILL, STARTS, DATA, **options)
    assert shared.params["reporting"] == pytest.approx(0.3, rel=1e-3)
    low, high = shared.interval("reporting")
    assert high - low == pytest.approx(3.92 * 0.3 / np.sqrt(REPORTED.sum()), rel=0.01)
    shared.outbreaks["a"].save(tmp_path / "a")
    assert jg.load(tmp_path / "a").interval("reporting") == pytest.approx((low, high))
    with pytest.raises(ValueError, match="Take one first"):
        jg.forecast(shared, [30.0])

    apart = jg.calibrate(STILL, STARTS, DATA, each=["reporting"], **options)
    assert apart.params["reporting"] == pytest.approx(REPORTED / EXPOSED, rel=2e-3)
    assert "reporting[b]" in apart.summary()


@pytest.mark.slow
def test_pooling_matches_quadrature():
    centre, spread = scipy.stats.lognorm(0.3, scale=0.3), scipy.stats.lognorm(0.3, scale=0.15)
    found = jg.posterior(
        STILL,
        STARTS,
        DATA,
        priors={"reporting": centre, "reporting.spread": spread},
        noise=NOISE,
        each=["reporting"],
        chains=2,
    )
    levels, values = (np.arange(80) + 0.5) / 80, np.linspace(0.05, 0.8, 400)
    centres, spreads = centre.ppf(levels)[:, None, None], spread.ppf(levels)[:, None]
    pool = scipy.stats.lognorm.pdf(values, spreads, scale=centres)
    chances = scipy.stats.poisson.pmf(REPORTED[:, None], EXPOSED[:, None] * values)
    evidence, first_moments = pool @ chances.T, pool @ (chances * values).T
    weights = evidence.prod(axis=-1) / evidence.prod(axis=-1).sum()
    right = (weights[..., None] * first_moments / evidence).sum(axis=(0, 1))
    assert found.draws["reporting"].mean(axis=(0, 1)) == pytest.approx(right, rel=0.015)
    assert found.draws["reporting.spread"].mean() == pytest.approx(
        (weights * spreads.T).sum(), 0.05
    )
    assert found.outbreaks["c"].params["reporting"] == pytest.approx(right[2], rel=0.03)


def test_what_does_not_go_together_is_refused():
    with pytest.raises(ValueError, match="data by outbreak"):
        jg.calibrate(STILL, STARTS["a"], DATA["a"], fit="reporting", each=["reporting"])
    with pytest.raises(ValueError, match="must be fitted"):
        jg.calibrate(STILL, STARTS, DATA, fit="reporting", each=["beta"])
    with pytest.raises(ValueError, match="one for each of"):
        jg.calibrate(STILL, {"a": STARTS["a"]}, DATA, fit="reporting")
