// Moves the continuous variables on while the counts hold still, as `reference/flows.py` does.

struct Flows : Model {
    using Model::Model;

    INLINE Real level(int k, int cell) { return from_bits(count(LEVEL[k].row, cell)); }

    // None goes below zero, and one that is no number stays so.
    INLINE void set_level(int k, int cell, Real value) {
        count(LEVEL[k].row, cell) = bits_of(choose(value < 0.f, Real(0.f), value));
    }

    template <class Work> INLINE void each_level(int cell, Work work) {
        for (int k = 0; k < LEVELS; k++) work(k, flowing(cell)[k]);
    }

    // (e^z - 1) / z for the first stage, and (e^z - 1 - z) / z² for the second.
    INLINE Real stage_weight(int stage, Real z) {
        Mask is_small = abs_of(z) < NEAR_ZERO;
        Real series = polynomial(z, SECOND_WEIGHT);
        Real weight = stage ? series : 1.f + z * series;
        if (!any_of(unless(is_small))) return weight;
        Real first = expm1_of(z) / z;
        return choose(is_small, weight, stage ? (first - 1.f) / z : first);
    }

    APART void find_slopes() {
        slopes_sums(0);
        each_cell([&](int cell) {
            slopes(0, cell, flowing(cell));
            each_level(cell, [&](int k, Flowing& flow) { flow.start = level(k, cell); });
        });
    }

    // From the slopes that were last found. Alone, it is of first order.
    APART void first_stage_of_flow(const Real& length) {
        each_cell([&](int cell) {
            each_level(cell, [&](int k, Flowing& flow) {
                Real change = length * stage_weight(0, length * flow.own_slope) * flow.slope;
                flow.change = choose(length > 0.f, change, Real(0.f));
                set_level(k, cell, flow.start + flow.change);
            });
        });
    }

    APART void second_stage_of_flow(const Real& length) {
        slopes_sums(1);
        each_cell([&](int cell) {
            slopes(1, cell, flowing(cell));
            each_level(cell, [&](int k, Flowing& flow) {
                Real unforeseen = flow.last_slope - flow.slope - flow.own_slope * flow.change;
                Real correction = length * stage_weight(1, length * flow.own_slope) * unforeseen;
                flow.correction = choose(length > 0.f, correction, Real(0.f));
                flow.change += flow.correction;
                set_level(k, cell, flow.start + flow.change);
            });
        });
    }

    // At the rates as they are. Lanes in which the length is zero stay as they were.
    INLINE void flow(Real length) {
        if (!LEVELS) return;
        find_slopes();
        first_stage_of_flow(length);
        second_stage_of_flow(length);
    }
};
