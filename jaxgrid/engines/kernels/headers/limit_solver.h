// Takes the limit's steps, and chooses their lengths and their method.
//
// A step meets the three demands of `engines/limits/controller.py`. The second, which is for
// derivatives, is made only where some follow. Steps are explicit until a leg would need very many
// for the sake of whatever fades fastest. Implicit ones are then tried, and kept while they pay.

// The solver's errors add up over the steps, so each is held to this share of the tolerance.
constexpr double MARGIN = 0.25;
// An explicit step may be so many times as long as one of Merson's, for the same error.
constexpr double LONGER = 1.3;
// A step of this share of a leg is kept whatever its error: across a jump from nothing, none is small.
constexpr double SHORTEST = 0x1p-38;
// Without derivatives, the paces are looked at only once in so many tries.
constexpr int TRIES_A_LOOK = 32;
// About how many explicit steps cost as much as an implicit one.
constexpr double IMPLICIT_COST = 3 + BLOCK / 7. + BLOCK * BLOCK / 400.;
// Implicit steps are given up after so many in a row that did not pay.
constexpr int MOST_POOR_STEPS = 48;
constexpr int MOST_NEWTON_ROUNDS = 8;
// A step that migration alone keeps short counts so much against the budget.
constexpr double COST_OF_A_SHORT_STEP = 1. / 256;

// All that is begun anew for a run.
struct Progress {
    int status, broken, steps;
    double broken_at;
    // Whether some compartment has fallen below SMALLEST.
    bool is_lost;

    int leg;
    // The share of the leg that has passed, and the budget that it has left.
    double share, budget;
    // The share at which the next output is due. Only an explicit step may pass it.
    double next_output;
    // The step to try next, in the model's time.
    double planned;

    bool is_implicit;
    // Whether the slope of the present state is known, and whether it is still the last step's last.
    bool knows_slope, slope_is_last;
    int tries_since_a_look, poor_steps;
    // Implicit steps are not tried again before so many steps in all.
    int next_trial;
    // The fastest growth, the fastest fading within a cell, and the fastest hop, as last seen.
    double growth, fading, hopping;
};

struct Solver : Progress {
    const Launch* launch;
    Group runs;
    const Given* settings;
    bool follows_derivatives;
    // When the leg begins, counted from t0, and its length. Of several runs, the greatest.
    double begin, length;
    // Each run's length of the last leg that was not empty.
    Number last_length;
    // The length of all the legs, where they are taken as one.
    Given whole_length;

    Values values;
    Arrays arrays;
    Step step;
    Number y[SIZE], next[SIZE], errors[SIZE], scales[SIZE];
    Number slopes[MOST_STAGES][SIZE];
    Number ramps[2][RAMPS + 1];
    Number known_part[COUNTS], tallies_so_far[SIZE - COUNTS + 1];
    ImplicitMatrix matrix;

    APART void begin_a_run(const Launch& given, Group group, bool for_derivatives) {
        launch = &given;
        runs = group;
        follows_derivatives = for_derivatives;
        settings = (const Given*)given.operands[SETTINGS] +
                   (HAS_OWN_SETTINGS ? runs.first * SETTINGS_IN_ALL : 0);
        *(Progress*)this = {};
        broken = -1;
        planned = settings[FIRST_STEP];
        tries_since_a_look = TRIES_A_LOOK;
        values.read(given, runs);
        clear(y, SIZE);
        for (int k = 0; k < COUNTS; k++) y[k] = values.START[k];
    }

    // How many legs come before an output.
    INLINE int stop_of(int output) const {
        const int* stops = (const int*)launch->operands[STOPS];
        return lesser(stops[(HAS_OWN_STOPS ? (long long)runs.first * launch->outputs : 0) + output],
                      launch->legs);
    }

