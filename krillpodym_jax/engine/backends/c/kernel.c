/* `propagate` of propagator.py and its adjoint, as handlers of XLA's foreign function interface.

   Each thread takes one range of cells, in tiles that stay in its cache through all the passes. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/mman.h>

#include "passes.h"
#include "team.h"
#include "xla.h"

/* A state that is larger than the cache is read far ahead, and written past the cache. */
enum { TILE_VECTORS = MOST_VECTORS, CACHED_VECTORS = (1 << 22) / LANES, FAR_AHEAD = 3000 };

typedef struct { count columns; vector *weights, *of_weights; int32_t *into; } Sums;

typedef struct { /* the pointers into a schedule are at the present step's rows */
    count cells, vectors, steps, rows, groups, tile, threads, reach, ring_rows;
    Matrix matrix;
    Hazard natural, removals, added;
    Sums census, totals;
    int32_t *operator_row, *week, *arrival_row, *group;
    float *arrivals, *of_arrivals, *sums, *of_sums, *area;
    vector *arrival_slot, *trail, *tallied, *rings, *end, *spare;
    vector *x, *y; /* what a pass reads, and what it writes */
} Work;

static void take_matrix(Buffers *b, Matrix *m, int is_adjoint) {
    if (!enter(b, is_adjoint ? "transposed." : "rows.")) return;
    take(b, &m->column, INTEGERS, "column", "matrix width cell");
    take(b, &m->weight, FLOATS, "weight", "matrix width cell");
    take(b, &m->tail_column, INTEGERS, "tail_column", "matrix 4 segment");
    take(b, &m->tail_weight, FLOATS, "tail_weight", "matrix 4 segment");
    take(b, &m->tail_of_segment, INTEGERS, "tail_of_segment", "matrix segment");
    take(b, &m->tail_of_row, INTEGERS, "tail_of_row", "matrix cell");
    m->width = size_of(b, "width"), m->segments = size_of(b, "segment");
    require(b, m->width <= MOST_WIDTH, "%scolumn is wider than %d", b->group, MOST_WIDTH);
    if (!enter(b, "eddies.")) return;
    take(b, &m->partner, INTEGERS, "partner", "matrix 4 cell");
    take(b, &m->exchanged, FLOATS, "weight", "matrix 4 cell");
    if (is_adjoint) take(b, &m->taken, FLOATS, "back", "matrix 4 cell");
}

static void take_hazard(Buffers *b, Hazard *h, const char *group) {
    if (!enter(b, group)) return;
    axis(b, "term")->size = UNKNOWN;
    take(b, &h->by_cell, FLOATS, "by_cell", "week term cell");
    take(b, &h->by_cohort, FLOATS, "by_cohort", "step term slot");
    take(b, &h->of_by_cell, SUMMED, "by_cell.cotangent", "week term cell");
    take(b, &h->of_by_cohort, SUMMED, "by_cohort.cotangent", "step thread term slot");
    h->terms = size_of(b, "term");
    require(b, h->terms <= MOST_TERMS, "%sby_cell has over %d terms", group, MOST_TERMS);
}

static void take_sums(Buffers *b, Sums *s, const char *group) {
    if (!enter(b, group)) return;
    axis(b, "column")->size = UNKNOWN;
    take(b, &s->weights, FLOATS, "weights", "step column slot");
    take(b, &s->into, INTEGERS, "into", "step column");
    take(b, &s->of_weights, SUMMED, "weights.cotangent", "step thread column slot");
    s->columns = size_of(b, "column");
}

