/* The baseline for age groups: the model of `age_peer` in groups.py, in C on one thread.
 *
 *   ./seir_by_age REPLICAS SEED < the 16 x 16 contacts
 *
 * As jaxgrid does, it keeps each day's counts by group. stdout: each replica's recovered at the end.
 */
#include <stdio.h>
#include <string.h>

#include "binomial.h"

enum { S, E, I, R, COMPARTMENTS, GROUPS = 16, DAYS = 300, PEOPLE = 100000, FIRST_CASES = 10 };
static const double BETA = 0.05, SIGMA = 0.5, ALPHA = 0.25;

int kept[DAYS][COMPARTMENTS][GROUPS];

int main(int argc, char **argv) {
    double contacts[GROUPS][GROUPS]; /* by the infectious group first, so that the sums vectorise */
    for (int k = 0; k < GROUPS * GROUPS; k++)
        if (argc != 3 || scanf("%lf", &contacts[k % GROUPS][k / GROUPS]) != 1) return 2;
    rng = strtoull(argv[2], NULL, 10) * 0x2545f4914f6cdd1dULL;
    double falls_ill = -expm1(-SIGMA), recovers = -expm1(-ALPHA);

    for (int replica = 0; replica < atoi(argv[1]); replica++) {
        int counts[COMPARTMENTS][GROUPS] = {0};
        for (int a = 0; a < GROUPS; a++) counts[S][a] = PEOPLE - FIRST_CASES, counts[I][a] = FIRST_CASES;
        for (int day = 0; day < DAYS; day++) {
            double force[GROUPS] = {0};
            for (int b = 0; b < GROUPS; b++)
                for (int a = 0; a < GROUPS; a++) force[a] += contacts[b][a] * (counts[I][b] * BETA / PEOPLE);
            for (int a = 0; a < GROUPS; a++) {
                int infected = force[a] > 0 ? binomial(counts[S][a], -expm1(-force[a])) : 0;
                int onsets = binomial(counts[E][a], falls_ill), cured = binomial(counts[I][a], recovers);
                counts[S][a] -= infected, counts[E][a] += infected - onsets;
                counts[I][a] += onsets - cured, counts[R][a] += cured;
            }
            memcpy(kept[day], counts, sizeof counts);
        }
        long recovered = 0;
        for (int a = 0; a < GROUPS; a++) recovered += kept[DAYS - 1][R][a];
        printf("%ld\n", recovered);
    }
}
