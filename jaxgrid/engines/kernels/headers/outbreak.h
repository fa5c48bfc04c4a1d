// Work that follows a small outbreak among many sites. It has one lane, and a site is a cell.
//
// The invariant: nothing can happen at a site that is not *awake*; see `outbreak.py`. A step begins
// with the lively sites awake. A sum over sites goes out from those, and wakes whom it reaches.
// Its terms come in the order that `link` has, so a replica is the one that passes over all give.

#if FOLLOWS_AN_OUTBREAK

struct Outbreak : Sums {
    using Sums::Sums;

    INLINE void wake(int cell) {
        space.awake->insert(cell);
        for (int k = 0; k < BUFFERS; k++) buffer(k, cell) = 0.f;
        if (!KEEPS_NOTES) return;
        // It has missed any first stage, in which nothing could have happened to it.
        Notes& notes = space.notes[cell];
        for (int k = 0; k < LARGEST_PHASE; k++) notes.drawn[k] = 0, notes.before[k] = 0.f;
        notes.growth[0] = -INFINITE;
    }

    // As `link`, but its tables have the entries by the site that they read.
    template <class Weight>
    APART void spread(int from, int to, int firsts, int rows, int weights, Weight weight) {
        each_cell([&](int cell) { buffer(to, cell) = 0.f; });
        each_cell([&](int cell) {
            float value = buffer(from, cell);
            if (value == 0.f) return;
            int end = table(firsts + cell + 1);
            spend(end - table(firsts + cell));
            for (int k = table(firsts + cell); k < end; k++) {
                int target = table(rows + k);
                if (passes_are_sparse && !space.awake->contains(target)) wake(target);
                buffer(to, target) += weight(weights < 0 ? k : table(weights + k)) * value;
            }
        });
    }

    // A launch's replicas take turns in one workspace, so each need only undo what the last changed.
    // `changed` has the sites at which the rows may differ from the first replica's start.
    APART void read_start(const int* own_rows) {
        const int* first_rows = ON_A_GPU || PAUSES ? own_rows : launch.rows;
        auto read = [&](const int* rows, int cell) {
            for (int row = 0; row < ROWS; row++) count(row, cell) = rows[row * CELLS + cell];
        };
        if (own_rows == first_rows && (first == 0 || !ROWS_ARE_SHARED)) {
            for (int cell = 0; cell < CELLS; cell++) read(own_rows, cell);
            space.changed->clear();
            return;
        }
        space.changed->each([&](int cell) { read(first_rows, cell); });
        space.changed->clear();
        for (int row = 0; !ROWS_ARE_SHARED && row < ROWS; row++) {
            for (int cell = 0; cell < CELLS; cell++) {
                if (own_rows[row * CELLS + cell] == first_rows[row * CELLS + cell]) continue;
                count(row, cell) = own_rows[row * CELLS + cell];
                space.changed->insert(cell);
            }
        }
    }
};

#else
using Outbreak = Sums;
#endif
