"""The generators. `benchmarks/generator.py` has the long battery."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxgrid.random.bits import derive, quick, threefry, words
from jaxgrid.random.choice import Choice
from jaxgrid.random.streams import Named, Stream, number_of

KEY = derive((np.uint32(0), np.uint32(0)), 0)
SIZE = 2**18


@pytest.mark.parametrize(
    "key, counter, expected",  # Random123's known answers for Threefry-2x32-20
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_outputs(key, counter, expected):
    assert tuple(map(int, threefry(tuple(np.uint32(key)), *np.uint32(counter)))) == expected


def test_words_are_jaxs_own():
    key = np.uint32([3, 4])
    counters = np.concatenate([np.arange(5000), np.full(5000, 7)]).astype(np.uint32)
    np.testing.assert_array_equal(
        np.concatenate(words(tuple(key), 5000, 7)), jax.extend.random.threefry_2x32(key, counters)
    )


def assert_independent(first, second):
    """Each of one word's four bytes, against each of the other's."""
    first, second = (np.array(x).ravel().view(np.uint8).reshape(-1, 4) for x in (first, second))
    for a in first.T.astype(int):
        for b in second.T:
            counts = np.bincount(256 * a + b, minlength=2**16)
            assert 1e-6 < scipy.stats.chisquare(counts).pvalue < 1 - 1e-6


@pytest.mark.parametrize("apart", [1, 2, 32, 1024, 2**17])
def test_the_words_of_two_sites_are_independent(apart):
    taken = np.asarray(Stream(KEY).take((2 * SIZE,))).reshape(-1, 2, apart)
    assert_independent(taken[:, 0], taken[:, 1])


def test_the_words_of_two_draws_and_of_two_rows_are_independent():
    stream = Stream(KEY, 0, [number_of("S"), number_of("I")])
    first, second = stream.take((2, SIZE)), stream.take((2, SIZE))
    assert_independent(first[0], second[0])
    assert_independent(first[0], first[1])


def test_the_words_of_one_town_are_independent_within_a_step_and_between_steps():
    def step(number):
        named = Named(derive(KEY, number), 1)
        return [named.word("event", "infection", k) for k in range(2)]

    first, second = jax.vmap(step)(jnp.arange(2 * SIZE))
    assert_independent(first, second)
    assert_independent(first[::2], first[1::2])


@pytest.mark.parametrize("bit", range(0, 32, 3))
def test_one_bit_of_a_counter_flips_each_bit_of_a_quick_word_half_of_the_time(bit):
    counters = np.random.default_rng(0).integers(0, 2**32, SIZE, np.uint32)
    flips = np.array(quick(KEY, counters) ^ quick(KEY, counters ^ np.uint32(1 << bit)))
    shares = np.unpackbits(flips.view(np.uint8)).reshape(-1, 32).mean(axis=0)
    assert np.abs(shares - 0.5).max() < 5 * 0.5 / np.sqrt(SIZE)


@pytest.mark.slow
def test_quick_words_repeat_as_often_as_random_ones():
    """A permutation's never would, and a sum over a long run would then vary too little."""
    count = 2**22
    repeats = count - len(np.unique(quick(KEY, np.arange(count, dtype=np.uint32))))
    expected = count**2 / 2**33  # the birthday problem
    assert repeats == pytest.approx(expected, abs=4 * np.sqrt(expected))


@pytest.mark.parametrize("lengths", [[1000], [1], [3, 0, 700, 1, 64, 0], [2, 5, 1]])
def test_a_choice_follows_its_rows_weights(lengths):
    first = np.append(0, np.cumsum(lengths))
    weights = np.random.default_rng(0).lognormal(0, 3, first[-1])
    choice, even = Choice(first, weights), (np.arange(SIZE, dtype=np.uint32) << 14) + 2**13
    for row in np.flatnonzero(lengths):
        own = slice(first[row], first[row + 1])
        drawn = jax.vmap(choice.draw, (None, 0))(row, even)
        expected = np.zeros(first[-1])
        expected[own] = SIZE * weights[own] / weights[own].sum()
        np.testing.assert_allclose(np.bincount(drawn, minlength=first[-1]), expected, atol=1.1)
