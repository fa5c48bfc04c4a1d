/* Random numbers for the baselines in C: a quick generator, and exact binomial draws. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

static uint64_t rng;

/* SplitMix64, mapped to the open interval (0, 1). */
static inline double uniform(void) {
    uint64_t z = (rng += 0x9e3779b97f4a7c15ULL);
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return (((z ^ (z >> 31)) >> 11) + 0.5) * 0x1p-53;
}

/* By inversion, for a small mean. Most such draws are zero, which needs no power. */
static inline int few_of(int n, double p) {
    double u = uniform();
    if (u < 1 - n * p) return 0;
    double odds = p / (1 - p), chance = exp(n * log1p(-p));
    int k = 0;
    for (; u > chance && k < n; k++) {
        u -= chance;
        chance *= odds * (n - k) / (k + 1);
    }
    return k;
}

/* By transformed rejection with a squeeze (Hormann, 1993), for a mean of 10 or more. */
static inline int many_of(int n, double p) {
    double spread = sqrt(n * p * (1 - p));
    double b = 1.15 + 2.53 * spread, a = -0.0873 + 0.0248 * b + 0.01 * p, c = n * p + 0.5;
    double squeeze = 0.92 - 4.2 / b;
    for (;;) {
        double u = uniform() - 0.5, v = uniform(), edge = 0.5 - fabs(u);
        int k = floor((2 * a / edge + b) * u + c);
        if (edge >= 0.07 && v <= squeeze) return k;
        if (k < 0 || k > n) continue;
        int mode = (n + 1) * p;
        double height = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b), odds = p / (1 - p);
        if (abs(k - mode) <= 15) { /* near the mode a short product beats four log-gammas */
            double ratio = 1;
            for (int j = mode + 1; j <= k; j++) ratio *= odds * (n + 1 - j) / j;
            for (int j = k + 1; j <= mode; j++) height *= odds * (n + 1 - j) / j;
            if (height <= ratio) return k;
            continue;
        }
        double at_the_mode = lgamma(mode + 1) + lgamma(n - mode + 1);
        if (log(height) <= at_the_mode - lgamma(k + 1) - lgamma(n - k + 1) + (k - mode) * log(odds)) return k;
    }
}

static inline int binomial(int n, double p) {
    if (n == 0 || p <= 0) return 0;
    if (p > 0.5) return n - binomial(n, 1 - p);
    return n * p < 10 ? few_of(n, p) : many_of(n, p);
}
