// Whole runs of the limit: its values, their changes in some directions, or its adjoint.
//
// The records have a row of the state first, then a run, an output and a cell. Their changes, and
// the weights of an adjoint, have a run first, then a direction, an output, a row and a cell.

struct Workspace {
    Solver solver;
#if GOES_FORWARDS || GOES_BACKWARDS
    Derivatives derivatives;
#endif
};
static_assert(sizeof(Workspace) <= WORKSPACE_BYTES && sizeof(Step) <= STEP_BYTES);

constexpr ArrayOfValues STATES = {SIZE, true};

// The launch as one whose legs are its outputs, for the arrays that have a state for each of those.
static INLINE Launch by_output(const Launch& launch) {
    Launch outputs;
    outputs.legs = launch.outputs;
    return outputs;
}

// Records the state at an output. A count that has dipped below zero is recorded as zero.
static APART void record(Solver& solver, int output, const Number* state) {
    const Launch& launch = *solver.launch;
    long long apart = (long long)launch.outputs * CELLS;
    // What is finite here may not be in the type that it is given back in.
    if (sizeof(Given) < sizeof(double) && largest_of(greatest_of(state, SIZE)) > 0x1.fffffep127)
        solver.status |= NO_SOLUTION;
    double spoiler = solver.status ? UNDEFINED : 0.;
#pragma nounroll
    for (int row = 0; row < SIZE / CELLS; row++) {
        Given* to = (Given*)launch.results[RECORDS] +
                    ((long long)row * launch.runs + solver.runs.first) * apart;
        to += (long long)output * CELLS;
        for (int cell = 0; cell < CELLS; cell++) {
            Number value = greater(state[row * CELLS + cell], 0.) + spoiler;
            if (solver.runs.width == LANES) {
#pragma unroll
                for (int lane = 0; lane < LANES; lane++) to[lane * apart + cell] = lane_of(value, lane);
            } else {
#pragma clang loop unroll(disable) vectorize(disable)
                for (int lane = 0; lane < solver.runs.width; lane++)
                    to[lane * apart + cell] = lane_of(value, lane);
            }
        }
    }
}

static APART void report(Solver& solver, Group rows) {
    for (int row = rows.first; row < rows.first + rows.width; row++) {
        Given* words = (Given*)solver.launch->results[REPORTS] + (long long)row * REPORT_IN_ALL;
        words[STATUS] = solver.status;
        words[STEPS] = solver.steps;
        words[BROKEN] = solver.broken;
        words[BROKEN_AT] = solver.broken_at;
        words[IS_LOST] = solver.is_lost;
        words[SHARE_REACHED] = solver.share;
        words[NEXT_STEP] = solver.planned;
    }
}

// Takes a run through its outputs, with a call as each leg begins, after each step, and at each
// output. The second may end the run there, by giving false.
template <class AtALeg, class AtAStep, class AtAnOutput>
INLINE void follow(Solver& solver, AtALeg at_a_leg, AtAStep at_a_step, AtAnOutput at_an_output) {
    bool goes_on = true;
    for (int output = 0, leg = 0; output < solver.launch->outputs; output++) {
        for (; leg < solver.stop_of(output) && goes_on && !solver.status; leg++) {
            solver.begin_a_leg(leg);
            at_a_leg();
            while (goes_on && solver.is_under_way()) {
                solver.take_a_step();
                goes_on = !solver.status && at_a_step();
            }
        }
        at_an_output(output);
        // Counting each output's events from zero keeps a late, small incidence precise.
        clear(solver.y + COUNTS, SIZE - COUNTS);
    }
}

