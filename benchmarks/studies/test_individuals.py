"""Long studies beside `tests/engines/test_individuals.py`."""

import numpy as np
import pytest
from engines.test_individuals import PEOPLE, START, TORUS, bump, crowd, patch, wave
from reference import assert_mean

import jaxgrid as jg


@pytest.mark.parametrize("mu", [0.0, 0.005])
@pytest.mark.runs("individuals")
def test_ensembles_follow_the_pde_and_its_gaussian_limit(mu):
    model, ts = jg.sir(TORUS, 1.0, 0.4, mu, jg.SharedContact(bump)), [0.0, 2.0, 4.0]
    weights = np.asarray(TORUS.average(wave))
    runs = jg.simulate(
        model,
        START,
        ts,
        replicas=1200,
        seed=0,
        method=jg.Exact(),
        observe=lambda fields: (fields["I"] * weights).sum(),
    )
    gaussian = jg.fluctuations(model, START, ts)
    limit = gaussian.limit
    assert_mean(runs.totals["R"], limit.totals["R"], bias=0.01)
    assert_mean(runs.observed, (limit.fields["I"] * weights).sum(axis=(1, 2)), bias=0.02)
    variance = gaussian.variance("I", wave)
    assert_mean((runs.observed - runs.observed.mean(axis=0)) ** 2, variance, bias=0.02)

    # Bowong, Emakoua and Pardoux, Theorem 4.2: p ∫_A ψ² g - (p ∫_A ψ g)².
    x, y = np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2, indexing="ij")
    infectious, psi = 0.4 * patch(x, y) * crowd(x, y), np.asarray(wave(x, y))
    closed_form = (infectious * psi**2).mean() - (infectious * psi).mean() ** 2
    assert variance[0] / PEOPLE == pytest.approx(closed_form, rel=0.01)
