// Gillespie's direct method (1977): work out every rate, wait, and pick one event.
//
// Rates that change with time are thinned (Lewis and Shedler, 1979). Candidates arrive at a bound
// that holds over a window of time, and each is kept with the true rate over that bound.
//
// A candidate's words follow from its number. One that would fall after a leg's end is left
// untouched, and the next leg draws it again, so an output changes nothing.

struct Sampler : Model {
    // The time of the last candidate, and the next one's number in two words.
    Precise now;
    Word low, high;
    // The length of the window over which changing rates are bounded.
    Real window;
    Key for_wait, for_kind;

    INLINE Sampler(const Launch& launch, Workspace& space, int first) : Model(launch, space, first) {
        now = recalled_time(CLOCK);
        low = (Word)recalled(CANDIDATE);
        high = (Word)recalled(CANDIDATE + 1);
        window = from_bits(recalled(WINDOW));
        window = choose(window > 0.f, window, 1.f);
        for_wait = derive(key, 0u, 1u);
        for_kind = derive(key, 1u, 1u);
    }

    INLINE void begin() {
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
    }

    INLINE void tick(Mask where, Precise time) {
        now = choose(where, time, now);
        low += (Word)one_where(where);
        high += (Word)one_where(where & (low == 0u));
    }

    // Multiples of 2^32 over the golden ratio lie far apart.
    INLINE Word word_of(const Key& purpose, unsigned k = 0) {
        return quick(Key{purpose.first + k * 0x7F4A7C15u, purpose.second + high * 0x9E3779B9u}, low);
    }

    APART void check_rates_at(Mask among, Real when) {
        if (DRIFTS) look_at_rates(when, space.rates);
        check_rates(among, when);
    }

    INLINE Real* rates_at(int cell) { return space.propensities + cell * CHANNELS_IN_ALL; }

    // Fills in every channel's rate at every cell, or its bound, and gives their sum.
    INLINE Real survey(int version) {
        spend(TERMS_A_VISIT + 4ll * CELLS * CHANNELS_IN_ALL);
        propensities_sums(version);
        Real pace = 0.f;
        for (int cell = 0; cell < CELLS; cell++) {
            propensities(version, cell, rates_at(cell));
            Real of_cell = rates_at(cell)[0];
            for (int k = 1; k < CHANNELS_IN_ALL; k++) of_cell += rates_at(cell)[k];
            pace += of_cell;
        }
        return pace;
    }

    APART void hop(int row, int cell, Mask hops) {
        Word for_link = word_of(for_kind, 1);
        Real for_closure = uniform(word_of(for_kind, 2));
        each_lane_where(hops, [&](int lane) {
            int entry = link_from(cell / GROUPS, lane_of(for_link, lane));
            Real open = open_share(entry);
            if (LINKS_CHANGE && lane_of(for_closure, lane) > lane_of(open, lane)) return;
            int& arrivals = lane_of(count(row, table(LINK_TARGET + entry) * GROUPS + cell % GROUPS), lane);
            arrivals = (int)(arrivals + 1u);
            lane_of(signs, lane) |= arrivals;
            lane_of(count(row, cell), lane) -= 1;
        });
    }

    // Carries out the event that the mark falls on. Gives the lanes in which it fell on none.
    INLINE Mask fire(Mark mark, Mask is_open) {
        constexpr bool IS_TINY = LANES > 1 && CELLS * CHANNELS_IN_ALL <= 16;
        for (int cell = 0; cell < CELLS; cell++) {
            for (int k = 0; k < CHANNELS_IN_ALL; k++) {
                Mask happens = is_open & mark.is_reached_by(rates_at(cell)[k]);
                if (!IS_TINY && !any_of(happens)) continue;
                is_open = is_open & !happens;
                const Channel& channel = CHANNELS[k];
                if (MOVERS && k >= FIRST_HOP) {
                    if (any_of(happens)) hop(channel.source, cell, happens);
                    continue;
                }
                Whole one = one_where(happens);
                int to = lesser(cell + channel.onward, CELLS - 1);
                if (channel.source >= 0) count(channel.source, cell) -= one;
                if (channel.target >= 0) add(count(channel.target, to), one);
                if (channel.tally >= 0) add(count(channel.tally, cell), one);
            }
        }
        return is_open;
    }

