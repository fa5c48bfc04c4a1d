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
static INLINE Whole one_where(Mask mask) { return -mask; }
static INLINE Mask unless(Mask mask) { return ~mask; }

#if defined(__AVX2__) && !defined(__AVX512F__)

// With 256-bit registers a vector is several parts. Left to itself, the compiler packs the parts of
// a mask into bytes and unpacks them again, and turns a choice into a masked store, which takes
// twenty cycles on many of AMD's processors. So these go part by part, where it cannot look.
using Part = float __attribute__((ext_vector_type(8)));

template <class T> INLINE T blended(const Part* mask, T a, T b) {
#pragma unroll
    for (int k = 0; k < sizeof(T) / sizeof(Part); k++) {
        Part chosen;
        asm("vblendvps %3, %2, %1, %0" : "=x"(chosen) : "x"(((Part*)&b)[k]), "x"(((Part*)&a)[k]), "x"(mask[k]));
        ((Part*)&b)[k] = chosen;
    }
    return b;
}
// A test that is to be joined with others, kept as it came from the comparison.
static INLINE Mask unpacked(Mask mask) {
#pragma unroll
    for (int k = 0; k < LANES / 8; k++) asm("" : "+x"(((Part*)&mask)[k]));
    return mask;
}
static INLINE Real choose(Mask mask, Real a, Real b) { return blended((Part*)&mask, a, b); }
static INLINE Whole choose(Mask mask, Whole a, Whole b) { return blended((Part*)&mask, a, b); }
static INLINE Precise choose(Mask mask, Precise a, Precise b) {
    Long wide = __builtin_convertvector(mask, Long);
    return blended((Part*)&wide, a, b);
}

static INLINE Mask is_before(Precise a, Precise b) {
    using Half = double __attribute__((ext_vector_type(4)));
    Mask holds;
#pragma unroll
    for (int k = 0; k < LANES / 8; k++) {
        Part halves[2];
        for (int j = 0; j < 2; j++) {
            halves[j] = (Part)(((Half*)&a)[2 * k + j] < ((Half*)&b)[2 * k + j]);
            asm("" : "+x"(halves[j]));
        }
        ((Part*)&holds)[k] = __builtin_shufflevector(halves[0], halves[1], 0, 2, 4, 6, 8, 10, 12, 14);
    }
    return holds;
}

static INLINE bool any_of(Mask mask) {
    using Bits = int __attribute__((ext_vector_type(8)));
    Bits found = 0;
#pragma unroll
    for (int k = 0; k < LANES / 8; k++) found |= ((Bits*)&mask)[k];
    return __builtin_ia32_movmskps256((Part)found);
}

#else

static INLINE Mask is_before(Precise a, Precise b) { return to_whole(a < b); }
static INLINE Precise choose(Mask mask, Precise a, Precise b) {
    return __builtin_convertvector(mask, Long) ? a : b;
}
static INLINE Mask unpacked(Mask mask) { return mask; }
static INLINE bool any_of(Mask mask) { return __builtin_reduce_or(mask) < 0; }

#endif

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
static INLINE Mask unpacked(Mask mask) { return mask; }
static INLINE bool any_of(Mask mask) { return mask; }
static INLINE Whole one_where(Mask mask) { return mask; }
static INLINE Mask unless(Mask mask) { return !mask; }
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
