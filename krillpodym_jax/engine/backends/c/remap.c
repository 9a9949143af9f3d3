/* A week's matrix, built on the host for compiled_remap.py. The Python files named below are the
   reference, and explain the method. Cells are tracked and deposited a vector at a time. */
#include <math.h>

#include "buffers.h"

enum { WEST, EAST, SOUTH, NORTH, QUARTERS = 4, PIECES = 4 };

typedef struct { /* cells.py */
    count n;
    const int32_t (*neighbour)[4], *position;
    const float *area, *period;
} Cells;

typedef struct { whole cell; vector x, y, expansion, time_left; } Points;

static Cells take_cells(Buffers *b) {
    const void *neighbour = take(b, NULL, INTEGERS, "neighbour", "cell 4");
    return (Cells){size_of(b, "cell"), neighbour, take(b, NULL, INTEGERS, "position", "2 cell"),
                   take(b, NULL, FLOATS, "area", "cell"), take(b, NULL, FLOATS, "period", "")};
}

/* tracking.py */

INLINE vector time_to_face(vector x, vector speed, vector low, vector high) {
    whole forward = speed > 0;
    whole leaves = (magnitude(speed) > 1e-9f) & (where(forward, high, -low) > 1e-9f);
    speed = where(leaves, speed, ALL(1));
    vector ratio = where(leaves, where(forward, high, low), ALL(1)) / speed, z = ratio - 1;
    whole still = z == 0;
    vector distance = where(forward, ALL(1), ALL(0)) - x;
    vector stretched = distance * where(still, ALL(1), logarithm(ratio));
    return where(leaves, stretched / (speed * where(still, ALL(1), z)), ALL(2));
}

INLINE vector moved(vector x, vector speed, vector slope, vector time) {
    vector z = least(slope * time, ALL(30));
    whole near = magnitude(z) < 0.3f;
    vector series = 1.f / 24 + z * (1.f / 120 + z * (1.f / 720 + z * (1.f / 5040)));
    series = 1 + z * (1.f / 2 + z * (1.f / 6 + z * series));
    vector growth = where(near, series, (power_of_two(z * LOG2_E) - 1) / where(near, ALL(1), z));
    return clip(x + speed * time * growth, 0, 1);
}

/* The side by which each point leaves its cell, or -1. */
INLINE whole to_next_face(Points *p, const vector flow[4]) {
    vector along = flow[EAST] - flow[WEST], up = flow[NORTH] - flow[SOUTH];
    vector u = flow[WEST] + along * p->x, v = flow[SOUTH] + up * p->y;
    vector time_x = time_to_face(p->x, u, flow[WEST], flow[EAST]);
    vector time_y = time_to_face(p->y, v, flow[SOUTH], flow[NORTH]);
    vector time = least(least(time_x, time_y), p->time_left);
    whole crosses = time < p->time_left;
    whole crosses_x = crosses & (time_x <= time_y), crosses_y = crosses & ~crosses_x;
    p->x = where(crosses_x, where(u < 0, ALL(1), ALL(0)), moved(p->x, u, along, time));
    p->y = where(crosses_y, where(v < 0, ALL(1), ALL(0)), moved(p->y, v, up, time));
    p->expansion += time * (along + flow[NORTH] - flow[SOUTH]);
    p->time_left = where(crosses, p->time_left - time, ALL(0));
    return (crosses_x & (WEST - (u > 0))) | (crosses_y & (SOUTH - (v > 0))) | ~crosses;
}

