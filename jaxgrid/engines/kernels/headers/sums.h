// Sums over sites and groups: all that a rate needs from cells other than its own.
//
// Each reads one buffer and writes another. It adds in an order that the model alone decides, and
// never the timing of threads. A cell is a site's group, and the groups of a site lie side by side.

// On a GPU some threads share a long row of a matrix, and a whole warp a very long one. They then
// read neighbouring entries, where each thread's own row would lie in another sector of the memory.
constexpr int LONG_ROW = 16, THREADS_A_LONG_ROW = 8, VERY_LONG_ROW = 96, WARP = 32;

struct Sums : Replicas {
    using Replicas::Replicas;

    INLINE Real& buffer(int k, int cell) { return space.buffers[k * CELLS_A_PASS + cell - first_cell]; }

    // A buffer at any of the model's cells.
    INLINE Real from_afar(int k, int index) { return at_cell(&buffer(k, 0), index); }

    // Fills a buffer with `sum_at(site, group)`, which reads other sites.
    template <class Sum> INLINE void across_sites(int to, Sum sum_at) {
        each_cell([&](int cell) {
#if SITES_ARE_DEALT
            Index sites = site_index(cell / GROUPS);
#pragma nounroll
            for (int lane = 0; lane < LANES; lane++)
                lane_of(buffer(to, cell), lane) = sum_at(lane_of(sites, lane), cell % GROUPS)[0];
#else
            buffer(to, cell) = sum_at(cell / GROUPS, cell % GROUPS);
#endif
        });
    }

    // Fills a buffer with each site's sum of `term(k, site, group)`, for the entries k from
    // `first_entry(site)` up to the next site's.
    template <class First, class Term> INLINE void along_rows(int to, First first_entry, Term term) {
        spend((long long)first_entry(SITES) * GROUPS);
        auto sum_of_every = [&](int stride, int skipped, int site, int group) {
            Real sum = 0.f;
            for (int k = first_entry(site) + skipped; k < first_entry(site + 1); k += stride)
                sum += term(k, site, group);
            return sum;
        };
#if ON_A_GPU && THREADS > 1
        // With many groups, neighbouring threads read the same entry as it is.
        int usual_length = first_entry(SITES) / SITES;
        if (GROUPS < THREADS_A_LONG_ROW && usual_length >= LONG_ROW) {
            unsigned sharers = usual_length >= VERY_LONG_ROW ? WARP : THREADS_A_LONG_ROW;
            // Every thread of a warp takes part in a shuffle, also past the last cell.
            int shares = (CELLS * sharers + THREADS - 1) / THREADS * THREADS;
            return each(shares, [&](unsigned share) {
                int cell = share >> __popc(sharers - 1), part = share & (sharers - 1);
                float sum = cell < CELLS ? sum_of_every(sharers, part, cell / GROUPS, cell % GROUPS) : 0.f;
                for (int apart = 1; apart < sharers; apart *= 2) sum += __shfl_xor_sync(~0u, sum, apart);
                if (cell < CELLS && part == 0) buffer(to, cell) = sum;
            });
        }
#endif
        across_sites(to, [&](int site, int group) { return sum_of_every(1, 0, site, group); });
    }

    // Joins n terms: first each of PARTS stretches of them, and then those.
    template <class Join, class Term> INLINE Real reduced(int n, float nothing, Join join, Term term) {
        spend(n);
        int length = (n + PARTS - 1) / PARTS;
        each(PARTS, [&](int part) {
            Precise partial = nothing;
            for (int k = part * length; k < lesser((part + 1) * length, n); k++)
                partial = join(partial, to_precise(term(k)));
            space.partials[part] = to_real(partial);
        });
        Precise whole = nothing;
        for (int part = 0; part < PARTS; part++) whole = join(whole, to_precise(space.partials[part]));
        return to_real(whole);
    }
    template <class Term> INLINE Real sum_over(int n, Term term) {
        return reduced(n, 0.f, [](Precise a, Precise b) { return a + b; }, term);
    }
    APART Real total_of(int from) {
        return sum_over(CELLS, [&](int index) { return from_afar(from, index); });
    }
    APART Real greatest_of(int from) {
        auto join = [](Precise a, Precise b) { return (a != a) | (a > b) ? a : b; };
        return reduced(CELLS, -INFINITE, join, [&](int index) { return from_afar(from, index); });
    }

