/* Arrays that Python hands over by name. Each is asked for with its type and the names of its axes,
   and an axis has one size wherever it appears. The cell numbers that they hold are trusted. */
#include <stdarg.h>
#include <stdio.h>

#include "vectors.h"

enum { MOST_BUFFERS = 64, MOST_AXES = 32, ERROR_LENGTH = 200, UNKNOWN = -1 };
enum { FLOATS = 'f', INTEGERS = 'i', RESULT = 'r' /* floats that XLA lets us write */ };
enum { OPTIONAL = 1 << 8, ZEROED = 1 << 9, SUMMED = RESULT | OPTIONAL | ZEROED };

typedef struct { const char *name; void *data; const count *dims; int32_t rank, type; } Buffer;
typedef struct { const char *name; count length, size; } Axis;

typedef struct {
    const Buffer *list; /* which ends with one that has no name */
    char *error;        /* the first, or empty */
    const char *group;  /* how the names that are being asked for begin */
    Axis axes[MOST_AXES];
    struct { const Axis *axis; void *pointer; int is_taken; } use[MOST_BUFFERS];
} Buffers;

#define APART static __attribute__((noinline, unused)) /* inlining would only slow the build */

APART int require(Buffers *b, int holds, const char *format, ...) {
    va_list values;
    va_start(values, format);
    if (!holds && !*b->error) {
        const int said = sprintf(b->error, "The kernel's buffer ");
        vsnprintf(b->error + said, ERROR_LENGTH - said, format, values);
    }
    va_end(values);
    return holds;
}

/* That of the first word. A digit is its own size. */
APART Axis *axis(Buffers *b, const char *name) {
    const count length = strcspn(name, " ");
    Axis *a = b->axes;
    while (a->name && (a->length != length || memcmp(a->name, name, length))) a++;
    if (!a->name) *a = (Axis){name, length, *name <= '9' ? *name - '0' : UNKNOWN};
    return a;
}

APART count size_of(Buffers *b, const char *name) { return MOST(axis(b, name)->size, 0); }

APART count bytes_from(const Buffer *given, int first_axis) {
    count bytes = sizeof(float);
    FOR(k, first_axis, given->rank) bytes *= given->dims[k];
    return bytes;
}

/* Whether there are any buffers in this group. */
APART int enter(Buffers *b, const char *group) {
    const Buffer *given = b->list;
    while (given->name && strncmp(given->name, group, strlen(group))) given++;
    b->group = group;
    return given->name != NULL;
}

APART void check_shape(Buffers *b, const Buffer *given, const char *axes) {
    int rank = 0;
    for (const char *word = axes; *word; rank++) {
        Axis *a = axis(b, word);
        word += a->length + (word[a->length] == ' ');
        if (rank >= given->rank) continue;
        if (a->size == UNKNOWN) a->size = given->dims[rank];
        require(b, a->size == given->dims[rank], "%s (%s) has %ld on axis %d, and not %ld",
                given->name, axes, (long)given->dims[rank], rank, (long)a->size);
    }
    require(b, rank == given->rank, "%s (%s) has %d axes", given->name, axes, given->rank);
}

/* A buffer's numbers. If `pointer` is the address of one, `choose` keeps that at a row of them. */
APART void *take(Buffers *b, void *pointer, int kind, const char *name, const char *axes) {
    const count skipped = strlen(b->group), type = kind & ~(OPTIONAL | ZEROED);
    for (count k = 0; k < MOST_BUFFERS && b->list[k].name; k++) {
        const Buffer *given = b->list + k;
        if (b->use[k].is_taken || strncmp(given->name, b->group, skipped)) continue;
        if (strcmp(given->name + skipped, name)) continue;
        require(b, given->type == type, "%s is not %s", given->name,
                type == INTEGERS ? "int32" : type == FLOATS ? "float32" : "a float32 result");
        check_shape(b, given, axes);
        if (kind & ZEROED && !*b->error) memset(given->data, 0, bytes_from(given, 0));
        if (pointer) memcpy(pointer, &given->data, sizeof given->data);
        b->use[k] = (__typeof__(*b->use)){pointer ? axis(b, axes) : NULL, pointer, 1};
        return given->data;
    }
    require(b, kind & OPTIONAL, "%s%s is missing", b->group, name);
    return NULL;
}

/* Whether all was well, and nothing was given that was not asked for. */
APART int is_sound(Buffers *b) {
    for (count k = 0; b->list[k].name; k++)
        require(b, k < MOST_BUFFERS && b->use[k].is_taken, "%s is not expected", b->list[k].name);
    return !*b->error;
}

/* Move the pointers of all buffers that begin with this axis to one row, if there is such a row. */
APART int choose(Buffers *b, const char *name, count row, const char *chooser) {
    const Axis *a = axis(b, name);
    if (a->size == UNKNOWN) return 1;
    for (count k = 0; row >= 0 && row < a->size && b->list[k].name; k++) {
        if (b->use[k].axis != a) continue;
        const char *there = (char *)b->list[k].data + row * bytes_from(b->list + k, 1);
        memcpy(b->use[k].pointer, &there, sizeof there);
    }
    return require(b, row >= 0 && row < a->size, "%s asks for row %ld of %ld", chooser, (long)row,
                   (long)a->size);
}
