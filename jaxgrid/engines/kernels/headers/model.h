// What a sampler asks of a model, on top of the generated `Rates`.
//
// Generated code that reads other cells comes in two parts. `name_sums` makes the passes over all
// cells, and must come first. `name` then works out one cell.

struct Model : Rates {
    using Rates::Rates;

    // The length of the arrays of rates that drift.
    static constexpr int DRIFTING = sizeof(Workspace::rates) / sizeof(Real);

    // Fills an array with the value of every rate that drifts.
    APART void look_at_rates(Real when, Real* into) {
        time = when;
        drifting_rates(into);
    }

    // Fills `low` and `high` with their ranges over a span. Gives whether any may jump or turn.
    APART Mask bound_rates(Real from, Real to) {
        time = from;
        time_after = to;
        sudden = everywhere(false);
        ranges_of_rates();
        return in_any_thread(sudden);
    }

    // The shortest step worth taking at a time: a few of its floats.
    INLINE Real finest(Real when) { return 0x1p-21f * (when + 0x1p-20f * horizon()); }

    // Notes the first event whose formula gives no rate although someone is exposed to it.
    APART void check_rates(Mask among, Real when) {
        if (!CAN_BREAK) return;
        faults_sums();
        each_cell([&](int cell) { faults(cell); });
        settle_faults(among, when);
    }

    // Stops those of some replicas for which `until` holds.
    INLINE void watch(Mask among, Precise when) {
        if (!WATCHES) return;
        time = to_real(when);
        if (DRIFTS) look_at_rates(time, space.rates);
        stopped_at = choose(among & is_live() & until_holds(), when, stopped_at);
    }
};
