// What an ensemble keeps of its replicas, made on a CPU from their rows as each leg ends.
//
// The totals of the lanes lie side by side in the results too, so nothing is turned or copied. The
// moments of a team are merged into those of the teams before it (Chan, Golub and LeVeque, 1983).

// The host's arrays; see `summary.py`. A key is the sum of some rows.
struct Summary {
    int* totals;    // (KEYS, times, apart)
    int* by_group;  // (KEYS, times, GROUPS, apart), where there are groups
    double* mean;   // (KEYS, times, CELLS)
    double* squares;
    long long times, replicas;
    // The room for the replicas, which is at least a whole number of teams.
    long long apart;
    // It turns negative if any sum does not fit in 32 bits.
    long long signs;
};

static INLINE Summary& summary_of(const int* header) {
    Summary* summary;
    __builtin_memcpy(&summary, header + SUMMARY, sizeof summary);
    return *summary;
}

// A team's way into the summary.
struct Merger {
    Summary summary;
    // The team's replicas: one over their number, their share of all so far, and a gap's weight.
    double inverse, share, weight;
    bool is_first;

    INLINE Merger(Sampler& team)
        : summary(summary_of(&team.header(0))), inverse(1. / team.width),
          share((double)team.width / (team.first + team.width)),
          weight(team.first * share), is_first(team.first == 0) {}

    // The first team only writes, so the arrays need not be cleared for it.
    INLINE void merge(double own_mean, double own_squares, double& mean, double& squares) const {
        double earlier = is_first ? 0. : mean;
        double gap = own_mean - earlier;
        mean = earlier + gap * share;
        squares = (is_first ? 0. : squares) + own_squares + gap * gap * weight;
    }
};

template <class Counts> INLINE Whole count_of_key(int key, int cell, Counts counts, Whole& signs) {
    Whole n = counts(ROWS_OF_KEYS[FIRST_OF_KEY[key]], cell);
    for (int k = FIRST_OF_KEY[key] + 1; k < FIRST_OF_KEY[key + 1]; k++) signs |= n += counts(ROWS_OF_KEYS[k], cell);
    return n;
}

#if LANES > 1 && !SITES_ARE_DEALT

// Counted from the first lane, floats hold the spread of large counts.
static INLINE void merge_lanes(const Merger& merger, Whole n, Mask is_used, double& mean, double& squares) {
    using Eight = float __attribute__((ext_vector_type(8)));
    Real deviations = to_real((n - n[0]) & is_used);
    Eight sums = -0.f, sums_of_squares = -0.f;
    for (int k = 0; k < LANES / 8; k++) {
        Eight part = ((Eight*)&deviations)[k];
        sums += part;
        sums_of_squares += part * part;
    }
    // Both are folded at once, the one in the even lanes and the other in the odd.
    Eight both = __builtin_shufflevector(sums, sums_of_squares, 0, 8, 1, 9, 4, 12, 5, 13) +
                 __builtin_shufflevector(sums, sums_of_squares, 2, 10, 3, 11, 6, 14, 7, 15);
    auto four = both.lo + both.hi;
    auto two = four.lo + four.hi;
    double offset = two[0] * merger.inverse;
    merger.merge(n[0] + offset, greater(two[1] - two[0] * offset, 0.), mean, squares);
}

// Adds to the sums of the sites before, if there are any.
static INLINE void add_to(int* sums, Whole n, bool is_new, Whole& signs) {
    if (!is_new) {
        Whole earlier;
        __builtin_memcpy(&earlier, sums, sizeof earlier);
        signs |= n += earlier;
    }
    // Nothing reads them again for a long time, unless more sites are to come.
    using Line = int __attribute__((ext_vector_type(16)));
    for (int k = 0; k < LANES / 16; k++) {
        if (SITES_ARE_APART) ((Line*)sums)[k] = ((Line*)&n)[k];
        else __builtin_nontemporal_store(((Line*)&n)[k], (Line*)sums + k);
    }
}

// Some sites at the end of a leg. `counts` gives those of a row at a cell.
template <class Counts>
INLINE void summarise(Sampler& team, const Merger& merger, int leg, int first_site, int sites, Counts counts) {
    const Summary& summary = merger.summary;
    Mask is_used = lane_numbers() < team.width;
    Whole signs = 0;
    for (int key = 0; key < KEYS; key++) {
        long long line = key * summary.times + leg;
        double *mean = summary.mean + line * CELLS, *squares = summary.squares + line * CELLS;
        Whole total = 0;
        for (int group = 0; group < GROUPS; group++) {
            Whole of_group = 0;
            for (int site = first_site; site < first_site + sites; site++) {
                int cell = site * GROUPS + group;
                Whole n = count_of_key(key, cell, counts, signs);
                merge_lanes(merger, n, is_used, mean[cell], squares[cell]);
                signs |= of_group += n;
            }
            signs |= total += of_group;
            if (!HAS_GROUPS) continue;
            int* sums = summary.by_group + (line * GROUPS + group) * summary.apart + team.first;
            add_to(sums, of_group, first_site == 0, signs);
        }
        add_to(summary.totals + line * summary.apart + team.first, total, first_site == 0, signs);
    }
    if (any_of(is_used & (signs < 0))) summary_of(&team.header(0)).signs = -1;
}

