/* Threads that take the pieces of a pass off the caller.

   On a virtual machine, an idle core can take as long to wake as a step takes. So the threads are
   kept, and sleep only when no work has come for a while. Nor does the caller wait for one that is
   asleep or has no core: it does that piece itself, with the same result. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

enum { MOST_THREADS = 64, PATIENT_NANOSECONDS = 500 * 1000, AWAKE_NANOSECONDS = 10 * 1000 * 1000 };

typedef void Job(const void *work, int piece);

static struct {
    pthread_mutex_t in_use, bed;
    pthread_cond_t bell;
    pthread_t id[MOST_THREADS]; /* by the piece that each takes; piece 0 is the caller's */
    atomic_int offered[MOST_THREADS], unfinished, callers;
    int hired, callers_core;
    Job *job;
    const void *work;
} team = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};

static void do_job(Job *job, const void *work, int piece) {
#ifdef __SSE__ /* numbers too small to be normal are zero, as in XLA; they would be very slow */
    unsigned before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(before | 0x8040);
#endif
    job(work, piece);
#ifdef __SSE__
    __builtin_ia32_ldmxcsr(before);
    __builtin_ia32_sfence(); /* stores past the cache are not ordered otherwise */
#endif
}

static void take_if_offered(int piece) {
    if (!atomic_exchange(team.offered + piece, 0)) return;
    do_job(team.job, team.work, piece);
    team.unfinished--;
}

static int64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * (int64_t)1e9 + now.tv_nsec;
}

static void *serve(void *piece) {
    for (atomic_int *offered = team.offered + (intptr_t)piece;;) {
        const int64_t bedtime = nanoseconds() + AWAKE_NANOSECONDS;
        while (!*offered && nanoseconds() < bedtime) sched_yield();
        if (!*offered) {
            pthread_mutex_lock(&team.bed);
            if (!*offered) pthread_cond_wait(&team.bell, &team.bed);
            pthread_mutex_unlock(&team.bed);
        }
        take_if_offered((intptr_t)piece);
    }
    return NULL;
}

/* A thread may wake on the caller's core, and a step ends before it would be moved. */
static void keep_apart(void) {
#ifdef __GLIBC__
    cpu_set_t cores;
    int here = sched_getcpu();
    if (here == team.callers_core || here < 0 || sched_getaffinity(0, sizeof cores, &cores)) return;
    if (CPU_COUNT(&cores) > 1) CPU_CLR(here, &cores);
    for (int k = 1; k <= team.hired; k++) pthread_setaffinity_np(team.id[k], sizeof cores, &cores);
    team.callers_core = here;
#endif
}

/* Callers on several threads have the cores between them, so each does its own pieces. */
static void in_parallel(Job *job, const void *work, int pieces) {
    if (team.callers > 1 || pthread_mutex_trylock(&team.in_use)) {
        for (int k = 0; k < pieces; k++) do_job(job, work, k);
        return;
    }
    for (intptr_t k = team.hired + 1; k < pieces; k++) {
        if (pthread_create(team.id + k, NULL, serve, (void *)k)) break;
        team.hired = k, team.callers_core = -1;
    }
    team.job = job, team.work = work, team.unfinished = pieces;
    for (int k = 0; k < pieces; k++) team.offered[k] = 1;
    if (pieces > 1) {
        keep_apart();
        pthread_mutex_lock(&team.bed);
        pthread_mutex_unlock(&team.bed); /* so that none is between its last look and its sleep */
        pthread_cond_broadcast(&team.bell);
    }
    for (int k = 0; k < pieces; k++) take_if_offered(k);
    for (int64_t patience = nanoseconds() + PATIENT_NANOSECONDS; team.unfinished;)
        if (nanoseconds() > patience) sched_yield();
    pthread_mutex_unlock(&team.in_use);
}
