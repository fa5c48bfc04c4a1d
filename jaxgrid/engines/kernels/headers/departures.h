// How many leave a compartment that has one exit.
//
// Neighbouring cells, and the stages of a wait, are often left at one hazard. They then share its
// chance, and where few are there to leave, a table of the binomial law for each number of them.
// Neither changes a count: each is `leavers_of(word, n, signed_chance_of(hazard))` to the bit.

#if LANES >= 32 && defined(__AVX512F__)
#define HAS_TABLES 1

// A number for each n under 32. One instruction looks up those of 16 lanes.
struct ByNumber {
    using Part = float __attribute__((ext_vector_type(16)));
    using Places = int __attribute__((ext_vector_type(16)));
    Part low, high;

    // From the first 32 lanes.
    INLINE void keep(Real values) { __builtin_memcpy(this, &values, sizeof *this); }

    INLINE Real operator[](Whole n) const {
        Real found;
        for (int k = 0; k < LANES / 16; k++)
            ((Part*)&found)[k] = __builtin_ia32_vpermi2varps512(low, ((Places*)&n)[k], high);
        return found;
    }
};

// What `by_inversion` would work out at one chance.
struct TabledLaw {
    ByNumber odds, terms[MOST_TERMS];
    // The table serves a lane with fewer than this. That is 1 where the lane has another chance.
    Whole limit;

    // From signed chances. A negative one, at which most leave, gets no table.
    APART void fill(const Real& chances) {
        float p = __builtin_reduce_max(chances);
        Whole n = lane_numbers();
        Real mean = to_real(n) * p;
        int size = __builtin_reduce_add(one_where((n < 32) & (mean < SMALL_MEAN)));
        limit = choose(chances == p, Whole(p >= 0.f ? size : 0), 1);

        odds.keep(odds_of_any(mean, Trials{p}));
        Terms law(mean, Trials{p});
#pragma nounroll
        for (int k = 1; k <= MOST_TERMS; k++) terms[k - 1].keep(law.next(k));
    }

    INLINE Whole draw(Word word, Whole n) const {
        Real gap = gap_of(word, odds[n]);
        Whole count = 0;
        // A test that goes either way costs as much as several terms.
        constexpr int BETWEEN_TESTS = 4;
        static_assert(MOST_TERMS % BETWEEN_TESTS == 0);
#pragma nounroll
        for (int first = 0; first < MOST_TERMS; first += BETWEEN_TESTS) {
            for (int k = 0; k < BETWEEN_TESTS; k++) {
                count -= bits_of(gap) >> 31;  // one more where the gap is negative
                gap += terms[first + k][n];
            }
            if (!any_of(gap < 0.f)) break;
        }
        return lesser(count, n);
    }
};

#endif

struct Departures {
    // With one cell and few phases the next draw is of another event.
    static constexpr bool RATES_REPEAT = LANES > 1 && (CELLS > 1 || PHASES_IN_ALL > 4);
    // A table costs about one draw, and is made once so many in a row have had one hazard.
    static constexpr int WORTH_A_TABLE = 4;

    Real hazard = 0.f, chance = 0.f;
    unsigned repeats = 0;
#ifdef HAS_TABLES
    TabledLaw table;
#endif

    INLINE Whole draw(Word word, Whole n, Real at_hazard) {
        if (!RATES_REPEAT) return leavers_of(word, n, signed_chance_of(at_hazard));
        if (any_of(at_hazard != hazard)) {
            hazard = at_hazard;
            chance = signed_chance_of(hazard);
            repeats = 0;
        }
#ifdef HAS_TABLES
        if (++repeats == WORTH_A_TABLE) table.fill(chance);
        if (repeats >= WORTH_A_TABLE && !any_of(n >= table.limit)) return table.draw(word, n);
#endif
        return leavers_of(word, n, chance);
    }
};
