// Where a site lies among the lanes.
//
// Usually every lane holds all the sites of its own replica. Where replicas are too few to fill the
// lanes, the sites of one are dealt out to them instead, each with all its groups. The lanes then
// act as the threads of a GPU do: they agree on all that concerns the whole replica.
//
// The `site` or the `cell` of a pass counts within a lane. An `Index` counts within the model, as
// the launch's arrays and the random words do. So a replica is the same either way.

constexpr int REPLICAS_A_TEAM = SITES_ARE_DEALT ? 1 : LANES;
constexpr int CELLS_A_LANE = SITES_A_LANE * GROUPS;
constexpr int CELLS_A_PASS = BY_SITE || SITES_ARE_APART ? GROUPS : CELLS_A_LANE;

template <class T> INLINE T entry_of(const T* array, int k) { return array[k]; }

#if SITES_ARE_DEALT

using Index = Whole;
// Lanes past the last site repeat it, draw for draw, and nothing reads them.
constexpr int SPARE_SITES = SITES_A_LANE * LANES - SITES;

static INLINE Index site_index(int site) {
    Index index = site * LANES + lane_numbers();
    return SPARE_SITES ? lesser(index, SITES - 1) : index;
}

// Zero in the lanes that only repeat the last site.
static INLINE Whole unless_spare(int site, Whole n) {
    return choose(site * LANES + lane_numbers() < SITES, n, 0);
}
static INLINE int index_in(int lane, int site) { return site * LANES + lane; }

template <class T> APART Lanes<T> entry_of(const T* array, const Index& k) {
    Lanes<T> found;
#pragma unroll 8
    for (int lane = 0; lane < LANES; lane++) lane_of(found, lane) = array[((const int*)&k)[lane]];
    return found;
}

// From an array that has a number for each site: for all lanes, or for one lane's replica.
static INLINE Whole at_site(const Whole* field, Index site) { return entry_of((const int*)field, site); }
static INLINE int& at_site(Whole* field, int site, int) { return ((int*)field)[site]; }

// From an array that has a number for each cell.
template <class T> INLINE T at_cell(const Lanes<T>* field, unsigned index) {
    unsigned site = index / GROUPS, group = index % GROUPS;
    return ((const T*)field)[(site / LANES * GROUPS + group) * LANES + site % LANES];
}

template <class T> INLINE Lanes<T> at_first_site(Lanes<T> x) { return x[0]; }

#else

using Index = int;
constexpr int SPARE_SITES = 0;

static INLINE Index site_index(int site) { return site; }
static INLINE Whole unless_spare(int, Whole n) { return n; }
static INLINE int index_in(int, int site) { return site; }
static INLINE Whole at_site(const Whole* field, Index site) { return field[site]; }
static INLINE int& at_site(Whole* field, int site, int lane) { return lane_of(field[site], lane); }
template <class T> INLINE T at_cell(const T* field, int index) { return field[index]; }
template <class T> INLINE T at_first_site(T x) { return x; }

#endif

static INLINE Index cell_index(int cell) {
    return SITES_ARE_DEALT ? site_index(cell / GROUPS) * GROUPS + cell % GROUPS : Index(cell);
}
