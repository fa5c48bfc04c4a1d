// The replicas that run together, and the team of threads that works on them.
//
// All work on the cells is in *passes*: `each(n, work)` calls `work` once for every index, in any
// order, and ends when all have ended. A pass writes only its own cell, or adds whole numbers to
// another. On a CPU the team is one thread. On a GPU it is a block, or one thread for a tiny
// model. Every thread of a team has its own copy of the members below, and makes the same choices.

// The tickets of the calls that have been given up; see `jaxgrid/core/interrupts.py`.
#if !ON_A_GPU
static const volatile int* cancelled;
#endif

// Work is counted in terms of a sum. A visit to a cell, with a draw or two, is worth so many.
constexpr long long TERMS_A_VISIT = 8;

struct Replicas {
    const Launch& launch;
    Workspace& space;
    // The replica in the first lane, and how many replicas there are in the lanes.
    int first, width;

    Key key;
    Whole status;
    // The first event whose formula gave no valid rate, or -1, and the time of that.
    Whole broken;
    Real broken_at;
    // When `until` first held, or infinity.
    Precise stopped_at;
    // Every bit of every count that this thread has raised. Overflow shows as the sign.
    Whole signs = 0;
    // The least event that this thread has found broken, since `settle_faults`.
    Whole suspect = FAULTS;
    // Whether this thread has seen a rate do something sudden, since `bound_rates`.
    Mask sudden = everywhere(false);
    // The time, counted from t0, and the span of time that generated code is asked about.
    Real time = 0.f, time_after = 0.f;
    // The results of sums over all cells.
    Real sums[MOST_SUMS];
    // Passes over cells begin here. It is zero unless a sampler works on one site at a time.
    int first_cell = 0;
    // Whether they visit only the sites that are awake; see outbreak.h.
    bool passes_are_sparse = false;
    // There too: whether any count has changed since the leap last chose a step.
    bool has_changed = true;
    // For `until`, where a sampler keeps them: each row's sum over the cells.
    long long running_totals[BY_SITE && WATCHES ? ROWS : 1];
    // The call that these replicas belong to.
    int ticket;
    // Where launches are kept short: the terms after which this one pauses.
    long long work_left = 0;
    unsigned passes = 0;

    INLINE Replicas(const Launch& launch, Workspace& space, int first)
        : launch(launch), space(space), first(first),
          width(lesser(launch.replicas - first, REPLICAS_A_TEAM)) {
        key = {(Word)gathered(&header(KEY), HEADER), (Word)gathered(&header(KEY + 1), HEADER)};
        ticket = header(TICKET);
        status = gathered(&header(STATUS), HEADER);
        broken = gathered(&header(BROKEN), HEADER);
        broken_at = from_bits(gathered(&header(BROKEN_AT), HEADER));
        stopped_at = time_from(&header(STOPPED_AT), HEADER);
        for (int lane = width; lane < REPLICAS_A_TEAM; lane++) lane_of(status, lane) = INTERRUPTED;
    }

    // The team.

#if ON_A_GPU && THREADS > 1
    // A pass that waits for no other thread. Index k goes to the same thread in each.
    template <class Work> INLINE void share_out(int n, Work work) {
        spend(TERMS_A_VISIT * greater(n, THREADS));
        for (int k = threadIdx.x; k < n; k += THREADS) work(k);
    }
    INLINE void meet() { __syncthreads(); }
    INLINE Mask in_any_thread(Mask holds) { return __syncthreads_or(holds); }
    INLINE void add_from_afar(int& count, int n) { signs |= (int)(atomicAdd(&count, n) + 0u + n); }
    INLINE void add_one_from_afar(int& count) { atomicAdd(&count, 1); }
#else
    INLINE void meet() {}
    template <class Work> INLINE void share_out(int n, Work work) {
        spend(TERMS_A_VISIT * n);
        if constexpr (SHUFFLED) {
            // Another order in every pass, so that a pass which reads what it writes shows.
            unsigned long long offset = ++passes * 0x9E3779B9u;
            unsigned long long step = passes % 2 ? 2147483647u : n - 1u;
            for (int k = 0; k < n; k++) work((offset + k * step) % n);
        } else {
            for (int k = 0; k < n; k++) work(k);
        }
    }
    INLINE Mask in_any_thread(Mask holds) { return SITES_ARE_DEALT ? everywhere(any_of(holds)) : holds; }
    INLINE void add_from_afar(Whole& count, Whole n) { add(count, n); }
    INLINE void add_one_from_afar(int& count) { count += 1; }
#endif

    template <class Work> INLINE void each(int n, Work work) {
        meet();  // until all have read what the last pass left
        share_out(n, work);
        meet();
    }

    // For work that reads and writes only its own cell, so that no thread waits for another.
    template <class Work> INLINE void each_cell_alone(Work work) {
#if FOLLOWS_AN_OUTBREAK
        if (passes_are_sparse) {
            return space.awake->each([&](int cell) {
                spend(TERMS_A_VISIT);
                work(cell);
            });
        }
#endif
        share_out(CELLS_A_PASS, [&](int k) { work(first_cell + k); });
    }
    template <class Work> INLINE void each_cell(Work work) {
        meet();
        each_cell_alone(work);
        meet();
    }
    template <class Work> INLINE void each_site(Work work) { each(SITES_A_LANE, work); }
    template <class Work> INLINE void once(Work work) {
        each(1, [&](int) { work(); });
    }

