// Tau-leaping by symmetric splitting (Strang, 1968), as in `reference/leap/splitting.py`.
//
// A step is half a step of each phase of events, a whole step of migration and ageing, and the same
// half steps in reverse. A phase that changes what its own rates read takes two stages, by the weak
// trapezoidal rule (Anderson and Mattingly, 2011). Each replica chooses its own steps.

struct Stepper : Migration {
    // One over the longest step that migration allows, and by how much it shortens that of the
    // events. Each is zero until it is known.
    Real mixing, factor;
    // The longest step, for as long as neither the counts nor the time change it.
    Real steady_step;
    // That of the step which is being taken.
    Real longest;

    INLINE Stepper(const Launch& launch, Workspace& space, int first) : Migration(launch, space, first) {
        mixing = KEEPS_MIXING ? from_bits(recalled(MIXING)) : Real(0.f);
        factor = from_bits(recalled(MIXING_FACTOR));
        longest = is_within_a_step() ? from_bits(recalled(LONGEST_STEP)) : Real(0.f);
    }

    INLINE void begin() {
        Steps::begin();
        if (!DRIFTS && CHOOSES && any_of(mixing == 0.f)) mixing = greater(mixing_speed(), 1e-30f);
        if (CHOOSES && any_of(factor == 0.f)) factor = mixing_factor();
        if (!DRIFTS && !SPEED_READS_COUNTS) steady_step = allowed_step();
    }

    INLINE void save() {
        Migration::save();
        remember(MIXING, bits_of(mixing));
        remember(MIXING_FACTOR, bits_of(factor));
        if (is_within_a_step()) remember(LONGEST_STEP, bits_of(longest));
    }

    // The events.

    // How far a hazard's mean lies from its start, as a share of its whole change. Where an event
    // breeds more of itself, a little over a half makes early growth exact.
    INLINE Real lean(Real growth) { return polynomial(lesser(greater(growth, 0.f), 2.f), LEAN_SERIES); }

    // Gives whether anything could happen.
    APART bool first_stage(int p, int cell, Real length, int stage, Notes& notes) {
        const Phase& phase = PHASES[p];
        hazards(2 * p, cell, notes);
        for (int j = 0; j < phase.size; j++) {
            notes.hazard[j] *= felt(CHANNELS[phase.first + j], cell, phase.lead * length);
            notes.before[j] = notes.hazard[j];
        }
        return draw_events(phase, stage, cell, notes);
    }

    APART void second_stage(int p, int cell, Real length, int stage, Notes& notes) {
        const Phase& phase = PHASES[p];
        // A site that has only now been woken does not yet know how fast the events breed.
        if (FOLLOWS_AN_OUTBREAK && any_of(notes.growth[0] == -INFINITE)) hazards(2 * p, cell, notes);
        hazards(2 * p + 1, cell, notes);
        for (int j = 0; j < phase.size; j++) {
            Real span = felt(CHANNELS[phase.first + j], cell, length);
            Real share = lean(notes.growth[j] * span);
            if (phase.lead == 1.f) {
                // What the first stage's arrivals cause in what was left of the time.
                notes.hazard[j] *= share * span;
                continue;
            }
            // Twice the change for the whole time, and twice again for having half of it to act in.
            Real owed = 4.f * share * (notes.hazard[j] * (0.5f * span) - notes.before[j]);
            // Those who arrive in either stage have, on average, the second stage ahead of them.
            // Only the first stage's are there to meet it, so they count twice.
            notes.hazard[j] = greater(notes.before[j] + owed, 0.f) * (1.f + notes.newcomers[j]);
        }
        draw_events(phase, stage, cell, notes);
    }

    // Any phase, in its one or two stages.
    APART void in_stages(int p, Real length, int half) {
        const Phase& phase = PHASES[p];
        int stage = phase.feeds_back ? 2 * half : half;
        spend(TERMS_A_VISIT * CELLS * phase.size * (phase.feeds_back ? 2 : 1));
        if (KEEPS_NOTES && phase.reads_other_cells) {
            hazards_sums(2 * p);
            each_cell([&](int cell) { first_stage(p, cell, length, stage, space.notes[cell]); });
            if (JOURNEYS) deliver_travellers(phase, stage);
            if (!phase.feeds_back) return;
            hazards_sums(2 * p + 1);
            each_cell([&](int cell) { second_stage(p, cell, length, stage + 1, space.notes[cell]); });
            if (JOURNEYS) deliver_travellers(phase, stage + 1);
            return;
        }
        each_cell_alone([&](int cell) {
            if (!any_of(is_busy(p, cell))) return;
            Notes own;
            Notes& notes = notes_for(cell, &own);
            if (first_stage(p, cell, length, stage, notes) && phase.feeds_back)
                second_stage(p, cell, length, stage + 1, notes);
        });
    }