/* What is left out does not happen. In the adjoint, `x` and `end` are cotangents. */
static int take_work(Buffers *b, Work *w, int is_adjoint) {
    w->x = take(b, NULL, FLOATS, "x", "cell slot");
    w->end = take(b, NULL, RESULT, "end", "cell slot");
    take(b, NULL, RESULT, "threads", "thread");
    take(b, &w->operator_row, INTEGERS, "operator_row", "step");
    take(b, &w->week, INTEGERS, "week", "step");
    take(b, &w->arrival_row, INTEGERS, "arrival_row", "step");
    take(b, &w->arrival_slot, FLOATS, "arrival_slot", "step slot");
    take(b, &w->arrivals, FLOATS, "arrivals", "cohort cell");
    take(b, &w->of_arrivals, SUMMED, "arrivals.cotangent", "cohort cell");
    take(b, &w->trail, is_adjoint ? FLOATS : RESULT | OPTIONAL, "trail", "step cell slot");
    if (is_adjoint) w->of_sums = take(b, NULL, FLOATS | OPTIONAL, "sums.cotangent", "row cell");
    else w->sums = take(b, NULL, SUMMED, "sums", "row cell");
    w->steps = size_of(b, "step");
    if (is_adjoint || w->steps > 1) w->spare = take(b, NULL, RESULT, "spare", "cell slot");
    if (enter(b, "tally.")) {
        w->group = take(b, NULL, INTEGERS, "group", "cell");
        w->area = take(b, NULL, FLOATS, "area", "cell");
        w->tallied = take(b, NULL, RESULT | ZEROED, "sums", "thread group slot");
    }
    take_matrix(b, &w->matrix, is_adjoint);
    take_hazard(b, &w->natural, "natural.");
    take_sums(b, &w->census, "census.");
    take_hazard(b, &w->removals, "removals.");
    take_hazard(b, &w->added, "added.");
    take_sums(b, &w->totals, "totals.");

    const count slots = size_of(b, "slot");
    w->cells = w->matrix.cells = size_of(b, "cell");
    w->vectors = w->matrix.vectors = slots / LANES;
    w->rows = size_of(b, "row"), w->groups = size_of(b, "group"), w->threads = size_of(b, "thread");
    require(b, slots && slots % BLOCK == 0 && w->vectors <= MOST_VECTORS,
            "x needs a multiple of %d slots, up to %d", BLOCK, MOST_VECTORS * LANES);
    require(b, w->threads && w->threads <= MOST_THREADS, "threads is not 1 to %d", MOST_THREADS);
    require(b, w->steps > 0, "week has no steps");
    if (!is_sound(b)) return 0;
    w->tile = TILE_VECTORS / w->vectors;
    if (w->tile > LANES) w->tile -= w->tile % LANES;
    return 1;
}

static void find_used_terms(Hazard *h, count vectors) {
    FOR(v, 0, vectors) {
        h->used[v] = 0;
        FOR(k, 0, h->terms) h->used[v] |= (uint32_t)any(h->by_cohort + k * vectors + v, 1) << k;
    }
}

/* Whether the step's rows are all there. */
static int begin_step(Buffers *b, Work *w, count step) {
    choose(b, "step", step, "step");
    find_used_terms(&w->natural, w->vectors);
    find_used_terms(&w->removals, w->vectors);
    find_used_terms(&w->added, w->vectors);
    return choose(b, "matrix", *w->operator_row, "operator_row")
           && choose(b, "week", *w->week, "week")
           && choose(b, "cohort", *w->arrival_row, "arrival_row");
}

#define FOR_RUNS(a, b, from, to, length) \
    for (count a = (from), b; b = LEAST(a + (length), (to)), a < (to); a = b)

typedef void Pass(const Work *, count thread, count from, count to);
typedef struct { Pass *pass; const Work *work; } Task;

/* Where a thread's cells begin: at whole lanes and tiles, as rounding can depend on their ends. */
static count border(const Work *w, count thread) {
    const count unit = w->tile % LANES ? w->tile * LANES : w->tile;
    return thread == w->threads ? w->cells : w->cells * thread / w->threads / unit * unit;
}

static void do_piece(const void *given, int thread) {
    const Task *t = given;
    t->pass(t->work, thread, border(t->work, thread), border(t->work, thread + 1));
}

/* From w->x to y, which the next pass then reads. */
static void over_all_cells(Work *w, Pass *pass, vector *y) {
    w->y = y;
    in_parallel(do_piece, &(Task){pass, w}, w->threads);
    w->x = y;
}

/* One thread's way through its cells. The product runs ahead of the eddies into a ring, as far as
   a partner can be. */
typedef struct { vector *ring; count moved, head, place, segment; Traffic traffic; } Progress;

static void transport(const Work *w, Progress *p, vector *y, count from, count to) {
    const Matrix *m = &w->matrix;
    const count vectors = w->vectors, rows = w->ring_rows;
    FOR_RUNS(a, b, from, to, m->partner ? LEAST(LANES, rows - p->place) : LANES) {
        vector *out = y + (a - from) * vectors;
        if (!m->partner) {
            move(m, w->x, out, a, b - a, &p->segment, &p->traffic);
            continue;
        }
        for (; p->moved < LEAST(b + w->reach, w->cells); p->moved += LANES) {
            const count cells = LEAST(LANES, w->cells - p->moved);
            move(m, w->x, p->ring + p->head * vectors, p->moved, cells, &p->segment, &p->traffic);
            if ((p->head += LANES) == rows) p->head = 0;
        }
        mix(m, p->ring, rows, p->place, out, a, b - a, &p->traffic);
        if ((p->place += b - a) == rows) p->place = 0;
    }
    write_out(&p->traffic, p->traffic.finished_end - p->traffic.finished);
}

