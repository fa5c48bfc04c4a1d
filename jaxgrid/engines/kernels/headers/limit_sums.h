// The matrix products of the limit's equations, which are all that reads another cell.
//
// An array is a box of (OUTER, length, INNER) entries, and a matrix acts along its middle axis. An
// operand may be a `Repeated`, which is one number that stands for all its entries.

// The first lets the compiler take a sum's terms a vector at a time. The second is a loop of the
// generated code, which compiles much faster if it is not written out.
#if ON_A_GPU
#define IN_ANY_ORDER
#define FOR_EACH_ENTRY(n) for (int k = 0; k < n; k++)
#else
#define IN_ANY_ORDER _Pragma("clang fp reassociate(on)")
#define FOR_EACH_ENTRY(n) \
    _Pragma("clang loop unroll(disable) interleave(disable)") for (int k = 0; k < n; k++)
#endif

// The doubles in one of a CPU's vectors.
#ifdef __AVX512F__
constexpr int VECTOR = 8;
#else
constexpr int VECTOR = 4;
#endif

template <class T> struct Repeated {
    T value;
    INLINE T operator[](int) const { return value; }
};

#if !ON_A_GPU
// A vector from any address.
template <class Vector> INLINE Vector loaded(const void* from) {
    Vector vector;
    __builtin_memcpy(&vector, from, sizeof(Vector));
    return vector;
}
#endif

// The first N entries of `from` + Σ weights[j] × array j, for so many arrays that lie `apart`.
// With no `from` it is the sum alone. A CPU keeps a stretch of the sums in its registers meanwhile.
template <int N, class Entry, class Weights>
INLINE void weighted_sum(double* to, const double* from, Weights weights, const Entry* arrays,
                         int apart, int terms) {
#if ON_A_GPU
    for (int k = 0; k < N; k++) {
        double sum = from ? from[k] : 0.;
        for (int j = 0; j < terms; j++) sum += weights(j) * arrays[j * apart + k];
        to[k] = sum;
    }
#else
    // The last vector of a stretch, and the last stretch, overlap the ones before them.
    constexpr int WIDTH = N >= VECTOR ? VECTOR : N >= 2 ? 2 : 1;
    constexpr int STRETCH = N < 8 * WIDTH ? N : 8 * WIDTH, VECTORS = (STRETCH + WIDTH - 1) / WIDTH;
    using Sums = double __attribute__((ext_vector_type(WIDTH)));
    using Entries = Entry __attribute__((ext_vector_type(WIDTH)));
#pragma nounroll
    for (int done = 0; done < N; done += STRETCH) {
        auto place = [&](int k) {
            return lesser(done, N - STRETCH) + lesser(k * WIDTH, STRETCH - WIDTH);
        };
        Sums sums[VECTORS];
#pragma unroll
        for (int k = 0; k < VECTORS; k++) sums[k] = from ? loaded<Sums>(from + place(k)) : Sums(0.);
#pragma nounroll
        for (int j = 0; j < terms; j++)
#pragma unroll
            for (int k = 0; k < VECTORS; k++)
                sums[k] += weights(j) * __builtin_convertvector(
                                            loaded<Entries>(arrays + j * apart + place(k)), Sums);
        for (int k = 0; k < VECTORS; k++) __builtin_memcpy(to + place(k), sums + k, sizeof(Sums));
    }
#endif
}

// Whether an operand is an array of plain numbers, and has no lanes.
template <class T> constexpr bool IS_PLAIN = false;
template <class T> constexpr bool IS_PLAIN<T*> = sizeof(T) <= sizeof(double);

// A dense matrix whose entry (row, column) is weights[row × ROW_STEP + column × COLUMN_STEP].
template <int OUTER, int ROWS, int COLUMNS, int INNER, int ROW_STEP, int COLUMN_STEP> struct Dense {
    template <class T, class Weights, class From>
    static APART void times(T* __restrict to, Weights weights, From from) {
        for (int line = 0; line < OUTER; line++, to += ROWS * INNER) {
            int first = line * COLUMNS * INNER;
            // A CPU adds whole columns at once where their entries lie side by side.
            if constexpr (ROW_STEP == 1 && INNER == 1 && IS_PLAIN<T*> && IS_PLAIN<Weights>) {
                auto of_column = [&](int column) { return (double)from[first + column]; };
                weighted_sum<ROWS>(to, nullptr, of_column, weights, COLUMN_STEP, COLUMNS);
            } else if constexpr (INNER > 1) {
                for (int k = 0; k < ROWS * INNER; k++) to[k] = 0.;
#pragma nounroll
                for (int column = 0; column < COLUMNS; column++)
                    for (int row = 0; row < ROWS; row++)
                        for (int k = 0; k < INNER; k++)
                            to[row * INNER + k] += T(weights[row * ROW_STEP + column * COLUMN_STEP]) *
                                                   T(from[first + column * INNER + k]);
            } else {
#pragma nounroll
                for (int row = 0; row < ROWS; row++) {
                    IN_ANY_ORDER
                    T sum = 0.;
                    for (int column = 0; column < COLUMNS; column++)
                        sum +=
                            T(weights[row * ROW_STEP + column * COLUMN_STEP]) * T(from[first + column]);
                    to[row] = sum;
                }
            }
        }
    }

    // For each entry, the sum of the products of `left` in its row and `right` in its column.
    template <class T, class Left, class Right>
    static APART void pairs(T* __restrict to, Left left, Right right) {
        for (int entry = 0; entry < ROWS * COLUMNS; entry++) to[entry] = 0.;
        for (int line = 0; line < OUTER; line++)
#pragma nounroll
            for (int row = 0; row < ROWS; row++)
                for (int column = 0; column < COLUMNS; column++)
                    for (int k = 0; k < INNER; k++)
                        to[row * ROW_STEP + column * COLUMN_STEP] +=
                            T(left[(line * ROWS + row) * INNER + k]) *
                            T(right[(line * COLUMNS + column) * INNER + k]);
    }
};

// A sparse matrix of so many TERMS. Each has a row, a column, and one of the ENTRIES as its weight.
template <int OUTER, int ROWS, int COLUMNS, int INNER, int TERMS, int ENTRIES> struct Sparse {
    const int *rows, *columns, *entries;

    template <class T, class Weights, class From>
    APART void times(T* __restrict to, Weights weights, From from) const {
        for (int k = 0; k < OUTER * ROWS * INNER; k++) to[k] = 0.;
        for (int line = 0; line < OUTER; line++)
#pragma nounroll
            for (int term = 0; term < TERMS; term++)
                for (int k = 0; k < INNER; k++)
                    to[(line * ROWS + rows[term]) * INNER + k] +=
                        T(weights[entries[term]]) *
                        T(from[(line * COLUMNS + columns[term]) * INNER + k]);
    }

    template <class T, class Left, class Right>
    APART void pairs(T* __restrict to, Left left, Right right) const {
        for (int entry = 0; entry < ENTRIES; entry++) to[entry] = 0.;
        for (int line = 0; line < OUTER; line++)
#pragma nounroll
            for (int term = 0; term < TERMS; term++)
                for (int k = 0; k < INNER; k++)
                    to[entries[term]] += T(left[(line * ROWS + rows[term]) * INNER + k]) *
                                         T(right[(line * COLUMNS + columns[term]) * INNER + k]);
    }
};

// The greatest of so many entries.
template <class From> INLINE Number greatest_of(From from, int entries) {
    Number greatest = from[0];
    for (int k = 1; k < entries; k++) greatest = larger(from[k], greatest);
    return greatest;
}
