// One launch for the replicas of one team: read their rows, and record them after each leg.

#if LANES > 1 && !SITES_ARE_DEALT

// JAX has a row of numbers for each replica, and the kernel a row of replicas for each number.
// Squares of 16 by 16 are turned in registers, by interleaving their halves four times.
using Line = int __attribute__((ext_vector_type(16)));

static INLINE void turn_square(const int* from, long long from_apart, int* to, long long to_apart) {
    Line lines[16], mixed[16];
    for (int k = 0; k < 16; k++) __builtin_memcpy(lines + k, from + k * from_apart, sizeof(Line));
    for (int round = 0; round < 4; round++) {
        for (int k = 0; k < 8; k++) {
            Line a = lines[k], b = lines[k + 8];
            mixed[2 * k] = __builtin_shufflevector(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * k + 1] = __builtin_shufflevector(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        for (int k = 0; k < 16; k++) lines[k] = mixed[k];
    }
    for (int k = 0; k < 16; k++) __builtin_memcpy(to + k * to_apart, lines + k, sizeof(Line));
}

// to[j][i] = from[i][j], for so many rows i and columns j.
static APART void transpose(const int* from, long long from_apart, int* to, long long to_apart,
                            int rows, int columns) {
    int square_rows = rows / 16 * 16, square_columns = columns / 16 * 16;
    for (int i = 0; i < square_rows; i += 16)
        for (int j = 0; j < square_columns; j += 16)
            turn_square(from + i * from_apart + j, from_apart, to + j * to_apart + i, to_apart);
#pragma nounroll
    for (int i = 0; i < rows; i++)
#pragma clang loop unroll(disable) vectorize(disable)
        for (int j = i < square_rows ? square_columns : 0; j < columns; j++)
            to[j * to_apart + i] = from[i * from_apart + j];
}

static INLINE void read_lanes(Sampler& team, const int* from, long long apart, Whole* to, int size) {
    if (team.width < LANES) __builtin_memset(to, 0, size * sizeof(Whole));
    transpose(from, apart, (int*)to, LANES, team.width, size);
}

static INLINE void read_rows(Sampler& team, const int* from, long long apart) {
    read_lanes(team, from, apart, team.space.rows, ROWS * CELLS);
    read_lanes(team, (const int*)team.launch.own + (long long)team.first * OWN, OWN, team.space.own, OWN);
}

static INLINE void write_rows(Sampler& team, int* to, long long apart) {
    transpose((const int*)team.space.rows, LANES, to, apart, ROWS * CELLS, team.width);
}

#else

static INLINE void read_rows(Sampler& team, const int* from, long long) {
#if FOLLOWS_AN_OUTBREAK
    return team.read_start(from);
#endif
    team.each(CELLS_A_LANE, [&](int cell) {
        for (int row = 0; row < ROWS; row++)
            team.count(row, cell) = entry_of(from + row * CELLS, cell_index(cell));
    });
}

static INLINE void write_rows(Sampler& team, int* to, long long) {
#if SITES_ARE_DEALT
    for (int row = 0; row < ROWS; row++)
        team.each(CELLS, [&](int index) { to[row * CELLS + index] = at_cell(&team.count(row, 0), index); });
#else
    team.share_out(CELLS, [&](int cell) {
        for (int row = 0; row < ROWS; row++) to[row * CELLS + cell] = team.count(row, cell);
    });
#endif
}

#endif

// The rows of some sites at the end of a leg. `counts` gives those of a row at a cell.
template <class Counts>
INLINE void write_sites(Sampler& team, int* to, long long apart, int first_site, int sites, Counts counts) {
    for (int row = 0; row < ROWS; row++) {
        for (int cell = first_site * GROUPS; cell < (first_site + sites) * GROUPS; cell++) {
            Whole n = counts(row, cell);
            for (int lane = 0; lane < (SITES_ARE_DEALT ? LANES : team.width); lane++) {
                int site = index_in(lane, cell / GROUPS);
                int* record = SITES_ARE_DEALT ? to : to + lane * apart;
                if (site < SITES) record[row * CELLS + site * GROUPS + cell % GROUPS] = lane_of(n, lane);
            }
        }
    }
}

static INLINE void write_header(Sampler& team, int progress, int leg) {
    auto write = [&](int word, Whole values) { team.scatter(&team.header(word), HEADER, values); };
    Real stopped_at = to_real(team.stopped_at);
    Real rest = to_real(team.stopped_at - to_precise(stopped_at));
    write(STATUS, team.status);
    write(BROKEN, team.broken);
    write(BROKEN_AT, bits_of(team.broken_at));
    write(STOPPED_AT, bits_of(stopped_at));
    write(STOPPED_AT + 1, bits_of(choose(stopped_at < INFINITE, rest, 0.f)));
    write(PROGRESS, progress);
    write(LEG, leg);
}

// A launch that pauses leaves the rows in the last record, and the next goes on from there.
static INLINE void run(const Launch& launch, Workspace& space, int first) {
    constexpr long long SIZE = ROWS * CELLS;
    long long apart = launch.legs * SIZE;
    int* records = launch.records + first * apart;
    int* last_record = records + apart - SIZE;

    Sampler team(launch, space, first);
    if (team.header(PROGRESS) == FINISHED) return;
    bool goes_on = team.header(PROGRESS) == PAUSED;
    int leg = goes_on ? team.header(LEG) : 0;
    const int* first_rows = launch.rows + (ROWS_ARE_SHARED ? 0 : first * SIZE);
    read_rows(team, goes_on ? last_record : first_rows, goes_on ? apart : SIZE);
    if (PASSAGES) team.each(PASSAGES * CELLS, [&](int k) { space.passed[k] = from_bits(team.recalled(PASSED + k)); });
    team.begin();
    // Counted from here, so that every launch gets on, however much it costs to begin.
    team.work_left = TERMS_A_VISIT * team.header(VISITS);

    bool is_paused = false;
#if SUMMARISES
    const Merger merger(team);
#endif
#ifdef PASSES_LEGS_AT_OWN_PACE
    team.pass_all_legs([&](int leg, int first_site, int sites, auto counts) {
#if SUMMARISES
        summarise(team, merger, leg, first_site, sites, counts);
#else
        write_sites(team, records + leg * SIZE, apart, first_site, sites, counts);
#endif
    });
#else
    while (leg < launch.legs && !is_paused) {
        is_paused = !team.advance(team.edge(leg + 1));
#if SUMMARISES
        summarise(team, merger, leg, 0, SITES_A_LANE, [&](int row, int cell) { return team.count(row, cell); });
#else
        write_rows(team, is_paused ? last_record : records + leg * SIZE, apart);
#endif
        leg += !is_paused;
    }
#endif
    if (PASSAGES) team.each(PASSAGES * CELLS, [&](int k) { team.remember(PASSED + k, bits_of(space.passed[k])); });
    team.once([&] {
        team.save();
        write_header(team, is_paused && any_of(team.is_live()) ? PAUSED : FINISHED, leg);
    });
}

#if ON_A_GPU

extern "C" __global__ void __launch_bounds__(THREADS_A_BLOCK, RESIDENT_BLOCKS) jaxgrid_kernel(Launch launch) {
    int replica = THREADS > 1 ? blockIdx.x : blockIdx.x * THREADS_A_BLOCK + threadIdx.x;
    if (replica >= launch.replicas) return;
#if WORKSPACE_IS_SHARED
    __shared__ Workspace space;
#elif WORKSPACE_IS_LOCAL
    Workspace space;
#else
    Workspace& space = ((Workspace*)launch.scratch)[replica];
#endif
    run(launch, space, replica);
}

#else

static void run_all(const Launch& launch) {
    // XLA aligns its buffers less strictly than the widest lanes need.
    unsigned long long address = ((unsigned long long)launch.scratch + 255) / 256 * 256;
    for (int first = 0; first < launch.replicas; first += REPLICAS_A_TEAM)
        run(launch, *(Workspace*)address, first);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);  // for what was written past the caches
}

#endif
