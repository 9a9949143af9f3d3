/* The passes of a step over a tile of cells. A cell's slots lie side by side, in whole vectors. */
#include "vectors.h"

enum { MOST_WIDTH = 16, MOST_TERMS = 32, MOST_VECTORS = 4096 / LANES, AHEAD = 96 /* cells */ };
enum { MOST_AT_ONCE = LANES == 16 ? 6 : 12 }; /* sums that stay in registers */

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
    uint32_t used[MOST_VECTORS]; /* a bit for each term that any of a vector's slots has */
} Stage;

/* Up to LANES cells' numbers from one row of a table, and zeros after them. A matrix is read in
   more streams than a processor follows, so this also asks for later cells'. */
INLINE whole of_cells(const void *first, count cells) {
    __builtin_prefetch((const int32_t *)first + AHEAD);
    if (__builtin_expect(cells == LANES, 1)) return *(const whole *)first;
    whole few = {0};
    memcpy(&few, first, cells * sizeof(int32_t));
    return few;
}

INLINE int any(const vector *v, count vectors) {
    whole found = {0};
    FOR(k, 0, vectors) found |= (whole)v[k] << 1; /* all but the sign */
    return any_lane(found);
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

/* `segment` remembers the last tail's end, or is -1. */
static void add_tail(const Matrix *a, const vector *x, vector *out, int32_t tail, count *segment) {
    count s = *segment;
    if (s < 0 || s >= a->segments || a->tail_of_segment[s] != tail) s = first_segment(a, tail);
    for (; s < a->segments && a->tail_of_segment[s] == tail; s++) FOR(v, 0, a->vectors) {
        vector sum = out[v];
        FOR_FEW(k, TAIL_WIDTH)
            sum += a->tail_weight[k * a->segments + s] * x[a->tail_column[k * a->segments + s] * a->vectors + v];
        out[v] = sum;
    }
    *segment = s;
}

/* Memory that is read ahead and written out a little with each cell's arithmetic, so that neither
   waits for the other. */
typedef struct { const vector *wanted, *finished, *finished_end; vector *destination; } Traffic;

INLINE void write_out(Traffic *t, count vectors) {
    FOR(v, 0, vectors) store_past_cache(t->destination++, *t->finished++);
}

/* `size` of the cells' vectors, which is a constant so that their sums stay in registers. */
INLINE void move_part(int size, count vectors, count width, const whole *column, const vector *weight,
                      const vector *x, vector *out, count cells, Traffic *t) {
    FOR(i, 0, cells) {
        vector sum[MOST_AT_ONCE];
        FOR_FEW(b, size) sum[b] = (vector){0};
        FOR_FEW(k, width) {
            const vector *row = x + column[k][i] * vectors;
            FOR_FEW(b, size) sum[b] += weight[k][i] * row[b];
        }
        FOR_FEW(b, size) out[i * vectors + b] = sum[b];
        if (t->wanted) FOR_FEW(b, size / FEWEST) __builtin_prefetch(t->wanted += FEWEST, 0, 2);
    }
}

/* Up to LANES rows of the product with x. */
static void move(const Matrix *a, const vector *x, vector *out, count from, count cells, count *segment, Traffic *traffic) {
    const count vectors = a->vectors;
    whole column[MOST_WIDTH];
    vector weight[MOST_WIDTH];
    Traffic t = *traffic;
    count width = 0; /* that these rows fill */
    FOR(k, 0, a->width) {
        column[k] = of_cells(a->column + k * a->cells + from, cells);
        weight[k] = (vector)of_cells(a->weight + k * a->cells + from, cells);
        if (any(weight + k, 1)) width = k + 1;
    }
    if (vectors == FEWEST && width <= 4 && a->width >= 4) move_part(FEWEST, FEWEST, 4, column, weight, x, out, cells, &t);
    else if (vectors == FEWEST) move_part(FEWEST, FEWEST, width, column, weight, x, out, cells, &t);
    else for (count v = 0, left; (left = vectors - v);) {
        if (left >= MOST_AT_ONCE) move_part(MOST_AT_ONCE, vectors, width, column, weight, x + v, out + v, cells, &t), v += MOST_AT_ONCE;
        else if (left >= 4) move_part(4, vectors, width, column, weight, x + v, out + v, cells, &t), v += 4;
        else move_part(FEWEST, vectors, width, column, weight, x + v, out + v, cells, &t), v += FEWEST;
    }
    *traffic = t;
    whole tail = of_cells(a->tail_of_row + from, cells);
    if (any_lane(tail)) FOR(i, 0, cells) if (tail[i]) add_tail(a, x, out + i * vectors, tail[i], segment);
}

INLINE void mix_cells(count vectors, const whole *place, const vector *w, const vector *own, const vector *ring,
                      vector *out, count cells, Traffic *traffic) {
    Traffic t = *traffic;
    FOR(i, 0, cells) {
        const vector *row[PARTNERS];
        const float stays = w[PARTNERS][i], west = w[0][i], east = w[1][i], south = w[2][i], north = w[3][i];
        FOR_FEW(k, PARTNERS) row[k] = ring + place[k][i] * vectors;
        FOR_FEW(v, vectors) *out++ = stays * *own++ + west * row[0][v] + east * row[1][v] + south * row[2][v] + north * row[3][v];
        if (t.finished != t.finished_end) write_out(&t, vectors);
    }
    *traffic = t;
}

/* The eddies' exchange for up to LANES cells. Their rows of x are in a ring, from `first` on. */
static void mix(const Matrix *a, const vector *ring, int32_t rows, count first, vector *out, count from, count cells, Traffic *t) {
    whole place[PARTNERS];
    vector w[PARTNERS + 1], leaves = {0};
    FOR_FEW(k, PARTNERS) {
        whole there = of_cells(a->partner + k * a->cells + from, cells) + (int32_t)(first - from);
        place[k] = there + (rows & (there < 0)) - (rows & (there >= rows));
        w[k] = (vector)of_cells(a->taken + k * a->cells + from, cells);
        leaves += (vector)of_cells(a->exchanged + k * a->cells + from, cells);
    }
    w[PARTNERS] = 1 - leaves;
    if (a->vectors == FEWEST) mix_cells(FEWEST, place, w, ring + first * FEWEST, ring, out, cells, t);
    else mix_cells(a->vectors, place, w, ring + first * a->vectors, ring, out, cells, t);
}

INLINE vector survival(count terms, const float **f, const vector *m, count i) {
    vector halvings = {0};
    FOR(k, 0, terms) halvings += f[k][i] * m[k];
    return power_of_two(halvings);
}

INLINE void survive_vector(count terms, const float **f, const vector *m, const vector *x, vector *y,
                           count vectors, count cells) {
    FOR_FEW(i, cells) y[i * vectors] = x[i * vectors] * survival(terms, f, m, i);
}

INLINE int varies(const float *factor, count cells) {
    whole differs = {0};
    for (count i = 0; i < cells; i += LANES) differs |= (vector)of_cells(factor + i, LEAST(LANES, cells - i)) != *factor;
    return any_lane(differs);
}

/* y = x exp(-hazard), for the tile that they point at. Terms that no slot has are left out.
   Habitats are often the same all over a tile, and then one exponential serves every cell. */
static void survive(const Stage *s, count n, count vectors, const vector *x, vector *y, count from, count to) {
    const count cells = to - from;
    uint32_t seen = 0, varying = 0;
    FOR(v, 0, vectors) {
        const float *f[MOST_TERMS];
        vector m[MOST_TERMS];
        count terms = 0;
        for (uint32_t rest = s->used[v]; rest; rest &= rest - 1) {
            const int k = __builtin_ctz(rest);
            const float *factor = f[terms] = s->factor + k * n + from;
            m[terms++] = s->mortality[k * vectors + v] * -LOG2_E;
            if (!(seen >> k & 1)) seen |= 1u << k, varying |= (uint32_t)varies(factor, cells) << k;
        }
        if (!terms && x == y) continue;
        if (!(varying & s->used[v])) {
            const vector share = survival(terms, f, m, 0);
            FOR(i, 0, cells) y[i * vectors + v] = x[i * vectors + v] * share;
        }
        else if (terms == 1) survive_vector(1, f, m, x + v, y + v, vectors, cells);
        else if (terms == 2) survive_vector(2, f, m, x + v, y + v, vectors, cells);
        else if (terms == 3) survive_vector(3, f, m, x + v, y + v, vectors, cells);
        else survive_vector(terms, f, m, x + v, y + v, vectors, cells);
    }
}

INLINE int any_cell(const float *by_cell, count cells) {
    whole found = {0};
    for (count i = 0; i < cells; i += LANES) found |= of_cells(by_cell + i, LEAST(LANES, cells - i));
    return any_lane(found << 1);
}

/* y *= 1 - share, for each term but `spared`. Most tiles have no fishery. */
static void remove_shares(const Stage *s, count n, count vectors, vector *y, count from, count to, count spared) {
    FOR(k, 0, s->terms) {
        const float *share = s->factor + k * n + from;
        if (k == spared || !any_cell(share, to - from)) continue;
        FOR(v, 0, vectors) if (s->used[v] >> k & 1) {
            const vector selected = s->mortality[k * vectors + v];
            FOR(i, 0, to - from) y[i * vectors + v] *= 1 - share[i] * selected;
        }
    }
}

INLINE void add_dots_of(count vectors, const vector *y, const vector *weights, float scale, float *total, count cells) {
    count i = 0;
    for (; i + 4 <= cells; i += 4) {
        vector sum[4] = {0};
        FOR_FEW(v, vectors) FOR_FEW(k, 4) sum[k] += y[(i + k) * vectors + v] * weights[v];
        *(four *)(total + i) += scale * sums_of(sum);
    }
    for (; i < cells; i++) {
        vector sum[4] = {0};
        FOR(v, 0, vectors) sum[0] += y[i * vectors + v] * weights[v];
        total[i] += scale * sums_of(sum)[0];
    }
}

/* total += scale * (y . weights), for each cell of a tile. */
static void add_dots(const vector *y, const vector *weights, float scale, float *total, count vectors, count cells) {
    if (!any(weights, vectors)) return;
    if (vectors == FEWEST) add_dots_of(FEWEST, y, weights, scale, total, cells);
    else add_dots_of(vectors, y, weights, scale, total, cells);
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
        FOR_FEW(i, cells) y[i * vectors + v] += by_cell[i] * share;
    }
}