#if GIVES_VALUES
#if JOINS_LEGS
// Where no value changes between the legs, they are taken as one, and the outputs are interpolated.
// The tallies then count from the start.
static INLINE void follow_as_one_leg(Solver& solver) {
    solver.begin_a_leg(0);
    const Given *begins = solver.values.BEGIN, *lengths = solver.values.LENGTH;
    auto time_of = [&](int output) {
        int last_leg = greater(solver.stop_of(output) - 1, 0);
        return (double)begins[last_leg] + lengths[last_leg] - begins[0];
    };
    double span = time_of(solver.launch->outputs - 1);
    solver.length = solver.whole_length = span;
    solver.values.LENGTH = &solver.whole_length;
    solver.share = span > 0 ? 0. : 1.;
    if (solver.is_under_way()) solver.check_rates();

    for (int output = 0; output < solver.launch->outputs; output++) {
        double due = span > 0 ? lesser(time_of(output) / span, 1.) : 1.;
        solver.next_output = due;
        solver.budget = solver.settings[MOST_STEPS];
        while (solver.share < due && !solver.status) solver.take_a_step();
        solver.interpolate(due);
        record(solver, output, solver.next);
    }
}
#endif

static APART void find_values(const Launch& launch, Workspace& space, Group runs) {
    Solver& solver = space.solver;
    solver.begin_a_run(launch, runs, false);
#if JOINS_LEGS
    if (solver.settings[ADDS_TALLIES_UP]) {
        follow_as_one_leg(solver);
        return report(solver, runs);
    }
#endif
    Number* so_far = solver.tallies_so_far;
    clear(so_far, SIZE - COUNTS);
    auto at_an_output = [&](int output) {
        if (solver.settings[ADDS_TALLIES_UP]) {
            add_multiple(solver.y + COUNTS, 1., so_far, SIZE - COUNTS);
            copy<SIZE - COUNTS>(so_far, solver.y + COUNTS);
        }
        record(solver, output, solver.y);
    };
    follow(solver, [] {}, [&] { return !solver.settings[TAKES_ONE_STEP]; }, at_an_output);
    report(solver, runs);
}

// Where runs fail side by side, each is run again alone, so that one does not spoil the others.
static INLINE void run_values(const Launch& launch, Workspace& space, int item) {
    Group runs = {item * LANES, lesser(launch.runs - item * LANES, LANES)};
    find_values(launch, space, runs);
    if (runs.width == 1 || !space.solver.status) return;
    for (int lane = 0; lane < runs.width; lane++) find_values(launch, space, {runs.first + lane, 1});
}
#endif

#if GOES_FORWARDS || GOES_BACKWARDS
static INLINE int groups_a_run(const Launch& launch) {
    return (launch.directions + DIRECTIONS - 1) / DIRECTIONS;
}

// Begins one group of directions of one run.
static INLINE void begin_derivatives(const Launch& launch, Workspace& space, int item) {
    int run = item / groups_a_run(launch), first = item % groups_a_run(launch) * DIRECTIONS;
    space.derivatives.rows = {run * launch.directions + first,
                              lesser(launch.directions - first, DIRECTIONS)};
    space.solver.begin_a_run(launch, {run, 1}, true);
    clear(space.derivatives.y, SIZE);
}

// After a failure no derivative may pass for a result.
static APART void spoil(Change* x, int n) {
#pragma clang loop unroll(disable) vectorize(disable)
    for (int k = 0; k < n; k++) x[k] = UNDEFINED;
}
#endif

#if GOES_FORWARDS
static INLINE void run_forwards(const Launch& launch, Workspace& space, int item) {
    Solver& solver = space.solver;
    Derivatives& found = space.derivatives;
    // Every group finds the same values, and the first records them.
    bool is_first = item % groups_a_run(launch) == 0;
    auto read_changes = [&](bool by_leg) {
        found.changes.each([&](int index, Change* changes, ArrayOfValues array) {
            if (array.is_by_leg != by_leg) return;
            read_lanes(changes, (const Given*)launch.operands[FIRST_CHANGE + index], launch, array,
                       found.rows, solver.leg);
        });
    };
    auto at_a_step = [&] {
        found.push_through(solver);
        return true;
    };
    auto at_an_output = [&](int output) {
        if (is_first) record(solver, output, solver.y);
        if (solver.status) spoil(found.y, SIZE);
        write_lanes((Given*)launch.results[RECORDED_CHANGES], found.y, by_output(launch), STATES,
                    found.rows, output);
        clear(found.y + COUNTS, SIZE - COUNTS);
    };
    begin_derivatives(launch, space, item);
    read_changes(false);
    copy<COUNTS>(found.y, found.changes.START);
    follow(solver, [&] { read_changes(true); }, at_a_step, at_an_output);
    if (is_first) report(solver, solver.runs);
}
#endif

