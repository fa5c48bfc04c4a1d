"""A fit from the kernel and NumPy: it compiles nothing in XLA, and has the slopes of JAX's."""

import dataclasses

import numpy as np
import pytest

import jaxgrid as jg
from jaxgrid.engines.kernels import clang
from jaxgrid.inference.gradient.setup import objective_of
from jaxgrid.inference.gradient.uncertainty import process_covariance
from jaxgrid.inference.problem import InferenceProblem

ILL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def school(days):
    model, start = jg.sir(jg.WellMixed(), 1.0, 0.5), jg.Counts({"S": 762, "I": 1})
    data = jg.Observations(np.arange(1.0, days + 1), {"I": ILL[:days]})
    return jg.calibrate(model, start, data, fit=["beta", "alpha"], noise=jg.noise.Gaussian())


def test_a_fit_its_summary_and_other_data_share_one_kernel(compilations, tmp_path):
    before = len(clang._loaded)
    fit = school(14)
    fit.summary()
    fit.save(tmp_path / "fit")
    assert len(clang._loaded) <= before + 2  # beside the probe of this CPU
    kernels = len(clang._loaded)
    with compilations() as seen:
        school(11).summary()
        loaded = jg.load(tmp_path / "fit")
        assert loaded.interval("beta") == pytest.approx(fit.interval("beta"))
    assert not seen and len(clang._loaded) == kernels


def busy_objective():
    """Towns and ages, with every kind of unknown and of observation that the host serves."""
    towns = jg.Network([[0, 1, 0], [2, 0, 1], [0, 1, 0]])
    model = jg.seir(towns, jg.Schedule([0, 9], [0.3, 0.2]), 0.25, 0.5, mu=0.02)
    model = model.stratify("age", ["young", "old"], [[2, 1], [1, 2]], ageing=[0.01])
    model = model.extend(
        params={"severe": jg.Series([0, 20], [0.1, 0.3])}, outputs={"beds": "severe * I ** 1.1"}
    )
    start = jg.Densities({"S": 0.99, "I": 0.01}, 4000, "multinomial")
    ts = np.arange(2.0, 21, 2)
    limit = jg.solve(model, start, ts)
    cases = np.diff(limit.fields["infection"], axis=0, prepend=0).sum(axis=-1)
    seen = {
        "infection": np.round(0.4 * cases),
        "beds": np.round(limit.totals["beds"]),
        "R": np.where(ts > 12, np.round(limit.totals["R"] / 60), np.nan),
    }
    noise = {
        "infection": jg.noise.NegativeBinomial(20, 0.5, delay=[0.7, 0.3]),
        "beds": jg.noise.RoundedNormal(0.9),
        "R": jg.noise.Survey(500, sensitivity=0.9),
    }
    fit = ["beta", "mu", "age.contacts", "severe[1]", "initial.I", "dispersion", "sensitivity"]
    inference, theta = InferenceProblem.of(
        model, start, jg.Observations(ts, seen), noise, 0.0, jg.TauLeap(), None, fit
    )
    return objective_of(inference, with_chance=False), theta + 0.05


def test_the_gradient_is_the_slope_of_the_loss_in_both_directions():
    objective, theta = busy_objective()
    assert objective.on_host is not None
    nudges = 1e-4 * np.eye(len(theta))
    rises = [objective.local(theta + x).loss - objective.local(theta - x).loss for x in nudges]
    gradient = objective.local(theta).gradient
    np.testing.assert_allclose(gradient, np.divide(rises, 2e-4), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(objective.slope(theta)[1], gradient, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_the_host_has_the_likelihood_the_curvature_and_the_sandwich_of_jax():
    objective, theta = busy_objective()
    in_jax = dataclasses.replace(objective, multiples=None)
    ours, theirs = objective.local(theta), in_jax.local(theta)
    assert ours.loss == pytest.approx(theirs.loss, rel=1e-5)
    np.testing.assert_allclose(ours.jacobian, theirs.jacobian, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(ours.curvature, theirs.curvature, rtol=1e-3, atol=1e-3)

    problem, noises = objective.unknowns.applied(theta, objective.problem, objective.noise)
    same = np.eye(len(theta))
    found, expected = (
        process_covariance(each, problem, noises, ours, same) for each in (objective, in_jax)
    )
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected))) + 1e-9
    np.testing.assert_allclose(found / scale, expected / scale, atol=0.01)


@pytest.mark.slow
def test_both_backends_give_one_fit_and_one_likelihood():
    fit = school(14)
    data = jg.Observations(np.arange(1.0, 15), {"I": ILL})
    options = {"noise": jg.noise.Gaussian(), "backend": "xla"}
    other = jg.calibrate(fit.model, fit.start, data, fit=["beta", "alpha"], starts=1, **options)
    assert other.params == pytest.approx(fit.params, rel=1e-3)
    for backend in ("kernel", "xla"):
        value = jg.log_likelihood(fit.model, fit.start, data, jg.noise.Gaussian(), backend=backend)
        assert value == pytest.approx(fit.log_likelihood, abs=1e-3)
