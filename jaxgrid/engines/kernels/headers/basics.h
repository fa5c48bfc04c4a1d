// What every kernel is written with, for a CPU and for a GPU.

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

#if ON_A_GPU
static INLINE float floor_of(float x) { return floorf(x); }
static INLINE double floor_of(double x) { return floor(x); }
static INLINE float sqrt_of(float x) { return sqrtf(x); }
static INLINE double sqrt_of(double x) { return sqrt(x); }
static INLINE float abs_of(float x) { return fabsf(x); }
static INLINE double abs_of(double x) { return fabs(x); }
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
