// The exact sampler for many sites whose rates read their own counts alone. It has one lane.
// An infection at a distance counts as the attempts of a site's own infectives; see reach.h.
//
// Each site owns some slots of a table, and a slot stands for one quantum of rate. The invariant:
// no site's rate is above its slots' worth. A candidate takes a slot at random, and is an event with
// the site's rate over that bound, which is exact (Lewis and Shedler, 1979). A site that outgrows
// its bound gets more slots at the table's end. One with too many loses the slot through which it
// was just reached in vain. So an event costs O(1), whatever the sites and their rates.

// xoshiro128++ (Blackman and Vigna, 2021).
struct Generator {
    unsigned a, b, c, d;

    INLINE unsigned word() {
        unsigned sum = a + d, shifted = b << 9;
        unsigned result = ((sum << 7) | (sum >> 25)) + a;
        c ^= a;
        d ^= b;
        b ^= c;
        a ^= d;
        c ^= shifted;
        d = (d << 11) | (d >> 21);
        return result;
    }
};

// A whole number under n, from a random word.
INLINE int below(unsigned word, int n) { return (int)(((unsigned long long)word * n) >> 32); }

// The words that will pick the next two candidates' slots. They are drawn early, so that a CPU can
// fetch those sites from memory meanwhile. Nothing that happens depends on them before their turn.
struct Upcoming {
    unsigned first, second;
};

struct Sampler : Reaching {
    static constexpr int RATES_A_SITE = GROUPS * CHANNELS_IN_ALL;

    Generator generator;
    Upcoming upcoming;
    // The time of the next candidate. It is kept over an output, which therefore changes nothing.
    double next;
    // The slots in use, and the rate that each stands for.
    int slots;
    float quantum;
    // How many slots each site owns, and the site of each slot.
    int *owned, *owners;

    INLINE Sampler(const Launch& launch, Workspace& space, int first) : Reaching(launch, space, first) {
        unsigned* words = (unsigned*)&memory(GENERATOR);
        generator = {words[0], words[1], words[2], words[3]};
        upcoming = {(unsigned)memory(UPCOMING), (unsigned)memory(UPCOMING + 1)};
        next = recalled_time(CLOCK);
        slots = memory(SLOTS_IN_USE);
        quantum = from_bits(memory(QUANTUM));
        owned = &memory(OWNED);
        owners = owned + SITES;
    }

    INLINE void begin() {
        for (int row = 0; WATCHES && row < ROWS; row++) {
            running_totals[row] = 0;
            for (int cell = 0; cell < CELLS; cell++) running_totals[row] += count(row, cell);
        }
        for (int site = 0; site < SITES; site++) refresh(site);
        if (header(PROGRESS) == PAUSED) return;
        bool is_new = quantum == 0.f;
        if (is_new) {
            Key one = derive(key, 0u, 2u), other = derive(key, 1u, 2u);
            generator = {one.first, one.second, other.first, other.second};
            upcoming = {generator.word(), generator.word()};
        }
        if (is_new || header(RENEWS)) survey(edge(0));
    }

    INLINE void save() {
        unsigned* words = (unsigned*)&memory(GENERATOR);
        words[0] = generator.a, words[1] = generator.b, words[2] = generator.c, words[3] = generator.d;
        memory(UPCOMING) = upcoming.first, memory(UPCOMING + 1) = upcoming.second;
        remember_time(CLOCK, next);
        memory(SLOTS_IN_USE) = slots;
        memory(QUANTUM) = bits_of(quantum);
        if (REACHES) save_ceilings();
    }

    // Each group's rate in each channel, and after them their sum.
    INLINE float* rates_at(int site) { return space.propensities + site * (RATES_A_SITE + 1); }

    // Works out a site's rates anew, and gives their sum.
    INLINE float refresh(int site) {
        if (GROUPS > 1) first_cell = site * GROUPS;
        propensities_sums(AS_THEY_ARE);
        float sum = -0.f;
        for (int group = 0; group < GROUPS; group++) {
            float* rates = rates_at(site) + group * CHANNELS_IN_ALL;
            propensities(AS_THEY_ARE, site * GROUPS + group, rates);
            for (int which = 0; which < REACHES; which++) rates[REACH[which].channel] *= highest_success[which];
            for (int k = 0; k < CHANNELS_IN_ALL; k++) sum += rates[k];
        }
        return rates_at(site)[RATES_A_SITE] = sum;
    }

    // Gives a site the slots that a rate needs, unless the table is full.
    INLINE bool grant(int site, float rate) {
        float wanted = ceiling_of(rate * SLACK / quantum);
        if (!(wanted - owned[site] <= MOST_SLOTS - slots)) return false;
        for (; owned[site] < (int)wanted; owned[site]++) owners[slots++] = site;
        return true;
    }

    INLINE bool is_covered(int site) {
        float rate = refresh(site);
        if (!is_under_the_ceilings(site)) return false;
        return rate * 1.0001f <= owned[site] * quantum || grant(site, rate);
    }

    INLINE double wait(Generator& generator) {
        return slots ? exponential(generator.word()) / (slots * quantum) : 1e38f;
    }