    // The draw for a phase that is one exit, which needs no notes.
    INLINE void lone_exit(int p, const Real& length, int half) {
        int k = PHASES[p].first;
        const Channel& channel = CHANNELS[k];
        each_cell_alone([&](int cell) {
            Whole n = choose(goes, count(channel.source, cell), 0);
            if (!any_of(n > 0)) return;
            Real hazard = lone_rate(p, cell) * felt(channel, cell, length);
            Word word = word_for(EVENT_LABELS + 8 * k + 2 * half, cell);
            Whole leavers = departures.draw(word, n, hazard);
            count(channel.source, cell) -= leavers;
            if (channel.target >= 0) add(count(channel.target, cell), leavers);
            tally(channel.tally, cell, leavers);
        });
    }

    // Some phases in turn, each alone for a time. The first half of a step takes them forwards and
    // the second backwards, and each half has words of its own.
    APART void react(int first, int phases, const Real& length, int half) {
        for (int taken = 0; taken < phases; taken++) {
            int p = first + (half ? phases - 1 - taken : taken);
            if (HAS_LONE_EXITS && PHASES[p].is_lone_exit) lone_exit(p, length, half);
            else in_stages(p, length, half);
        }
    }

    // Everyone may move on one group, and those who did a second, with half of the time ahead.
    APART void age(Real length) {
        for (int k = 0; k < AGEINGS; k++) {
            const Channel& channel = CHANNELS[FIRST_AGEING + k];
            for (int move = 0; move < 2; move++) {
                each_cell([&](int cell) {
                    Real hazard = choose(goes, ageing_rate(k, cell) * length, 0.f);
                    if (move) hazard = choose(hazard > SECOND_MOVES, 0.5f * hazard, 0.f);
                    Whole able = move ? space.transit[CELLS_A_LANE + cell] : count(channel.source, cell);
                    Whole movers = 0;
                    if (any_of((able > 0) & (hazard > 0.f))) {
                        Word word = word_for(EVENT_LABELS + 8 * (FIRST_AGEING + k) + 2 * move, cell);
                        movers = leavers_of(word, able, signed_chance_of(hazard));
                    }
                    count(channel.source, cell) -= movers;
                    space.transit[cell] = movers;
                });
                each_cell([&](int cell) {
                    Whole arrivals = cell >= channel.onward ? space.transit[cell - channel.onward] : Whole(0);
                    add(count(channel.source, cell), arrivals);
                    space.transit[CELLS_A_LANE + cell] = arrivals;
                });
            }
        }
    }

    // The rates' means over a span, by Gauss's rule. They are counted from the middle look, so that
    // a rate which holds still keeps its every bit.
    APART void average_rates(Real begin, Real length) {
        if (!DRIFTS) return;
        constexpr float OFF_CENTRE = 0.38729833f, WEIGHT = 5.f / 18;
        look_at_rates(begin + (0.5f - OFF_CENTRE) * length, space.low);
        look_at_rates(begin + (0.5f + OFF_CENTRE) * length, space.high);
        look_at_rates(begin + 0.5f * length, space.rates);
        each(DRIFTING, [&](int k) {
            Real middle = space.rates[k];
            space.rates[k] = middle + WEIGHT * ((space.low[k] - middle) + (space.high[k] - middle));
        });
    }