    APART void begin_a_leg(int index) {
        leg = index;
        values.read(*launch, runs, leg);
        begin = largest_of(Number(values.BEGIN[0]));
        length = largest_of(Number(values.LENGTH[0]));
        budget = settings[MOST_STEPS];
        next_output = 1.;
        if (!(length >= 0)) status |= BAD_INPUT;
        // An empty leg changes nothing, though it carries the derivative in its own length.
        share = length == 0 && !(LENGTHS_MOVE && follows_derivatives) ? 1. : 0.;
        if (share == 1) return;

        // Where nothing jumps, the last leg's end has been seen to already.
        knows_slope = knows_slope && !PARAMETERS_JUMP && !any_of(Number(values.LENGTH[0]) != last_length);
        last_length = values.LENGTH[0];
        if (!knows_slope) check_rates();
    }

    INLINE bool is_under_way() const { return share < 1 && !status; }

    INLINE void check_rates() {
        int event = first_broken(values, arrays, share, y);
        if (event < 0 || status) return;
        status |= BROKEN_RATE;
        broken = event;
        broken_at = begin + share * length;
    }

    // The length of a step.

    // Sees how fast things move, and whether the other method would do better.
    APART void look_at_paces() {
        Number found[3];
        paces(values, arrays, share, y, found);
        growth = largest_of(found[0]);
        fading = largest_of(found[1]);
        hopping = largest_of(found[2]);
        tries_since_a_look = 0;

        // What an implicit step is free of. A block for each cell leaves the hops out.
        double stiffness = fading + (BLOCKS == 1 ? 2 * hopping : 0.);
        double explicit_steps = (next_output - share) * length * stiffness / STABLE_STEP;
        bool must_be_implicit = explicit_steps > budget / 8;
        if (!is_implicit) {
            bool may_pay = explicit_steps > MOST_POOR_STEPS * IMPLICIT_COST;
            is_implicit = may_pay && (steps >= next_trial || must_be_implicit);
            poor_steps = 0;
            return;
        }
        bool pays = planned * stiffness > STABLE_STEP * IMPLICIT_COST;
        poor_steps = pays ? 0 : poor_steps + 1;
        if (poor_steps > MOST_POOR_STEPS && !must_be_implicit) {
            is_implicit = knows_slope = false;
            next_trial = 2 * lesser(steps, 1 << 29);
        }
    }

    // The longest step in the model's time, whatever the error's estimate says.
    INLINE double allowed() const {
        double longest = settings[LONGEST_STEP];
        if (is_implicit && BLOCKS > 1) longest = lesser(1 / hopping, longest);
        if (!follows_derivatives) return longest;
        double looser = sqrt_of(sqrt_of(greater(settings[RTOL] / DEFAULT_RTOL, 1e-3)));
        if (is_implicit) {
            // Steps that grow only as time passes follow all that has been fading since the start.
            double in_proportion = (begin + (1 + share) * length) / 8;
            return lesser(lesser(looser, 1.) * GROWTH_STEP / growth, lesser(in_proportion, longest));
        }
        double stable = STABLE_STEP / (growth + fading + 2 * hopping);
        double accurate = LONGER * looser / (growth / GROWTH_STEP + (fading + hopping) / FADING_STEP);
        return lesser(lesser(stable, greater(accurate, 4 * length / settings[MOST_STEPS])), longest);
    }

    // As a share of the leg. The steps left are equal, so that the last is no sliver.
    INLINE double next_step() {
        double left = (is_implicit ? next_output : 1.) - share;
        if (length == 0) return left;
        double wanted = greater(lesser(allowed(), planned) / length, SHORTEST);
        double h = wanted >= left ? left : left / ceiling_of(0.95 * left / wanted);
        if (!CAN_BE_SUDDEN) return h;

        // With ramps, one that is under way or about to begin counts. Without, a jump at either
        // end is left to the error's estimate.
        double time = begin + share * length;
        double origin = largest_of(abs_of(Number(values.T0[0])));
        double ramp = RAMPS_TIME ? greater(TIME_RAMP * time, CLOCK_RAMP * origin) / length : 0.;
        double finest = lesser(0x1p-23 * time / length + 0x1p-30, 0x1p-12);
        double margin = RAMPS_TIME ? ramp : -finest / 2;
        while (h > 2 * greater(finest, ramp / RAMP_STEPS) &&
               is_sudden(values, arrays, share - margin, share + h + margin))
            h /= 2;
        return h;
    }

