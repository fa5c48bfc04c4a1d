// The matrix I - hγJ of an implicit step, for the Jacobian J of the counts' slopes.
//
// It is one block, or where that would be too large a block for each cell. It only has to be near
// the true one, since it steers iterations whose ends do not depend on it. So J is a finite
// difference. Flows between compartments make each column's diagonal the largest, so no row is
// swapped, and a compartment's unit changes nothing.

// Entry k of a block is the count at k × BLOCKS + block.
constexpr int BLOCKS = COUNTS / BLOCK;

struct ImplicitMatrix {
    // Gauss's factors: L below the diagonal, U above it, and on it the reciprocal of U's.
    Number factors[BLOCKS][BLOCK][BLOCK];
    Number nudged[COUNTS], here[SIZE], there[SIZE];

    APART void factorise(const Values& values, Arrays& arrays, double share, double h_gamma,
                         const Number* y) {
        slope(values, arrays, share, y, here);
#pragma nounroll
        for (int column = 0; column < BLOCK; column++) {
            copy<COUNTS>(nudged, y);
#pragma nounroll
            for (int k = column * BLOCKS; k < (column + 1) * BLOCKS; k++)
                nudged[k] += 1e-7 * abs_of(y[k]) + 1e-14 * h_gamma * abs_of(here[k]) + SMALLEST;
            slope(values, arrays, share, nudged, there);
#pragma clang loop unroll(disable) vectorize(disable)
            for (int k = 0; k < COUNTS; k++) {
                int row = k / BLOCKS, block = k % BLOCKS, own = column * BLOCKS + block;
                Number jacobian = (there[k] - here[k]) / (nudged[own] - y[own]);
                factors[block][row][column] = (row == column ? 1. : 0.) - h_gamma * jacobian;
            }
        }
#pragma nounroll
        for (int block = 0; block < BLOCKS; block++) eliminate(factors[block]);
    }

    static INLINE void eliminate(Number (*matrix)[BLOCK]) {
#pragma nounroll
        for (int pivot = 0; pivot < BLOCK; pivot++) {
            matrix[pivot][pivot] = 1. / matrix[pivot][pivot];
#pragma nounroll
            for (int row = pivot + 1; row < BLOCK; row++) {
                Number multiple = matrix[row][pivot] *= matrix[pivot][pivot];
                if (any_of(multiple != 0.))
                    add_multiple(matrix[row] + pivot + 1, -multiple, matrix[pivot] + pivot + 1,
                                 BLOCK - pivot - 1);
            }
        }
    }

    // Replaces x by the matrix's inverse times x, or by that of its transpose.
    template <class T> APART void solve(T* x, bool is_transposed) const {
        int row_step = is_transposed ? 1 : BLOCK, column_step = is_transposed ? BLOCK : 1;
#pragma nounroll
        for (int block = 0; block < BLOCKS; block++, x++) {
            const Number* matrix = factors[block][0];
            // Down the lower triangle, and then up the upper one. U's has the diagonal.
#pragma nounroll
            for (int turn = 0; turn < 2 * BLOCK; turn++) {
                bool is_upper = turn >= BLOCK;
                int row = is_upper ? 2 * BLOCK - 1 - turn : turn;
                T rest = x[row * BLOCKS];
#pragma clang loop unroll(disable) vectorize(disable)
                for (int column = is_upper ? row + 1 : 0; column < (is_upper ? BLOCK : row); column++)
                    rest -= matrix[row * row_step + column * column_step] * x[column * BLOCKS];
                x[row * BLOCKS] = is_upper != is_transposed ? rest * matrix[row * (BLOCK + 1)] : rest;
            }
        }
    }
};