    // Along one axis of groups, whose next group lies `stride` cells on: each gets their sum.
    APART void pool(int from, int to, int stride, int groups) {
        each(CELLS_A_PASS / groups, [&](int line) {
            int cell = first_cell + line / stride * stride * groups + line % stride;
            Real sum = 0.f;
            for (int b = 0; b < groups; b++) sum += buffer(from, cell + b * stride);
            for (int b = 0; b < groups; b++) buffer(to, cell + b * stride) = sum;
        });
    }

    // Along one axis of groups, by a matrix: group a gets Σ_b contacts[a, b] × group b's value.
    template <class Entry> APART void mix(int from, int to, int stride, int groups, Entry contacts) {
        spend((long long)CELLS_A_PASS * groups);
        each_cell([&](int cell) {
            int a = cell / stride % groups;
            Real sum = 0.f;
            for (int b = 0; b < groups; b++)
                sum += contacts(a * groups + b) * buffer(from, cell + (b - a) * stride);
            buffer(to, cell) = sum;
        });
    }

    // A sparse matrix between sites, within each group. Its tables hold each row's first entry, and
    // each entry's column and the index of its weight. Without that last, -1, they are in order.
    template <class Weight>
    APART void link(int from, int to, int firsts, int columns, int weights, Weight weight) {
        auto first_entry = [&](int site) { return table(firsts + site); };
        along_rows(to, first_entry, [&](int k, int, int group) {
            return weight(weights < 0 ? k : table(weights + k)) * from_afar(from, table(columns + k) * GROUPS + group);
        });
    }

    template <class Weight> APART void multiply(int from, int to, Weight weight) {
        auto first_entry = [&](int site) { return site * SITES; };
        along_rows(to, first_entry, [&](int k, int site, int group) {
            return weight(k) * from_afar(from, (k - site * SITES) * GROUPS + group);
        });
    }

    template <class Weight> APART void convolve(int from, int to, Stencil s, Weight weight) {
        spend((long long)CELLS * s.box[0] * s.box[1] * s.box[2]);
        across_sites(to, [&](int site, int group) {
            // Calls `visit` with each offset along an axis that stays inside, and where it leads.
            auto along = [&](int axis, int here, auto visit) {
                int n = s.shape[axis], lowest = here + s.low[axis];
                int begin = s.is_periodic ? 0 : greater(-lowest, 0);
                int end = s.is_periodic ? s.box[axis] : lesser(n - lowest, s.box[axis]);
                for (int k = begin; k < end; k++) {
                    int there = lowest + k;
                    visit(k, there < 0 ? there + n : there >= n ? there - n : there);
                }
            };
            Real sum = 0.f;
            along(0, site / (s.shape[1] * s.shape[2]), [&](int i, int x) {
                along(1, site / s.shape[2] % s.shape[1], [&](int j, int y) {
                    int entry = (i * s.box[1] + j) * s.box[2];
                    int line = (x * s.shape[1] + y) * s.shape[2];
                    Real of_line = 0.f;
                    along(2, site % s.shape[2], [&](int k, int z) {
                        of_line += weight(entry + k) * from_afar(from, (line + z) * GROUPS + group);
                    });
                    sum += of_line;
                });
            });
            return sum;
        });
    }

    // The entry of the space's links along which one individual hops from a site.
    INLINE int link_from(int site, unsigned word) {
        int entry = table(FIRST_LINK + site), last = table(FIRST_LINK + site + 1) - 1;
        if (LINKS_ARE_EVEN) return entry + (int)(((unsigned long long)word * (last + 1 - entry)) >> 32);
        while (entry < last) {
            int middle = (entry + last) >> 1;
            if (word >> 1 >= (unsigned)table(LINK_THRESHOLD + middle)) entry = middle + 1;
            else last = middle;
        }
        return entry;
    }
};