static void add_sums(const Work *w, Tile t, const Sums *s, const vector *y) {
    FOR(j, 0, s->columns) if ((uint32_t)s->into[j] < w->rows)
        add_dots(t, w->sums + s->into[j] * w->cells, 1, y, s->weights + j * t.vectors);
}

static void tally(const Work *w, Tile t, const vector *y) {
    for (const count end = t.first + t.cells; t.first < end; t.first += t.cells) {
        const int32_t *group = w->group + t.first;
        for (t.cells = 1; t.first + t.cells < end && group[t.cells] == *group;) t.cells++;
        add_by_slot(t, w->tallied + (t.thread * w->groups + *group) * t.vectors, 1, y, w->area);
        y += t.cells * t.vectors;
    }
}

/* `one_step` of reference.py. */
static void step_forward(const Work *w, count thread, count from, count to) {
    const count vectors = w->vectors, start = MOST(from - w->reach, 0);
    const int is_large = w->matrix.column && w->cells * vectors > CACHED_VECTORS
                         && (uintptr_t)w->y % sizeof(vector) == 0;
    _Alignas(sizeof(vector)) vector tiles[2][TILE_VECTORS];
    Progress p = {w->rings + thread * w->ring_rows * vectors, start, 0, from - start, -1};
    if (is_large) p.traffic.wanted = w->x + (start + FAR_AHEAD) * vectors;
    FOR_RUNS(a, b, from, to, w->tile) {
        const Tile t = {a, b - a, vectors, w->cells, thread};
        vector *home = w->y + a * vectors;
        vector *y = is_large ? tiles[p.traffic.finished == tiles[0]] : home;
        if (w->matrix.column) transport(w, &p, y, a, b);
        else copy(t, y, w->x + a * vectors);
        add_outer(t, y, w->arrivals, w->arrival_slot);
        survive(t, &w->natural, y);
        add_sums(w, t, &w->census, y);
        if (w->trail) copy(t, w->trail + a * vectors, y);
        remove_shares(t, &w->removals, y, -1);
        survive(t, &w->added, y);
        add_sums(w, t, &w->totals, y);
        if (w->tallied) tally(w, t, y);
        if (is_large) p.traffic = (Traffic){p.traffic.wanted, y, y + t.cells * vectors, home};
    }
    write_out(&p.traffic, p.traffic.finished_end - p.traffic.finished);
}

static void sums_back(const Work *w, Tile t, const Sums *s, const vector *y, vector *of_y) {
    FOR(j, 0, s->columns) if ((uint32_t)s->into[j] < w->rows) {
        const float *of_sum = w->of_sums + s->into[j] * w->cells;
        const count own = (t.thread * s->columns + j) * t.vectors;
        add_outer(t, of_y, of_sum, s->weights + j * t.vectors);
        if (s->of_weights) add_by_slot(t, s->of_weights + own, 1, y, of_sum);
    }
}

/* The adjoint times y, summed into each term's two factors. y is what the hazard leaves, or else
   what the removals start from: a share may be 1, so the others are taken off and none put back. */
static void factors_back(Tile t, const Hazard *h, int removes, const vector *y, const vector *of) {
    _Alignas(sizeof(vector)) vector product[TILE_VECTORS];
    if (h->of_by_cell || h->of_by_cohort) FOR(k, 0, h->terms) {
        if (!k || removes) FOR(i, 0, t.cells * t.vectors) product[i] = y[i] * of[i];
        if (removes) remove_shares(t, h, product, k);
        const count row = k * t.all_cells, own = (t.thread * h->terms + k) * t.vectors;
        const vector *by_cohort = h->by_cohort + k * t.vectors;
        if (h->of_by_cell) add_dots(t, h->of_by_cell + row, -1, product, by_cohort);
        if (h->of_by_cohort) add_by_slot(t, h->of_by_cohort + own, -1, product, h->by_cell + row);
    }
}

