// The direct method for sites that may act on each other. All of a replica's cells share one clock.

struct Sampler : Direct {
    INLINE Sampler(const Launch& launch, Workspace& space, int first) : Direct(launch, space, first) {
        now = recalled_time(CLOCK);
        low = (Word)recalled(CANDIDATE);
        high = (Word)recalled(CANDIDATE + 1);
        window = from_bits(recalled(WINDOW));
        window = choose(window > 0.f, window, 1.f);
        for_wait = derive(key, 0u, 1u);
        for_kind = derive(key, 1u, 1u);
    }

    INLINE void begin() {
        for (int k = 0; k < LEVELS * CELLS; k++) space.flows[k].owed = from_bits(recalled(OWED + k));
        if (header(PROGRESS) == PAUSED) return;
        // Where the rates are new, the wait begins anew: it has no memory.
        Mask renews = gathered(&header(RENEWS), HEADER) != 0;
        tick(renews, edge(0));
        if (HAS_CONTACTS) check_rates_at(is_live(), to_real(edge(0)));
    }

    INLINE void save() {
        remember_time(CLOCK, now);
        remember(CANDIDATE, bits_of(low));
        remember(CANDIDATE + 1, bits_of(high));
        remember(WINDOW, bits_of(window));
        for (int k = 0; k < LEVELS * CELLS; k++) remember(OWED + k, bits_of(space.flows[k].owed));
    }

    // Gives false if it must pause before the end.
    INLINE bool advance(Precise end) {
        for (Mask goes = is_live(); any_of(goes); goes = next_candidate(goes, end) & (signs >= 0))
            if (must_pause()) return false;
        settle_overflow();
        end_leg(everywhere(true), end);
        return true;
    }

#if LANES > 1
    // `record` takes a leg, the first of some sites, their number, and what gives their counts.
    template <class Record> INLINE void pass_all_legs(Record record) {
        pass_own_legs([&](int leg, auto counts) { record(leg, 0, SITES, counts); });
    }
#endif
};
