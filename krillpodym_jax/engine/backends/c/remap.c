/* A week's matrix, built on the host for building.py. The Python files named below are the
   reference, and explain the method. Cells are tracked and deposited a vector at a time. */
#include <math.h>

#include "vectors.h"

enum { WEST, EAST, SOUTH, NORTH, QUARTERS = 4, PIECES = 4 };

typedef struct { /* cells.py */
    count n;
    const int32_t (*neighbour)[4], *position;
    const float *area;
    float period;
} Cells;

typedef struct { whole cell; vector x, y, expansion, time_left; } Points;

/* tracking.py */

INLINE vector time_to_face(vector x, vector speed, vector low, vector high) {
    whole forward = speed > 0, leaves = (magnitude(speed) > 1e-9f) & (where(forward, high, -low) > 1e-9f);
    speed = where(leaves, speed, ALL(1));
    vector ratio = where(leaves, where(forward, high, low), ALL(1)) / speed, z = ratio - 1;
    whole still = z == 0;
    vector distance = where(forward, ALL(1), ALL(0)) - x;
    vector time = distance * where(still, ALL(1), logarithm(ratio)) / (speed * where(still, ALL(1), z));
    return where(leaves, time, ALL(2));
}

INLINE vector moved(vector x, vector speed, vector slope, vector time) {
    vector z = least(slope * time, ALL(30));
    whole near = magnitude(z) < 0.3f;
    vector series = 1 + z * (1.f / 2 + z * (1.f / 6 + z * (1.f / 24 + z * (1.f / 120 + z * (1.f / 720 + z * (1.f / 5040))))));
    vector growth = where(near, series, (power_of_two(z * LOG2_E) - 1) / where(near, ALL(1), z));
    return clip(x + speed * time * growth, 0, 1);
}

/* The side by which each point leaves its cell, or -1. */
INLINE whole to_next_face(Points *p, const vector flow[4]) {
    vector along = flow[EAST] - flow[WEST], up = flow[NORTH] - flow[SOUTH];
    vector u = flow[WEST] + along * p->x, v = flow[SOUTH] + up * p->y;
    vector time_x = time_to_face(p->x, u, flow[WEST], flow[EAST]), time_y = time_to_face(p->y, v, flow[SOUTH], flow[NORTH]);
    vector time = least(least(time_x, time_y), p->time_left);
    whole crosses = time < p->time_left, crosses_x = crosses & (time_x <= time_y), crosses_y = crosses & ~crosses_x;
    p->x = where(crosses_x, where(u < 0, ALL(1), ALL(0)), moved(p->x, u, along, time));
    p->y = where(crosses_y, where(v < 0, ALL(1), ALL(0)), moved(p->y, v, up, time));
    p->expansion += time * (along + flow[NORTH] - flow[SOUTH]);
    p->time_left = where(crosses, p->time_left - time, ALL(0));
    return (crosses_x & (WEST - (u > 0))) | (crosses_y & (SOUTH - (v > 0))) | ~crosses;
}

static void track(const Cells *c, const float (*rates)[4], float most_crossings, count first, Points ends[QUARTERS]) {
    FOR(q, 0, QUARTERS) {
        ends[q] = (Points){.x = ALL(0.25f + 0.5f * (q % 2)), .y = ALL(0.25f + 0.5f * (q / 2)), .time_left = ALL(1)};
        FOR(lane, 0, LANES) ends[q].cell[lane] = LEAST(first + lane, c->n - 1);
    }
    for (count crossings = 0, going = 1; going && crossings < most_crossings; crossings++) {
        vector flow[QUARTERS][4];
        whole side[QUARTERS];
        FOR(q, 0, QUARTERS) FOR(lane, 0, LANES) {
            const float *about = rates[ends[q].cell[lane]];
            FOR_FEW(k, 4) flow[q][k][lane] = about[k];
        }
        FOR(q, 0, QUARTERS) side[q] = to_next_face(ends + q, flow[q]);
        FOR(q, 0, QUARTERS) FOR(lane, 0, LANES) {
            int32_t here = ends[q].cell[lane], beyond = c->neighbour[here][side[q][lane] & 3];
            int32_t stays = (side[q][lane] | beyond) >> 31;
            ends[q].cell[lane] = (here & stays) | (beyond & ~stays);
        }
        going = any_lane(~(side[0] & side[1] & side[2] & side[3]) >> 31);
    }
}

/* deposit.py */

INLINE vector mean(const vector x[QUARTERS]) { return (x[0] + x[1] + x[2] + x[3]) / 4; }

INLINE vector variance_of(const vector x[QUARTERS]) {
    vector squares[QUARTERS], middle = mean(x);
    FOR(q, 0, QUARTERS) squares[q] = (x[q] - middle) * (x[q] - middle);
    return mean(squares);
}

