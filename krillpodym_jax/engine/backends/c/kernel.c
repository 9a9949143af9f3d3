/* `follow` of course.py and its reverse, as handlers of XLA's foreign function interface.

   Each thread takes one range of cells, in tiles that stay in its cache through all the passes. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/mman.h>

#include "passes.h"
#include "team.h"
#include "xla.h"

enum { TILE_VECTORS = MOST_VECTORS };
enum { CACHED_VECTORS = (1 << 22) / LANES, FAR_AHEAD = 3000 /* cells */ }; /* a larger state is read this far ahead, and written past the cache */

/* The arguments of both handlers, then those of each, in the order of calls.py. */
enum { COLUMN, WEIGHT, TAIL_COLUMN, TAIL_WEIGHT, TAIL_OF_SEGMENT, TAIL_OF_ROW, PARTNER, EXCHANGED,
       TAKEN, MATRIX_ROW, WEEK, JOINING, JOINS, SHARE, STAGES, STATE = STAGES + 12, OWN };
enum { NATURAL, REMOVALS, ADDED };
enum { FACTOR, MORTALITY, TABLE, INTO };
enum { GROUP = OWN, AREA };
enum { WORTH_OF_SUMS = OWN, KEPT };
enum { END, SPARE, THREADS /* only its length is used */, SUMS, TRAIL, TALLY };
enum { OF_JOINING = THREADS + 1, OF_STAGES };

typedef struct {
    Buffer **in, **out;
    count step, cells, vectors, tile, threads;
    Matrix matrix;
    Stage stage[3];
    const vector *x;
    vector *y, *rings;
    count reach, ring_rows;
} Work;

/* Element `row` of an array's first axis. */
static void *at(const Buffer *b, count row) {
    FOR(k, 1, b->rank) row *= b->dims[k];
    return (float *)b->data + row;
}

static count pick(const Work *w, int rows) { return *(int32_t *)at(w->in[rows], w->step); }

static void clear(const Buffer *b) {
    memset(b->data, 0, (char *)at(b, b->dims[0]) - (char *)b->data);
}

/* A large buffer is filled and read faster in huge pages, which XLA does not ask for. */
static void ask_for_huge_pages(const Buffer *b) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 2 << 20, from = ((uintptr_t)b->data + page - 1) & -page, to = (uintptr_t)at(b, b->dims[0]) & -page;
    if (to > from + page) madvise((void *)from, to - from, MADV_HUGEPAGE);
#endif
}

static void begin_step(Work *w, count step) {
    Buffer **in = w->in;
    w->step = step;
    count r = in[COLUMN]->dims[1] ? pick(w, MATRIX_ROW) : 0;
    w->matrix = (Matrix){
        w->cells, w->vectors, in[COLUMN]->dims[1], in[TAIL_OF_SEGMENT]->dims[1], at(in[COLUMN], r),
        at(in[TAIL_COLUMN], r), at(in[TAIL_OF_SEGMENT], r), at(in[TAIL_OF_ROW], r),
        in[PARTNER]->dims[1] ? at(in[PARTNER], r) : NULL, at(in[WEIGHT], r), at(in[TAIL_WEIGHT], r),
        at(in[EXCHANGED], r), at(in[TAKEN], r)};
    FOR(k, 0, 3) {
        Buffer **s = in + STAGES + 4 * k;
        w->stage[k] = (Stage){s[FACTOR]->dims[1], s[TABLE]->dims[1], at(s[FACTOR], pick(w, WEEK)),
                              at(s[MORTALITY], step), at(s[TABLE], step), at(s[INTO], step)};
        Stage *made = w->stage + k;
        FOR(term, 0, made->terms) FOR(v, 0, w->vectors) made->used[v] |= (uint32_t)any(made->mortality + term * w->vectors + v, 1) << term;
    }
}

