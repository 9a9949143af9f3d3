/* The unit of the benchmarks: the arithmetic of the default spin-up and nothing else.

   Every week, each cell's live cohorts are a weighted sum of six other cells', times an
   exponential. It prints the seconds that two threads would need for twelve years of that. */
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#define SEA_CELLS 179105
#define ROUND_THE_POLE 1440
#define LIVE 96
#define SOURCES 6
#define TIMED_WEEKS 104

typedef struct { float of[LIVE]; } Cohorts;
typedef struct { int source[SOURCES]; float share[SOURCES], habitat; } Cell;

static Cohorts *population(void) {
    const size_t page = 2 << 20, size = (SEA_CELLS * sizeof(Cohorts) + page - 1) / page * page;
    Cohorts *krill = aligned_alloc(page, size);
#ifdef MADV_HUGEPAGE
    madvise(krill, size, MADV_HUGEPAGE);
#endif
    for (int cell = 0; cell < SEA_CELLS; cell++)
        for (int age = 0; age < LIVE; age++) krill[cell].of[age] = 1;
    return krill;
}

static void week(const Cell *sea, Cohorts mortality, const Cohorts *before, Cohorts *after) {
#pragma omp parallel for num_threads(2) firstprivate(sea, mortality, before, after)
    for (int cell = 0; cell < SEA_CELLS; cell++) {
        const Cell *here = sea + cell;
        Cohorts left;
        for (int age = 0; age < LIVE; age++) left.of[age] = expf(-here->habitat * mortality.of[age]);
#pragma omp simd
        for (int age = 0; age < LIVE; age++) {
            float arriving = 0;
#pragma GCC unroll 6
            for (int k = 0; k < SOURCES; k++) arriving += here->share[k] * before[here->source[k]].of[age];
            after[cell].of[age] = arriving * left.of[age];
        }
    }
}

int main(void) {
    static Cell sea[SEA_CELLS];
    Cohorts mortality, *krill[2] = {population(), population()};
    for (int age = 0; age < LIVE; age++) mortality.of[age] = (1 + age / (float)LIVE) / 100;
    for (int cell = 0; cell < SEA_CELLS; cell++) {
        sea[cell].habitat = 1 + cell % 5 / 8.f;
        for (int k = 0; k < SOURCES; k++) { /* three cells upstream, in each of two rows */
            sea[cell].source[k] = (cell + SEA_CELLS - 3 - k / 2 - k % 2 * ROUND_THE_POLE) % SEA_CELLS;
            sea[cell].share[k] = 1.f / SOURCES;
        }
    }
    double began = omp_get_wtime();
    for (int n = 0; n < TIMED_WEEKS; n++) week(sea, mortality, krill[n % 2], krill[1 - n % 2]);
    printf("%f %g\n", (omp_get_wtime() - began) * 12 * 52 / TIMED_WEEKS, krill[0][0].of[0]);
}
