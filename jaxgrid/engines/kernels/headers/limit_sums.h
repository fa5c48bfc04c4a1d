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
#define FOR_EACH_ENTRY(n) _Pragma("clang loop unroll(disable) interleave(disable)") for (int k = 0; k < n; k++)
#endif

template <class T> struct Repeated {
    T value;
    INLINE T operator[](int) const { return value; }
};

// A dense matrix whose entry (row, column) is weights[row × ROW_STEP + column × COLUMN_STEP].
template <int OUTER, int ROWS, int COLUMNS, int INNER, int ROW_STEP, int COLUMN_STEP> struct Dense {
    template <class T, class Weights, class From>
    static APART void times(T* __restrict to, Weights weights, From from) {
        for (int line = 0; line < OUTER; line++, to += ROWS * INNER) {
            int first = line * COLUMNS * INNER;
            // A CPU adds whole columns at once where their entries lie side by side.
            if constexpr (ROW_STEP == 1 && sizeof(T) == sizeof(double) || INNER > 1) {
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
                        sum += T(weights[row * ROW_STEP + column * COLUMN_STEP]) * T(from[first + column]);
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
                        T(weights[entries[term]]) * T(from[(line * COLUMNS + columns[term]) * INNER + k]);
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
