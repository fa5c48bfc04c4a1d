// Binomial, Poisson and gamma draws, as in `jaxgrid/random/draws.py` and `gamma.py`.
//
// Under a mean of SMALL_MEAN a count inverts the distribution function, term by term. Above it, it
// rounds a Cornish-Fisher quantile of fourth order. A way that no lane needs is skipped.

// x^-½ to 5e-6: a guess from the bits, and two of Newton's steps.
static INLINE Real inverse_root(Real x) {
    Real y = from_bits(0x5F375A86 - (bits_of(x) >> 1));
    y *= 1.5f - 0.5f * x * y * y;
    return y * (1.5f - 0.5f * x * y * y);
}

// The nearest integer to an x under 2^22: adding 1.5 × 2^23 leaves it in the lowest bits.
static INLINE Whole nearest(Real x) { return bits_of(x + 0x1.8p23f) - 0x4B400000; }

// e^y - 1 for y up to 1.25 × 2^HALVINGS, where it stops growing.
template <int HALVINGS> INLINE Real odds_of(Real y) {
    y = lesser(y * (1.f / (1 << HALVINGS)), 1.25f);
    Real odds = y * polynomial(y, EXPM1_SERIES);
    for (int k = 0; k < HALVINGS; k++) odds *= 2.f + odds;
    return odds;
}

// 1 - e^-hazard.
static INLINE Real chance_of(Real hazard) {
    Real odds = odds_of<4>(hazard);
    return odds / (1.f + odds);
}

// The chance of leaving, or where that is over a half, minus the chance of staying. No chance is taken from 1,
// so the few who stay of very many are as precise as the few who go.
static INLINE Real signed_chance_of(Real hazard) {
    Real odds = odds_of<EXIT_HALVINGS>(hazard);
    return choose(odds > 1.f, Real(-1.f), greater(odds, 0.f)) / (1.f + odds);
}

// P(X > 0) / P(X = 0), for a count X of a small mean whose trials have the chance p.
static INLINE Real odds_of_any(Real mean, Real p) {
    return odds_of<2>(mean * polynomial(p, HAZARD_SERIES));
}

// The terms P(X = k) / P(X = 0) in turn. They stay precise where P(X > 0) is tiny.
struct Terms {
    Real rising, falling, term = 1.f;

    INLINE Terms(Real mean, Real p) {
        Real inverse = 1.f / (1.f - p);
        rising = (mean + p) * inverse;
        falling = p * inverse;
    }
    INLINE Real next(int k) {
        term *= rising * (1.f / k) - falling;
        return greater(term, 0.f);
    }
};

// How far a uniform number lies above P(X > 0), over P(X = 0). Under zero, X is at least one.
static INLINE Real gap_of(Word word, Real odds) {
    // The factor outweighs rounding, so that the sum of the terms always closes the gap.
    return uniform(word) * (1.f + odds) - odds * (1 - 1.5e-6f);
}

// How many terms of the law it takes to close the gap, in the lanes that have `few`.
static INLINE Whole by_inversion(Word word, Real mean, Real p, Mask few) {
    // P(X > 0) is under the mean. The margin outweighs rounding, so this changes no count.
    if (!any_of(few & (uniform(word) < 1.001f * mean))) return 0;
    Real gap = choose(few, gap_of(word, odds_of_any(mean, p)), 1.f);
    if (!any_of(gap < 0.f)) return 0;
    Terms law(mean, p);
    Whole count = 0;
    constexpr int BETWEEN_TESTS = LANES > 1 ? 3 : 1;
#pragma unroll
    for (int k = 1; k <= MOST_TERMS; k++) {
        count += one_where(gap < 0.f);
        gap += law.next(k);
        if (k % BETWEEN_TESTS == 0 && !any_of(gap < 0.f)) break;
    }
    return count;
}