    // What a replica keeps between launches.

    INLINE int& header(int word) { return launch.header[(long long)first * HEADER + word]; }
    INLINE int& memory(int word) { return launch.memory[(long long)first * MEMORY + word]; }

    // One word of each replica. Spare lanes repeat the last.
    APART Whole gathered(const int* word, int apart) {
        Whole values = word[(long long)(width - 1) * apart];
        for (int lane = 0; lane < width - 1; lane++, word += apart) lane_of(values, lane) = *word;
        return values;
    }
    APART void scatter(int* word, int apart, Whole values) {
        for (int lane = 0; lane < width; lane++) word[(long long)lane * apart] = lane_of(values, lane);
    }
    INLINE Whole recalled(int word) { return gathered(&memory(word), MEMORY); }
    INLINE void remember(int word, Whole values) { scatter(&memory(word), MEMORY, values); }

    // A time that JAX reads or writes is two floats.
    INLINE Precise time_from(const int* words, int apart) {
        Real high = from_bits(gathered(words, apart)), low = from_bits(gathered(words + 1, apart));
        return to_precise(high) + to_precise(low);
    }
    INLINE Precise edge(int k) {
        const float* own = launch.edges + (long long)first * launch.edges_apart + 2 * k;
        if (launch.edges_apart) return time_from((const int*)own, launch.edges_apart);
        return Precise((double)own[0] + own[1]);
    }

    // A sampler's own clock is kept to the last bit, so that a pause changes nothing.
    INLINE Precise recalled_time(int word) {
        return time_from(&memory(word), MEMORY) + to_precise(from_bits(recalled(word + 2)));
    }
    INLINE void remember_time(int word, Precise time) {
        for (int part = 0; part < 3; part++) {
            remember(word + part, bits_of(to_real(time)));
            time -= to_precise(to_real(time));
        }
    }

    // The state, and the values that generated code reads.

    // A row of counts or of tallies, at a cell.
    INLINE Whole& count(int row, int cell) {
        return space.rows[BY_SITE || FOLLOWS_AN_OUTBREAK ? cell * ROWS + row : row * CELLS_A_LANE + cell];
    }
    // It wraps where it does not fit.
    static INLINE Whole sum_of(Whole a, Whole b) { return bits_of((Word)a + (Word)b); }
    INLINE void add(Whole& count, Whole n) {
        count = sum_of(count, n);
        signs |= count | n;
    }
    // Every change at a cell is counted in some tally.
    INLINE void tally(int row, int cell, Whole n) {
        add(count(row, cell), n);
#if FOLLOWS_AN_OUTBREAK
        if (n) space.changed->insert(cell), has_changed = true;
#endif
    }
    // A cell's pull on the travellers of one journey, and how many of those have arrived there.
    INLINE Real& pull(int journey, int cell) { return space.pulls[journey * CELLS + cell]; }
    INLINE Whole& arrivals(int journey, int cell) { return space.arrivals[journey * CELLS + cell]; }
    INLINE Flowing* flowing(int cell) { return space.flows + cell * LEVELS; }
    INLINE void note_passage(Mask holds, int which, int cell) {
        Real& passed = space.passed[which * CELLS + cell];
        passed = choose(holds & (passed == INFINITE), time, passed);
    }
    // Each takes an `int` or an `Index`.
    template <class K> INLINE auto table(K k) { return entry_of(launch.tables, k); }
    template <class K> INLINE auto constant(K k) { return from_bits(table(k)); }
    template <class K> INLINE Real shared(K k) { return Real(entry_of(launch.shared, k)); }
    template <class K> INLINE Real own(K k) {
        if constexpr (REPLICAS_A_TEAM > 1) return from_bits(space.own[k]);
        else return Real(entry_of(launch.own + (long long)first * OWN, k));
    }

    // How a run ends.

    INLINE Mask is_live() { return (status == 0) & (broken < 0) & (to_real(stopped_at) == INFINITE); }
    INLINE void fail(Mask where, int failure) { status |= choose(where, Whole(failure), 0); }

    INLINE void settle_overflow() { fail(in_any_thread(signs < 0), OVERFLOWED); }

    INLINE void suspect_event(Mask is_broken, int event) {
        suspect = choose(is_broken, lesser(suspect, event), suspect);
    }
    INLINE void settle_faults(Mask among, Real when) {
        if (any_of(among & in_any_thread(suspect < FAULTS))) {
            for (int event = 0; event < FAULTS; event++) {
                Mask is_first = among & in_any_thread(suspect == event) & (broken < 0);
                broken = choose(is_first, Whole(event), broken);
                broken_at = choose(is_first, when, broken_at);
            }
        }
        suspect = FAULTS;
    }

    INLINE bool is_interrupted() {
#if !ON_A_GPU
        if (cancelled[(unsigned)ticket % TICKET_SLOTS] == ticket) {
            status |= INTERRUPTED;
            return true;
        }
#endif
        return false;
    }

    // A launch on a GPU is kept short, and the next goes on. All of a team's threads count alike.
    INLINE void spend(long long terms) {
        if (PAUSES) work_left -= terms;
    }
    INLINE bool is_spent() { return PAUSES && work_left <= 0; }

    // Asked before each step or candidate.
    INLINE bool must_pause() { return is_interrupted() || is_spent(); }
};
