// The numbers of the limit's kernel, and the functions of a formula, all in double precision.
//
// A `Number` has a lane for each of LANES runs, which take their steps together. A `Change` has a
// lane for each of DIRECTIONS derivatives of one run. With one lane each is a plain double.

#if LANES > 1
using Number = double __attribute__((ext_vector_type(LANES)));
using Truth = decltype(Number() < Number());
using Bits = Truth;

static INLINE bool any_of(Truth holds) { return __builtin_reduce_or(holds) != 0; }
static INLINE double largest_of(Number x) { return __builtin_reduce_max(x); }
#else
using Number = double;
using Truth = bool;
using Bits = long long;

static INLINE bool any_of(Truth holds) { return holds; }
static INLINE double largest_of(Number x) { return x; }
#endif

#if DIRECTIONS > 1
using Change = double __attribute__((ext_vector_type(DIRECTIONS)));
#else
using Change = double;
#endif

template <class T> INLINE double& lane_of(T& x, int lane) { return ((double*)&x)[lane]; }

#define ENDLESS ((double)INFINITE)
#define UNDEFINED ((double)NO_NUMBER)

static INLINE Number minimum(Number a, Number b) { return choose((a != a) | (a < b), a, b); }
static INLINE Number maximum(Number a, Number b) { return choose((a != a) | (a > b), a, b); }

// The greater of two that are numbers, in a form that the compiler can take a vector at a time.
#if ON_A_GPU
static INLINE Number larger(Number a, Number b) { return fmax(a, b); }
#else
static INLINE Number larger(Number a, Number b) { return __builtin_elementwise_max(a, b); }
#endif

// A quotient that is zero where it would divide by nobody.
static INLINE Number ratio(Number top, Number bottom) {
    return choose(bottom > 1e-15, top / bottom, 0.);
}

// The remainder has the sign of the period.
static INLINE Number modulo(Number x, Number period) {
    Number of_no_period = choose(x * period < 0., period, x) + (x - x);
    return choose(abs_of(period) == ENDLESS, of_no_period, x - floor_of(x / period) * period);
}

#if ON_A_GPU

static INLINE Number exp_of(Number x) { return exp(x); }
static INLINE Number expm1_of(Number x) { return expm1(x); }
static INLINE Number log_of(Number x) { return log(x); }
static INLINE Number log1p_of(Number x) { return log1p(x); }
static INLINE Number tanh_of(Number x) { return tanh(x); }
static INLINE Number sin_of(Number x) { return sin(x); }
static INLINE Number cos_of(Number x) { return cos(x); }
static INLINE Number power(Number x, Number y) { return pow(x, y); }

#else

// A CPU's kernel links no library, so these are series, each good to about 1e-15.

constexpr double LOG_OF_TWO = 0.6931471805599453, TURN = 6.283185307179586;
// Adding this leaves the nearest integer in the lowest bits.
constexpr double SHIFT = 0x1.8p52;

// (e^x - 1) / x by Taylor's series, for |x| up to half of log 2.
static INLINE Number growth_near_zero(Number x) {
    return polynomial(x, 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320,
                      1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600);
}

// A power of two, times the series for what is left.
static INLINE Number exp_of(Number x) {
    Number shifted = x * (1 / LOG_OF_TWO) + SHIFT;
    Number rest = x - (shifted - SHIFT) * LOG_OF_TWO;
    Number power_of_two = same_bits<Number>((same_bits<Bits>(shifted) + 1023) << 52);
    Number value = (1. + rest * growth_near_zero(rest)) * power_of_two;
    return choose(x < -708., Number(0.), choose(x > 709., Number(ENDLESS), value));
}

// The exponent, and the series of artanh for a mantissa between √½ and √2.
static APART Number log_of(Number x) {
    Bits exponent = (same_bits<Bits>(x) - 0x3FE6A09E667F3BCDll) >> 52;
    Number mantissa = same_bits<Number>(same_bits<Bits>(x) - (exponent << 52));
    Number s = (mantissa - 1.) / (mantissa + 1.);
    Number rest = s * polynomial(s * s, 2., 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15,
                                 2. / 17, 2. / 19);
    Number twos = same_bits<Number>(exponent + same_bits<long long>(SHIFT)) - SHIFT;
    Number beyond = choose(x == 0., Number(-ENDLESS), choose(x < 0., Number(UNDEFINED), x));
    return choose((x > 0.) & (x < ENDLESS), twos * LOG_OF_TWO + rest, beyond);
}

static APART Number expm1_of(Number x) {
    return choose(abs_of(x) < LOG_OF_TWO / 2, x * growth_near_zero(x), exp_of(x) - 1.);
}

// The quotient undoes the rounding of 1 + x (Goldberg, 1991).
static APART Number log1p_of(Number x) {
    Number sum = 1. + x;
    return choose((sum == 1.) | (x == ENDLESS), x, log_of(sum) * (x / (sum - 1.)));
}

static APART Number tanh_of(Number x) {
    Number growth = expm1_of(2. * minimum(x, 40.));
    return growth / (growth + 2.);
}

// Of an angle in whole turns.
static APART Number sine_of_turns(Number turns) {
    Number rest = turns - floor_of(turns + 0.5);
    Number angle = TURN * greater(lesser(0.5 - rest, rest), -0.5 - rest);
    return angle * polynomial(angle * angle, 1., -1. / 6, 1. / 120, -1. / 5040, 1. / 362880,
                              -1. / 39916800, 1. / 6227020800, -1. / 1307674368000,
                              1. / 355687428096000, -1. / 121645100408832000.);
}
static INLINE Number sin_of(Number x) { return sine_of_turns(x * (1 / TURN)); }
static INLINE Number cos_of(Number x) { return sine_of_turns(x * (1 / TURN) + 0.25); }

static APART Number power(Number x, Number y) {
    Number size = exp_of(y * log_of(abs_of(x)));
    size = choose((y == 0.) | (x == 1.) | (x == -1.) & (y == y), Number(1.), size);
    Truth is_whole = floor_of(y) == y;
    Truth is_odd = is_whole & (floor_of(0.5 * y) != 0.5 * y);
    Number value = choose(is_odd & (same_bits<Bits>(x) < 0), -size, size);
    return choose((x < 0.) & (x > -ENDLESS) & !is_whole, Number(UNDEFINED), value);
}

#endif
