/* The lower triangle of X'X. It takes half the work of a general product, and the threads are ours to choose.
 * Every entry is summed in the same order, however the work is split. */
#include <stdlib.h>
#include <string.h>

typedef double pack __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));

#define WIDTH (3 * LANES) /* a tile of LANES by WIDTH sums stays in registers */
#define DEPTH 128
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

static inline void add_tile(const double *left, const pack *right, int depth, double *gram, long long stride) {
    pack sum[LANES][3] = {{{0}}};
    for (int k = 0; k < depth; k++) EACH(r, LANES) EACH(c, 3) sum[r][c] += left[k * WIDTH + r] * right[3 * k + c];
    EACH(r, LANES) EACH(c, 3) ((pack *)(gram + r * stride))[c] += sum[r][c];
}

/* Adds panels part, part + parts, ... of WIDTH rows to `gram`, whose side is `columns` rounded up to WIDTH. */
#ifdef _WIN32
__declspec(dllexport)
#endif
int kbr_gram(const double *x, long long rows, long long columns, double *gram, long long part, long long parts) {
    const long long panels = (columns + WIDTH - 1) / WIDTH, side = panels * WIDTH;
    char *memory = calloc(side * DEPTH + 8, sizeof(double));
    if (!memory) return 1;
    double *copy = (double *)(memory + -(size_t)memory % 64);
    for (long long top = 0; top < rows; top += DEPTH) {
        const int depth = rows - top < DEPTH ? (int)(rows - top) : DEPTH;
        for (int k = 0; k < depth; k++) for (long long at = 0; at < columns; at += WIDTH) {
            double *to = copy + at * DEPTH + k * WIDTH;
            const double *from = x + (top + k) * columns + at;
            if (at + WIDTH <= columns) memcpy(to, from, WIDTH * sizeof(double));
            else memcpy(to, from, (columns - at) * sizeof(double));
        }
        for (long long i = part * WIDTH; i < side; i += parts * WIDTH) for (long long j = 0; j <= i; j += WIDTH)
            for (int r = 0; r < WIDTH; r += LANES)
                add_tile(copy + i * DEPTH + r, (pack *)(copy + j * DEPTH), depth, gram + (i + r) * side + j, side);
    }
    free(memory);
    return 0;
}
