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

    // The same where no step has worked out the rates that drift.
    APART void check_rates_at(Mask among, Real when) {
        if (DRIFTS) look_at_rates(when, space.rates);
        check_rates(among, when);
    }

    // At the present `time`, in the cells of a pass.
    APART void note_passages(Mask among) {
        passes_are_sparse = FOLLOWS_AN_OUTBREAK && PASSAGES_ARE_LOCAL;
        passages_sums();
        each_cell([&](int cell) { passages(cell, among); });
        passes_are_sparse = false;
    }

    // Notes the first passages of some replicas, and stops those for which `until` holds.
    INLINE void watch(Mask among, Precise when) {
        if (!WATCHES && !PASSAGES) return;
        time = to_real(when);
        if (DRIFTS) look_at_rates(time, space.rates);
        if (PASSAGES && !BY_SITE) note_passages(among & is_live());
        if (WATCHES) stopped_at = choose(among & is_live() & until_holds(), when, stopped_at);
    }

    // A link's weight times its pull, for those of one group who travel.
    INLINE Real attraction(int journey, int link, int group) {
        return link_weight(journey, link) * pull(journey, table(JOURNEY[journey].targets + link) * GROUPS + group);
    }

    // The cell that one traveller from a cell reaches, in one lane.
    APART int destination(int journey, int cell, int lane, unsigned word) {
        int site = cell / GROUPS, group = cell % GROUPS;
        int begin = table(JOURNEY[journey].first_links + site), end = table(JOURNEY[journey].first_links + site + 1);
        spend(2 * (end - begin));
        auto weight_of = [&](int link) {
            Real weights = attraction(journey, link, group);
            return lane_of(weights, lane);
        };
        double mark = 0;
        for (int link = begin; link < end; link++) mark += weight_of(link);
        mark *= (word + 0.5) * 0x1p-32;
        for (int link = begin; link < end; link++) {
            mark -= weight_of(link);
            if (mark < 0) return table(JOURNEY[journey].targets + link) * GROUPS + group;
        }
        return cell;
    }
};
