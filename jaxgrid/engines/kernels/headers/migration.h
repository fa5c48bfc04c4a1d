// Migration within a step: whole individuals, second order in the step.
//
// The method is that of `reference/leap/migration.py`. Time is cut into rounds, and in a round
// everyone tries each route in turn. Where few travel on a network, each traveller's own path is
// followed instead, which is exact and costs nothing for the links that nobody takes.
//
// One compartment of one group moves at a time. Replicas may differ in their rounds and routes, so
// each way of moving is taken with a chance of zero in the lanes that it is not for.

constexpr bool PAUSES_IN_A_STEP = PAUSES && CAN_RESUME_A_STEP;

struct Migration : Steps {
    // The sweeps so far, which take the routes in turn, and the hops that anyone has expected.
    Whole turn = 0;
    Real hops_so_far = 0.f;
    // One step may have thousands of sweeps, so a launch can pause after any. These say where it
    // goes on: with which group of which compartment, and with which sweep of theirs.
    int next_travellers = 0, next_sweep = 0;

    INLINE Migration(const Launch& launch, Workspace& space, int first) : Steps(launch, space, first) {
        if (!MOVERS) return;
        turn = recalled(TURN_OF_ROUTES);
        hops_so_far = from_bits(recalled(HOPS_SO_FAR));
        if (!PAUSES_IN_A_STEP) return;
        next_travellers = memory(NEXT_TRAVELLERS);
        next_sweep = memory(NEXT_SWEEP);
    }

    INLINE void save() {
        Steps::save();
        if (!MOVERS) return;
        remember(TURN_OF_ROUTES, turn);
        remember(HOPS_SO_FAR, bits_of(hops_so_far));
        if (!PAUSES_IN_A_STEP) return;
        memory(NEXT_TRAVELLERS) = next_travellers;
        memory(NEXT_SWEEP) = next_sweep;
    }

    // Whether the last launch paused in the migration of the step that is now to be taken.
    INLINE bool is_within_a_step() { return PAUSES_IN_A_STEP && next_sweep > 0; }

    // Those of one compartment in one group, and the keys of their draws.
    struct Travellers {
        int row, group;
        Key key;
        unsigned keys_taken;

        INLINE Key next_key() { return turned(key, keys_taken++); }
    };

    INLINE Whole& residents(const Travellers& who, int site) {
        return count(who.row, site * GROUPS + who.group);
    }
    INLINE Whole& in_transit(int k, int site) { return space.transit[k * SITES_A_LANE + site]; }

    // Of a first hop and then of a second, with the mean and the variance of a Poisson number.
    INLINE Real hop_chance(int k, Real hops) { return k ? hops / (2.f - hops) : hops * (1.f - 0.5f * hops); }

    // On a grid.

    // An origin is a site for those who set out forwards, and SITES more for the others.
    INLINE Whole coming_from(Index origin) {
        return at_site(space.transit, choose(origin < SITES, origin, origin + SPARE_SITES));
    }

    // With this chance, each jumps one way or the other. `origins` is the table of where those come
    // from who land at a site. With `is_again`, only those may jump who landed last.
    APART void jump(Travellers& who, int origins, Real chance, bool is_again) {
        Key for_leaving = who.next_key(), for_direction = who.next_key();
        if (!any_of(chance > 0.f)) return;
        Mask by_coin = chance == 0.5f;
        bool has_coins = any_of(by_coin), has_others = any_of((chance > 0.f) & !by_coin);
        RepeatedTrials trials;
        trials.prepare(choose(by_coin, Real(0.f), rarer_of(chance)));
        if (GROUPS > 1) meet();  // since a site's groups have been with several threads
        share_out(SITES_A_LANE, [&](int site) {
            Whole able = is_again ? in_transit(2, site) : residents(who, site);
            Whole movers = 0, forward = 0;
            if (any_of(able > 0)) {
                Word counter = Word(site_index(site));
                Word word = quick(for_leaving, counter);
                if (has_others) movers = outcomes(word, able, trials, chance > 0.5f);
                if (has_coins) movers = choose(by_coin, coin(word, able), movers);
                if (any_of(movers > 0)) forward = coin(quick(for_direction, counter), movers);
                residents(who, site) -= movers;
            }
            in_transit(0, site) = forward;
            in_transit(1, site) = movers - forward;
        });
        Whole raised = 0;  // which stays in registers, as `signs` does not
        each_site([&](int site) {
            Whole arrivals = coming_from(table(origins + site_index(site)));
            arrivals = sum_of(arrivals, coming_from(table(origins + SITES + site_index(site))));
            Whole present = sum_of(residents(who, site), arrivals);
            raised |= arrivals | present;
            residents(who, site) = present;
            in_transit(2, site) = arrivals;
        });
        signs |= raised;
    }