// The Cornish-Fisher expansion, with Sheppard's corrections for the rounding that follows.
static INLINE Whole by_quantile(Word word, Real mean, Real p) {
    Real z = normal(word);
    Real w = z * z, c = p * (1.f - p), skew = 1.f - 2.f * p;
    Real variance = greater(mean, 1.f) * (1.f - p);
    Real small = inverse_root(variance);
    Real first = skew * (1.f / 6) * (w - 1.f);
    Real second = z * polynomial(w, c * (7.f / 36) - 1.f / 36, c * (-2.f / 72) - 1.f / 72);
    Real third = skew * (c + 2.f) * polynomial(w, -4.f / 405, 7.f / 1620, 1.f / 540);
    Real fourth = z * polynomial(w, polynomial(c, 671.f / 38880, -1354.f / 38880, -433.f / 38880),
                                 polynomial(c, -137.f / 38880, 403.f / 38880, 256.f / 38880),
                                 polynomial(c, -23.f / 17280, 52.f / 17280, 4.f / 17280));
    // The mean's whole part is added as an integer; floats alone would give multiples of 64.
    Whole whole = to_whole(lesser(mean, 2.1e9f));
    Real spread = variance * z * small + (mean - to_real(whole));
    return whole + nearest(spread + polynomial(small, first, second, third, fourth));
}

// A binomial count whose chance p is at most a half, or for p = 0 a Poisson count.
static APART Whole count_with(const Word& word, const Real& mean, const Real& p) {
    Mask many = mean >= SMALL_MEAN;
    Mask few = (mean > 0.f) & !many;
    Whole count = 0;
    if (any_of(few)) count = by_inversion(word, mean, p, few);
    if (any_of(many)) count = choose(many, greater(by_quantile(word, mean, p), 0), count);
    return count;
}

// Successes in n trials, whose chance is at most a half.
static INLINE Whole rare_binomial(Word word, Whole n, Real chance) {
    return lesser(count_with(word, to_real(n) * chance, chance), n);
}

static INLINE Whole binomial(Word word, Whole n, Real chance) {
    Whole rarer = rare_binomial(word, n, lesser(chance, 1.f - chance));
    return choose(chance > 0.5f, n - rarer, rarer);
}

// How many of n leave, from `signed_chance_of` their hazard.
static INLINE Whole leavers_of(Word word, Whole n, Real signed_chance) {
    Whole rarer = rare_binomial(word, n, abs_of(signed_chance));
    return choose(signed_chance < 0.f, n - rarer, rarer);
}

// One that would not fit in 32 bits comes out negative.
static INLINE Whole poisson(Word word, Real mean) {
    return choose(mean < 2.1e9f, count_with(word, mean, Real(0.f)), -2147483647 - 1);
}

// Heads in n tosses: up to 32 of them are the word's own bits.
static INLINE Whole coin(Word word, Whole n) {
    Whole heads = choose(n > 0, count_of_bits(word >> (Word)((32 - n) & 31)), 0);
    if (!any_of(n > 32)) return heads;
    Real z = normal(word);
    Real variance = greater(0.25f * to_real(n) + (1.f - z * z) * (1.f / 24), 1.f);
    Whole many = (n >> 1) + nearest(z * sqrt_of(variance) + 0.5f * to_real(n & 1));
    return choose(n > 32, greater(lesser(many, n), 0), heads);
}

// A gamma draw of mean 1: one of a shape greater by 3, times three powers of uniform numbers.
static APART Real unit_gamma(const Word (&words)[4], Real variance) {
    variance = lesser(greater(variance, 1e-20f), 1e20f);
    Real shape = 1.f / variance;
    Real z = exact_normal(words[0]);
    Real w = z * z;
    Real quantile = polynomial(
        inverse_root(shape + 3.f), Real(1.f), z, (w - 1.f) * (1.f / 3), z * (w - 7.f) * (1.f / 36),
        polynomial(w, 16.f, -7.f, -3.f) * (1.f / 810),
        z * polynomial(w, -433.f, 256.f, 9.f) * (1.f / 38880),
        polynomial(w, 1472.f, -923.f, -243.f, 12.f) * (1.f / 204120));
    Real shrink = log_of_one_less(uniform(words[1])) * variance;
    shrink -= exponential(words[2]) / (shape + 1.f) + exponential(words[3]) / (shape + 2.f);
    return (1.f + 3.f * variance) * greater(quantile, 1e-3f) * exp_of(shrink);
}