static void spill(const vector *offset, const vector *whole_cells, const vector *variance, vector *past) {
    vector at[QUARTERS];
    FOR(q, 0, QUARTERS) at[q] = whole_cells[q] + offset[q];
    vector along = at[1] - at[0] + at[3] - at[2], up = at[2] - at[0] + at[3] - at[1];
    vector width = most((along * along + up * up) / 4, ALL(0.25f));
    FOR(lane, 0, LANES) width[lane] = sqrtf(width[lane]);
    width = least(width / (1 - 2 * *variance), ALL(1));
    FOR(q, 0, QUARTERS) past[q] = most(magnitude(offset[q] - 0.5f) - 0.5f + width / 2, ALL(0)) / width;
}

static void spread_of(const vector *offset, const vector *whole_cells, const vector *across, vector *spread) {
    vector landed[QUARTERS], within[QUARTERS], at[QUARTERS];
    FOR(q, 0, QUARTERS) {
        landed[q] = whole_cells[q] + where(offset[q] > 0.5f, across[q], -across[q]);
        within[q] = across[q] * (1 - across[q]), at[q] = whole_cells[q] + offset[q];
    }
    *spread = clip(variance_of(landed) + mean(within) - variance_of(at) + 1.f / 16, 0, 0.5f);
}

typedef struct { whole destination[QUARTERS][PIECES]; vector share[QUARTERS][PIECES], expansion, spread[2]; } Deposit;

