// What the leap and the Euler step share: their draws of events.
//
// A step's key is a hash of the replica's key and of the time, and each draw's word is a hash of
// that key, of the event's name and of the cell. So no draw depends on any other.

struct Steps : Flows {
    // The time, in units of the step, and the steps so far in this leg.
    Precise now;
    Whole steps;
    // The lanes that take this step, and their keys for it.
    Mask goes;
    Key step_key;
    Departures departures;

    INLINE Steps(const Launch& launch, Workspace& space, int first) : Flows(launch, space, first) {
        now = header(PROGRESS) == PAUSED ? recalled_time(CLOCK) : edge(0);
        steps = recalled(STEPS);
    }

    INLINE void save() {
        remember_time(CLOCK, now);
        remember(STEPS, steps);
    }

    // Where the work follows an outbreak: wakes the lively sites, and looks at all rates once.
    INLINE void begin() {
#if FOLLOWS_AN_OUTBREAK
        space.awake->clear();
        for (int cell = 0; cell < CELLS; cell++)
            if (is_lively(cell)) space.awake->insert(cell);
        if (!DRIFTS && header(PROGRESS) != PAUSED) check_rates(is_live(), 0.f);
#endif
    }

    // Does some work, whose passes visit only the sites that an outbreak can reach.
    template <class Work> INLINE void near_the_outbreak(Work work) {
#if FOLLOWS_AN_OUTBREAK
        space.awake->each([&](int cell) {
            if (!is_lively(cell)) space.awake->erase(cell);
        });
        passes_are_sparse = true;
#endif
        work();
        passes_are_sparse = false;
    }

    INLINE void begin_step(Precise begin) {
        Real high = to_real(begin);
        Real low = to_real(begin - to_precise(high));
        // Adding zero gives zero one spelling.
        step_key = derive(key, (Word)bits_of(high + 0.f), (Word)bits_of(low + 0.f));
    }

    // `label` is where the tables hold the two words that stand for a name.
    INLINE Word word_at(int label, Index index) {
        Key own = {step_key.first + (unsigned)table(label), step_key.second + (unsigned)table(label + 1)};
        return quick(own, Word(index));
    }
    INLINE Word word_for(int label, int cell) { return word_at(label, cell_index(cell)); }

    INLINE Real& noise(int k, int cell) { return space.noise[k * CELLS_A_LANE + cell]; }

    // G / h for each event that has noise, over a step of this length.
    APART void draw_noise(Real length) {
        volatilities_sums();
        each_cell([&](int cell) {
            Real sigma[NOISES ? NOISES : 1];
            volatilities(cell, sigma);
            for (int k = 0; k < NOISES; k++) {
                Real variance = sigma[k] * sigma[k] / greater(length, 1e-30f);
                Real factor = 1.f;
                if (any_of(goes & (variance > 0.f))) {
                    Word words[4];
                    for (int j = 0; j < 4; j++) words[j] = word_for(NOISE_LABELS + 8 * k + 2 * j, cell);
                    factor = choose(variance > 0.f, unit_gamma(words, variance), 1.f);
                }
                noise(k, cell) = factor;
            }
        });
    }

    // Where one cell's notes go: in the workspace if other cells read them, or if they are many.
    INLINE Notes& notes_for(int cell, Notes* own) { return KEEPS_NOTES ? space.notes[cell] : *own; }

    // How much of its rate's time a channel feels in a span.
    INLINE Real felt(const Channel& channel, int cell, Real length) {
        return NOISES && channel.noise >= 0 ? noise(channel.noise, cell) * length : length;
    }

    // One multinomial for the exits of a compartment, drawn exit by exit from those who are left.
    // Its weights stand against a weight of 1 for staying. Nothing is subtracted, so a rare exit is
    // precise.
    APART void draw_exits(int k, int stage, int cell, Whole n, Real* hazard, Whole* drawn) {
        int exits = CHANNELS[k].rivals;
        Real whole = 0.f;
        for (int j = 0; j < exits; j++) whole += hazard[j] = lesser(hazard[j], 1e30f);
        Real weight_of_one = odds_of<EXIT_HALVINGS>(whole) / greater(whole, 1e-30f);
        // Until an exit is drawn, `drawn` holds the weight of all that come after it.
        Real later = 1.f;
        for (int j = exits - 1; j >= 0; j--) {
            drawn[j] = bits_of(later);
            later += weight_of_one * hazard[j];
        }
        for (int j = 0; j < exits; j++) {
            Real weight = weight_of_one * hazard[j], rest = from_bits(drawn[j]);
            Word word = word_for(EVENT_LABELS + 8 * (k + j) + 2 * stage, cell);
            Whole rarer = rare_binomial(word, n, lesser(weight, rest) / (weight + rest));
            drawn[j] = choose(weight <= rest, rarer, n - rarer);
            n -= drawn[j];
        }
    }