#elif FOLLOWS_AN_OUTBREAK

// The same, from the sites at which a replica differs from the first one's start. Until the last
// replica, the moments are sums of those differences, and the means have that start added.
template <class Counts>
INLINE void summarise(Sampler& team, const Merger& merger, int leg, int, int, Counts counts) {
    const Summary& summary = merger.summary;
    Workspace& space = team.space;
    auto at_first = [&](int row, int cell) { return team.launch.rows[row * CELLS + cell]; };
    auto place = [&](int key, int cell) { return (key * summary.times + leg) * CELLS + cell; };
    int signs = 0;
    if (merger.is_first) {
        if (leg == 0) space.ever_changed->clear();
        for (int key = 0; key < KEYS; key++) {
            long long total = 0;
            for (int cell = 0; cell < CELLS; cell++) {
                int n = count_of_key(key, cell, at_first, signs);
                if (n) summary.mean[place(key, cell)] = n;
                total += n;
            }
            if (total != (space.first_totals[key] = (int)total)) signs = -1;
        }
    }

    long long totals[KEYS];
    for (int key = 0; key < KEYS; key++) totals[key] = space.first_totals[key];
    space.changed->each([&](int cell) {
        space.ever_changed->insert(cell);
        for (int key = 0; key < KEYS; key++) {
            double gap = (double)count_of_key(key, cell, counts, signs) - count_of_key(key, cell, at_first, signs);
            if (gap == 0) continue;
            totals[key] += (long long)gap;
            summary.mean[place(key, cell)] += gap;
            summary.squares[place(key, cell)] += gap * gap;
        }
    });
    for (int key = 0; key < KEYS; key++) {
        int& total = summary.totals[(key * summary.times + leg) * summary.apart + team.first];
        if (totals[key] != (total = (int)totals[key])) signs = -1;
    }
    if (signs < 0) summary_of(&team.header(0)).signs = -1;

    if (team.first + 1 < summary.replicas) return;
    space.ever_changed->each([&](int cell) {
        for (int key = 0; key < KEYS; key++) {
            double &mean = summary.mean[place(key, cell)], &squares = summary.squares[place(key, cell)];
            if (squares == 0) continue;
            double start = count_of_key(key, cell, at_first, signs), gaps = mean - start;
            mean = start + gaps / summary.replicas;
            squares = greater(squares - gaps * gaps / summary.replicas, 0.);
        }
    });
}

#else

// The same for one replica, whose sites may be dealt out to the lanes.
template <class Counts>
INLINE void summarise(Sampler& team, const Merger& merger, int leg, int first_site, int sites, Counts counts) {
    const Summary& summary = merger.summary;
    Whole signs = 0;
    auto add_to = [&](int& sum, long long n) {
        n += first_site == 0 ? 0 : sum;
        if (n != (sum = (int)n)) signs = -1;
    };
    for (int key = 0; key < KEYS; key++) {
        long long line = key * summary.times + leg;
        double *mean = summary.mean + line * CELLS, *squares = summary.squares + line * CELLS;
        long long of_group[GROUPS] = {}, total = 0;
        for (int site = first_site; site < first_site + sites; site++) {
            for (int group = 0; group < GROUPS; group++) {
                Whole n = count_of_key(key, site * GROUPS + group, counts, signs);
                for (int lane = 0; lane < (SPARE_SITES ? lesser(SITES - site * LANES, LANES) : LANES); lane++) {
                    int index = index_in(lane, site) * GROUPS + group;
                    merger.merge(lane_of(n, lane), 0., mean[index], squares[index]);
                    of_group[group] += lane_of(n, lane);
                }
            }
        }
        for (int group = 0; group < GROUPS; group++) {
            total += of_group[group];
            if (HAS_GROUPS) add_to(summary.by_group[(line * GROUPS + group) * summary.apart + team.first], of_group[group]);
        }
        add_to(summary.totals[line * summary.apart + team.first], total);
    }
    if (any_of(signs < 0)) summary_of(&team.header(0)).signs = -1;
}

#endif
