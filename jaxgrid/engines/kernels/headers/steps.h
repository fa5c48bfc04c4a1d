// What the leap and the Euler step share: their draws of events.
//
// A step's key is a hash of the replica's key and of the time, and each draw's word is a hash of
// that key, of the event's name and of the cell. So no draw depends on any other.

struct Steps : Model {
    // The time, in units of the step, and the steps so far in this leg.
    Precise now;
    Whole steps;
    // The lanes that take this step, and their keys for it.
    Mask goes;
    Key step_key;
    Departures departures;

    INLINE Steps(const Launch& launch, Workspace& space, int first) : Model(launch, space, first) {
        now = header(PROGRESS) == PAUSED ? recalled_time(CLOCK) : edge(0);
        steps = recalled(STEPS);
    }

    INLINE void save() {
        remember_time(CLOCK, now);
        remember(STEPS, steps);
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
            if (channel.onward) continue;  // they arrive in another cell, in a pass of their own
            if (channel.target >= 0) add(count(channel.target, cell), notes.drawn[j]);
            add(count(channel.tally, cell), notes.drawn[j]);
        }
        return could_happen;
    }
};