#if GOES_BACKWARDS
// Runs from the start for so many steps at most. The tape keeps the last of them, in a ring.
static APART long long fill_the_tape(Solver& solver, Step* tape, long long most) {
    long long taken = 0;
    auto at_a_step = [&] {
        copy<1>(tape + taken % STEPS_ON_A_TAPE, &solver.step);
        return ++taken < most;
    };
    solver.begin_a_run(*solver.launch, solver.runs, true);
    follow(solver, [] {}, at_a_step, [](int) {});
    return taken;
}

// Writes out the slopes in the values of one leg, or in those of the whole run, and clears them.
static APART void write_slopes(Workspace& space, bool by_leg, int leg) {
    const Launch& launch = *space.solver.launch;
    Derivatives& found = space.derivatives;
    found.changes.each([&](int index, Change* slopes, ArrayOfValues array) {
        if (array.is_by_leg != by_leg) return;
        if (space.solver.status) spoil(slopes, array.size);
        write_lanes((Given*)launch.results[FIRST_SLOPE + index], slopes, launch, array, found.rows,
                    leg);
        clear(slopes, array.size);
    });
}

static INLINE void run_backwards(const Launch& launch, Workspace& space, int item) {
    Solver& solver = space.solver;
    Derivatives& found = space.derivatives;
    Step* tape = (Step*)((char*)&space + WORKSPACE_BYTES);
    begin_derivatives(launch, space, item);
    clear(&found.changes, 1);
    long long left = fill_the_tape(solver, tape, 1ll << 62);
    long long oldest = left - STEPS_ON_A_TAPE;

    int output = launch.outputs - 1;
    for (int leg = launch.legs - 1; leg >= 0; leg--) {
        for (; output >= 0 && solver.stop_of(output) > leg; output--) {
            clear(found.y + COUNTS, SIZE - COUNTS);
            read_lanes(found.guess, (const Given*)launch.operands[FIRST_CHANGE], by_output(launch),
                       STATES, found.rows, output);
            add_multiple(found.y, 1., found.guess, SIZE);
        }
        if (KEEPS_ADJOINTS)
            write_lanes((Given*)launch.results[RECORDED_CHANGES], found.y, launch, STATES, found.rows,
                        leg);
        solver.values.read(launch, solver.runs, leg);
        for (; left > 0 && !solver.status; left--) {
            if (left == oldest) {
                oldest = fill_the_tape(solver, tape, left) - STEPS_ON_A_TAPE;
                solver.values.read(launch, solver.runs, leg);
            }
            const Step& step = tape[(left - 1) % STEPS_ON_A_TAPE];
            if (step.leg != leg) break;
            found.pull_through(solver, step);
        }
        write_slopes(space, true, leg);
    }
    copy<COUNTS>(found.changes.START, found.y);
    write_slopes(space, false, 0);
}
#endif

#if ON_A_GPU

// A thread holds a run, or one direction of one.
extern "C" __global__ void __launch_bounds__(THREADS_A_BLOCK) jaxgrid_kernel(const Launch launch) {
    long long item = blockIdx.x * (long long)THREADS_A_BLOCK + threadIdx.x;
    if (item >= (long long)launch.runs * launch.directions) return;
#if WORKSPACE_IS_LOCAL
    Workspace space;
#else
    Workspace& space = *(Workspace*)((char*)launch.results[SCRATCH] + item * (long long)ITEM_BYTES);
#endif
    THE_RUN(launch, space, item);
}

#else

// XLA aligns its buffers less strictly than the widest lanes need.
static INLINE Workspace& workspace_of(const Launch& launch) {
    return *(Workspace*)(((unsigned long long)launch.results[SCRATCH] + ALIGNMENT - 1) / ALIGNMENT *
                         ALIGNMENT);
}

#endif