#define FOR_RUNS(a, b, from, to, length) for (count a = (from), b; b = LEAST(a + (length), (to)), a < (to); a = b)
#define FOR_TILES(a, b, from, to) FOR_RUNS(a, b, from, to, w->tile)

/* One thread's way through its cells. The product runs ahead of the exchange into a ring, as far as
   a partner can be. */
typedef struct { vector *ring; count moved, head, place, segment; Traffic traffic; } Progress;

static void carry(const Work *w, Progress *p, vector *y, count from, count to) {
    const Matrix *m = &w->matrix;
    const count vectors = w->vectors, rows = w->ring_rows;
    FOR_RUNS(a, b, from, to, m->partner ? LEAST(LANES, rows - p->place) : LANES) {
        vector *out = y + (a - from) * vectors;
        if (!m->partner) {
            move(m, w->x, out, a, b - a, &p->segment, &p->traffic);
            continue;
        }
        for (; p->moved < LEAST(b + w->reach, w->cells); p->moved += LANES) {
            move(m, w->x, p->ring + p->head * vectors, p->moved, LEAST(LANES, w->cells - p->moved), &p->segment, &p->traffic);
            if ((p->head += LANES) == rows) p->head = 0;
        }
        mix(m, p->ring, rows, p->place, out, a, b - a, &p->traffic);
        if ((p->place += b - a) == rows) p->place = 0;
    }
    write_out(&p->traffic, p->traffic.finished_end - p->traffic.finished);
}

typedef void Pass(const Work *, count thread, count from, count to);
typedef struct { Pass *pass; const Work *work; } Task;

/* Where a thread's cells begin: at whole lanes and tiles, since a tile's rounding can depend on its ends. */
static count border(const Work *w, count thread) {
    const count unit = w->tile % LANES ? w->tile * LANES : w->tile;
    return thread == w->threads ? w->cells : w->cells * thread / w->threads / unit * unit;
}

static void do_piece(const void *given, int thread) {
    const Task *t = given;
    t->pass(t->work, thread, border(t->work, thread), border(t->work, thread + 1));
}

static void over_all_cells(const Work *w, Pass *pass) { in_parallel(do_piece, &(Task){pass, w}, w->threads); }

static void step_forward(const Work *w, count thread, count from, count to) {
    const count n = w->cells, vectors = w->vectors, start = MOST(from - w->reach, 0);
    const int is_large = w->matrix.width && n * vectors > CACHED_VECTORS && (uintptr_t)w->y % sizeof(vector) == 0;
    _Alignas(sizeof(vector)) vector tiles[2][TILE_VECTORS];
    Progress p = {w->rings + thread * w->ring_rows * vectors, start, 0, from - start, -1};
    Traffic *t = &p.traffic;
    if (is_large) t->wanted = w->x + (start + FAR_AHEAD) * vectors;
    FOR_TILES(a, b, from, to) {
        vector *y = is_large ? tiles[t->finished == tiles[0]] : w->y + a * vectors;
        if (w->matrix.width) carry(w, &p, y, a, b);
        else memcpy(y, w->x + a * vectors, (b - a) * vectors * sizeof(vector));
        const float *joining = at(w->in[JOINING], pick(w, JOINS));
        add_outer(y, joining + a, at(w->in[SHARE], w->step), vectors, b - a);
        FOR(k, 0, 3) {
            const Stage *s = w->stage + k;
            if (k == REMOVALS) remove_shares(s, n, vectors, y, a, b, -1);
            else survive(s, n, vectors, y, y, a, b);
            FOR(j, 0, s->columns) if (s->into[j] < w->out[SUMS]->dims[0])
                add_dots(y, s->table + j * vectors, 1, (float *)at(w->out[SUMS], s->into[j]) + a, vectors, b - a);
            if (!k && w->out[TRAIL]->dims[0])
                memcpy((vector *)at(w->out[TRAIL], w->step) + a * vectors, y, (b - a) * vectors * sizeof(vector));
        }
        const int32_t *group = w->in[GROUP]->data;
        for (count i = a, end; w->in[GROUP]->dims[0] && i < b; i = end) {
            for (end = i + 1; end < b && group[end] == group[i];) end++;
            vector *total = (vector *)at(w->out[TALLY], thread) + group[i] * vectors;
            add_slot_sums(y + (i - a) * vectors, (float *)w->in[AREA]->data + i, 1, total, vectors, end - i);
        }
        if (is_large) t->finished = y, t->finished_end = y + (b - a) * vectors, t->destination = w->y + a * vectors;
    }
    write_out(t, t->finished_end - t->finished);
}

