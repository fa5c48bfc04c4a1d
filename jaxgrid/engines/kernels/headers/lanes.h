// Numbers with one lane for each of several replicas.
//
// On a CPU a `Real` is a vector of LANES floats, and one instruction serves many replicas. With one
// lane, as on a GPU, it is a plain float. All that follows this file is written once for both.
// No replica ever reads another's lane, so it does not depend on who runs beside it.

#if ON_A_GPU
#define INLINE __device__ __forceinline__
#define APART __device__ inline
#define CONSTANT static __device__ const
#define PREFETCH(address)
#else
#define INLINE inline __attribute__((always_inline))
// One copy of a long function keeps the compile short, and the loop in the instruction cache.
#define APART __attribute__((noinline))
#define CONSTANT static constexpr
#define PREFETCH(address) __builtin_prefetch(address)
#endif

// The type T, for an argument that may also be a plain number.
template <class T> struct Just { using Type = T; };
template <class T> using Like = typename Just<T>::Type;

template <class To, class From> INLINE To same_bits(From x) {
    union { From from; To to; } both = {x};
    return both.to;
}

static INLINE float to_real(int x) { return (float)x; }
static INLINE int bits_of(float x) { return same_bits<int>(x); }
static INLINE int bits_of(unsigned x) { return (int)x; }
static INLINE float from_bits(int x) { return same_bits<float>(x); }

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

#if ON_A_GPU
static INLINE float floor_of(float x) { return floorf(x); }
static INLINE double floor_of(double x) { return floor(x); }
static INLINE float sqrt_of(float x) { return sqrtf(x); }
static INLINE float abs_of(float x) { return fabsf(x); }
#else
template <class T> INLINE T floor_of(T x) { return __builtin_elementwise_floor(x); }
template <class T> INLINE T sqrt_of(T x) { return __builtin_elementwise_sqrt(x); }
template <class T> INLINE T abs_of(T x) { return __builtin_elementwise_abs(x); }
#endif

template <class T> INLINE T ceiling_of(T x) { return -floor_of(-x); }
template <class Test, class T> INLINE T choose(Test holds, T a, Like<T> b) { return holds ? a : b; }
// These two give `b` where either is NaN.
template <class T> INLINE T lesser(T a, Like<T> b) { return a < b ? a : b; }
template <class T> INLINE T greater(T a, Like<T> b) { return a > b ? a : b; }

// c0 + c1 x + c2 x² + ..., two terms at a time, so that products can run side by side.
template <class T, class C> INLINE T polynomial(T, C c0) { return T(c0); }
template <class T, class C> INLINE T polynomial(T x, C c0, C c1) { return c0 + c1 * x; }
template <class T, class C, class... Rest> INLINE T polynomial(T x, C c0, C c1, C c2, Rest... rest) {
    return (c0 + c1 * x) + (x * x) * polynomial(x, c2, rest...);
}

#define INFINITE from_bits(0x7F800000)
#define NO_NUMBER from_bits(0x7FC00000)
