// A set of sites, which can be gone through in order at a cost that follows its size.

#if FOLLOWS_AN_OUTBREAK

struct SiteSet {
    static constexpr int WORDS = (SITES + 31) / 32, INDEX_WORDS = (WORDS + 31) / 32;
    // A bit for each site, and a bit for each of those words that is not zero.
    unsigned words[WORDS], index[INDEX_WORDS];

    static INLINE int lowest_bit(unsigned word) {
#if ON_A_GPU
        return __ffs(word) - 1;
#else
        return __builtin_ctz(word);
#endif
    }

    INLINE void clear() {
        for (int k = 0; k < WORDS; k++) words[k] = 0;
        for (int k = 0; k < INDEX_WORDS; k++) index[k] = 0;
    }
    INLINE bool contains(unsigned site) const { return words[site / 32] >> site % 32 & 1; }
    INLINE void insert(unsigned site) {
        words[site / 32] |= 1u << site % 32;
        index[site / 1024] |= 1u << site / 32 % 32;
    }
    INLINE void erase(unsigned site) {
        words[site / 32] &= ~(1u << site % 32);
        if (!words[site / 32]) index[site / 1024] &= ~(1u << site / 32 % 32);
    }

    // `work` may erase its own site. A site that it inserts may or may not be visited.
    template <class Work> INLINE void each(Work work) {
        for (int k = 0; k < INDEX_WORDS; k++) {
            for (unsigned in_use = index[k]; in_use; in_use &= in_use - 1) {
                int word = 32 * k + lowest_bit(in_use);
                for (unsigned left = words[word]; left; left &= left - 1) work(32 * word + lowest_bit(left));
            }
        }
    }
};

#endif