    // Of a x² - b x + c.
    INLINE Real smaller_root(float a, Real b, Real c) {
        return 2.f * c / (b + sqrt_of(greater(b * b - 4.f * a * c, 0.f)));
    }

    // Jumps of one, two and three cells, with the variance and the fourth cumulant of a walk that
    // expects so many hops. Few hops are drawn one by one, which is truer in the tail.
    APART void along_axis(Travellers& who, int axis, Real hops, bool carries_a_front) {
        int origins = JUMP_ORIGINS + axis * 6 * SITES;
        Real few = choose(hops <= MOST_HOPS, hops, 0.f);
        for (int k = 0; k < 2; k++) jump(who, origins, hop_chance(k, few), k > 0);

        Real two = smaller_root(96.f, 24.f * hops + 12.f, 3.f * hops * hops);
        Real rest = hops - 0.5f, three = 0.f;
        if (carries_a_front)
            three = smaller_root(486.f, 54.f * rest + 45.f, 3.f * (rest - 0.5f) * (rest - 0.5f));
        Mask is_short = hops <= SHORT_JUMPS;
        auto jump_by = [&](int cells, Real short_chance, Real long_chance) {
            Real chance = choose(hops > MOST_HOPS, choose(is_short, short_chance, long_chance), 0.f);
            jump(who, origins + (cells - 1) * 2 * SITES, chance, false);
        };
        jump_by(1, hops - 4.f * two, 0.5f);
        jump_by(2, two, 0.25f * (rest - 9.f * three));
        jump_by(3, 0.f, three);
    }

    // On a network. Those who reach a site wait there in transit until all have moved.

    INLINE Whole arrived(int site) { return at_site(space.transit, site_index(site)); }

    INLINE void arrive(Index target, Whole n) {
#if SITES_ARE_DEALT
        each_lane_where(n > 0, [&](int lane) {
            signs |= at_site(space.transit, lane_of(target, lane), lane) += lane_of(n, lane);
        });
#else
        add_from_afar(in_transit(0, target), n);
#endif
    }

    // Shares a site's movers among its ways out, the likeliest first. The table has the chance of
    // each way among those left, or where that is over a half, minus the chance of the others.
    INLINE void deliver(Index site, Whole movers, const Key& for_way, const Key& for_closure) {
        for (Index way = table(FIRST_WAY + site); any_of(movers > 0); way = lesser(way + 1, WAYS - 1)) {
            auto chance = constant(WAY_CHANCE + way);
            Whole rarer = rare_binomial(quick(for_way, Word(way)), movers, Real(abs_of(chance)));
            Whole taken = choose(chance > 0.f, rarer, movers - rarer);
            movers -= taken;
#if !SITES_ARE_DEALT  // they never are where links change
            if (LINKS_CHANGE && table(WAY_LINK + way) >= 0) {
                Real open = open_share(table(WAY_LINK + way));
                Whole passed = binomial(quick(for_closure, Word(way)), taken, open);
                arrive(site, taken - passed);
                taken = passed;
            }
#endif
            arrive(table(WAY_TARGET + way), taken);
        }
    }