/* From the adjoint of a step's end to that of what had just moved. */
static void rates_back(const Work *w, count thread, count from, count to) {
    const int needs_left = w->added.of_by_cell || w->added.of_by_cohort || w->totals.of_weights;
    _Alignas(sizeof(vector)) vector scratch[TILE_VECTORS];
    FOR_RUNS(a, b, from, to, w->tile) {
        const Tile t = {a, b - a, w->vectors, w->cells, thread};
        vector *survivors = w->trail + a * t.vectors, *left = survivors, *of = w->y + a * t.vectors;
        if (w->x != w->y) copy(t, of, w->x + a * t.vectors);
        if (needs_left && w->removals.terms + w->added.terms) {
            left = copy(t, scratch, survivors);
            remove_shares(t, &w->removals, left, -1);
            survive(t, &w->added, left);
        }
        sums_back(w, t, &w->totals, left, of);
        factors_back(t, &w->added, 0, left, of);
        survive(t, &w->added, of);
        factors_back(t, &w->removals, 1, survivors, of);
        remove_shares(t, &w->removals, of, -1);
        sums_back(w, t, &w->census, survivors, of);
        factors_back(t, &w->natural, 0, survivors, of);
        survive(t, &w->natural, of);
        if (w->of_arrivals) add_dots(t, w->of_arrivals, 1, of, w->arrival_slot);
    }
}

static void mix_back(const Work *w, count thread, count from, count to) {
    FOR_RUNS(a, b, from, to, LANES)
        mix(&w->matrix, w->x, w->cells, a, w->y + a * w->vectors, a, b - a, &(Traffic){0});
}

static void move_back(const Work *w, count thread, count from, count to) {
    count segment = -1;
    FOR_RUNS(a, b, from, to, LANES)
        move(&w->matrix, w->x, w->y + a * w->vectors, a, b - a, &segment, &(Traffic){0});
}

/* How far down the list of cells a partner can be. They are mutual, so it is as far up. */
static count find_reach(const int32_t *partners, count matrices, int32_t n) {
    int32_t reach = 0;
    FOR(k, 0, matrices * PARTNERS) {
        const int32_t *partner = partners + k * n;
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
static int make_rings(Work *w, count matrices) {
    static __thread vector *rings;
    static __thread count room;
    w->reach = w->matrix.partner ? find_reach(w->matrix.partner, matrices, w->cells) : 0;
    w->reach += -w->reach & (LANES - 1);
    w->ring_rows = 2 * (w->reach + LANES);
    count needed = w->threads * w->ring_rows * w->vectors;
    if (needed > room) {
        free(rings);
        rings = aligned_alloc(sizeof(vector), needed * sizeof(vector));
        room = rings ? needed : 0;
    }
    return (w->rings = rings) != NULL;
}

/* A large buffer is filled and read faster in huge pages, which XLA does not ask for. */
static void ask_for_huge_pages(const Buffer *b) {
#ifdef MADV_HUGEPAGE
    const uintptr_t page = 2 << 20, data = (uintptr_t)b->data;
    const uintptr_t from = (data + page - 1) & -page, to = (data + bytes_from(b, 0)) & -page;
    if (to > from + page) madvise((void *)from, to - from, MADV_HUGEPAGE);
#endif
}

static void forward(Buffers *b, Work *w) {
    for (count step = 0; step < w->steps && begin_step(b, w, step); step++) {
        w->matrix.taken = w->matrix.exchanged;
        over_all_cells(w, step_forward, (w->steps - step) % 2 ? w->end : w->spare);
    }
}

static void backward(Buffers *b, Work *w) {
    const Matrix *m = &w->matrix;
    vector *states[2] = {w->end, w->spare};
    int turn = m->column && !m->partner && w->steps % 2; /* so that the last pass writes `end` */
    for (count step = w->steps - 1; step >= 0 && begin_step(b, w, step); step--) {
        over_all_cells(w, rates_back, states[turn]);
        if (m->partner) over_all_cells(w, mix_back, states[turn ^= 1]);
        if (m->column) over_all_cells(w, move_back, states[turn ^= 1]);
    }
}

static Failure *handle(const Call *call, int is_adjoint) {
    if (answer_if_asked_for_version(call)) return NULL;
    char names[32 * MOST_BUFFERS], error[ERROR_LENGTH] = "";
    Buffer list[MOST_BUFFERS + 1];
    list_buffers(call, list, names, sizeof names);
    for (const Buffer *b = list; b->name; b++) if (b->type == RESULT) ask_for_huge_pages(b);
    Buffers b = {list, error, ""};
    Work w = {0};
    if (!take_work(&b, &w, is_adjoint)) return failure(call, error, 0);
    if (!is_adjoint && !make_rings(&w, size_of(&b, "matrix")))
        return failure(call, "Out of memory", 1);
    team.callers++;
    if (is_adjoint) backward(&b, &w); else forward(&b, &w);
    team.callers--;
    return *error ? failure(call, error, 0) : NULL;
}

Failure *propagate(Call *call) { return handle(call, 0); }
Failure *propagate_adjoint(Call *call) { return handle(call, 1); }