    // An absurd pace stands for a formula that gave no rate, or else for bad input.
    APART void explain(Mask is_stalled) {
        if (DRIFTS) each(DRIFTING, [&](int k) { space.rates[k] = space.high[k]; });
        check_rates(is_stalled, to_real(now));
        fail(is_stalled & (broken < 0), BAD_INPUT);
    }

    // Gives the lanes that have not yet reached the end.
    INLINE Mask candidate(Mask goes, Precise end) {
        Real pace = survey(AS_THEY_ARE);
        Mask is_sound = pace < MOST_PACE;
        if (any_of(goes & !is_sound)) explain(goes & !is_sound);
        Precise next = now + to_precise(exponential(word_of(for_wait)) / pace);
        goes = goes & is_sound & (pace > 0.f) & is_before(next, end);
        fire(Mark(word_of(for_kind), pace), goes);
        tick(goes, next);
        return goes;
    }

    INLINE Mask thinned_candidate(Mask goes, Precise end) {
        bound_rates(to_real(now), to_real(now + to_precise(window)));
        Real pace = survey(AT_THEIR_HIGHEST);
        // A shorter window may repair an absurd bound, unless the rate itself is invalid.
        Mask is_sound = pace < MOST_PACE;
        Mask is_stalled = goes & !is_sound & !(window > finest(to_real(now)) * 0x1p-21f);
        if (any_of(is_stalled)) explain(is_stalled);

        Real wait = exponential(word_of(for_wait)) / pace;
        Mask is_empty = is_sound & !((pace > 0.f) & (wait < window));
        Precise next = now + to_precise(choose(is_empty, window, choose(is_sound, wait, 0.f)));
        goes = goes & !is_stalled & is_before(next, end);

        check_rates_at(goes, to_real(next));
        survey(AS_THEY_ARE);
        Mask is_rejected = fire(Mark(word_of(for_kind), pace), goes & is_sound & !is_empty);
        tick(goes, next);

        // Longer while nothing happens in it, and shorter while its bound wastes candidates.
        Real tighter = greater(lesser(2.f / pace, window), 0.5f * window);
        tighter = choose(is_sound, tighter, 0.5f * window);
        window = choose(goes & (is_rejected | !is_sound), tighter, window);
        window = choose(goes & is_empty, lesser(2.f * window, 1e30f), window);
        return goes & (broken < 0);
    }

    INLINE Mask next_candidate(Mask goes, Precise end) {
        goes = DRIFTS ? thinned_candidate(goes, end) : candidate(goes, end);
        if (!WATCHES) return goes;
        watch(goes, now);
        return goes & is_live();
    }

    INLINE void end_leg(Mask among, Precise end) {
        // A rate that has turned negative makes no events, so it is looked at once more.
        if (DRIFTS && CAN_BREAK) check_rates_at(among & is_live(), to_real(end));
        if (WATCHES_EDGES) watch(among, end);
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
#define PASSES_LEGS_AT_OWN_PACE
    // Replicas side by side would wait at each output for the busiest, and that is most of their time.
    // So each lane has its own leg, and writes its own record when it has come to that leg's end.
    INLINE void pass_all_legs(int* records, long long apart) {
        constexpr int BETWEEN_RECORDS = DRIFTS || CELLS > 1 ? 1 : 8;
        Whole leg;
        for (int lane = 0; lane < LANES; lane++) lane_of(leg, lane) = lane < width ? 0 : launch.legs;
        Precise end = edge(1);
        while (any_of(leg < launch.legs) && !is_interrupted()) {
            Mask is_open = leg < launch.legs;
            Mask goes = is_open & is_live();
            for (int k = 0; k < BETWEEN_RECORDS; k++) goes = next_candidate(goes, end);
            settle_overflow();
            Mask arrives = is_open & !goes;
            if (!any_of(arrives)) continue;
            end_leg(arrives, end);
            each_lane_where(arrives, [&](int lane) {
                const float* edges = launch.edges + (long long)(first + lane) * launch.edges_apart;
                double reached = lane_of(end, lane);
                int& k = lane_of(leg, lane);
                do {
                    int* record = records + lane * apart + (long long)k * ROWS * CELLS;
                    for (int j = 0; j < ROWS * CELLS; j++) record[j] = lane_of(space.rows[j], lane);
                    if (++k == launch.legs) return;
                    lane_of(end, lane) = (double)edges[2 * k + 2] + edges[2 * k + 3];
                } while (lane_of(end, lane) == reached);
            });
        }
    }
#endif
};