static void deposit(const Cells *c, const Points ends[QUARTERS], const vector variance[2], Deposit *d) {
    vector offset[2][QUARTERS], whole_cells[2][QUARTERS], past[2][QUARTERS], across[2][QUARTERS], expansion[QUARTERS];
    whole column[QUARTERS], row[QUARTERS];
    FOR(q, 0, QUARTERS) FOR(lane, 0, LANES) {
        int32_t cell = ends[q].cell[lane];
        int side_x = WEST + (ends[q].x[lane] > 0.5f), side_y = SOUTH + (ends[q].y[lane] > 0.5f);
        int32_t along_x = c->neighbour[cell][side_x], along_y = c->neighbour[cell][side_y];
        int32_t by_x = along_x < 0 ? -1 : c->neighbour[along_x][side_y], by_y = along_y < 0 ? -1 : c->neighbour[along_y][side_x];
        whole *to = d->destination[q];
        to[0][lane] = cell, to[1][lane] = along_x, to[2][lane] = along_y, to[3][lane] = MOST(by_x, by_y);
        column[q][lane] = c->position[cell], row[q][lane] = c->position[c->n + cell];
    }
    FOR(q, 0, QUARTERS) {
        vector east = __builtin_convertvector(column[q] - column[0], vector), turn = ALL(rintf(c->period));
        whole_cells[0][q] = east - where(east >= c->period / 2, turn, where(east < -c->period / 2, -turn, ALL(0)));
        whole_cells[1][q] = __builtin_convertvector(row[q] - row[0], vector);
        offset[0][q] = ends[q].x, offset[1][q] = ends[q].y;
        expansion[q] = power_of_two(clip(ends[q].expansion, -20, 3) * LOG2_E);
    }
    FOR(axis, 0, 2) spill(offset[axis], whole_cells[axis], variance + axis, past[axis]);
    FOR(q, 0, QUARTERS) {
        vector x = past[0][q], y = past[1][q], overlap[PIECES] = {(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y};
        FOR(k, 1, PIECES) overlap[k] = where(d->destination[q][k] >= 0, overlap[k], ALL(0));
        vector scale = 0.25f / (overlap[0] + overlap[1] + overlap[2] + overlap[3]);
        FOR(k, 0, PIECES) d->share[q][k] = overlap[k] * scale, d->destination[q][k] |= ~(d->share[q][k] > 0);
        FOR(axis, 0, 2) across[axis][q] = 4 * scale * (overlap[1 + axis] + overlap[3]);
    }
    FOR(axis, 0, 2) spread_of(offset[axis], whole_cells[axis], across[axis], d->spread + axis);
    d->expansion = mean(expansion);
}

/* The matrix's entries, in order of their sources, and how many there are. The three lists have
   room for one more than every piece, and `latest` for one more than every cell. */
int find_entries(const Cells *c, const float (*rates)[4], float most_crossings, const float *variance,
                 int32_t *destination, int32_t *source, float *share, float *expansion, float *spread, int32_t *latest) {
    const count n = c->n;
    int32_t entries = 0;
    memset(latest++, -1, (n + 1) * sizeof *latest); /* each destination's last entry; empty pieces go to -1 */
    for (count first = 0; first < n; first += LANES) {
        const count lanes = LEAST(LANES, n - first);
        Points ends[QUARTERS];
        Deposit d;
        vector added[2] = {0};
        FOR(axis, 0, 2) FOR(lane, 0, lanes) added[axis][lane] = variance[axis * n + first + lane];
        track(c, rates, most_crossings, first, ends);
        deposit(c, ends, added, &d);
        FOR(lane, 0, lanes) {
            const int32_t own = entries;
            FOR(e, own, own + QUARTERS * PIECES) share[e] = 0, source[e] = first + lane;
            FOR(q, 0, QUARTERS) FOR_FEW(k, PIECES) { /* with no branches, as none could be predicted */
                int32_t to = d.destination[q][k][lane], known = latest[to], is_old = -((known >= own) & (to >= 0));
                int32_t entry = (known & is_old) | (entries & ~is_old);
                latest[to] = entry, destination[entry] = to, share[entry] += d.share[q][k][lane];
                entries += ~is_old & (to >= 0);
            }
            expansion[first + lane] = d.expansion[lane];
            FOR(axis, 0, 2) spread[axis * n + first + lane] = d.spread[axis][lane];
        }
    }
    return entries;
}

/* balance.py: the shares become weights. The scratch is three rows of whole vectors. */
void balance(const Cells *c, count entries, const int32_t *destination, const int32_t *source, float *share,
             const float *expansion, count rounds, float over_relaxation, float most_scaling, float *scratch) {
    const count n = c->n, padded = (n + LANES - 1) / LANES * LANES;
    float *scale = scratch, *sent = scale + padded, *filled = sent + padded;
    FOR(i, 0, padded) scale[i] = 1;
    for (count round = 0;; round++) {
        memset(sent, 0, 2 * padded * sizeof *sent);
        FOR(e, 0, entries) sent[source[e]] += share[e] * scale[destination[e]];
        if (round == rounds) break;
        FOR(i, 0, n) sent[i] = c->area[i] * expansion[i] / sent[i];
        FOR(e, 0, entries) filled[destination[e]] += share[e] * sent[source[e]];
        FOR(i, 0, n) filled[i] *= scale[i] / c->area[i];
        for (count i = 0; i < n; i += LANES) {
            vector *s = (vector *)(scale + i), fullness = logarithm(most(*(vector *)(filled + i), ALL(1e-3f)));
            *s = clip(*s * power_of_two(-over_relaxation * LOG2_E * fullness), 1 / most_scaling, most_scaling);
        }
    }
    FOR(e, 0, entries) share[e] = share[e] * scale[destination[e]] / sent[source[e]] * (c->area[source[e]] / c->area[destination[e]]);
}

/* pattern.py */

void count_rows(count entries, const int32_t *row, int32_t *length) { FOR(e, 0, entries) length[row[e]]++; }

/* `rank`, `columns` and `weights` start as zeros. */
void arrange(count entries, const int32_t *row, const int32_t *column, const float *weight, count n, count width,
             count segments, const int32_t *first_segment, int32_t *rank, int32_t *columns, float *weights) {
    FOR(e, 0, entries) {
        count i = row[e], k = rank[i]++, over = k - width;
        count place = over < 0 ? k * n + i : width * n + over % TAIL_WIDTH * segments + first_segment[i] + over / TAIL_WIDTH;
        columns[place] = column[e], weights[place] = weight[e];
    }
    FOR(i, 0, n) if (!rank[i]) columns[i] = i;
    FOR(k, 1, width) FOR(i, 0, n) columns[k * n + i] |= columns[i] & -(k >= rank[i]);
}

/* eddies.py */

void find_partners(const Cells *c, const int32_t *stride, int32_t *partner) {
    FOR(side, 0, PARTNERS) FOR(i, 0, c->n) {
        int32_t cell = i, heading = side;
        FOR(move, 0, stride[side / 2 * c->n + i]) {
            int32_t ahead = c->neighbour[cell][heading];
            if (ahead < 0) heading ^= 1; else cell = ahead;
        }
        partner[side * c->n + i] = cell;
    }
}

/* `own` is scratch, and `back` may be null. */
void weigh_exchange(const Cells *c, const int32_t *partner, const int32_t *stride, const float *wanted,
                    const float *spread, float *own, float *weight, float *back) {
    FOR(i, 0, 2 * c->n) own[i] = (wanted[i] - LEAST(spread[i], wanted[i])) / (stride[i] * stride[i]);
    FOR(side, 0, PARTNERS) FOR(i, 0, c->n) {
        const count place = side * c->n + i, other = partner[place];
        const float *along = own + side / 2 * c->n, shared = (along[i] + along[other]) / 2;
        weight[place] = shared * c->area[other] / (c->area[other] + c->area[i]);
        if (back) back[place] = shared - weight[place];
    }
}