    // Shares the slots out anew, and waits for a candidate from this time on.
    APART void survey(double now) {
        spend(TERMS_A_VISIT * SITES);
        if (REACHES) {
            find_ceilings();
            for (int site = 0; site < SITES; site++) refresh(site);
        }
        double pace = 0;
        for (int site = 0; site < SITES; site++) pace += rates_at(site)[RATES_A_SITE];
        if (is_live() && (HAS_CONTACTS || !(pace < MOST_PACE))) {
            for (int site = 0; site < SITES; site++) {
                first_cell = site * GROUPS;
                check_rates(true, (float)now);
            }
            first_cell = 0;
            fail(broken < 0 && !(pace < MOST_PACE), BAD_INPUT);
        }
        quantum = greater((float)(pace / USUAL_SLOTS), 1e-36f);
        slots = 0;
        for (int site = 0; site < SITES; site++) {
            owned[site] = 0;
            if (is_live()) grant(site, rates_at(site)[RATES_A_SITE]);
        }
        next = lesser(now + wait(generator), 1e38);
    }

    INLINE void change(int row, int cell, int by) {
        if (by > 0) add(count(row, cell), by);
        else count(row, cell) += by;
        if (WATCHES) running_totals[row] += by;
    }

    // Gives the site whose rates have changed as well, which may be the same; or -1 for no change.
    INLINE int fire(int site, int index, Generator& generator) {
        int group = index / CHANNELS_IN_ALL, k = index % CHANNELS_IN_ALL;
        int cell = site * GROUPS + group;
        const Channel& channel = CHANNELS[k];
        if (MOVERS && k >= FIRST_HOP) {
            int entry = link_from(site, generator.word());
            if (LINKS_CHANGE && uniform(generator.word()) > open_share(entry)) return site;
            int to = table(LINK_TARGET + entry);
            change(channel.source, cell, -1);
            change(channel.source, to * GROUPS + group, 1);
            return to;
        }
        if (JOURNEYS && channel.journey >= 0) {
            int to = destination(channel.journey, cell, 0, generator.word());
            change(channel.source, cell, -1);
            change(channel.target, to, 1);
            change(channel.tally, to, 1);
            return to / GROUPS;
        }
        for (int which = 0; which < REACHES; which++) {
            if (k != REACH[which].channel) continue;
            site = cell = attempt(which, site, generator);
            if (site < 0) return -1;
        }
        if (channel.source >= 0) change(channel.source, cell, -1);
        if (channel.target >= 0) change(channel.target, cell + channel.onward, 1);
        if (channel.tally >= 0) change(channel.tally, cell, 1);
        return site;
    }

    INLINE void note_passages_at(int site, double when) {
        time = (float)when;
        first_cell = site * GROUPS;
        note_passages(true);
        first_cell = 0;
    }

    // Asks for what the next two candidates will read, unless the slots change first.
    INLINE void fetch_ahead(Upcoming upcoming) {
        if (SITES < FETCHES_AHEAD_FROM) return;
        PREFETCH(owners + below(upcoming.second, slots));
        int site = owners[below(upcoming.first, slots)];
        PREFETCH(rates_at(site));
        PREFETCH(owned + site);
        PREFETCH(&count(0, site * GROUPS));
        PREFETCH(&count(ROWS - 1, site * GROUPS));
    }

    // Candidates before a time. Gives false if the slots must be shared out anew.
    INLINE bool candidates(int most, double end, double& now) {
        Generator generator = this->generator;  // a copy stays in the processor's registers
        Upcoming upcoming = this->upcoming;
        double next = this->next;
        bool is_sound = true;
        for (; most > 0 && is_sound && next < end; most--) {
            int slot = below(upcoming.first, slots), site = owners[slot];
            upcoming = {upcoming.second, generator.word()};
            fetch_ahead(upcoming);
            const float* rates = rates_at(site);
            Mark mark(generator.word(), owned[site] * quantum);
            int index = 0;
            for (int k = 0; k < RATES_A_SITE; k++) index += !mark.is_reached_by(rates[k]);

            if (index < RATES_A_SITE) {
                int other = fire(site, index, generator);
                // Many vain attempts pay for lower ceilings, where the susceptible have run out.
                if (REACHES && other < 0) is_sound = vain_attempts < MOST_VAIN_ATTEMPTS;
                else is_sound = is_covered(site) & (other == site || is_covered(other));
                if (PASSAGES && other >= 0) note_passages_at(site, next), note_passages_at(other, next);
                watch(true, next);
                if (WATCHES && !is_live()) most = 0;
            } else if ((owned[site] - 1) * quantum >= rates[RATES_A_SITE] * LOOSE) {
                owned[site]--;
                owners[slot] = owners[--slots];
                is_sound = slots >= USUAL_SLOTS / 2;
            }
            now = next;
            next += wait(generator);
        }
        this->generator = generator;
        this->upcoming = upcoming;
        this->next = next;
        return is_sound;
    }

    // Gives false if it must pause before the end.
    INLINE bool advance(double end) {
        while (is_live() && next < end) {
            if (must_pause()) return false;
            spend(CANDIDATES_A_UNIT * (2 * TERMS_A_VISIT + 4 * RATES_A_SITE));
            double now = next;
            if (!candidates(CANDIDATES_A_UNIT, end, now)) survey(now);
            settle_overflow();
        }
        if (WATCHES_EDGES) watch(is_live(), end);
        return true;
    }
};
