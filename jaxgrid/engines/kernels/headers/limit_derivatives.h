// The derivatives of the steps that the solver took, forwards and backwards.
//
// Each is exact for those steps, whose lengths count as fixed. The generated `push` gives the change
// in the slope from changes in the counts and the values, and `pull` is its transpose.

constexpr int MOST_ROUNDS = 50;

struct Derivatives {
    // A run's rows in the arrays of changes, one for each direction.
    Group rows;
    // Forwards the changes in the values, and backwards the slopes in them so far.
    Changes changes;
    // Forwards the change in the state. Backwards the slope in it, which is the adjoint.
    Change y[SIZE];
    Change stages[MOST_STAGES][SIZE];
    Change known_part[SIZE], guess[SIZE], correction[SIZE];

    // Finds the `guess` that equals `known_part` + hγ × `linear`(guess), which fills `image`.
    // It leaves the image that the guess implies, since the equations would magnify any error.
    template <class Linear>
    INLINE void settle(Solver& solver, double h_gamma, bool is_transposed, Change* image,
                       Linear linear) {
        double gap = ENDLESS;
#pragma nounroll
        for (int round = 0; round < MOST_ROUNDS && gap > 1e-11; round++) {
            linear();
            copy<COUNTS>(correction, known_part);
            add_multiple(correction, -1., guess, COUNTS);
            add_multiple(correction, h_gamma, image, COUNTS);
            solver.matrix.solve(correction, is_transposed);
            add_multiple(guess, 1., correction, COUNTS);

            double before = gap;
            gap = share_corrected();
            if (gap >= before && gap < 1e-5) break;  // what is left is rounding
        }
        if (!(gap < 1e-5)) solver.status |= NO_SOLUTION;
        clear(image, COUNTS);
        add_multiple(known_part, -1., guess, COUNTS);
        add_multiple(image, -1 / h_gamma, known_part, COUNTS);
    }

    // The last correction beside the guess, in the direction where it is largest.
    APART double share_corrected() {
        Change corrected = 0., size = 1e-300;
#pragma clang loop unroll(disable) vectorize(disable)
        for (int k = 0; k < COUNTS; k++) {
            corrected += abs_of(correction[k]);
            size += abs_of(guess[k]);
        }
        double largest = 0;
#pragma nounroll
        for (int lane = 0; lane < DIRECTIONS; lane++)
            largest += lane_of(corrected, lane) / lane_of(size, lane);
        return largest;
    }

#if GOES_FORWARDS
    // Carries the changes over the step that the solver has just taken.
    APART void push_through(Solver& solver) {
        const Step& step = solver.step;
        const Tableau& method = step.method();
#pragma nounroll
        for (int stage = 0; stage < method.stages; stage++) {
            auto linear = [&] {
                push(solver.values, solver.arrays, step.share_at(stage), step.stages[stage], changes,
                     guess, stages[stage]);
            };
            combine<COUNTS>(guess, y, step.h, method.weights[stage], stages, stage);
            if (!step.is_implicit) {
                linear();
                continue;
            }
            copy<COUNTS>(known_part, guess);
            settle(solver, step.h * method.gamma, false, stages[stage], linear);
        }
        combine<SIZE>(guess, y, step.h, method.weights[method.stages], stages, method.stages);
        copy<SIZE>(y, guess);
    }
#endif

#if GOES_BACKWARDS
    // Carries the adjoint from the end of a step to its beginning.
    APART void pull_through(Solver& solver, const Step& step) {
        const Tableau& method = step.method();
        double h_gamma = step.h * method.gamma;
        if (step.is_implicit)
            solver.matrix.factorise(solver.values, solver.arrays, step.share_at(0), h_gamma,
                                    step.first);
        // The solution counts as one more stage. No stage has a slope in the tallies.
        copy<SIZE>(stages[method.stages], y);
#pragma nounroll
        for (int stage = method.stages - 1; stage >= 0; stage--) {
            // The values' slopes gain so many times what is found.
            auto linear = [&](double gain, Change* image) {
                pull(solver.values, solver.arrays, step.share_at(stage), step.stages[stage], changes,
                     guess, image, gain);
            };
            // The weight of this stage's slope: in the solution, and in each later stage.
            double weights[MOST_STAGES];
#pragma nounroll
            for (int later = stage + 1; later <= method.stages; later++)
                weights[later] = method.weights[later][stage];
            combine<SIZE, Change>(guess, nullptr, step.h, weights + stage + 1, stages + stage + 1,
                                  method.stages - stage);
            clear(stages[stage] + COUNTS, SIZE - COUNTS);
            if (step.is_implicit) {
                copy<COUNTS>(known_part, guess);
                settle(solver, h_gamma, true, stages[stage], [&] { linear(0., stages[stage]); });
            }
            linear(1., step.is_implicit ? correction : stages[stage]);
        }
        double ones[MOST_STAGES] = {1., 1., 1., 1., 1., 1., 1.};
        combine<SIZE, Change>(y, nullptr, 1., ones, stages, method.stages + 1);
    }
#endif
};