/* From the worth of a step's end, in x, that of what had just moved, in y.
   A result with no rows is not wanted. */
static void reaction_back(const Work *w, count thread, count from, count to) {
    const count n = w->cells, vectors = w->vectors, steps = w->in[WEEK]->dims[0];
    _Alignas(sizeof(vector)) vector later[TILE_VECTORS], product[TILE_VECTORS];
    FOR_TILES(a, b, from, to) {
        const count cells = b - a, size = cells * vectors;
        const vector *kept = (vector *)at(w->in[KEPT], w->step) + a * vectors;
        vector *worth = w->y + a * vectors;
        if (w->x != w->y) memcpy(worth, w->x + a * vectors, size * sizeof(vector));
        for (int k = ADDED; k >= 0; k--) {
            const Stage *s = w->stage + k;
            Buffer **of = w->out + OF_STAGES + 3 * k;
            int by_cell = of[FACTOR]->dims[0] > 0, by_slot = of[MORTALITY]->dims[0] > 0, summed = of[TABLE]->dims[0] > 0;
            const vector *left = kept;
            if (k == ADDED && s->terms + s[-1].terms && (by_cell || by_slot || summed)) {
                left = memcpy(later, kept, size * sizeof(vector));
                remove_shares(s - 1, n, vectors, later, a, b, -1);
                survive(s, n, vectors, later, later, a, b);
            }
            FOR(j, 0, s->columns) if (s->into[j] < w->in[WORTH_OF_SUMS]->dims[0]) {
                const float *of_sum = (float *)at(w->in[WORTH_OF_SUMS], s->into[j]) + a;
                vector *of_table = at(of[TABLE], thread * steps + w->step);
                add_outer(worth, of_sum, s->table + j * vectors, vectors, cells);
                if (summed) add_slot_sums(left, of_sum, 1, of_table + j * vectors, vectors, cells);
            }
            if (!s->terms) continue;
            if (by_cell || by_slot) FOR(term, 0, s->terms) {
                if (!term || k == REMOVALS) FOR(i, 0, size) product[i] = left[i] * worth[i];
                if (k == REMOVALS) remove_shares(s, n, vectors, product, a, b, term);
                float *of_factor = (float *)at(of[FACTOR], pick(w, WEEK)) + term * n + a;
                vector *of_mortality = at(of[MORTALITY], thread * steps + w->step);
                if (by_cell) add_dots(product, s->mortality + term * vectors, -1, of_factor, vectors, cells);
                if (by_slot) add_slot_sums(product, s->factor + term * n + a, -1, of_mortality + term * vectors, vectors, cells);
            }
            if (k == REMOVALS) remove_shares(s, n, vectors, worth, a, b, -1);
            else survive(s, n, vectors, worth, worth, a, b);
        }
        float *of_joining = at(w->out[OF_JOINING], pick(w, JOINS));
        if (w->out[OF_JOINING]->dims[0]) add_dots(worth, at(w->in[SHARE], w->step), 1, of_joining + a, vectors, cells);
    }
}

static void mix_back(const Work *w, count thread, count from, count to) {
    FOR_RUNS(a, b, from, to, LANES) mix(&w->matrix, w->x, w->cells, a, w->y + a * w->vectors, a, b - a, &(Traffic){0});
}

