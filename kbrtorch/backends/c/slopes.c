
/* ---- Derivatives of an expansion with respect to z and some of the scaled inputs, from its terms ---- */

#ifdef KBR_MANIPULATED
static const int manipulated[KBR_MANIPULATED] = {MANIPULATED_PLACES};
#define SLOPED (KBR_ORDER + KBR_MANIPULATED)
#define SLOPED_PLACE(j) ((j) < KBR_ORDER ? (j) : KBR_ORDER + manipulated[(j) - KBR_ORDER])
#define SLOPES_FUNCTION INLINE
#else
#define SLOPED KBR_ORDER
#define SLOPED_PLACE(j) (j)
#define SLOPES_FUNCTION SINGLE_COPY
#endif

/* The polynomial part's derivative by each of those, as coefficients of the first `terms` terms. */
struct derivative {
    long long terms;
    const weight *coefficients;
};

/* Defines name(), which finds slope[j] = d out / d (z, u)_j, and gains[d] = d out / d (the argument of direction d). */
#define DEFINE_SLOPES(name, width, SLOPES)                                                                 \
    SLOPES_FUNCTION void name(const struct expansion e, const struct derivative polynomial, const pack *z, \
                              const number *u, const pack *list, pack slope[][width], pack gains[][width]) { \
        const int centres = e.sizes[CENTRE_PACKS], directions = e.sizes[DIRECTION_PACKS];                  \
        const int count = (int)polynomial.terms;                                                           \
        const number *terms = NUMBERS(list);                                                               \
        const weight *hyperbolas = e.coefficients + e.ridges * IN_PACK * width;                                  \
        const weight *sigmoids = hyperbolas + directions * IN_PACK * width;                                        \
        number squares[LEAVES];                                                                            \
        pack pulls[LEAVES][centres * IN_PACK + 1][width], total[LEAVES][width];                            \
        EACH(d, directions) {                                                                              \
            const pack length = list[e.ridges + d] + 1, second = 1 / (length * length * length);            \
            const pack first = list[e.ridges + directions + d];                                             \
            EACH(i, IN_PACK) EACH(s, width) {                                                              \
                const int at = (d * IN_PACK + i) * width + s;                                              \
                gains[d * IN_PACK + i][s] = hyperbolas[at] * NUMBERS(&first)[i] + sigmoids[at] * NUMBERS(&second)[i]; \
            }                                                                                              \
        }                                                                                                  \
        if (centres) shared_squares(e, terms, squares), memset(total, 0, sizeof total);                    \
        EACH(c, centres) {                                                                                 \
            pack a[LEAVES];                                                                                \
            leaves_at(e, c, terms, squares, a);                                                            \
            const pack kernel = list[e.sections + c], by_leaf[LEAVES] = {SLOPES(a, kernel)};               \
            (void)kernel;                                                                                  \
            EACH(i, IN_PACK) EACH(s, width) {                                                              \
                const weight *row = e.coefficients + ((e.sections + c) * IN_PACK + i) * width + s;         \
                pack sum = *row - no_pack;                                                                 \
                EACH(k, e.sizes[COPIES] - 1)                                                               \
                    sum += row[(1 + k) * centres * IN_PACK * width] * terms[1 + KBR_ORDER + k];            \
                EACH(leaf, e.leaves)                                                                       \
                    total[leaf][s] += pulls[leaf][c * IN_PACK + i][s] = sum * NUMBERS(by_leaf + leaf)[i];  \
            }                                                                                              \
        }                                                                                                  \
        EACH(sloped, SLOPED) {                                                                             \
            const int j = SLOPED_PLACE(sloped), input = j - KBR_ORDER;                                     \
            const weight *row = polynomial.coefficients + sloped * count * width, *beyond = e.beyond + j * width; \
            const number inside = equal(input < 0 ? NUMBERS(z)[j] : u[input], terms[1 + j]);               \
            pack sum[width] = {0};                                                                         \
            ADD_UP(sum, width, count, row[k * width + s] * terms[k]);                                      \
            ADD_UP(sum, width, directions * IN_PACK,                                                       \
                   gains[k][s] * REALS(e.directions + k / IN_PACK * AFFINE + 1 + j)[k % IN_PACK]);         \
            EACH(leaf, centres ? e.leaves : 0) {                                                           \
                const weight *slopes = e.centres + leaf * AFFINE + 1 + j;                                  \
                const real curvature = REALS(e.curvature + leaf * PACKS(AFFINE))[1 + j];                   \
                ADD_UP(sum, width, centres * IN_PACK,                                                      \
                       pulls[leaf][k][s] * REALS(slopes + k / IN_PACK * e.leaves * AFFINE)[k % IN_PACK]);  \
                EACH(s, width) sum[s] += total[leaf][s] * (2 * curvature * terms[1 + j]);                  \
            }                                                                                              \
            if (input >= 0 && input < e.sizes[COPIES] - 1) {                                               \
                const weight *copy = e.coefficients + (e.sections + (1 + input) * centres) * IN_PACK * width; \
                ADD_UP(sum, width, centres * IN_PACK, copy[k * width + s] * NUMBERS(list + e.sections)[k]); \
            }                                                                                              \
            EACH(s, width) slope[sloped][s] = inside * sum[s] + (1 - inside) * beyond[s];                       \
        }                                                                                                  \
    }

DEFINE_SLOPES(field_slopes, STATE_PACKS, FIELD_SLOPES)
DEFINE_SLOPES(output_slopes, OUTPUT_PACKS, OUTPUT_SLOPES)
