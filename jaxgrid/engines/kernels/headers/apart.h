// The direct method for sites that never act on each other, such as herds without trade.
//
// Each site has a clock and random words of its own, so the sites can be taken in any order: one
// after another through all the legs, side by side in lanes, or by the threads of a GPU. A site's
// clock lies in the replica's memory, from where it is taken up for a while and then put down.

struct Sampler : Direct {
    // Those of the replica. A site's follow from them.
    Key for_waits, for_kinds;

    INLINE Sampler(const Launch& launch, Workspace& space, int first) : Direct(launch, space, first) {
        for_waits = derive(key, 0u, 3u);
        for_kinds = derive(key, 1u, 3u);
    }

    INLINE Whole recalled_at(int site, int word) {
#if SITES_ARE_DEALT
        return entry_of(&memory(word), site_index(site) * WORDS_A_SITE);
#else
        return recalled(site * WORDS_A_SITE + word);
#endif
    }

    INLINE void remember_at(int site, int word, Whole values) {
#if SITES_ARE_DEALT
        for (int lane = 0; lane < LANES && index_in(lane, site) < SITES; lane++)
            memory(index_in(lane, site) * WORDS_A_SITE + word) = lane_of(values, lane);
#else
        remember(site * WORDS_A_SITE + word, values);
#endif
    }

    INLINE void take_up(int site) {
        first_cell = site * GROUPS;
        now = 0.;
        for (int part = 0; part < 3; part++) now += to_precise(from_bits(recalled_at(site, CLOCK + part)));
        low = (Word)recalled_at(site, CANDIDATE);
        high = (Word)recalled_at(site, CANDIDATE + 1);
        for_wait = turned(for_waits, Word(site_index(site)));
        for_kind = turned(for_kinds, Word(site_index(site)));
    }

    INLINE void put_down(int site) {
        for (int part = 0; part < 3; part++) {
            remember_at(site, CLOCK + part, bits_of(to_real(now)));
            now -= to_precise(to_real(now));
        }
        remember_at(site, CANDIDATE, bits_of(low));
        remember_at(site, CANDIDATE + 1, bits_of(high));
    }

    INLINE void begin() {
        if (header(PROGRESS) == PAUSED) return;
        // Where the rates are new, each wait begins anew: it has no memory.
        Mask renews = gathered(&header(RENEWS), HEADER) != 0;
        if (any_of(renews)) {
            each_site([&](int site) {
                take_up(site);
                tick(renews, edge(0));
                put_down(site);
            });
        }
        for (int site = 0; HAS_CONTACTS && site < SITES_A_LANE; site++) {
            first_cell = site * GROUPS;
            check_rates(is_live(), to_real(edge(0)));
        }
    }

    INLINE void save() {}

    // Finds the first site at which the pace has become absurd, and says why.
    APART void explain_stalls() {
        if (!any_of(in_any_thread(stalled))) return;
        for (int site = 0; site < SITES_A_LANE; site++) {
            take_up(site);
            Real rates[GROUPS * CHANNELS_IN_ALL];
            Mask is_stalled = !(survey(AS_THEY_ARE, rates) < MOST_PACE);
#if SITES_ARE_DEALT
            each_lane_where(is_stalled, [&](int lane) { now = lane_of(now, lane); });
#endif
            is_stalled = in_any_thread(is_stalled) & is_live();
            if (any_of(is_stalled)) explain(is_stalled);
        }
        stalled = everywhere(false);
    }

    // Each round lets every site have some candidates, and twice as many as the round before.
    // Gives false if it must pause before the end.
    INLINE bool advance(Precise end) {
        Mask is_unfinished = is_live();
        for (int most = FIRST_ROUND; any_of(is_unfinished); most = lesser(2 * most, LONGEST_ROUND)) {
            if (must_pause()) return false;
            spend(TERMS_A_VISIT * most * CELLS * CHANNELS_IN_ALL);
            is_unfinished = everywhere(false);
            each_site([&](int site) {
                take_up(site);
                Mask goes = is_live();
                for (int k = 0; k < most && any_of(goes); k++) goes = candidate(goes, end);
                put_down(site);
                is_unfinished = is_unfinished | goes;
            });
            settle_overflow();
            explain_stalls();
            is_unfinished = in_any_thread(is_unfinished) & is_live();
        }
        return true;
    }

#if LANES > 1
    // `record` takes a leg, the first of some sites, their number, and what gives their counts.
    template <class Record> INLINE void pass_all_legs(Record record) {
        for (int site = 0; site < SITES_A_LANE; site++) {
            take_up(site);
            pass_own_legs([&](int leg, auto counts) { record(leg, site, 1, counts); });
            put_down(site);
        }
        explain_stalls();
    }
#endif
};