    // Gives false if it must pause in the migration. The next launch then passes over the events
    // before that, and works the rates and the noise out again, which come out the same.
    INLINE bool step(Real begin, Real h) {
        bool is_new = !is_within_a_step();
        begin_step(now);
        average_rates(begin, 0.5f * h);
        if (is_new) check_rates(goes, begin);
        goes = goes & (broken < 0);
        if (NOISES) draw_noise(h);

        if (is_new) react(0, OUTER_PHASES, 0.5f * h, 0);
        if (is_new) flow(choose(goes, 0.5f * h, Real(0.f)));
        if (MOVERS || AGEINGS || OUTER_PHASES < PHASES_IN_ALL) average_rates(begin, h);
        // With nothing between them, two exact half steps are one whole step.
        if (OUTER_PHASES < PHASES_IN_ALL) react(OUTER_PHASES, 1, h, 0);
        if constexpr (MOVERS > 0) {
            if (!migrate(h, CHOOSES ? 0.f : MOST_HOPS)) return false;
        }
        if (AGEINGS) age(h);
        average_rates(begin + 0.5f * h, 0.5f * h);
        flow(choose(goes, 0.5f * h, Real(0.f)));
        react(0, OUTER_PHASES, 0.5f * h, 1);
        settle_overflow();
        return true;
    }

    // The length of a step: a power of two, which ends at a multiple of itself. So the steps do not
    // depend on the outputs, and two scenarios keep the same random numbers.

    // Give or take 5%, so that a round rate is not on the edge between two steps.
    INLINE Real power_of_two_under(Real step) {
        return from_bits(bits_of(lesser(greater(1.05f * step, 0x1p-100f), 0x1p100f)) & 0x7F800000);
    }

    APART Real allowed_step() {
        if (!CHOOSES) return 1.f;
        Real speed = maximum(factor * event_speed(), DRIFTS ? mixing_speed() : mixing);
        speed = maximum(speed, shared_speed());
        return power_of_two_under(1.f / speed);
    }

    INLINE Precise end_of_step(Real step, Precise end) {
        Precise later = (floor_of(now / to_precise(step)) + 1.) * to_precise(step);
        return lesser(later, end);
    }

    // Halved until the rates' range over the step allows it, and no rate does anything sudden.
    APART Real smooth_step(Real step, Real begin, Precise end) {
        Real margin = finest(begin);
        step = lesser(step, power_of_two_under(2.f * to_real(end)));
        for (Mask is_open = goes; any_of(is_open);) {
            // A jump at either end is no trouble, so look just inside them.
            Real from = begin + 0.5f * margin;
            Real to = begin + to_real(end_of_step(step, end) - now) * unit() - 0.5f * margin;
            Mask is_sudden = bound_rates(from, to);
            Mask is_too_long = is_sudden | !(step <= allowed_step());
            is_open = is_open & is_too_long & (to - from > 2.f * margin);
            step = choose(is_open, 0.5f * step, step);
        }
        return step;
    }

    // Sets `longest` for the next step, and fails the replicas that would need too many.
    INLINE void choose_step(Real begin, Precise end) {
        if (DRIFTS) {
            bound_rates(begin, begin);
            each(DRIFTING, [&](int k) { space.rates[k] = space.high[k]; });
        }
        if (DRIFTS || (SPEED_READS_COUNTS && (!FOLLOWS_AN_OUTBREAK || has_changed))) steady_step = allowed_step();
        has_changed = false;
        longest = steady_step;

        // A pace that can change says nothing of the steps to come, so those are only counted.
        Real work = (PACE_IS_STEADY ? 1.f / longest : Real(0.f)) + 4.f * hop_rate() * unit();
        Mask is_feasible = (to_real(end - now) * work <= (float)MOST_STEPS) & (steps < MOST_STEPS);
        fail(goes & !is_feasible, TOO_MANY_STEPS);
        goes = goes & is_feasible;

        if (DRIFTS) longest = smooth_step(longest, begin, end);
    }

    // Gives false if it must pause before the end.
    INLINE bool advance(Precise end) {
        while (any_of(goes = is_live() & is_before(now, end))) {
            if (must_pause()) return false;
            Real begin = to_real(now) * unit();
            if (!is_within_a_step()) choose_step(begin, end);
            Precise later = choose(goes, end_of_step(longest, end), now);
            bool is_taken;
            near_the_outbreak([&] { is_taken = step(begin, to_real(later - now) * unit()); });
            if (!is_taken) return false;
            now = later;
            steps += one_where(goes);
            watch(goes, now * to_precise(unit()));
        }
        // A continuous variable stops at zero, so it is looked at once more.
        if (LEVELS) check_rates_at(is_live(), to_real(end) * unit());
        steps = 0;
        return true;
    }
};
