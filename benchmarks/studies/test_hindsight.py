"""Long studies beside `tests/inference/test_hindsight.py`."""

import numpy as np
from inference.test_hindsight import DRIFTING, REPORTING, TOWN, WEEKS

import jaxgrid as jg


def test_the_band_of_a_counterfactual_holds_the_true_effect():
    closed = DRIFTING.with_params(open=jg.Schedule([0, 10], [1.0, 0.7]))
    ranks = []
    for seed in range(50):
        truth = jg.compare({"a": DRIFTING, "b": closed}, TOWN, WEEKS, replicas=1, seed=seed)
        cases = np.diff(truth["a"].totals["infection"][0], prepend=0)
        data = jg.Observations(
            WEEKS, {"infection": np.random.default_rng(seed).poisson(0.3 * cases)}
        )
        filtered = jg.particle_filter(DRIFTING, TOWN, data, noise=REPORTING, seed=seed)
        study = jg.counterfactual(jg.smooth(filtered, paths=100, filters=20), closed, since=10)
        effects = study.difference("counterfactual", "infection")[:, -1]
        ranks.append(np.mean(effects < truth.difference("b", "infection")[0, -1]))
    held = [np.mean(abs(np.array(ranks) - 0.5) < level / 2) for level in (0.9, 0.5)]
    print("The 90% and the 50% bands held", held)
    assert held[0] >= 0.8 and 0.35 <= held[1] <= 0.75