    // Everyone tries at the fastest site's rate. Elsewhere, one way out leads back to the site.
    APART void along_links(Travellers& who, Real hops) {
        for (int k = 0; k < 2; k++) {
            Key for_leaving = who.next_key(), for_way = who.next_key(), for_closure = who.next_key();
            Real chance = hop_chance(k, hops);
            if (!any_of(chance > 0.f)) continue;
            spend(TERMS_A_VISIT * WAYS);
            each_site([&](int site) {
                in_transit(1, site) = k ? arrived(site) : residents(who, site);
                in_transit(0, site) = 0;
            });
            each_site([&](int site) {
                if (!any_of(in_transit(1, site) > 0)) return;
                Index index = site_index(site);
                Whole movers = binomial(quick(for_leaving, Word(index)), in_transit(1, site), chance);
                residents(who, site) -= movers;
                deliver(index, unless_spare(site, movers), for_way, for_closure);
            });
            each_site([&](int site) { add(residents(who, site), arrived(site)); });
        }
    }

    // Travellers who are about to leave home. Here a lane is one traveller, of any replica, so
    // that the lanes are full however few travel.
    struct Party {
        int size = 0;
        Whole replica = 0, site = 0;
        // The key of those who leave its site in its replica, and its number among them.
        Key key = {0u, 0u};
        Word number = 0u;
        // The growth of ∫μ in the step, its site's rate of exit, and its chance of having left.
        Real z = 0.f, exit_rate = 0.f, leaves = 0.f;
    };

    // Follows each of a party from link to link until the step ends, and lets it arrive there.
    APART void follow(Party& party) {
        Key own = turned(party.key, party.number);
        unsigned words = 0;
        auto next_word = [&] { return quick(own, Word(words++)); };

        // The time that is left, in units of the hops that one expects at the present site.
        Real first_wait = -log_of_one_less(uniform(next_word()) * party.leaves);
        Real left = party.z * party.exit_rate - first_wait;
        Mask hops = party.exit_rate > 0.f;
        while (any_of(hops)) {
            Real z_left = left / party.exit_rate;
            Word for_link = next_word();
            Real for_closure = LINKS_CHANGE ? uniform(next_word()) : Real(0.f);
            each_lane_where(hops, [&](int k) {
                int& site = lane_of(party.site, k);
                int entry = link_from(site, lane_of(for_link, k));
                Real open = LINKS_CHANGE ? open_share(entry) : Real(1.f);
                if (!LINKS_CHANGE || lane_of(for_closure, k) <= lane_of(open, lane_of(party.replica, k)))
                    site = table(LINK_TARGET + entry);
                lane_of(party.exit_rate, k) = constant(EXIT_RATE + site);
            });
            Real wait = -log_of_one_less(uniform(next_word()));
            left = z_left * party.exit_rate - wait;
            hops = hops & (left > 0.f);
        }

        for (int k = 0; k < party.size; k++) {
            add_one_from_afar(at_site(space.transit, lane_of(party.site, k), lane_of(party.replica, k)));
        }
        party.size = 0;
        party.exit_rate = 0.f;  // so that a lane without a traveller never hops
    }

    APART void one_by_one(Travellers& who, Real z) {
        Key for_leaving = who.next_key(), for_paths = who.next_key(), for_numbers = who.next_key();
        if (!any_of(z > 0.f)) return;
        each_site([&](int site) { in_transit(0, site) = 0; });
        // Neighbouring sites are often left at one rate, and then share their chance.
        Real last_rate = 0.f, leaves = 0.f;
        Party party;
        each_site([&](int site) {
            if (!any_of(residents(who, site) > 0)) return;
            Real exit_rate = constant(EXIT_RATE + site_index(site));
            if (any_of(exit_rate != last_rate)) {
                last_rate = exit_rate;
                leaves = chance_of(z * exit_rate);
            }
            Word counter = Word(site_index(site));
            Whole leavers = binomial(quick(for_leaving, counter), residents(who, site), leaves);
            if (!any_of(leavers > 0)) return;
            residents(who, site) -= leavers;
            Key here = {quick(for_paths, counter), quick(for_numbers, counter)};
            each_lane_where(unless_spare(site, leavers) > 0, [&](int lane) {
                for (int number = 0; number < lane_of(leavers, lane); number++) {
                    int k = party.size++;
                    lane_of(party.replica, k) = lane;
                    lane_of(party.site, k) = index_in(lane, site);
                    lane_of(party.key.first, k) = lane_of(here.first, lane);
                    lane_of(party.key.second, k) = lane_of(here.second, lane);
                    lane_of(party.number, k) = number;
                    lane_of(party.z, k) = lane_of(z, lane);
                    lane_of(party.exit_rate, k) = lane_of(exit_rate, lane);
                    lane_of(party.leaves, k) = lane_of(leaves, lane);
                    if (party.size == LANES) follow(party);
                }
            });
        });
        if (party.size) follow(party);
        each_site([&](int site) { add(residents(who, site), arrived(site)); });
    }