    // The size of a step's error.

    // What each entry's error is measured against, for a step from `y` to `next`.
    APART void find_scales() {
        double rtol = settings[RTOL], atol = settings[ATOL];
        bool follows_own_size = atol != atol;
        double tail = follows_own_size && (CONTACTS_LINK_SITES || hopping > 0) ? TAIL : 0.;
        double least = follows_own_size ? rtol * SMALLEST : atol;
        for (int k = 0; k < SIZE; k++) scales[k] = greater(abs_of(y[k]), abs_of(next[k]));
#pragma nounroll
        for (Number* row = scales; row < scales + SIZE; row += CELLS) {
            Number peak = CELLS > 1 && tail ? greatest_of(row, CELLS) : 0.;
            for (int cell = 0; cell < CELLS; cell++)
                row[cell] = MARGIN * (least + rtol * (row[cell] + tail * peak));
        }
    }

    // The largest of some errors, each in its own scale. It is infinite if any is no number.
    APART double size_of(const Number* x, int n) const {
        Number largest = 0., sum = 0.;
        for (int k = 0; k < n; k++) {
            IN_ANY_ORDER
            Number size = abs_of(x[k]) / scales[k];
            largest = larger(size, largest);
            sum += size + scales[k];
        }
        return any_of(!(sum < ENDLESS)) ? ENDLESS : largest_of(largest);
    }

    // What counts as an error, for a step that crosses too much of a ramp.
    INLINE double haste() {
        progress(values, arrays, step.share, y, ramps[0]);
        progress(values, arrays, step.share + step.h, next, ramps[1]);
        Number crossed = 0.;
        for (int k = 0; k < RAMPS; k++) crossed = greater(abs_of(ramps[1][k] - ramps[0][k]), crossed);
        double haste = RAMP_STEPS / 2. * largest_of(crossed);
        return haste * haste * haste * haste;
    }

    // The steps themselves. Each fills `next` and `errors`.

    INLINE void try_explicitly() {
        if (!knows_slope) slope(values, arrays, share, y, slopes[0]);
        else if (slope_is_last) copy<SIZE>(slopes[0], slopes[EXPLICIT.stages]);
        knows_slope = true;
        slope_is_last = false;
        if (follows_derivatives) copy<COUNTS>(step.stages[0], y);
#pragma nounroll
        for (int stage = 1; stage < EXPLICIT.stages; stage++) {
            combine<COUNTS>(step.stages[stage], y, step.h, EXPLICIT.weights[stage], slopes, stage);
            slope(values, arrays, step.share_at(stage), step.stages[stage], slopes[stage]);
        }
        combine<SIZE>(next, y, step.h, EXPLICIT.weights[EXPLICIT.stages], slopes, EXPLICIT.stages);
        slope(values, arrays, share + step.h, next, slopes[EXPLICIT.stages]);
        combine<SIZE, Number>(errors, nullptr, step.h, EXPLICIT.error_weights, slopes, MOST_STAGES);
    }

    // Newton's method for one stage, from the guess in `next`. Gives whether it converged.
    INLINE bool solve_a_stage(int stage) {
        double h_gamma = step.h * IMPLICIT.gamma;
        Number* own = slopes[stage];
        combine<COUNTS>(known_part, y, step.h, IMPLICIT.weights[stage], slopes, stage);
#pragma nounroll
        for (int round = 0; round < MOST_NEWTON_ROUNDS; round++) {
            slope(values, arrays, step.share_at(stage), next, own);
            copy<COUNTS>(errors, known_part);
            add_multiple(errors, -1., next, COUNTS);
            add_multiple(errors, h_gamma, own, COUNTS);
            matrix.solve(errors, false);
            add_multiple(next, 1., errors, COUNTS);
            find_scales();
            if (size_of(errors, COUNTS) > 0.01) continue;

            // The slope that the stage implies, since the equations would magnify what is left.
            clear(own, COUNTS);
            add_multiple(known_part, -1., next, COUNTS);
            add_multiple(own, -1 / h_gamma, known_part, COUNTS);
            copy<COUNTS>(step.stages[stage], next);
            return true;
        }
        return false;
    }

