// The arguments of one launch of the limit's kernel.
//
// Time is cut into *legs*, within each of which every parameter is constant or one straight line.
// A leg is measured by the `share` of it that has passed, from 0 to 1.

struct Launch {
    // The runs, and the derivatives that are asked of each.
    int runs, directions;
    int legs, outputs;
    // Each has a row for each run, or one for all. The first few are named in `Operand`, and then
    // come the values of the equations. For derivatives, the changes in those follow, or the
    // weights of the results.
    const void* operands[OPERANDS];
    // As named in `Result`. For an adjoint, the slope in each value follows.
    void* results[RESULTS];
};

enum Operand { CONSTANTS, TABLES, SETTINGS, STOPS, FIRST_VALUE };
enum Result { REPORTS, SCRATCH, RECORDS, RECORDED_CHANGES, FIRST_SLOPE };

// Some runs side by side, or some directions of one run. Spare lanes repeat the last.
struct Group {
    int first, width;
    INLINE long long member(int lane) const { return first + lesser(lane, width - 1); }
};

// One array of values, which has `size` entries for each leg or for the whole run.
struct ArrayOfValues {
    int size;
    bool is_by_leg;

    // The place of the first entry for a leg, in one of the array's rows.
    INLINE long long place(const Launch& launch, long long row, int leg) const {
        return (is_by_leg ? row * launch.legs + leg : row) * size;
    }
};

// Copies a row of an array into each lane.
template <class T>
APART void read_lanes(T* to, const Given* from, const Launch& launch, ArrayOfValues array, Group rows,
                      int leg) {
#pragma nounroll
    for (int lane = 0; lane < (int)(sizeof(T) / sizeof(double)); lane++) {
        const Given* own = from + array.place(launch, rows.member(lane), leg);
#pragma clang loop unroll(disable) vectorize(disable)
        for (int k = 0; k < array.size; k++) lane_of(to[k], lane) = own[k];
    }
}

// Copies each lane in use into a row of an array.
template <class T>
APART void write_lanes(Given* to, T* from, const Launch& launch, ArrayOfValues array, Group rows,
                       int leg) {
#pragma nounroll
    for (int lane = 0; lane < rows.width; lane++) {
        Given* own = to + array.place(launch, rows.first + lane, leg);
#pragma clang loop unroll(disable) vectorize(disable)
        for (int k = 0; k < array.size; k++) own[k] = lane_of(from[k], lane);
    }
}
