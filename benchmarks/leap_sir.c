/* The leap's baseline: SIR on an n x n closed grid by chain-binomial steps of 0.1, in C on one thread.
 *
 * It takes the arguments of exact_sir.c, and prints the same, apart from the events.
 */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "binomial.h"

enum { S, I, R, COMPARTMENTS };
static const double STEP = 0.1;

/* One compartment's hops. A hop over the edge leaves the traveller at home. */
static void migrate(int n, int *counts, int *arrivals, double leaves) {
    memset(arrivals, 0, n * n * sizeof *arrivals);
    for (int row = 0; row < n; row++) {
        for (int column = 0; column < n; column++) {
            int v = row * n + column, movers = binomial(counts[v], leaves);
            if (!movers) continue;
            int ways[4] = {v - n * (row > 0), v + n * (row < n - 1), v - (column > 0), v + (column < n - 1)};
            counts[v] -= movers;
            /* Two random bits choose a traveller's way, so one word serves 26 of them. */
            for (; movers > 0; movers -= 26) {
                uint64_t word = uniform() * 0x1p52, all = (1ull << (movers < 26 ? movers : 26)) - 1;
                uint64_t across = word & all, back = word >> 26 & all;
                arrivals[ways[0]] += __builtin_popcountll(across & back);
                arrivals[ways[1]] += __builtin_popcountll(across & ~back);
                arrivals[ways[2]] += __builtin_popcountll(~across & back);
                arrivals[ways[3]] += __builtin_popcountll(all & ~across & ~back);
            }
        }
    }
    for (int v = 0; v < n * n; v++) counts[v] += arrivals[v];
}

int main(int argc, char **argv) {
    if (argc != 12) {
        fputs("usage: leap_sir N PER_SITE INFECTED BETA ALPHA MU_S MU_I MU_R T REPLICAS SEED\n", stderr);
        return 2;
    }
    int n = atoi(argv[1]), per_site = atoi(argv[2]), infected = atoi(argv[3]), replicas = atoi(argv[10]);
    int steps = atof(argv[9]) / STEP + 0.5, *counts[COMPARTMENTS], *arrivals = malloc(n * n * sizeof(int));
    double beta = atof(argv[4]), recovers = -expm1(-atof(argv[5]) * STEP), leaves[COMPARTMENTS];
    for (int k = 0; k < COMPARTMENTS; k++) {
        counts[k] = malloc(n * n * sizeof(int));
        leaves[k] = 4 * atof(argv[6 + k]) * n * n * STEP;
    }
    rng = strtoull(argv[11], NULL, 10) * 0x2545f4914f6cdd1dULL;

    clock_t began = clock();
    for (int replica = 0; replica < replicas; replica++) {
        for (int v = 0; v < n * n; v++) {
            counts[I][v] = v == 0 ? infected : 0;
            counts[S][v] = per_site - counts[I][v];
            counts[R][v] = 0;
        }
        for (int step = 0; step < steps; step++) {
            for (int v = 0; v < n * n; v++) {
                int ill = counts[I][v];
                if (!ill) continue;
                double force = beta * ill / (counts[S][v] + ill + counts[R][v]);
                int cases = binomial(counts[S][v], -expm1(-force * STEP)), cured = binomial(ill, recovers);
                counts[S][v] -= cases, counts[I][v] += cases - cured, counts[R][v] += cured;
            }
            for (int k = 0; k < COMPARTMENTS; k++)
                if (leaves[k] > 0) migrate(n, counts[k], arrivals, leaves[k]);
        }
        long total[COMPARTMENTS] = {0};
        for (int k = 0; k < COMPARTMENTS; k++)
            for (int v = 0; v < n * n; v++) total[k] += counts[k][v];
        printf("%ld %ld %ld\n", total[S], total[I], total[R]);
    }
    fprintf(stderr, "%.4g 0 0\n", replicas / ((double)(clock() - began) / CLOCKS_PER_SEC));
}
