/* The passes of a step over a tile of cells. A cell's slots lie side by side, in whole vectors. */
#include "vectors.h"

enum { MOST_TERMS = 32, AHEAD = 96, SOON = 8 };

typedef struct { /* one week's matrix, as in matrix.py and eddies.py */
    count cells, vectors, width, segments;
    const int32_t *column, *tail_column, *tail_of_segment, *tail_of_row, *partner;
    const float *weight, *tail_weight, *exchanged, *taken;
} Matrix;

typedef struct { /* one step's hazard and sums, as in course.py */
    count terms, columns;
    const float *factor;
    const vector *mortality, *table;
    const int32_t *into;
} Stage;

/* A matrix is read in more streams than a processor follows. Each cell asks ahead for one of them. */
INLINE void ask_ahead(const void *rows, count how_many, count n, count i) {
    if (i % LANES < how_many) __builtin_prefetch((const float *)rows + i % LANES * n + i + AHEAD);
}

static int any(const vector *v, count vectors) {
    whole found = {0};
    FOR(k, 0, vectors) found |= (whole)v[k] << 1; /* all but the sign */
    return any_lane(found);
}

/* Calls `body` for blocks of a cell's vectors, with a constant size so that sums stay in registers. */
#define IN_BLOCKS(vectors, body, ...) \
    for (count v = 0, left; (left = (vectors) - v);) { \
        if (left >= 6) body(6, v, __VA_ARGS__), v += 6; \
        else if (left >= 3) body(3, v, __VA_ARGS__), v += 3; \
        else body(1, v, __VA_ARGS__), v += 1; \
    }

INLINE void move_block(int size, count v, count vectors, const Matrix *given, const vector *x, vector *out,
                       count from, count to) {
    const Matrix copy = *given, *a = &copy; /* which no store can change */
    const count n = a->cells, width = a->width;
    FOR(i, from, to) {
        vector sum[6];
        ask_ahead(a->column, width, n, i), ask_ahead(a->weight, width, n, i);
        FOR_FEW(b, size) sum[b] = (vector){0};
        if (size > 1 && i + SOON < n) FOR_FEW(k, 2) { /* the sources of a later cell, in two rows */
            const vector *source = x + a->column[3 * k * n + i + SOON] * vectors + v;
            FOR_FEW(b, size) __builtin_prefetch(source + b);
        }
        _Pragma("GCC unroll 2") FOR(k, 0, width) {
            const vector *row = x + a->column[k * n + i] * vectors + v;
            float w = a->weight[k * n + i];
            FOR_FEW(b, size) sum[b] += w * row[b];
        }
        FOR_FEW(b, size) out[(i - from) * vectors + v + b] = sum[b];
    }
}

/* The first segment of a tail. Tails rise from 1, and unused segments, which come last, have 0. */
static count first_segment(const Matrix *a, int32_t tail) {
    count low = 0, high = a->segments;
    while (low < high) {
        count middle = (low + high) / 2;
        int32_t there = a->tail_of_segment[middle];
        if (there && there < tail) low = middle + 1; else high = middle;
    }
    return low;
}

/* Rows `from` to `to` of the product with x. `segment` remembers the last tail's end, or is -1. */
static void move(const Matrix *a, const vector *x, vector *out, count from, count to, count *segment) {
    if (a->vectors == 1) move_block(1, 0, 1, a, x, out, from, to);
    else IN_BLOCKS(a->vectors, move_block, a->vectors, a, x, out, from, to)
    FOR(i, from, to) {
        int32_t tail = a->tail_of_row[i];
        if (!tail) continue;
        count s = *segment;
        if (s < 0 || s >= a->segments || a->tail_of_segment[s] != tail) s = first_segment(a, tail);
        for (; s < a->segments && a->tail_of_segment[s] == tail; s++)
            FOR(v, 0, a->vectors) {
                vector sum = out[(i - from) * a->vectors + v];
                FOR_FEW(k, TAIL_WIDTH)
                    sum += a->tail_weight[k * a->segments + s]
                           * x[a->tail_column[k * a->segments + s] * a->vectors + v];
                out[(i - from) * a->vectors + v] = sum;
            }
        *segment = s;
    }
}

