// The chain-binomial step of pomp, odin and gemlib (Bretó, He, Ionides and King, 2009).
//
// Every rate is read at the step's beginning, and every event is drawn from the counts as they are
// then. So all events are one phase, and nobody makes two moves in a step.

struct Stepper : Migration {
    // The steps of this leg.
    Real leg_steps;

    using Migration::Migration;

    INLINE void react(Real begin, Real h) {
        spend(TERMS_A_VISIT * CELLS * PHASES[0].size);
        if (NOISES) draw_noise(h);
        if (LEVELS) find_slopes();
        hazards_sums(0);
        each_cell([&](int cell) {
            Notes own;
            Notes& notes = notes_for(cell, &own);
            hazards(0, cell, notes);
            for (int k = 0; k < PHASES[0].size; k++) notes.hazard[k] *= felt(CHANNELS[k], cell, h);
            draw_events(PHASES[0], 0, cell, notes);
        });
        settle_faults(goes, begin);
        if (JOURNEYS) deliver_travellers(PHASES[0], 0);
        if (LEVELS) first_stage_of_flow(choose(goes, h, Real(0.f)));
        if (AGEINGS) {
            each_cell([&](int cell) {
                for (int k = 0; k < PHASES[0].size; k++) {
                    const Channel& channel = CHANNELS[k];
                    if (channel.onward && cell >= channel.onward)
                        add(count(channel.target, cell), space.notes[cell - channel.onward].drawn[k]);
                }
            });
        }
    }

    // Gives false if it must pause in the migration, where the next launch then goes on.
    INLINE bool step(Real begin, Real h) {
        if (DRIFTS) look_at_rates(begin, space.rates);
        if (!is_within_a_step()) near_the_outbreak([&] { react(begin, h); });
        if constexpr (MOVERS > 0) {
            Mask is_feasible = 4.f * hop_rate() * h * leg_steps <= (float)MOST_STEPS;
            fail(goes & !is_feasible, TOO_MANY_STEPS);
            goes = goes & is_feasible;
            if (!migrate(h, 0.f)) return false;
        }
        settle_overflow();
        return true;
    }

    // `now` stays at the leg's beginning until all its steps are taken. It gives way where the
    // lines that stand for each `Series` end, and a later launch goes on with the next lines.
    INLINE bool advance(Precise end) {
        Real length = to_real(end - now);
        leg_steps = ceiling_of(length * (1 - 1e-5f));
        Precise each_step = to_precise(length / greater(leg_steps, 1.f));
        Real h = to_real(each_step) * unit();
        fail(is_live() & !(leg_steps <= (float)MOST_STEPS), TOO_MANY_STEPS);
        for (;;) {
            Precise begin = now + to_precise(to_real(steps)) * each_step;
            Real time = to_real(begin) * unit();
            goes = is_live() & (to_real(steps) < leg_steps) & (time < end_of_lines());
            if (!any_of(goes)) break;
            if (must_pause()) return false;
            begin_step(begin);
            if (!step(time, h)) return false;
            steps += one_where(goes);
            watch(goes, (begin + each_step) * to_precise(unit()));
        }
        // A rate that has turned negative makes no events, so it is looked at once more.
        Mask is_done = end_of_lines() == INFINITE;
        if ((DRIFTS || LEVELS) && CAN_BREAK) check_rates_at(is_done & is_live(), to_real(end) * unit());
        steps = choose(is_done, Whole(0), steps);
        now = end;
        return true;
    }
};
