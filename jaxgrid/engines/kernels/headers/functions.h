// The functions of a formula, with the meaning that they have in JAX.
//
// A CPU has no library for vectors, so there they are series in double precision. The result is
// then the nearest float nearly always, and 2 ** 3 is exactly 8.

static INLINE Real minimum(Real a, Real b) { return choose((a != a) | (a < b), a, b); }
static INLINE Real maximum(Real a, Real b) { return choose((a != a) | (a > b), a, b); }

// A quotient that is zero where it would divide by nobody.
static INLINE Real ratio(Real top, Real bottom) {
    Mask is_occupied = bottom > 1e-15f;
    return choose(is_occupied, top / choose(is_occupied, bottom, Real(1.f)), Real(0.f));
}

// The remainder has the sign of the period.
static INLINE Real modulo(Real x, Real period) {
    Precise turns = floor_of(to_precise(x) / to_precise(period));
    Real rest = to_real(to_precise(x) - turns * to_precise(period));
    Real of_no_period = choose(x * period < 0.f, period, x) + (x - x);
    return choose(abs_of(period) == INFINITE, of_no_period, rest);
}

#if ON_A_GPU

static INLINE Real exp_of(Real x) { return expf(x); }
static INLINE Real expm1_of(Real x) { return expm1f(x); }
static INLINE Real log_of(Real x) { return logf(x); }
static INLINE Real log1p_of(Real x) { return log1pf(x); }
static INLINE Real tanh_of(Real x) { return tanhf(x); }
static INLINE Real sin_of(Real x) { return sinf(x); }
static INLINE Real cos_of(Real x) { return cosf(x); }
static INLINE Real power(Real x, Real y) { return powf(x, y); }

#else

constexpr double LOG_OF_TWO = 0.6931471805599453, TURN = 6.283185307179586;

// A power of two, times Taylor's series for what is left.
static inline Precise precise_exp(Precise x) {
    x = lesser(Precise(200.), greater(Precise(-200.), x));
    constexpr double SHIFT = 0x1.8p52;  // adding it leaves the nearest integer in the lowest bits
    Precise shifted = x * (1 / LOG_OF_TWO) + SHIFT;
    Precise rest = x - (shifted - SHIFT) * LOG_OF_TWO;
    Precise series = polynomial(rest, 1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720,
                                1. / 5040, 1. / 40320, 1. / 362880);
    return series * same_bits<Precise>((same_bits<Long>(shifted) + 1023) << 52);
}

// The exponent, and the series of artanh for a mantissa between √½ and √2.
static inline Precise precise_log(Precise x) {
    Long exponent = (same_bits<Long>(x) - 0x3FE6A09E667F3BCDll) >> 52;
    Precise mantissa = same_bits<Precise>(same_bits<Long>(x) - (exponent << 52));
    Precise s = (mantissa - 1.) / (mantissa + 1.);
    Precise rest = s * polynomial(s * s, 2., 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13);
    Precise value = to_precise(to_real(to_whole(exponent))) * LOG_OF_TWO + rest;
    Precise beyond = x == 0. ? Precise(-INFINITE) : x < 0. ? Precise(NO_NUMBER) : x;
    return (x > 0.) & (x < (double)INFINITE) ? value : beyond;
}

// Of an angle in whole turns.
static inline Real sine_of_turns(Precise turns) {
    Precise rest = turns - floor_of(turns + 0.5);
    Precise angle = TURN * greater(lesser(0.5 - rest, rest), -0.5 - rest);
    return to_real(angle * polynomial(angle * angle, 1., -1. / 6, 1. / 120, -1. / 5040,
                                      1. / 362880, -1. / 39916800, 1. / 6227020800));
}

static INLINE Real unless_tiny(Real x, Precise value) {
    return choose(abs_of(x) < 1e-7f, x, to_real(value));
}

static APART Real exp_of(Real x) { return to_real(precise_exp(to_precise(x))); }
static APART Real expm1_of(Real x) { return unless_tiny(x, precise_exp(to_precise(x)) - 1.); }
static APART Real log_of(Real x) { return to_real(precise_log(to_precise(x))); }
static APART Real log1p_of(Real x) { return unless_tiny(x, precise_log(1. + to_precise(x))); }
static APART Real sin_of(Real x) { return sine_of_turns(to_precise(x) * (1 / TURN)); }
static APART Real cos_of(Real x) { return sine_of_turns(to_precise(x) * (1 / TURN) + 0.25); }

static APART Real tanh_of(Real x) {
    Precise growth = precise_exp(2. * to_precise(x));
    return unless_tiny(x, (growth - 1.) / (growth + 1.));
}

static APART Real power(Real x, Real y) {
    Real size = to_real(precise_exp(to_precise(y) * precise_log(to_precise(abs_of(x)))));
    size = choose((y == 0.f) | (x == 1.f) | (x == -1.f) & (y == y), Real(1.f), size);
    Mask is_whole = floor_of(y) == y;
    Mask is_odd = is_whole & (floor_of(0.5f * y) != 0.5f * y);
    Real value = choose(is_odd & (bits_of(x) < 0), -size, size);
    return choose((x < 0.f) & (x > -INFINITE) & !is_whole, Real(NO_NUMBER), value);
}

#endif