/* The eddies' exchange. Cell i's row of x is in a ring of rows, at i modulo their number. */
INLINE void mix_rows(count vectors, const Matrix *given, const vector *ring, count rows, vector *out, count from, count to) {
    const Matrix copy = *given, *a = &copy;
    const count n = a->cells, start = from - from % rows;
    FOR(i, from, to) {
        const vector *row[PARTNERS + 1];
        float w[PARTNERS], stays = 0;
        ask_ahead(a->partner, PARTNERS, n, i), ask_ahead(a->exchanged, PARTNERS, n, i);
        ask_ahead(a->taken, PARTNERS, n, i);
        FOR_FEW(k, PARTNERS + 1) {
            count place = (k < PARTNERS ? a->partner[k * n + i] : i) - start;
            if (__builtin_expect((uint64_t)place >= (uint64_t)rows, 0)) place += place < 0 ? rows : -rows;
            row[k] = ring + place * vectors;
        }
        FOR_FEW(k, PARTNERS) w[k] = a->taken[k * n + i], stays += a->exchanged[k * n + i];
        stays = 1 - stays;
        FOR(v, 0, vectors)
            out[i * vectors + v] = stays * row[4][v] + w[0] * row[0][v] + w[1] * row[1][v]
                                   + w[2] * row[2][v] + w[3] * row[3][v];
    }
}

static void mix(const Matrix *a, const vector *ring, count rows, vector *out, count from, count to) {
    if (a->vectors == 1) mix_rows(1, a, ring, rows, out, from, to);
    else mix_rows(a->vectors, a, ring, rows, out, from, to);
}

INLINE void survive_vector(count terms, const float **f, const vector *m, const vector *x, vector *y,
                           count vectors, count cells) {
    FOR(i, 0, cells) {
        vector halvings = {0};
        FOR(k, 0, terms) halvings += f[k][i] * m[k];
        y[i * vectors] = x[i * vectors] * power_of_two(halvings);
    }
}

/* y = x exp(-hazard), for the tile that they point at. Terms that no slot has are left out. */
static void survive(const Stage *s, count n, count vectors, const vector *x, vector *y, count from, count to) {
    FOR(v, 0, vectors) {
        const float *f[MOST_TERMS];
        vector m[MOST_TERMS];
        count terms = 0;
        FOR(k, 0, s->terms) if (any(s->mortality + k * vectors + v, 1)) {
            f[terms] = s->factor + k * n + from;
            m[terms++] = s->mortality[k * vectors + v] * -LOG2_E;
        }
        if (terms == 1) survive_vector(1, f, m, x + v, y + v, vectors, to - from);
        else if (terms == 2) survive_vector(2, f, m, x + v, y + v, vectors, to - from);
        else if (terms || x != y) survive_vector(terms, f, m, x + v, y + v, vectors, to - from);
    }
}

/* total += scale * (y . weights), for each cell of a tile. */
static void add_dots(const vector *y, const vector *weights, float scale, float *total, count vectors, count cells) {
    if (!any(weights, vectors)) return;
    if (vectors == 1) FOR(i, 0, cells) total[i] += scale * sum_of(y[i] * *weights);
    else FOR(i, 0, cells) {
        vector sum = {0};
        FOR(v, 0, vectors) sum += y[i * vectors + v] * weights[v];
        total[i] += scale * sum_of(sum);
    }
}

/* total += scale * (weights . y), for each slot. */
static void add_slot_sums(const vector *y, const float *weights, float scale, vector *total, count vectors, count cells) {
    FOR(v, 0, vectors) {
        vector even = {0}, odd = {0};
        for (count i = 0; i + 1 < cells; i += 2)
            even += weights[i] * y[i * vectors + v], odd += weights[i + 1] * y[(i + 1) * vectors + v];
        if (cells % 2) even += weights[cells - 1] * y[(cells - 1) * vectors + v];
        total[v] += scale * (even + odd);
    }
}

/* y += by_cell times by_slot. */
static void add_outer(vector *y, const float *by_cell, const vector *by_slot, count vectors, count cells) {
    FOR(v, 0, vectors) if (any(by_slot + v, 1)) {
        vector share = by_slot[v];
        FOR(i, 0, cells) y[i * vectors + v] += by_cell[i] * share;
    }
}
