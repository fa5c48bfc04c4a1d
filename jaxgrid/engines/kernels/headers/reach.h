// Infection at a distance, seen from the infective, so that an event changes the rates of two
// sites at most. It has one lane, and a site is a cell.
//
// An infective makes attempts at a rate that is a ceiling times its kernel's weight. Each picks a
// site by the kernel, and infects someone there with that site's `success` over the ceiling, which
// is exact by thinning (Lewis and Shedler, 1979). Where contacts are shared, the site is picked in
// proportion to the kernel times its population, by rejection under a second ceiling.
//
// The invariant: no site's success or population is above its ceiling. An attempt costs the
// logarithm of the kernel's size, and finding the ceilings anew costs O(sites).

struct Reaching : Model {
    float highest_success[REACHES_OR_ONE], largest_population[REACHES_OR_ONE];
    // The ceilings lie this many times above the highest values. It rises once one has been passed.
    float headroom;
    // The attempts that have failed since the ceilings were found.
    int vain_attempts;

    INLINE Reaching(const Launch& launch, Workspace& space, int first) : Model(launch, space, first) {
        for (int which = 0; which < REACHES; which++) {
            highest_success[which] = from_bits(memory(CEILINGS + 2 * which));
            largest_population[which] = from_bits(memory(CEILINGS + 2 * which + 1));
        }
        headroom = greater(from_bits(memory(HEADROOM)), LEAST_HEADROOM);
        vain_attempts = memory(VAIN_ATTEMPTS);
    }

    INLINE void save_ceilings() {
        for (int which = 0; which < REACHES; which++) {
            memory(CEILINGS + 2 * which) = bits_of(highest_success[which]);
            memory(CEILINGS + 2 * which + 1) = bits_of(largest_population[which]);
        }
        memory(HEADROOM) = bits_of(headroom);
        memory(VAIN_ATTEMPTS) = vain_attempts;
    }

    APART void find_ceilings() {
        spend(REACHES * TERMS_A_VISIT * SITES);
        for (int which = 0; which < REACHES; which++) {
            float highest = 0.f, largest = 0.f;
            for (int site = 0; site < SITES; site++) {
                highest = maximum(highest, success(which, site));
                if (REACH[which].is_shared) largest = greater(largest, population(which, site));
            }
            highest_success[which] = highest * headroom;
            largest_population[which] = largest * headroom;
        }
        vain_attempts = 0;
    }

    INLINE bool is_under_the_ceilings(int site) {
        bool is_under = true;
        for (int which = 0; which < REACHES; which++) {
            is_under &= success(which, site) <= highest_success[which];
            if (REACH[which].is_shared) is_under &= population(which, site) <= largest_population[which];
        }
        if (!is_under) headroom = MOST_HEADROOM;
        return is_under;
    }

    // A site's pairs are those from the first up to the next site's first. A stencil has one list.
    INLINE int first_pair(const Reach& reach, int site) {
        return reach.is_stencil ? 0 : table(reach.first_pairs + site);
    }
    INLINE int end_of_pairs(const Reach& reach, int site) {
        const int* box = reach.stencil.box;
        return reach.is_stencil ? box[0] * box[1] * box[2] : table(reach.first_pairs + site + 1);
    }

    // The site that a pair leads to, or -1 past a closed edge.
    INLINE int target_of(const Reach& reach, int site, int pair) {
        if (!reach.is_stencil) return table(reach.targets + pair);
        const Stencil& stencil = reach.stencil;
        int target = 0, stride = 1;
        for (int axis = 2; axis >= 0; axis--) {
            int length = stencil.shape[axis];
            int there = site % length + pair % stencil.box[axis] + stencil.low[axis];
            if (stencil.is_periodic) there += there < 0 ? length : there >= length ? -length : 0;
            if (there < 0 || there >= length) return -1;
            target += there * stride;
            stride *= length;
            site /= length;
            pair /= stencil.box[axis];
        }
        return target;
    }

    // A site in proportion to the kernel, or -1.
    INLINE int by_the_kernel(int which, int site, unsigned word) {
        int pair = first_pair(REACH[which], site), left = end_of_pairs(REACH[which], site) - pair;
        if (left == 0) return -1;
        while (left > 1) {
            int half = left >> 1;
            pair += word >> 1 >= pair_threshold(which, pair + half - 1) ? half : 0;
            left -= half;
        }
        return target_of(REACH[which], site, pair);
    }

    // A site in proportion to the kernel times its population, or -1 if nobody is within reach.
    template <class Words> INLINE int companion(int which, int site, Words& words) {
        for (int tries = 0; tries < MOST_TRIES; tries++) {
            int target = by_the_kernel(which, site, words.word());
            Mark mark(words.word(), largest_population[which]);
            if (target >= 0 && mark.is_reached_by(population(which, target))) return target;
        }
        // Those within reach are few beside the largest site, so each is looked at in turn.
        int first = first_pair(REACH[which], site), end = end_of_pairs(REACH[which], site);
        spend(TERMS_A_VISIT * (end - first));
        int chosen = -1;
        double seen = 0;
        for (int pair = first; pair < end; pair++) {
            int target = target_of(REACH[which], site, pair);
            float weight = target < 0 ? 0.f : pair_weight(which, pair) * population(which, target);
            if (!(weight > 0.f)) continue;
            seen += weight;
            if (words.word() * 0x1p-32 * seen < weight) chosen = target;
        }
        return chosen;
    }

    // The site at which an attempt from this one infects someone, or -1 if it fails.
    template <class Words> INLINE int attempt(int which, int site, Words& words) {
        bool is_shared = REACH[which].is_shared;
        int target = is_shared ? companion(which, site, words) : by_the_kernel(which, site, words.word());
        Mark mark(words.word(), highest_success[which]);
        if (target >= 0 && mark.is_reached_by(success(which, target))) return target;
        vain_attempts++;
        return -1;
    }
};