    APART bool try_implicitly() {
        knows_slope = false;
        copy<COUNTS>(step.first, y);
        copy<SIZE>(next, y);
        matrix.factorise(values, arrays, step.share_at(0), step.h * IMPLICIT.gamma, y);
#pragma nounroll
        for (int stage = 0; stage < IMPLICIT.stages; stage++)
            if (!solve_a_stage(stage)) return false;
        combine<SIZE>(next, y, step.h, IMPLICIT.weights[IMPLICIT.stages], slopes, IMPLICIT.stages);
        // The counts are the last stage's, which has lost nothing to that sum's rounding.
        copy<COUNTS>(next, step.stages[IMPLICIT.stages - 1]);
        combine<SIZE, Number>(errors, nullptr, step.h, IMPLICIT.error_weights, slopes, IMPLICIT.stages);
        matrix.solve(errors, false);  // which damps the estimate as the method damps the error
        return true;
    }

    // Tries a step, plans the next, and gives whether this one is to be kept.
    INLINE bool try_a_step() {
        if (follows_derivatives || is_implicit || ++tries_since_a_look >= TRIES_A_LOOK) look_at_paces();
        step.leg = leg;
        step.is_implicit = is_implicit;
        step.share = share;
        step.h = next_step();
        double time = step.h * length;
        steps += length > 0;
        budget -= BLOCKS > 1 && time * hopping >= 0.25 ? COST_OF_A_SHORT_STEP : 1.;

        bool is_solved = true;
        if (is_implicit) is_solved = try_implicitly();
        else try_explicitly();
        find_scales();
        double error = is_solved ? size_of(errors, SIZE) : ENDLESS;
        if (RAMPS) error = greater(haste(), error);

        // Roots that cost little stand in for the power of the order.
        double root = sqrt_of(sqrt_of(error));
        if (!is_implicit) root /= sqrt_of(sqrt_of(root)) + 1e-300;
        double factor = error < ENDLESS ? greater(lesser(0.85 / root, 5.), 0.1) : 0.1;
        // A step that an output cut short says little against the longer one that was planned.
        if (length > 0) planned = factor == 5. ? greater(5 * time, planned) : factor * time;

        bool is_shortest = step.h <= 2.5 * SHORTEST;
        if (is_shortest && error == ENDLESS) status |= NO_SOLUTION;
        return error <= 1 || is_shortest;
    }

    // Takes one step, unless the run fails.
    APART void take_a_step() {
        bool is_kept = false;
        while (!is_kept && !status) {
            if (budget <= 0) status |= TOO_MANY_STEPS;
            else is_kept = try_a_step();
        }
        if (status) return;

        if (LANES == 1 && settings[ATOL] != settings[ATOL]) note_any_loss();
        double end = step.is_implicit ? next_output : 1.;
        share = step.h == end - share ? end : share + step.h;
        copy<SIZE>(y, next);
        slope_is_last = true;
        check_rates();
    }

    // Fills `next` with the state at a share of the leg that lies within the last step.
    INLINE void interpolate(double wanted) {
        if (wanted >= share) return copy<SIZE>(next, y);
        double part = (wanted - step.share) / step.h, rest = 1 - part;
        double weights[MOST_STAGES];
        for (int j = 0; j < MOST_STAGES; j++) {
            double whole = EXPLICIT.weights[EXPLICIT.stages][j], first = j == 0, last = j == EXPLICIT.stages;
            double bend = first - whole + part * (2 * whole - first - last + rest * INTERPOLANT[j]);
            weights[j] = part * (whole + rest * bend) - whole;
        }
        combine<SIZE>(next, y, step.h, weights, slopes, MOST_STAGES);
    }

    // Sees whether the step takes a count below what is followed.
    INLINE void note_any_loss() {
        Bits falls = 0;
        for (int k = 0; k < COUNTS; k++)
            falls |= (abs_of(next[k]) < SMALLEST) & (abs_of(y[k]) >= SMALLEST);
        is_lost |= any_of(falls != 0);
    }
};
