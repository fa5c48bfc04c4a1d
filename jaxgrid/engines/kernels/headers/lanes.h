// Numbers with one lane for each of several replicas.
//
// On a CPU a `Real` is a vector of LANES floats, and one instruction serves many replicas. With one
// lane, as on a GPU, it is a plain float. All that follows this file is written once for both.
// No replica ever reads another's lane, so it does not depend on who runs beside it.

#if LANES > 1

template <class T> using Lanes = T __attribute__((ext_vector_type(LANES)));
using Real = Lanes<float>;
using Whole = Lanes<int>;
using Word = Lanes<unsigned>;
using Precise = Lanes<double>;
using Long = decltype(Precise() < Precise());
using Mask = Whole;

static INLINE Real to_real(Whole x) { return __builtin_convertvector(x, Real); }
static INLINE Real to_real(Precise x) { return __builtin_convertvector(x, Real); }
static INLINE Whole to_whole(Real x) { return __builtin_convertvector(x, Whole); }
static INLINE Whole to_whole(Long x) { return __builtin_convertvector(x, Whole); }
static INLINE Precise to_precise(Real x) { return __builtin_convertvector(x, Precise); }
static INLINE Whole bits_of(Real x) { return (Whole)x; }
static INLINE Whole bits_of(Word x) { return (Whole)x; }
static INLINE Real from_bits(Whole x) { return (Real)x; }

static INLINE Mask everywhere(bool holds) { return Mask(-(int)holds); }
static INLINE Mask is_before(Precise a, Precise b) { return to_whole(a < b); }
static INLINE bool any_of(Mask mask) { return __builtin_reduce_or(mask) < 0; }
static INLINE Whole one_where(Mask mask) { return -mask; }
static INLINE Precise choose(Mask mask, Precise a, Precise b) {
    return __builtin_convertvector(mask, Long) ? a : b;
}
static INLINE Whole count_of_bits(Word x) { return (Whole)__builtin_elementwise_popcount(x); }

template <class Work> INLINE void each_lane_where(Mask mask, Work work) {
    static_assert(LANES <= 64);
    using Bits = bool __attribute__((ext_vector_type(LANES)));
    Bits bits = __builtin_convertvector(mask, Bits);
    unsigned long long left = 0;
    __builtin_memcpy(&left, &bits, LANES / 8);
    for (; left; left &= left - 1) work(__builtin_ctzll(left));
}

// One replica's number.
template <class T> INLINE T& lane_of(Lanes<T>& x, int lane) { return ((T*)&x)[lane]; }

static INLINE Whole lane_numbers() {
    Whole numbers;
#pragma unroll
    for (int lane = 0; lane < LANES; lane++) numbers[lane] = lane;
    return numbers;
}

#else

using Real = float;
using Whole = int;
using Word = unsigned;
using Precise = double;
using Long = long long;
using Mask = bool;

static INLINE Real to_real(Precise x) { return (float)x; }
static INLINE Whole to_whole(Real x) { return (int)x; }
static INLINE Whole to_whole(Long x) { return (int)x; }
static INLINE Precise to_precise(Real x) { return x; }

static INLINE Mask everywhere(bool holds) { return holds; }
static INLINE Mask is_before(Precise a, Precise b) { return a < b; }
static INLINE bool any_of(Mask mask) { return mask; }
static INLINE Whole one_where(Mask mask) { return mask; }
#if ON_A_GPU
static INLINE Whole count_of_bits(Word x) { return __popc(x); }
#else
static INLINE Whole count_of_bits(Word x) { return __builtin_popcount(x); }
#endif

template <class Work> INLINE void each_lane_where(Mask mask, Work work) {
    if (mask) work(0);
}
template <class T> INLINE T& lane_of(T& x, int) { return x; }

#endif
