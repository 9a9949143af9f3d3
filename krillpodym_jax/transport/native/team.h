/* Threads that work through one call together, and wait for each other between its passes.

   On a virtual machine, an idle core can take as long to wake as a step takes. So the threads are
   kept, and sleep only when no call has come for a while. Calls take turns with them. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdint.h>
#include <time.h>

enum { MOST_THREADS = 64, SPINS = 2000, AWAKE_NANOSECONDS = 10 * 1000 * 1000 };

typedef void Job(const void *work, int member, int members);

static struct {
    pthread_mutex_t in_use, bed;
    pthread_cond_t bell;
    pthread_t id[MOST_THREADS]; /* member 0 is the caller */
    atomic_int called[MOST_THREADS];
    atomic_uint arrived, round;
    int hired, members, callers_core;
    Job *job;
    const void *work;
} team = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};

static void wait_for_all(void) {
    const unsigned round = team.round, members = team.members;
#ifdef __SSE__ /* stores past the cache are not ordered otherwise */
    __builtin_ia32_sfence();
#endif
    if (++team.arrived == members) {
        team.arrived = 0;
        team.round++;
    }
    for (int spin = 0; team.round == round;) {
        if (spin == SPINS) sched_yield(); else spin++;
    }
}

static void do_job(int member) {
#ifdef __SSE__ /* numbers too small to be normal are zero, as in XLA; they would be very slow */
    unsigned before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(before | 0x8040);
#endif
    team.job(team.work, member, team.members);
#ifdef __SSE__
    __builtin_ia32_ldmxcsr(before);
#endif
    wait_for_all();
}

static int64_t nanoseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * (int64_t)1e9 + now.tv_nsec;
}

static void *serve(void *member) {
    for (atomic_int *called = team.called + (intptr_t)member;;) {
        for (int64_t bedtime = nanoseconds() + AWAKE_NANOSECONDS; !*called && nanoseconds() < bedtime;) sched_yield();
        if (!*called) {
            pthread_mutex_lock(&team.bed);
            while (!*called) pthread_cond_wait(&team.bell, &team.bed);
            pthread_mutex_unlock(&team.bed);
        }
        *called = 0;
        do_job((intptr_t)member);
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

/* There are fewer members than `threads` if the system refuses one. */
static void work_together(Job *job, const void *work, int threads) {
    pthread_mutex_lock(&team.in_use);
    for (intptr_t k = team.hired + 1; k < threads && !pthread_create(team.id + k, NULL, serve, (void *)k); k++)
        team.hired = k, team.callers_core = -1;
    team.job = job, team.work = work, team.members = threads <= team.hired ? threads : team.hired + 1;
    if (team.members > 1) {
        keep_apart();
        pthread_mutex_lock(&team.bed);
        for (int k = 1; k < team.members; k++) team.called[k] = 1;
        pthread_cond_broadcast(&team.bell);
        pthread_mutex_unlock(&team.bed);
    }
    do_job(0);
    pthread_mutex_unlock(&team.in_use);
}
