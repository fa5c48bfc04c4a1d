import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxgrid.random import gamma
from jaxgrid.random.bits import normal
from jaxgrid.random.choice import Mark
from jaxgrid.random.draws import _signed_chance, binomial, coin, poisson

# Evenly spaced words give a draw's law to 1e-6, with no sampling error.
SIZE = 2**20
WORDS = (np.arange(SIZE, dtype=np.uint32) << 12) + 2**11


def variation(draws, law):
    low = draws.min()
    seen = np.bincount(draws - low) / len(draws)
    true = law.pmf(low + np.arange(len(seen)))
    return (np.abs(seen - true).sum() + 1 - true.sum()) / 2


def drawn(n, p, words=WORDS):
    return np.asarray(binomial(words, np.full(len(words), n, np.int32), np.float32(p)))


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 5, 7, 8, 10, 13, 20, 45, 100, 1000, 10**4, 10**6])
def test_binomial_is_within_1e_3_in_total_variation(n):
    means = np.array([1e-3, 0.3, 1, 2.5, 3.49, 3.5, 3.7, 4.2, 6, 10, 30, 1000])
    for p in [*(means / n)[means < n], 0.4, 0.5, 0.51, 0.9, 0.999]:
        law = scipy.stats.binom(n, float(np.float32(p)))
        assert variation(drawn(n, p), law) < 1e-3, p


@pytest.mark.parametrize("n", [10**7, 10**9, 2 * 10**9])
@pytest.mark.parametrize("p", [1e-9, 1e-8, 1e-4, 0.3, 0.5, 0.99])
def test_binomial_moments_hold_for_huge_counts(n, p):
    draws = drawn(n, p).astype(float)
    assert draws.mean() == pytest.approx(n * p, rel=2e-3)
    assert draws.var() == pytest.approx(n * p * (1 - p), rel=3e-3)


@pytest.mark.parametrize("n", [1, 1000, 2 * 10**9])
def test_binomial_sees_an_event_of_chance_1e_7(n):
    lowest = np.arange(SIZE, dtype=np.uint32)
    assert not drawn(n, 1e-7 / n, WORDS[1:]).any()
    assert drawn(n, 1e-7 / n, lowest).sum() / 2**32 == pytest.approx(1e-7, rel=0.01)


@given(st.integers(0, 2**31 - 1), st.floats(0, 1, width=32))
def test_binomial_stays_in_range_and_is_exact_at_the_ends(n, p):
    words = np.uint32([0, 1, 2**31 - 1, 2**31, 2**32 - 1, 12345678])
    assert ((drawn(n, p, words) >= 0) & (drawn(n, p, words) <= n)).all()
    assert (drawn(0, p, words) == 0).all()
    assert (drawn(n, 0.0, words) == 0).all()
    assert (drawn(n, 1.0, words) == n).all()


def test_poisson_and_coin_follow_their_laws():
    for mean in (0.01, 1.0, 3.49, 3.5, 12.0, 1e4):
        assert variation(np.asarray(poisson(WORDS, mean)), scipy.stats.poisson(mean)) < 1e-3
    for n in (0, 1, 6, 20, 33, 34, 1001, 10**6):
        heads = np.asarray(coin(WORDS, np.full(SIZE, n, np.int32)))
        assert variation(heads, scipy.stats.binom(n, 0.5)) < 1e-3, n
    assert int(coin(jnp.uint32([2**32 - 1]), jnp.int32([32]))[0]) == 32


def test_the_normal_and_the_chance_are_as_close_as_they_say():
    signed = WORDS.view(np.int32).astype(float)
    true = scipy.stats.norm.ppf(0.5 + signed / 2**32)
    assert np.abs(normal(jnp.asarray(WORDS)) - true)[np.abs(true) < 3].max() < 5e-4
    ends = normal(jnp.uint32([2**31, 2**31 - 1]))
    np.testing.assert_allclose(ends, [-5.42, 5.42], atol=0.02)
    hazards = np.geomspace(1e-20, 1e3, 500).astype(np.float32)
    leaving, staying = -np.expm1(-hazards.astype(float)), np.exp(-hazards.astype(float))
    expected = np.where(leaving <= 0.5, leaving, -staying)
    np.testing.assert_allclose(_signed_chance(hazards)[hazards < 1], expected[hazards < 1], 2e-6)
    np.testing.assert_allclose(_signed_chance(hazards), expected, rtol=1e-3, atol=1e-12)
    assert _signed_chance(np.float32(0)) == 0


@pytest.mark.parametrize("axis", [0, 1])
def test_a_draw_does_not_depend_on_the_draws_beside_it(axis):
    """Small means skip the quantile, unless a neighbour in the array or in a `vmap` needs it."""
    words, n = WORDS[2**11 :: 2**12], np.full(256, 30, np.int32)
    chances = np.float32([0.01, 0.1, 0.5, 0.95])
    alone = np.stack([binomial(words, n, p) for p in chances])
    np.testing.assert_array_equal(jax.vmap(binomial, (None, None, 0))(words, n, chances), alone)
    tiled = [np.moveaxis(np.tile(x, (4, 1)), 0, axis) for x in (words, n)]
    np.testing.assert_array_equal(jax.vmap(binomial, (axis, axis, 0))(*tiled, chances), alone)
    np.testing.assert_array_equal(
        binomial(*tiled, np.expand_dims(chances, 1 - axis)), np.moveaxis(alone, 0, axis)
    )
    means = np.float32([0.5, 40])
    np.testing.assert_array_equal(
        jax.vmap(poisson, (None, 0))(words, means), [poisson(words, mean) for mean in means]
    )


@pytest.mark.parametrize("shape", [0.01, 0.1, 0.3, 1.0, 1.9, 10.0, 1e3, 1e6])
def test_the_gamma_draw_has_its_law(shape):
    words = np.random.default_rng(0).integers(0, 2**32, (gamma.WORDS, 10**6), np.uint32)
    draws = np.asarray(jax.jit(gamma.unit_gamma)(list(words), 1 / shape), float)
    law = scipy.stats.gamma(shape, scale=1 / shape)
    # From a shape of 0.01, four draws in ten are under the smallest float32.
    points = law.ppf([1e-4, 1e-3, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 0.9999])
    for point in points[points > 1e-30]:
        p = law.cdf(point)
        assert abs(np.mean(draws <= point) - p) < 4 * np.sqrt(p * (1 - p) / 1e6)
    assert abs(draws.mean() - 1) < 4 * np.sqrt(1e-6 / shape)
    assert draws.var() == pytest.approx(1 / shape, rel=4 * np.sqrt((2 + 6 / shape) / 1e6))


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_very_rare_event_keeps_its_share_wherever_it_is_listed(place):
    """Of the 2^32 words, 20 should fall on an event with this share."""
    rates = [np.float32(0.3), np.float32(0.45)]
    first = round(float(np.sum(rates[:place], dtype=float)) * 2**32)
    rates.insert(place, np.float32(20 * 2.0**-32))
    words = np.arange(max(first - 4000, 0), first + 4000).astype(np.uint32)
    assert np.sum(Mark.of(jax.numpy.asarray(words)).among(rates) == place) in (19, 20, 21)
