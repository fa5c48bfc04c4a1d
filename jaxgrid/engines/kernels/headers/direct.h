// Gillespie's direct method (1977): work out every rate, wait, and pick one event.
//
// Rates that change with time are thinned (Lewis and Shedler, 1979). Candidates arrive at a bound
// that holds over a window of time, and each is kept with the true rate over that bound.
//
// With continuous variables the process is piecewise deterministic (Davis, 1984). The window is then
// also short enough for one step of flows.h, which is tried to find their range. They are brought up
// to each leg's end, where the wait begins anew.
//
// Otherwise an output changes nothing. A candidate's words follow from its number, and one that
// would fall after a leg's end is left untouched for the next leg to draw again.
//
// It works on the cells of a pass: on all of them in linked.h, and on one site's in apart.h.

// Whether any rate changes between two events.
constexpr bool THINS = DRIFTS || LEVELS;
// Whether the state is looked at after every event.
constexpr bool LOOKS = WATCHES || PASSAGES;

struct Direct : Flows {
    // The time of the last candidate, and the next one's number in two words.
    Precise now;
    Word low, high;
    // The length of the window over which changing rates are bounded.
    Real window;
    Key for_wait, for_kind;
    // When the candidate would fall that was last drawn.
    Precise coming;
    // Where sites are apart: the lanes that have met an absurd pace, and are yet to be told why.
    Mask stalled = everywhere(false);

    using Flows::Flows;

    INLINE void tick(Mask where, Precise time) {
        now = choose(where, time, now);
        low += (Word)one_where(where);
        high += (Word)one_where(where & unpacked(low == 0u));
    }

    // Multiples of 2^32 over the golden ratio lie far apart.
    INLINE Word word_of(const Key& purpose, unsigned k = 0) {
        return quick(Key{purpose.first + k * 0x7F4A7C15u, purpose.second + high * 0x9E3779B9u}, low);
    }

    INLINE int first_of_the_pass() { return SITES_ARE_APART ? first_cell : 0; }

