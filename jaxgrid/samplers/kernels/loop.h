// One replica of the exact sampler, until a time or for a number of candidates.
//
// Each site owns some slots of a table, and a slot stands for one quantum of rate. The invariant:
// no site's rate is above its slots' worth. A candidate takes a slot at random, and is an event with
// the site's rate over that bound, which is exact (Lewis and Shedler, 1979). A site that outgrows
// its bound gets more slots at the table's end. One with too many loses the slot through which it
// was just reached in vain. So an event costs O(1), whatever the sites and their rates.
//
// source.py puts the sizes before this text, and the model's rates in the place of its one marker.
// WORD(k) is this replica's k-th word of state, VALUE(k) its k-th number, and TABLE(k) a constant.

union Bits { int whole[2]; float real; double time; };
auto real_at = [&](int k) INLINE { Bits x; x.whole[0] = WORD(k); return x.real; };
auto put_real = [&](int k, float real) INLINE { Bits x; x.real = real; WORD(k) = x.whole[0]; };

// A NaN is neither true nor false. It is passed on, so that the run reports it.
auto test = [](float a, float b, bool holds) { return a != a ? a : b != b ? b : holds ? 1.f : 0.f; };
auto choose = [](float condition, float a, float b) {
    return condition != condition ? condition : condition != 0.f ? a : b;
};
auto least = [](float a, float b) { return a != a || a < b ? a : b; };
auto most = [](float a, float b) { return a != a || a > b ? a : b; };
auto modulo = [](float a, float b) {
    float rest = fmodf(a, b);
    return rest != 0.f && (rest < 0.f) != (b < 0.f) ? rest + b : rest;
};
auto expm1_of = [](double x) { return (float)(x * x < 1e-12 ? x + x * x / 2 : ::exp(x) - 1); };
auto log1p_of = [](double x) { return (float)(x * x < 1e-12 ? x - x * x / 2 : ::log(1 + x)); };

// xoshiro128++ (Blackman and Vigna, 2021), from a state that the seed and the replica decide.
unsigned s0 = WORD(SEED), s1 = WORD(SEED + 1), s2 = WORD(SEED + 2), s3 = WORD(SEED + 3);
auto word = [&]() INLINE {
    unsigned sum = s0 + s3, result = ((sum << 7) | (sum >> 25)) + s0, shifted = s1 << 9;
    s2 ^= s0, s3 ^= s1, s1 ^= s2, s0 ^= s3, s2 ^= shifted;
    s3 = (s3 << 11) | (s3 >> 21);
    return result;
};
auto below = [&](int n) INLINE { return (int)(((unsigned long long)word() * n) >> 32); };
// -log(uniform), as a power of two and the series of artanh for the rest.
auto exponential = [&]() INLINE {
    Bits u;
    u.real = (float)(int)(word() >> 1) + 0.5f;
    int power = (u.whole[0] - 0x3F3504F3) >> 23;
    u.whole[0] -= power * (1 << 23);
    float x = (u.real - 1.f) / (u.real + 1.f), w = x * x;
    float rest = x * (2.f + w * (2.f / 3 + w * (2.f / 5 + w * (2.f / 7))));
    return (31 - power) * 0.69314718f - rest;
};

int failure = 0, broken = -1;
// A formula's value, or zero where it is no rate. That is a fault if anyone is exposed to it.
auto checked = [&](float rate, float exposed, int event) INLINE {
    if (rate >= 0.f && rate < 1e30f) return rate;
    if (exposed > 0.f && broken < 0) broken = event;
    return 0.f;
};
// Fills in the rate of each group in each channel, and gives their sum.
auto rates_at = [&](int site, float* rates) INLINE {
    /* RATES */
    float sum = rates[0];
    for (int k = 1; k < GROUPS * CHANNELS; k++) sum += rates[k];
    return sum;
};

