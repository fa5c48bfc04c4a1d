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

// What a draw needs of its trials' chance p, which is at most a half. It is worked out as needed.
struct Trials {
    Real p;

    // -log(1 - p) / p.
    INLINE Real hazard_over_chance() const { return polynomial(p, HAZARD_SERIES); }
    INLINE Real over_failure() const { return 1.f / (1.f - p); }
    // The coefficient of z^(2k + 1) in the fourth term of Cornish and Fisher's expansion.
    INLINE Real fourth(int k) const {
        Real c = p * (1.f - p);
        if (k == 0) return polynomial(c, 671.f / 38880, -1354.f / 38880, -433.f / 38880);
        if (k == 1) return polynomial(c, -137.f / 38880, 403.f / 38880, 256.f / 38880);
        return polynomial(c, -23.f / 17280, 52.f / 17280, 4.f / 17280);
    }
};

// The same to the bit, worked out once for many draws. A GPU has no registers to keep it in.
#if LANES > 1
struct RepeatedTrials {
    Real p, hazard, inverse, coefficients[3];

    APART void prepare(const Real& chance) {
        Trials trials = {p = chance};
        hazard = trials.hazard_over_chance();
        inverse = trials.over_failure();
        for (int k = 0; k < 3; k++) coefficients[k] = trials.fourth(k);
    }
    INLINE Real hazard_over_chance() const { return hazard; }
    INLINE Real over_failure() const { return inverse; }
    INLINE Real fourth(int k) const { return coefficients[k]; }
};
#else
struct RepeatedTrials : Trials {
    INLINE void prepare(Real chance) { p = chance; }
};
#endif

// P(X > 0) / P(X = 0), for a count X of a small mean.
template <class T> INLINE Real odds_of_any(Real mean, const T& trials) {
    return odds_of<2>(mean * trials.hazard_over_chance());
}

// The terms P(X = k) / P(X = 0) in turn. They stay precise where P(X > 0) is tiny.
struct Terms {
    Real rising, falling, term = 1.f;

    template <class T> INLINE Terms(Real mean, const T& trials) {
        Real inverse = trials.over_failure();
        rising = (mean + trials.p) * inverse;
        falling = trials.p * inverse;
    }
    // Past the last trial a term is zero but for rounding, which must not open the gap again.
    INLINE Real next(int k) {
        term *= rising * (1.f / k) - falling;
        return abs_of(term);
    }
};

// How far a uniform number lies above P(X > 0), over P(X = 0). Under zero, X is at least one.
static INLINE Real gap_of(Word word, Real odds) {
    // The factor outweighs rounding, so that the sum of the terms always closes the gap.
    return uniform(word) * (1.f + odds) - odds * (1 - 1.5e-6f);
}

// Counts the terms from the k-th on that leave the gap open, and looks now and then if any does.
template <int K> INLINE void count_terms(Terms& law, Real& gap, Whole& count) {
    constexpr int BETWEEN_TESTS = LANES > 1 ? 3 : 1;
    count -= bits_of(gap) >> 31;  // one more where the gap is negative
    if constexpr (K < MOST_TERMS) {
        gap += law.next(K);
        if (K % BETWEEN_TESTS || any_of(bits_of(gap) < 0)) count_terms<K + 1>(law, gap, count);
    }
}

// How many terms of the law it takes to close the gap, in the lanes that have `few`.
template <class T> INLINE Whole by_inversion(Word word, Real mean, const T& trials, Mask few) {
    // P(X > 0) is under the mean. The margin outweighs rounding, so this changes no count.
    if (!any_of(few & unpacked(uniform(word) < 1.001f * mean))) return 0;
    Real gap = choose(few, gap_of(word, odds_of_any(mean, trials)), Real(1.f));
    Terms law(mean, trials);
    Whole count = 0;
    count_terms<1>(law, gap, count);
    return count;
}

// The Cornish-Fisher expansion, with Sheppard's corrections for the rounding that follows.
template <class T> INLINE Whole by_quantile(Word word, Real mean, const T& trials) {
    Real z = normal(word), p = trials.p;
    Real w = z * z, c = p * (1.f - p), skew = 1.f - 2.f * p;
    Real variance = greater(mean, 1.f) * (1.f - p);
    Real small = inverse_root(variance);
    Real first = skew * (1.f / 6) * (w - 1.f);
    Real second = z * polynomial(w, c * (7.f / 36) - 1.f / 36, c * (-2.f / 72) - 1.f / 72);
    Real third = skew * (c + 2.f) * polynomial(w, -4.f / 405, 7.f / 1620, 1.f / 540);
    Real fourth = z * polynomial(w, trials.fourth(0), trials.fourth(1), trials.fourth(2));
    // The mean's whole part is added as an integer; floats alone would give multiples of 64.
    Whole whole = to_whole(lesser(mean, 2.1e9f));
    Real spread = variance * z * small + (mean - to_real(whole));
    return whole + nearest(spread + polynomial(small, first, second, third, fourth));
}

// A binomial count whose chance p is at most a half, or for p = 0 a Poisson count.
template <class T> APART Whole count_with(const Word& word, const Real& mean, const T& trials) {
    Mask many = unpacked(mean >= SMALL_MEAN);
    Whole count = by_inversion(word, mean, trials, unpacked(mean > 0.f) & unless(many));
    if (any_of(many)) count = choose(many, greater(by_quantile(word, mean, trials), 0), count);
    return count;
}

// The successes in n trials, or where `is_likely` the failures.
template <class T> INLINE Whole outcomes(Word word, Whole n, const T& trials, Mask is_likely) {
    Whole rarer = lesser(count_with(word, to_real(n) * trials.p, trials), n);
    return choose(is_likely, n - rarer, rarer);
}

// Successes in n trials, whose chance is at most a half.
static INLINE Whole rare_binomial(Word word, Whole n, Real chance) {
    return lesser(count_with(word, to_real(n) * chance, Trials{chance}), n);
}

static INLINE Real rarer_of(Real chance) { return lesser(chance, 1.f - chance); }

static INLINE Whole binomial(Word word, Whole n, Real chance) {
    return outcomes(word, n, Trials{rarer_of(chance)}, chance > 0.5f);
}

// How many of n leave, from `signed_chance_of` their hazard.
static INLINE Whole leavers_of(Word word, Whole n, Real signed_chance) {
    return outcomes(word, n, Trials{abs_of(signed_chance)}, signed_chance < 0.f);
}

// One that would not fit in 32 bits comes out negative.
static INLINE Whole poisson(Word word, Real mean) {
    return choose(mean < 2.1e9f, count_with(word, mean, Trials{0.f}), -2147483647 - 1);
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