    // Fills in every channel's rate at every cell, or its bound, and gives their sum.
    INLINE Real survey(int version, Real* rates) {
        if (!SITES_ARE_APART) spend(TERMS_A_VISIT + 4ll * CELLS * CHANNELS_IN_ALL);
        propensities_sums(version);
        Real pace = -0.f;
        for (int place = 0; place < CELLS_A_PASS; place++, rates += CHANNELS_IN_ALL) {
            propensities(version, first_of_the_pass() + place, rates);
            Real of_cell = rates[0];
            for (int k = 1; k < CHANNELS_IN_ALL; k++) of_cell += rates[k];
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

    APART void travel(const Channel& channel, int cell, Mask travels) {
        Word for_link = word_of(for_kind, 1);
        each_lane_where(travels, [&](int lane) {
            int to = destination(channel.journey, cell, lane, lane_of(for_link, lane));
            Whole one = 0;
            lane_of(one, lane) = 1;
            count(channel.source, cell) -= one;
            add(count(channel.target, to), one);
            add(count(channel.tally, to), one);
        });
    }

    // Carries out the event that the mark falls on. Gives the lanes in which it fell on none.
    INLINE Mask fire(Mark mark, Mask is_open, const Real* rates) {
        for (int place = 0; place < CELLS_A_PASS; place++) {
            int cell = first_of_the_pass() + place;
            for (int k = 0; k < CHANNELS_IN_ALL; k++) {
                Mask happens = is_open & unpacked(mark.is_reached_by(rates[place * CHANNELS_IN_ALL + k]));
                if (!(LANES > 1 && IS_TINY) && !any_of(happens)) continue;
                is_open = is_open & unless(happens);
                const Channel& channel = CHANNELS[k];
                if (MOVERS && k >= FIRST_HOP) {
                    if (any_of(happens)) hop(channel.source, cell, happens);
                    continue;
                }
                if (JOURNEYS && channel.journey >= 0) {
                    if (any_of(happens)) travel(channel, cell, happens);
                    continue;
                }
                Whole one = one_where(happens);
                int to = lesser(cell + channel.onward, CELLS_A_LANE - 1);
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

    // `goes_on` is told which lanes have a candidate, once it is known when that is `coming`, and
    // gives those in which it is to happen. This gives them too.
    template <class Check> INLINE Mask checked_candidate(Mask goes, Check goes_on) {
        Real few[IS_TINY ? CELLS_A_PASS * CHANNELS_IN_ALL : 1];
        Real* rates = IS_TINY ? few : space.propensities;
        Real pace = survey(AS_THEY_ARE, rates);
        Mask is_sound = unpacked(pace < MOST_PACE);
        Mask is_stalled = goes & unless(is_sound);
        if (SITES_ARE_APART) stalled = stalled | is_stalled;
        else if (any_of(is_stalled)) explain(is_stalled);
        coming = now + to_precise(exponential(word_of(for_wait)) / pace);
        goes = goes_on(goes & is_sound & unpacked(pace > 0.f));
        fire(Mark(word_of(for_kind), pace), goes, rates);
        tick(goes, coming);
        return goes;
    }

    // Gives the lanes that have not yet reached the end.
    INLINE Mask candidate(Mask goes, Precise end) {
        return checked_candidate(goes, [&](Mask has_one) { return has_one & is_before(coming, end); });
    }

    // One step of the continuous variables from now, at rates that may drift meanwhile.
    APART void flow_from_now(const Real& length) {
        if (DRIFTS) look_at_rates(to_real(now), space.rates);
        find_slopes();
        first_stage_of_flow(length);
        if (DRIFTS) look_at_rates(to_real(now) + length, space.rates);
        second_stage_of_flow(length);
    }

    // Finds their ranges over the window. Gives whether one step across it is accurate.
    APART Mask bound_levels() {
        flow_from_now(window);
        Mask is_accurate = everywhere(true);
        for (int k = 0; k < LEVELS; k++) {
            Real worst = 0.f, highest = 0.f;
            for (int cell = 0; cell < CELLS; cell++) {
                Flowing& flow = flowing(cell)[k];
                Real last = flow.start + flow.change, error = abs_of(flow.correction);
                flow.lowest = greater(lesser(flow.start, last) - 2.f * error, 0.f);
                flow.highest = maximum(flow.start, last) + 2.f * error;
                worst = maximum(worst, error);
                highest = maximum(highest, maximum(flow.start, last));
                set_level(k, cell, flow.start);
            }
            if (k < VARIABLES) is_accurate = is_accurate & (worst <= FLOW_TOLERANCE * highest) & (highest < INFINITE);
        }
        return is_accurate;
    }

    // A wait may change them very little, so the sum is compensated (Kahan, 1965).
    APART void bring_levels_up(const Real& wait) {
        flow_from_now(wait);
        each_cell([&](int cell) {
            each_level(cell, [&](int k, Flowing& flow) {
                Real due = choose(wait > 0.f, flow.change + flow.owed, Real(0.f));
                set_level(k, cell, flow.start + due);
                Real lost = choose(level(k, cell) > 0.f, due - (level(k, cell) - flow.start), Real(0.f));
                flow.owed = choose(wait > 0.f, lost, flow.owed);
            });
        });
    }

    INLINE Mask thinned_candidate(Mask goes, Precise end) {
        Mask is_accurate = LEVELS ? bound_levels() : everywhere(true);
        Mask is_sudden = bound_rates(to_real(now), to_real(now + to_precise(window)));
        if (LEVELS) is_accurate = (is_accurate & unless(is_sudden)) | (window <= finest(to_real(now)));
        Real pace = survey(AT_THEIR_HIGHEST, space.propensities);
        // A shorter window may repair an absurd bound, unless the rate itself is invalid.
        Mask is_sound = pace < MOST_PACE;
        Mask is_stalled = goes & !is_sound & !(window > finest(to_real(now)) * 0x1p-21f);
        if (any_of(is_stalled)) explain(is_stalled);
        is_sound = is_sound & is_accurate;

        Real wait = exponential(word_of(for_wait)) / pace;
        Mask is_empty = is_sound & !((pace > 0.f) & (wait < window));
        Precise next = now + to_precise(choose(is_empty, window, choose(is_sound, wait, 0.f)));
        Mask moves = goes & !is_stalled;
        goes = moves & is_before(next, end);
        if (LEVELS) {
            bring_levels_up(choose(moves, to_real(lesser(next, end) - now), Real(0.f)));
            tick(moves & unless(goes), end);
        }

        check_rates_at(goes, to_real(next));
        survey(AS_THEY_ARE, space.propensities);
        Mark mark(word_of(for_kind), pace);
        Mask is_rejected = fire(mark, goes & is_sound & !is_empty, space.propensities);
        tick(goes, next);

        // Longer while nothing happens in it, and shorter while its bound wastes candidates.
        Real tighter = greater(lesser(2.f / pace, window), 0.5f * window);
        tighter = choose(is_sound, tighter, 0.5f * window);
        window = choose(goes & (is_rejected | !is_sound), tighter, window);
        window = choose(goes & is_empty, lesser(2.f * window, 1e30f), window);
        return goes & (broken < 0);
    }

    INLINE Mask next_candidate(Mask goes, Precise end) {
        goes = THINS ? thinned_candidate(goes, end) : candidate(goes, end);
        if (!LOOKS) return goes;
        watch(goes, now);
        return goes & is_live();
    }

    INLINE void end_leg(Mask among, Precise end) {
        // A rate that has turned negative makes no events, so it is looked at once more.
        if (THINS && CAN_BREAK) check_rates_at(among & is_live(), to_real(end));
        if (WATCHES_EDGES) watch(among, end);
    }

#if LANES > 1
#define PASSES_LEGS_AT_OWN_PACE
    // Lanes side by side would wait at each output for the busiest, and that is most of their time.
    // So each has its own leg, and notes its counts in the diary when it has come to that leg's end.

    static constexpr int PAGE = ROWS * CELLS_A_PASS;
    // In the first entry of a page: the lane's counts are still those of the page before.
    static constexpr int UNCHANGED = -1;

    // Notes a lane's counts, and moves it on to the first leg that ends after it has been idle.
    INLINE void end_own_leg(int lane, int first_leg, int last_leg, int& leg, double& end, double idle_until) {
        int next = leg, first_cell = first_of_the_pass();
        const float* edges = launch.edges + (long long)(first + (SITES_ARE_DEALT ? 0 : lane)) * launch.edges_apart;
        int* entry = &lane_of(space.diary[(next - first_leg) * PAGE], lane);
        const int* counts = &lane_of(count(0, first_cell), lane);
        for (int row = 0; row < ROWS; row++)
            for (int place = 0; place < CELLS_A_PASS; place++)
                entry[(row * CELLS_A_PASS + place) * LANES] = counts[(row * CELLS_A_LANE + place) * LANES];

        if (!(idle_until < INFINITE)) next = last_leg - 1;
        double later = end;
        while (++next < last_leg && !((later = (double)edges[2 * next + 2] + edges[2 * next + 3]) > idle_until)) {}
        leg = next;
        end = later;
    }

    INLINE void fill_the_diary(int first_leg, int last_leg) {
        for (int leg = first_leg; leg < last_leg; leg++) space.diary[(leg - first_leg) * PAGE] = UNCHANGED;
        Whole leg = first_leg;
        Precise end = edge(first_leg + 1);
        Mask is_open = everywhere(true);

        auto end_legs = [&](Mask arrives, Precise idle_until) {
            each_lane_where(arrives, [&](int lane) {
                end_own_leg(lane, first_leg, last_leg, lane_of(leg, lane), lane_of(end, lane), lane_of(idle_until, lane));
            });
            is_open = unpacked(leg < last_leg);
        };
        while (any_of(is_open) && !is_interrupted()) {
            Mask goes = is_open & unpacked(is_live());
            if (THINS || LOOKS) {  // which time alone may change, so every leg's end is visited
                Mask arrives = is_open & unless(next_candidate(goes, end));
                if (any_of(arrives)) end_leg(arrives, end);
                end_legs(arrives, end);
            } else {
                // A lane passes the outputs before its candidate, which it then need not draw again.
                checked_candidate(goes, [&](Mask has_one) {
                    Mask arrives = is_open & unless(has_one & is_before(coming, end));
                    if (any_of(arrives)) end_legs(arrives, choose(has_one, coming, Precise(INFINITE)));
                    return is_open;
                });
            }
            if (any_of(signs < 0)) settle_overflow();
        }
    }

    // Through all legs. `record` takes a leg, and a function that gives a row's counts at a cell.
    template <class Record> INLINE void pass_own_legs(Record record) {
        for (int first_leg = 0; first_leg < launch.legs; first_leg += DIARY_PAGES) {
            int last_leg = lesser(first_leg + DIARY_PAGES, launch.legs);
            fill_the_diary(first_leg, last_leg);
            for (int leg = first_leg; leg < last_leg; leg++) {
                Whole* page = space.diary + (leg - first_leg) * PAGE;
                Mask is_unchanged = page[0] == UNCHANGED;
                if (leg > first_leg && any_of(is_unchanged)) {
                    for (int k = 0; k < PAGE; k++) page[k] = choose(is_unchanged, page[k - PAGE], page[k]);
                }
                record(leg, [&](int row, int cell) { return page[row * CELLS_A_PASS + cell - first_of_the_pass()]; });
            }
        }
    }
#endif
};