static void move_back(const Work *w, count thread, count from, count to) {
    count segment = -1;
    FOR_RUNS(a, b, from, to, LANES) move(&w->matrix, w->x, w->y + a * w->vectors, a, b - a, &segment, &(Traffic){0});
}

/* How far down the list of cells a partner can be. They are mutual, so it is as far up. */
static count find_reach(const Buffer *partners) {
    const int32_t n = partners->dims[2];
    int32_t reach = 0;
    FOR(k, 0, partners->dims[0] * partners->dims[1]) {
        const int32_t *partner = (int32_t *)partners->data + k * n;
        whole cell, farthest = {0};
        FOR(lane, 0, LANES) cell[lane] = lane;
        int32_t i = 0;
        for (; i + LANES <= n; i += LANES, cell += LANES) {
            whole offset = *(const whole *)(partner + i) - cell;
            farthest ^= (farthest ^ offset) & (offset > farthest);
        }
        for (; i < n; i++) reach = MOST(reach, partner[i] - i);
        FOR(lane, 0, LANES) reach = MOST(reach, farthest[lane]);
    }
    return reach;
}

/* Fresh memory costs more than the step, so each of XLA's threads keeps its rings. */
static int make_rings(Work *w) {
    static __thread vector *rings;
    static __thread count room;
    w->reach = w->in[PARTNER]->dims[1] ? find_reach(w->in[PARTNER]) : 0;
    w->reach += -w->reach & (LANES - 1), w->ring_rows = 2 * (w->reach + LANES);
    count needed = w->threads * w->ring_rows * w->vectors;
    if (needed > room) {
        free(rings);
        rings = aligned_alloc(sizeof(vector), needed * sizeof(vector));
        room = rings ? needed : 0;
    }
    return (w->rings = rings) != NULL;
}

/* Whether there is work to do. */
static int begin(const Call *call, Work *w) {
    if (answer_if_asked_for_version(call)) return 0;
    *w = (Work){arguments_of(call), results_of(call)};
    FOR(k, 0, count_results(call)) ask_for_huge_pages(w->out[k]);
    w->x = w->in[STATE]->data, w->cells = w->in[STATE]->dims[0], w->vectors = w->in[STATE]->dims[1] / LANES;
    w->tile = TILE_VECTORS / w->vectors, w->threads = w->out[THREADS]->dims[0];
    if (w->tile > LANES) w->tile -= w->tile % LANES;
    return 1;
}

Failure *follow(Call *call) {
    Work w;
    if (!begin(call, &w)) return NULL;
    clear(w.out[SUMS]), clear(w.out[TALLY]);
    if (!make_rings(&w)) return out_of_memory(call);
    count steps = w.in[WEEK]->dims[0];
    FOR(step, 0, steps) {
        begin_step(&w, step);
        w.y = w.out[(steps - step) % 2 ? END : SPARE]->data;
        over_all_cells(&w, step_forward);
        w.x = w.y;
    }
    return NULL;
}

/* Its matrices are the transposed ones, and its state is the worth of the last. */
Failure *follow_back(Call *call) {
    Work w;
    if (!begin(call, &w)) return NULL;
    FOR(k, OF_JOINING, count_results(call)) clear(w.out[k]);
    count steps = w.in[WEEK]->dims[0];
    int turn = w.in[COLUMN]->dims[1] && !w.in[PARTNER]->dims[1] && steps % 2; /* so that the last pass writes to END */
    w.y = w.out[turn]->data;
    for (count step = steps - 1; step >= 0; step--) {
        begin_step(&w, step);
        over_all_cells(&w, reaction_back);
        if (w.matrix.width) FOR(pass, !w.matrix.partner, 2) {
            w.x = w.y, w.y = w.out[turn ^= 1]->data;
            over_all_cells(&w, pass ? move_back : mix_back);
        }
        w.x = w.y;
    }
    return NULL;
}
