// The two Runge-Kutta methods, and the sums of arrays that their steps are made of.
//
// A state has the COUNTS of the compartments, and then the tallies: SIZE numbers in all.

constexpr int MOST_STAGES = 7;

struct Tableau {
    // How many stages make up the solution, and the power of the step in its error's estimate.
    int stages, order;
    // The diagonal, which is the same in every stage.
    double gamma;
    double nodes[MOST_STAGES];
    // Each stage's weights on the slopes before it, and then those of the solution.
    double weights[MOST_STAGES][MOST_STAGES];
    double error_weights[MOST_STAGES];
};

// Dormand and Prince (1980), of order 5. Its estimate also takes the slope at the solution.
CONSTANT Tableau EXPLICIT = {
    6,
    5,
    0.,
    {0., 1. / 5, 3. / 10, 4. / 5, 8. / 9, 1., 1.},
    {
        {},
        {1. / 5},
        {3. / 40, 9. / 40},
        {44. / 45, -56. / 15, 32. / 9},
        {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
        {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
        {35. / 384, 0., 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
    },
    {71. / 57600, 0., -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40},
};

// The weights of the last term of its interpolant, of order 4 (Hairer, Nørsett and Wanner, 1993).
CONSTANT double INTERPOLANT[MOST_STAGES] = {
    -12715105075. / 11282082432,  0.,
    87487479700. / 32700410799,   -10690763975. / 1880347072,
    701980252875. / 199316789632, -1453857185. / 822651844,
    69997945. / 29380423,
};

// The L-stable method of order 4 of Hairer and Wanner (1996, table IV.6.5).
CONSTANT Tableau IMPLICIT = {
    5,
    4,
    1. / 4,
    {1. / 4, 3. / 4, 11. / 20, 1. / 2, 1.},
    {
        {},
        {1. / 2},
        {17. / 50, -1. / 25},
        {371. / 1360, -137. / 2720, 15. / 544},
        {25. / 24, -49. / 48, 125. / 16, -85. / 12},
        {25. / 24, -49. / 48, 125. / 16, -85. / 12, 1. / 4},
    },
    {-3. / 16, -27. / 32, 25. / 32, 0., 1. / 4},
};

// One step that was taken, with all that its derivatives need.
struct Step {
    int leg;
    bool is_implicit;
    // Where in the leg it begins, and its length, as shares of the leg.
    double share, h;
    Number first[COUNTS];
    Number stages[MOST_STAGES - 1][COUNTS];

    INLINE const Tableau& method() const { return is_implicit ? IMPLICIT : EXPLICIT; }
    INLINE double share_at(int stage) const { return share + h * method().nodes[stage]; }
};

template <class T> constexpr int DOUBLES_IN = sizeof(T) / sizeof(double);

// A short copy is faster as a loop than as a call of the system's library.
#if ON_A_GPU
#define AS_WRITTEN
#else
#define AS_WRITTEN __attribute__((no_builtin))
#endif

template <int N> APART AS_WRITTEN void copy_doubles(double* __restrict to, const double* from) {
    FOR_EACH_ENTRY(N) to[k] = from[k];
}
static APART AS_WRITTEN void clear_doubles(double* x, long long n) {
    FOR_EACH_ENTRY(n) x[k] = 0.;
}

template <int N, class T> INLINE void copy(T* to, const T* from) {
    copy_doubles<N * DOUBLES_IN<T>>((double*)to, (const double*)from);
}
template <class T> INLINE void clear(T* x, int n) { clear_doubles((double*)x, n * DOUBLES_IN<T>); }

template <class T, class Multiple>
APART void add_multiple(T* __restrict to, Multiple multiple, const T* from, int n) {
    FOR_EACH_ENTRY(n) to[k] += multiple * from[k];
}

// The first N entries of `from` + h × Σ weights[j] × slopes[j], over so many terms. `from` may be null.
template <int N, class T>
APART void combine(T* __restrict to, const T* from, double h, const double* weights,
                   const T (*slopes)[SIZE], int terms) {
    auto weight = [&](int j) { return h * weights[j]; };
    constexpr int EACH = DOUBLES_IN<T>;
    weighted_sum<N * EACH>((double*)to, (const double*)from, weight, (const double*)slopes, SIZE * EACH,
                           terms);
}