int slots = WORD(USED), every_bit = 0;
float quantum = real_at(QUANTUM), rates[GROUPS * CHANNELS];
auto grant = [&](int site, float rate) INLINE {
    float wanted = ceilf(rate * 1.05f / quantum);
    int owned = WORD(OWNED + site);
    if (!(wanted - owned <= CAPACITY - slots)) return false;
    for (; owned < (int)wanted; owned++) WORD(SLOTS + slots++) = site;
    WORD(OWNED + site) = owned;
    return true;
};
auto survey = [&]() INLINE {
    double whole = 0;
    for (int site = 0; site < SITES; site++) whole += rates_at(site, rates);
    if (!(whole < 1e36)) failure |= BAD_INPUT;
    quantum = most((float)(whole / TARGET), 1e-36f), slots = 0;
    for (int site = 0; site < SITES; site++) {
        WORD(OWNED + site) = 0;
        if (!failure) grant(site, rates_at(site, rates));
    }
};
auto covered = [&](int site) INLINE {
    float rate = rates_at(site, rates);
    return rate * 1.0001f <= WORD(OWNED + site) * quantum || grant(site, rate);
};
auto wait = [&]() INLINE { return slots ? (double)(exponential() / (slots * quantum)) : 1e300; };

// The time of the next candidate. It is kept over an output, which therefore changes nothing.
Bits next;
next.whole[0] = WORD(NEXT), next.whole[1] = WORD(NEXT + 1);
double now = (double)VALUE(BEGIN) + VALUE(BEGIN + 1), end = (double)VALUE(END) + VALUE(END + 1);
double time = next.time;
bool sound = !WORD(RENEWS);

for (int left = BUDGET;; left--) {
    if (!sound) survey(), time = now + wait(), sound = true;
    if (!(time < end) || !left || failure || broken >= 0) break;
    int slot = below(slots), site = WORD(SLOTS + slot), owned = WORD(OWNED + site);
    float rate = rates_at(site, rates), bound = owned * quantum;
    // In a coarse part and a fine one, so that all 32 bits count and no event is too rare.
    unsigned mark = word();
    float coarse = (int)(mark >> 18) * (bound / 16384.f);
    float fine = ((int)(mark & 0x3FFFF) + 0.5f) * (bound / 4294967296.f);
    // Hops first: they are the most, and the processor need not wait for the other rates.
    int channel = FIRST_HOP * GROUPS;
    for (int k = FIRST_HOP * GROUPS; k < CHANNELS * GROUPS; k++)
        coarse -= rates[k], channel += !(coarse < -fine);
    bool hops = channel < CHANNELS * GROUPS;
    if (!hops) {
        channel = 0;
        for (int k = 0; k < FIRST_HOP * GROUPS; k++) coarse -= rates[k], channel += !(coarse < -fine);
    }

    if (hops || channel < FIRST_HOP * GROUPS) {
        int to = site;
        if (hops) {
            int entry = TABLE(FIRST + site), last = TABLE(FIRST + site + 1) - 1;
            if (EVEN) entry += below(last + 1 - entry);
            else for (unsigned share = word() >> 1; entry < last;) {
                int middle = (entry + last) >> 1;
                if (share >= (unsigned)TABLE(THRESHOLDS + middle)) entry = middle + 1;
                else last = middle;
            }
            if (OPENED < 0 || (word() >> 8) < VALUE(OPENED + entry) * 16777216.f)
                to = TABLE(TARGETS + entry);
        }
        // What has no source, target or tally writes to a spare word.
        int leave = TABLE(3 * channel), join = TABLE(3 * channel + 1), tally = TABLE(3 * channel + 2);
        WORD(CELLS + site * BLOCK + leave) -= 1;
        unsigned joined = (unsigned)WORD(CELLS + to * BLOCK + join) + 1;
        WORD(CELLS + to * BLOCK + join) = joined;
        unsigned tallied = (unsigned)WORD(CELLS + site * BLOCK + tally) + 1;
        WORD(CELLS + site * BLOCK + tally) = tallied;
        every_bit |= (join == SPARE ? 0 : joined) | (tally == SPARE ? 0 : tallied);
        if (every_bit < 0) failure |= OVERFLOWED;
        sound = covered(site) && covered(to);
    } else if ((owned - 1) * quantum >= rate * 1.1f) {
        WORD(OWNED + site) = owned - 1;
        slots--;
        WORD(SLOTS + slot) = WORD(SLOTS + slots);
        sound = slots >= TARGET / 2;
    }
    now = time, time += wait();
}

next.time = time;
WORD(NEXT) = next.whole[0], WORD(NEXT + 1) = next.whole[1];
WORD(SEED) = s0, WORD(SEED + 1) = s1, WORD(SEED + 2) = s2, WORD(SEED + 3) = s3;
WORD(USED) = slots, WORD(RENEWS) = 0, WORD(FAILURE) = failure, WORD(BROKEN) = broken;
WORD(RUNNING) = time < end && !failure && broken < 0;
put_real(QUANTUM, quantum), put_real(WHEN, (float)now);