    // Whether following the travellers is cheaper than so many rounds.
    APART Mask are_few(Travellers& who, Real z, Real rounds) {
        Real leaving = sum_over(SITES, [&](int index) {
            auto there = at_cell(&count(who.row, 0), index * GROUPS + who.group);
            return Real(to_real(there) * constant(EXIT_RATE + index));
        });
        Real busiest = z * route_rate(0);
        Real hops = leaving * z * (1.f + 0.5f * busiest);
        Mask few = (DRAWS_A_HOP * hops < 2.f * rounds * (float)WAYS) & (busiest <= LONGEST_WALK);
        if (PAUSES && any_of(few)) spend(TERMS_A_VISIT * (long long)(DRAWS_A_HOP * lane_of(hops, 0)));
        return few;
    }

    // A step's migration, at the present rates.

    INLINE float route_rate(int route) { return constant(ROUTE_RATE + route); }

    // Gives false if it must pause before the end.
    APART bool move(Travellers who, Real z, Real rounds, bool carries_a_front) {
        if constexpr (!ON_A_GRID) {
            if (!is_within_a_step()) {
                Mask few = are_few(who, z, rounds);
                one_by_one(who, choose(few, z, 0.f));
                rounds = choose(few, Real(0.f), rounds);
            }
        }
        Real each_round = z / greater(rounds, 1.f);
        Whole sweeps = to_whole(rounds) * ROUTES;
        int first_sweep = PAUSES_IN_A_STEP ? next_sweep : 0;
        for (int sweep = first_sweep; any_of(sweep < sweeps) && !is_interrupted(); sweep++) {
            // Back and forth over the routes, since next to a mask their order matters.
            Whole phase = (turn + sweep) % (2 * ROUTES);
            Whole which = lesser(phase, 2 * ROUTES - 1 - phase);
            for (int route = 0; route < ROUTES; route++) {
                Real hops = choose((which == route) & (sweep < sweeps), each_round * route_rate(route), 0.f);
                if (!any_of(hops > 0.f)) continue;
                who.keys_taken = 16u * (sweep + 1);  // whatever the other lanes have taken
                if constexpr (ON_A_GRID) along_axis(who, route, hops, carries_a_front);
                else along_links(who, hops);
            }
            if (PAUSES_IN_A_STEP && is_spent()) {
                next_sweep = sweep + 1;
                return false;
            }
        }
        next_sweep = 0;
        return true;
    }

    // A round has at most the hops that keep means within about 1%, or else `tolerated`. Gives false
    // if it must pause before the end. The same call then goes on from there.
    APART bool migrate(Real length, float tolerated) {
        Real hops = choose(goes, hop_rate() * length, 0.f);
        Real hops_by_the_end = hops_so_far + hops;
        Real accurate = lesser(greater(FIRST_HOPS * hops_by_the_end, FIRST_HOPS), LONGEST_ROUND);
        Real rounds = lesser(ceiling_of(hops / greater(accurate, tolerated)), (float)MOST_STEPS);
        for (int k = is_within_a_step() ? next_travellers : 0; k < MOVERS * GROUPS; k++) {
            int mover = k / GROUPS, group = k % GROUPS;
            Real z = choose(goes, mobility(mover, group) * length, 0.f);
            if (!any_of(z > 0.f)) continue;
            Key own = {word_at(HOP_LABELS + 4 * mover, group), word_at(HOP_LABELS + 4 * mover + 2, group)};
            if (!move({MOVER[mover].row, group, own, 0}, z, rounds, MOVER[mover].carries_a_front)) {
                next_travellers = k;
                settle_overflow();
                return false;
            }
        }
        hops_so_far = hops_by_the_end;
        turn = (turn + to_whole(rounds) * ROUTES) % (2 * ROUTES);
        return true;
    }
};
