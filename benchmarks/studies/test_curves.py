"""Long studies beside `tests/inference/test_curves.py`."""

import numpy as np
from inference.test_curves import model_of

import jaxgrid as jg


def test_a_latent_period_and_beta_are_recovered_from_exact_runs(tmp_path):
    truth = {"beta": 0.6, "infectivity.delay": 2.5}
    model = model_of(jg.Infectivity.latent(2.5, 4.0), beta=0.6)
    start, days = jg.Counts({"S": 19_800, "I": 200}), np.arange(1.0, 61.0)
    runs = jg.simulate(model, start, days, replicas=1, seed=0, method=jg.Exact())
    guess = model.with_params(beta=0.4, **{"infectivity.delay": 1.5})
    data = jg.Observations(days, {"infection": np.diff(runs.totals["infection"][0], prepend=0)})
    fit = jg.calibrate(guess, start, data, fit=list(truth), starts=1)
    assert fit.converged
    fit.bootstrap(32)
    for name, value in truth.items():
        low, high = fit.interval(name, 0.99)
        assert low < value < high < 1.5 * low
    fit.save(tmp_path / "fit")
    assert jg.load(tmp_path / "fit").model.infectivity == fit.model.infectivity