    // How often each of a phase's events happens at a cell, from the hazards in the notes. Each
    // `stage` of a step has words of its own. Gives whether any could happen.
    APART bool draw_events(const Phase& phase, int stage, int cell, Notes& notes) {
        bool could_happen = false;
        for (int j = 0; j < phase.size;) {
            int k = phase.first + j;
            const Channel& channel = CHANNELS[k];
            int exits = MOST_RIVALS > 1 ? channel.rivals : 1;
            bool is_birth = HAS_BIRTHS && channel.source < 0;
            Whole n = choose(goes, is_birth ? Whole(1) : count(channel.source, cell), 0);
            Real hazard = notes.hazard[j];
            for (int other = 1; other < exits; other++) hazard += notes.hazard[j + other];

            if (!any_of((n > 0) & (hazard > 0.f))) {
                for (int other = 0; other < exits; other++) notes.drawn[j + other] = 0;
            } else if (exits > 1) {
                draw_exits(k, stage, cell, n, notes.hazard + j, notes.drawn + j);
                could_happen = true;
            } else {
                Word word = word_for(EVENT_LABELS + 8 * k + 2 * stage, cell);
                notes.drawn[j] = is_birth ? poisson(word, choose(goes, hazard, 0.f))
                                          : departures.draw(word, n, hazard);
                could_happen = true;
            }
            j += exits;
        }
        for (int j = 0; could_happen && j < phase.size; j++) {
            const Channel& channel = CHANNELS[phase.first + j];
            if (channel.source >= 0) count(channel.source, cell) -= notes.drawn[j];
            // Those who arrive in another cell do so in a pass of their own.
            if (channel.onward || (JOURNEYS && channel.journey >= 0)) continue;
            if (channel.target >= 0) add(count(channel.target, cell), notes.drawn[j]);
            tally(channel.tally, cell, notes.drawn[j]);
        }
        return could_happen;
    }

    // Shares a cell's travellers among its links, one after another. Gives those who found no way.
    INLINE Whole set_out(int journey, int stage, int cell, Whole travellers) {
        int site = cell / GROUPS, group = cell % GROUPS, label = TRAVEL_LABELS + 16 * journey + 4 * stage;
        int begin = table(JOURNEY[journey].first_links + site), end = table(JOURNEY[journey].first_links + site + 1);
        Key for_links = {word_for(label, cell), word_for(label + 2, cell)};
        Precise whole = 0.;
        for (int link = begin; link < end; link++) whole += to_precise(attraction(journey, link, group));
        Precise rest = whole;
        for (int link = begin; link < end && any_of(travellers > 0); link++) {
            Real weight = attraction(journey, link, group);
            rest -= to_precise(weight);
            Real later = choose(is_before(whole * 1e-13, rest), to_real(rest), Real(0.f));
            Real chance = lesser(weight, later) / greater(weight + later, 1e-37f);
            Whole rarer = rare_binomial(quick(for_links, Word(link)), travellers, chance);
            Whole taken = choose(weight <= later, rarer, travellers - rarer);
            travellers -= taken;
            int target = table(JOURNEY[journey].targets + link) * GROUPS + group;
            if (any_of(taken > 0)) add_from_afar(arrivals(journey, target), taken);
        }
        return travellers;
    }

    // Lets those arrive whom `draw_events` has sent on a journey.
    APART void deliver_travellers(const Phase& phase, int stage) {
        for (int j = 0; j < phase.size; j++) {
            const Channel& channel = CHANNELS[phase.first + j];
            int journey = channel.journey;
            if (journey < 0) continue;
            spend(TERMS_A_VISIT * GROUPS * table(JOURNEY[journey].first_links + SITES));
            each_cell([&](int cell) { arrivals(journey, cell) = 0; });
            each_cell([&](int cell) {
                Whole travellers = space.notes[cell].drawn[j];
                if (any_of(travellers > 0)) count(channel.source, cell) += set_out(journey, stage, cell, travellers);
            });
            each_cell([&](int cell) {
                add(count(channel.target, cell), arrivals(journey, cell));
                tally(channel.tally, cell, arrivals(journey, cell));
            });
        }
    }
};