static void track(const Cells *c, const float (*rates)[4], float most_crossings, count first,
                  Points ends[QUARTERS]) {
    FOR(q, 0, QUARTERS) {
        ends[q] = (Points){.x = ALL(0.25f + 0.5f * (q % 2)), .y = ALL(0.25f + 0.5f * (q / 2))};
        ends[q].time_left = ALL(1);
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

/* Where a cell's quarters end along one axis: so many cells on, and so far into that cell. */
typedef struct { vector cells[QUARTERS], offset[QUARTERS], past[QUARTERS], across[QUARTERS]; } Ends;

static void spill(Ends *e, const vector *variance) {
    vector at[QUARTERS];
    FOR(q, 0, QUARTERS) at[q] = e->cells[q] + e->offset[q];
    vector along = at[1] - at[0] + at[3] - at[2], up = at[2] - at[0] + at[3] - at[1];
    vector width = most((along * along + up * up) / 4, ALL(0.25f));
    FOR(lane, 0, LANES) width[lane] = sqrtf(width[lane]);
    width = least(width / (1 - 2 * *variance), ALL(1));
    FOR(q, 0, QUARTERS)
        e->past[q] = most(magnitude(e->offset[q] - 0.5f) - 0.5f + width / 2, ALL(0)) / width;
}

INLINE vector spread_of(const Ends *e) {
    vector landed[QUARTERS], within[QUARTERS], at[QUARTERS];
    FOR(q, 0, QUARTERS) {
        landed[q] = e->cells[q] + where(e->offset[q] > 0.5f, e->across[q], -e->across[q]);
        within[q] = e->across[q] * (1 - e->across[q]);
        at[q] = e->cells[q] + e->offset[q];
    }
    return clip(variance_of(landed) + mean(within) - variance_of(at) + 1.f / 16, 0, 0.5f);
}

typedef struct {
    whole destination[QUARTERS][PIECES];
    vector share[QUARTERS][PIECES], expansion, spread[2];
} Deposit;

static void deposit(const Cells *c, const Points ends[QUARTERS], const vector *added, Deposit *d) {
    const float period = *c->period;
    Ends on[2];
    vector expansion[QUARTERS];
    whole column[QUARTERS], row[QUARTERS];
    FOR(q, 0, QUARTERS) FOR(lane, 0, LANES) {
        int32_t cell = ends[q].cell[lane];
        int side_x = WEST + (ends[q].x[lane] > 0.5f), side_y = SOUTH + (ends[q].y[lane] > 0.5f);
        int32_t along_x = c->neighbour[cell][side_x], along_y = c->neighbour[cell][side_y];
        int32_t by_x = along_x < 0 ? -1 : c->neighbour[along_x][side_y];
        int32_t by_y = along_y < 0 ? -1 : c->neighbour[along_y][side_x];
        whole *to = d->destination[q];
        to[0][lane] = cell, to[1][lane] = along_x, to[2][lane] = along_y;
        to[3][lane] = MOST(by_x, by_y);
        column[q][lane] = c->position[cell], row[q][lane] = c->position[c->n + cell];
    }
    FOR(q, 0, QUARTERS) {
        vector east = __builtin_convertvector(column[q] - column[0], vector);
        vector turn = ALL(rintf(period)), back = where(east < -period / 2, -turn, ALL(0));
        on[0].cells[q] = east - where(east >= period / 2, turn, back);
        on[1].cells[q] = __builtin_convertvector(row[q] - row[0], vector);
        on[0].offset[q] = ends[q].x, on[1].offset[q] = ends[q].y;
        expansion[q] = power_of_two(clip(ends[q].expansion, -20, 3) * LOG2_E);
    }
    FOR(k, 0, 2) spill(on + k, added + k);
    FOR(q, 0, QUARTERS) {
        vector x = on[0].past[q], y = on[1].past[q];
        vector overlap[PIECES] = {(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y};
        FOR(k, 1, PIECES) overlap[k] = where(d->destination[q][k] >= 0, overlap[k], ALL(0));
        vector scale = 0.25f / (overlap[0] + overlap[1] + overlap[2] + overlap[3]);
        FOR(k, 0, PIECES) d->share[q][k] = overlap[k] * scale;
        FOR(k, 0, PIECES) d->destination[q][k] |= ~(d->share[q][k] > 0);
        FOR(k, 0, 2) on[k].across[q] = 4 * scale * (overlap[1 + k] + overlap[3]);
    }
    FOR(k, 0, 2) d->spread[k] = spread_of(on + k);
    d->expansion = mean(expansion);
}

typedef struct { count entries; int32_t *row, *column; float *weight; } Listed;

static Listed take_listed(Buffers *b) {
    int32_t *row = take(b, NULL, INTEGERS, "row", "entry");
    return (Listed){size_of(b, "entry"), row, take(b, NULL, INTEGERS, "column", "entry"),
                    take(b, NULL, FLOATS, "weight", "entry")};
}

/* Append one cell's shares, with no branches, as none could be predicted. `latest` is each
   destination's last entry, and empty pieces go to its element -1. */
INLINE void append(Listed *m, const Deposit *d, count lane, int32_t source, int32_t *latest) {
    const int32_t own = m->entries;
    FOR(e, own, own + QUARTERS * PIECES) m->weight[e] = 0, m->column[e] = source;
    FOR(q, 0, QUARTERS) FOR_FEW(k, PIECES) {
        int32_t to = d->destination[q][k][lane], known = latest[to];
        int32_t is_old = -((known >= own) & (to >= 0));
        int32_t entry = (known & is_old) | ((int32_t)m->entries & ~is_old);
        latest[to] = entry, m->row[entry] = to;
        m->weight[entry] += d->share[q][k][lane];
        m->entries += ~is_old & (to >= 0);
    }
}

/* balance.py: the shares become weights. The scratch is three rows of whole vectors. */
static void balance(Cells c, Listed m, const float *expansion, count rounds, float over_relaxation,
                    float most_scaling, float *scratch) {
    const count n = c.n, padded = (n + LANES - 1) / LANES * LANES;
    float *scale = scratch, *sent = scale + padded, *filled = sent + padded;
    FOR(i, 0, padded) scale[i] = 1;
    for (count round = 0;; round++) {
        memset(sent, 0, 2 * padded * sizeof *sent);
        FOR(e, 0, m.entries) sent[m.column[e]] += m.weight[e] * scale[m.row[e]];
        if (round >= rounds) break;
        FOR(i, 0, n) sent[i] = c.area[i] * expansion[i] / sent[i];
        FOR(e, 0, m.entries) filled[m.row[e]] += m.weight[e] * sent[m.column[e]];
        FOR(i, 0, n) filled[i] *= scale[i] / c.area[i];
        for (count i = 0; i < n; i += LANES) {
            vector fullness = logarithm(most(*(vector *)(filled + i), ALL(1e-3f)));
            vector change = power_of_two(-over_relaxation * LOG2_E * fullness);
            vector *s = (vector *)(scale + i);
            *s = clip(*s * change, 1 / most_scaling, most_scaling);
        }
    }
    FOR(e, 0, m.entries) {
        const int32_t to = m.row[e], from = m.column[e];
        m.weight[e] = m.weight[e] * scale[to] / sent[from] * (c.area[from] / c.area[to]);
    }
}

/* The matrix's entries, in order of their sources, and how many there are. */
void find_entries(const Buffer *list, char *error) {
    Buffers b = {list, error, ""};
    const Cells c = take_cells(&b);
    axis(&b, "entry")->size = QUARTERS * PIECES * c.n + 1;
    axis(&b, "padded")->size = c.n + BLOCK;
    Listed m = take_listed(&b);
    const float (*rates)[4] = take(&b, NULL, FLOATS, "rates", "cell 4");
    const float *most_crossings = take(&b, NULL, FLOATS, "most_crossings", "");
    const float *variance = take(&b, NULL, FLOATS, "variance", "2 cell");
    const int32_t *rounds = take(&b, NULL, INTEGERS, "rounds", "");
    const float *over_relaxation = take(&b, NULL, FLOATS, "over_relaxation", "");
    const float *most_scaling = take(&b, NULL, FLOATS, "most_scaling", "");
    int32_t *entries = take(&b, NULL, INTEGERS, "entries", "");
    int32_t *latest = take(&b, NULL, INTEGERS, "latest", "padded");
    float *spread = take(&b, NULL, FLOATS, "spread", "2 cell");
    float *expansion = take(&b, NULL, FLOATS, "scratch", "4 padded"); /* and then balance's three */
    if (!is_sound(&b)) return;
    m.entries = 0;
    memset(latest, -1, (c.n + 1) * sizeof *latest);
    for (count first = 0; first < c.n; first += LANES) {
        const count lanes = LEAST(LANES, c.n - first);
        Points ends[QUARTERS];
        Deposit d;
        vector added[2] = {0};
        FOR(k, 0, 2) FOR(lane, 0, lanes) added[k][lane] = variance[k * c.n + first + lane];
        track(&c, rates, *most_crossings, first, ends);
        deposit(&c, ends, added, &d);
        FOR(lane, 0, lanes) {
            append(&m, &d, lane, first + lane, latest + 1);
            expansion[first + lane] = d.expansion[lane];
            FOR(k, 0, 2) spread[k * c.n + first + lane] = d.spread[k][lane];
        }
    }
    balance(c, m, expansion, *rounds, *over_relaxation, *most_scaling, expansion + c.n + BLOCK);
    *entries = m.entries;
}

/* pattern.py */

void count_rows(const Buffer *list, char *error) {
    Buffers b = {list, error, ""};
    const Listed m = take_listed(&b);
    int32_t *length = take(&b, NULL, INTEGERS | ZEROED, "length", "cell");
    if (is_sound(&b)) FOR(e, 0, m.entries) length[m.row[e]]++;
}

void arrange(const Buffer *list, char *error) {
    Buffers b = {list, error, ""};
    const Listed m = take_listed(&b);
    const int32_t *first_segment = take(&b, NULL, INTEGERS, "first_segment", "cell");
    int32_t *rank = take(&b, NULL, INTEGERS | ZEROED, "rank", "cell");
    int32_t *column = take(&b, NULL, INTEGERS | ZEROED, "rows.column", "width cell");
    float *weight = take(&b, NULL, FLOATS | ZEROED, "rows.weight", "width cell");
    int32_t *tail_column = take(&b, NULL, INTEGERS | ZEROED, "rows.tail_column", "4 segment");
    float *tail_weight = take(&b, NULL, FLOATS | ZEROED, "rows.tail_weight", "4 segment");
    const count n = size_of(&b, "cell"), width = size_of(&b, "width");
    const count segments = size_of(&b, "segment");
    if (!is_sound(&b)) return;
    FOR(e, 0, m.entries) {
        const count i = m.row[e], k = rank[i]++, over = k - width;
        if (over < 0) column[k * n + i] = m.column[e], weight[k * n + i] = m.weight[e];
        else {
            const count place = over % TAIL_WIDTH * segments + first_segment[i] + over / TAIL_WIDTH;
            tail_column[place] = m.column[e], tail_weight[place] = m.weight[e];
        }
    }
    FOR(i, 0, n) if (!rank[i]) column[i] = i;
    FOR(k, 1, width) FOR(i, 0, n) column[k * n + i] |= column[i] & -(k >= rank[i]);
}

/* eddies.py */

void find_partners(const Buffer *list, char *error) {
    Buffers b = {list, error, ""};
    const Cells c = take_cells(&b);
    const int32_t *stride = take(&b, NULL, INTEGERS, "stride", "2 cell");
    int32_t *partner = take(&b, NULL, INTEGERS, "partner", "4 cell");
    if (is_sound(&b)) FOR(side, 0, PARTNERS) FOR(i, 0, c.n) {
        int32_t cell = i, heading = side;
        FOR(move, 0, stride[side / 2 * c.n + i]) {
            int32_t ahead = c.neighbour[cell][heading];
            if (ahead < 0) heading ^= 1; else cell = ahead;
        }
        partner[side * c.n + i] = cell;
    }
}

void weigh_exchange(const Buffer *list, char *error) {
    Buffers b = {list, error, ""};
    const Cells c = take_cells(&b);
    const int32_t *partner = take(&b, NULL, INTEGERS, "partner", "4 cell");
    const int32_t *stride = take(&b, NULL, INTEGERS, "stride", "2 cell");
    const float *wanted = take(&b, NULL, FLOATS, "wanted", "2 cell");
    const float *spread = take(&b, NULL, FLOATS, "spread", "2 cell");
    float *own = take(&b, NULL, FLOATS, "scratch", "2 cell");
    float *weight = take(&b, NULL, FLOATS, "weight", "4 cell");
    float *back = take(&b, NULL, FLOATS | OPTIONAL, "back", "4 cell");
    if (!is_sound(&b)) return;
    FOR(i, 0, 2 * c.n) own[i] = (wanted[i] - LEAST(spread[i], wanted[i])) / (stride[i] * stride[i]);
    FOR(side, 0, PARTNERS) FOR(i, 0, c.n) {
        const count place = side * c.n + i, other = partner[place];
        const float *along = own + side / 2 * c.n, shared = (along[i] + along[other]) / 2;
        weight[place] = shared * c.area[other] / (c.area[other] + c.area[i]);
        if (back) back[place] = shared - weight[place];
    }
}
