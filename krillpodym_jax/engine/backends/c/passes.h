/* The passes of a step over a tile of cells. A cell's slots lie side by side, in whole vectors. */
#include "vectors.h"

enum { MOST_WIDTH = 16, MOST_TERMS = 32, MOST_VECTORS = 4096 / LANES, AHEAD = 96 /* cells */ };
enum { MOST_AT_ONCE = LANES == 16 ? 6 : 12 }; /* sums that stay in registers */

typedef struct { count first, cells, vectors, all_cells, thread; } Tile;

typedef struct { /* one step's, as in matrix.py; `taken` is the eddies' weight or its transpose's */
    count cells, vectors, width, segments;
    const int32_t *column, *tail_column, *tail_of_segment, *tail_of_row, *partner;
    const float *weight, *tail_weight, *exchanged, *taken;
} Matrix;

typedef struct { /* one step's, as in schedule.py; of_ is a cotangent, or null if none is wanted */
    count terms;
    float *by_cell, *of_by_cell;
    vector *by_cohort, *of_by_cohort;
    uint32_t used[MOST_VECTORS]; /* a bit for each term that any of a vector's slots has */
} Hazard;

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
        FOR_FEW(k, TAIL_WIDTH) {
            const count place = k * a->segments + s;
            sum += a->tail_weight[place] * x[a->tail_column[place] * a->vectors + v];
        }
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
INLINE void move_part(int size, count vectors, count width, const whole *column,
                      const vector *weight, const vector *x, vector *out, count cells, Traffic *t) {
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
static void move(const Matrix *a, const vector *x, vector *out, count from, count cells,
                 count *segment, Traffic *traffic) {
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
    if (vectors == FEWEST && width <= 4 && a->width >= 4)
        move_part(FEWEST, FEWEST, 4, column, weight, x, out, cells, &t);
    else if (vectors == FEWEST) move_part(FEWEST, FEWEST, width, column, weight, x, out, cells, &t);
    else {
        count v = 0;
        for (; vectors - v >= MOST_AT_ONCE; v += MOST_AT_ONCE)
            move_part(MOST_AT_ONCE, vectors, width, column, weight, x + v, out + v, cells, &t);
        for (; vectors - v >= 4; v += 4)
            move_part(4, vectors, width, column, weight, x + v, out + v, cells, &t);
        for (; v < vectors; v += FEWEST)
            move_part(FEWEST, vectors, width, column, weight, x + v, out + v, cells, &t);
    }
    *traffic = t;
    whole tail = of_cells(a->tail_of_row + from, cells);
    if (!any_lane(tail)) return;
    FOR(i, 0, cells) if (tail[i]) add_tail(a, x, out + i * vectors, tail[i], segment);
}

INLINE void mix_cells(count vectors, const whole *place, const vector *w, const vector *own,
                      const vector *ring, vector *out, count cells, Traffic *traffic) {
    Traffic t = *traffic;
    FOR(i, 0, cells) {
        const vector *row[PARTNERS];
        const float stays = w[PARTNERS][i];
        const float west = w[0][i], east = w[1][i], south = w[2][i], north = w[3][i];
        FOR_FEW(k, PARTNERS) row[k] = ring + place[k][i] * vectors;
        FOR_FEW(v, vectors) *out++ = stays * *own++ + west * row[0][v] + east * row[1][v]
                                     + south * row[2][v] + north * row[3][v];
        if (t.finished != t.finished_end) write_out(&t, vectors);
    }
    *traffic = t;
}

/* The eddies' exchange for up to LANES cells. Their rows of x are in a ring, from `first` on. */
static void mix(const Matrix *a, const vector *ring, int32_t rows, count first, vector *out,
                count from, count cells, Traffic *t) {
    whole place[PARTNERS];
    vector w[PARTNERS + 1], leaves = {0};
    FOR_FEW(k, PARTNERS) {
        whole there = of_cells(a->partner + k * a->cells + from, cells) + (int32_t)(first - from);
        place[k] = there + (rows & (there < 0)) - (rows & (there >= rows));
        w[k] = (vector)of_cells(a->taken + k * a->cells + from, cells);
        leaves += (vector)of_cells(a->exchanged + k * a->cells + from, cells);
    }
    w[PARTNERS] = 1 - leaves;
    const vector *own = ring + first * a->vectors;
    if (a->vectors == FEWEST) mix_cells(FEWEST, place, w, own, ring, out, cells, t);
    else mix_cells(a->vectors, place, w, own, ring, out, cells, t);
}

INLINE vector *copy(Tile t, vector *to, const vector *from) {
    return memcpy(to, from, t.cells * t.vectors * sizeof(vector));
}

/* Whether any of the cells' factors is not this one. */
INLINE int differs(const float *factor, count cells, float from) {
    whole found = {0};
    for (count i = 0; i < cells; i += LANES)
        found |= (vector)of_cells(factor + i, LEAST(LANES, cells - i)) != from;
    return any_lane(found);
}

INLINE vector survival(count terms, const float **f, const vector *m, count i) {
    vector halvings = {0};
    FOR(k, 0, terms) halvings += f[k][i] * m[k];
    return power_of_two(halvings);
}

INLINE void survive_vector(Tile t, count terms, const float **f, const vector *m, vector *y) {
    FOR_FEW(i, t.cells) y[i * t.vectors] *= survival(terms, f, m, i);
}

/* y *= exp(-hazard). Terms that no slot has are left out. Habitats are often the same all over a
   tile, and then one exponential serves every cell. */
static void survive(Tile t, const Hazard *h, vector *y) {
    uint32_t seen = 0, varying = 0;
    FOR(v, 0, t.vectors) if (h->used[v]) {
        const float *f[MOST_TERMS];
        vector m[MOST_TERMS];
        count terms = 0;
        for (uint32_t rest = h->used[v]; rest; rest &= rest - 1) {
            const int k = __builtin_ctz(rest);
            const float *factor = f[terms] = h->by_cell + k * t.all_cells + t.first;
            m[terms++] = h->by_cohort[k * t.vectors + v] * -LOG2_E;
            if (!(seen >> k & 1)) varying |= (uint32_t)differs(factor, t.cells, *factor) << k;
            seen |= 1u << k;
        }
        if (!(varying & h->used[v])) {
            const vector share = survival(terms, f, m, 0);
            FOR(i, 0, t.cells) y[i * t.vectors + v] *= share;
        }
        else if (terms == 1) survive_vector(t, 1, f, m, y + v);
        else if (terms == 2) survive_vector(t, 2, f, m, y + v);
        else if (terms == 3) survive_vector(t, 3, f, m, y + v);
        else survive_vector(t, terms, f, m, y + v);
    }
}

/* y *= 1 - share, for each term but `spared`. Most tiles have no fishery. */
static void remove_shares(Tile t, const Hazard *h, vector *y, count spared) {
    FOR(k, 0, h->terms) {
        const float *share = h->by_cell + k * t.all_cells + t.first;
        if (k == spared || !differs(share, t.cells, 0)) continue;
        FOR(v, 0, t.vectors) if (h->used[v] >> k & 1) {
            const vector selected = h->by_cohort[k * t.vectors + v];
            FOR(i, 0, t.cells) y[i * t.vectors + v] *= 1 - share[i] * selected;
        }
    }
}

INLINE void add_dots_of(count vectors, count cells, float *total, float scale, const vector *y,
                        const vector *weights) {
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

/* total += scale * (y . by_slot), for each cell. Arrays by cell are the whole grid's. */
static void add_dots(Tile t, float *total, float scale, const vector *y, const vector *by_slot) {
    if (!any(by_slot, t.vectors)) return;
    if (t.vectors == FEWEST) add_dots_of(FEWEST, t.cells, total + t.first, scale, y, by_slot);
    else add_dots_of(t.vectors, t.cells, total + t.first, scale, y, by_slot);
}

/* total += scale * (by_cell . y), for each slot. */
static void add_by_slot(Tile t, vector *total, float scale, const vector *y, const float *by_cell) {
    const float *weight = by_cell + t.first;
    FOR(v, 0, t.vectors) {
        vector even = {0}, odd = {0};
        for (count i = 0; i + 1 < t.cells; i += 2) {
            even += weight[i] * y[i * t.vectors + v];
            odd += weight[i + 1] * y[(i + 1) * t.vectors + v];
        }
        if (t.cells % 2) even += weight[t.cells - 1] * y[(t.cells - 1) * t.vectors + v];
        total[v] += scale * (even + odd);
    }
}

/* y += by_cell times by_slot. */
static void add_outer(Tile t, vector *y, const float *by_cell, const vector *by_slot) {
    FOR(v, 0, t.vectors) if (any(by_slot + v, 1)) {
        const vector share = by_slot[v];
        FOR_FEW(i, t.cells) y[i * t.vectors + v] += by_cell[t.first + i] * share;
    }
}
