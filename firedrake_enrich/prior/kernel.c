/* One SIMD vector of points at a time goes through the inputs, every layer and the outputs,
 * without leaving the cache. kernel.py fills in the $$-names. */
#include <math.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define CHANNELS $channels
#define COLUMNS $columns
#define ROOTS $roots
#define TILE $tile /* neurons whose sums fit in the registers together */
#define INLINE static inline __attribute__((always_inline))

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef long long bits __attribute__((vector_size(8 * LANES)));
typedef vec jet[CHANNELS];

/* Adding this rounds to an integer and leaves it in the low bits. */
static const double ROUNDER = 6755399441055744.0;
static const double INVERSE_FACTORIAL[] = {$inverse_factorials};

INLINE vec splat(double value) { return value - (vec){0}; }

INLINE vec series(vec t, int first, int last, int step) {
    vec sum = splat(INVERSE_FACTORIAL[last]);
#pragma GCC unroll 16
    for (int i = last - step; i >= first; i -= step) sum = sum * t + INVERSE_FACTORIAL[i];
    return sum;
}

INLINE void sine_cosine(vec z, vec *s, vec *c) {
    vec shifted = z * M_1_PI + ROUNDER, turns = shifted - ROUNDER;
    vec r = z - turns * 3.1415926218032837 - turns * 3.178650954705639e-08;
    bits sign = (bits)shifted << 63;
    *s = (vec)((bits)(r * series(-r * r, 1, 21, 2)) ^ sign);
    *c = (vec)((bits)series(-r * r, 0, 20, 2) ^ sign);
}

INLINE vec hyperbolic_tangent(vec z) {
    bits sign = (bits)z & (bits)splat(-0.0);
    vec size = (vec)((bits)z ^ sign);
    bits large = size > 20.0;
    vec t = -2.0 * (vec)((large & (bits)splat(20.0)) | (~large & (bits)size));
    vec shifted = t * M_LOG2E + ROUNDER, halvings = shifted - ROUNDER;
    vec r = t - halvings * 0.6931471803691238 - halvings * 1.9082149292705877e-10;
    vec e = series(r, 0, 13, 1) * (vec)(((bits)shifted + 1023) << 52);
    return (vec)((bits)((1.0 - e) / (1.0 + e)) ^ sign);
}

INLINE void activate(vec *restrict out) {
    jet z;
    for (int c = 0; c < CHANNELS; c++) z[c] = out[c];
$activation
}

INLINE void neurons(int count, const double *restrict w, long inputs, jet *restrict in, jet *restrict out) {
    jet sum[TILE];
#pragma GCC unroll 16
    for (int i = 0; i < count; i++) {
#pragma GCC unroll 16
        for (int c = 0; c < CHANNELS; c++) sum[i][c] = splat(c ? 0.0 : w[i * (inputs + 1) + inputs]);
    }
    for (long j = 0; j < inputs; j++) {
        vec weight[TILE];
#pragma GCC unroll 16
        for (int i = 0; i < count; i++) weight[i] = splat(w[i * (inputs + 1) + j]);
#pragma GCC unroll 16
        for (int c = 0; c < CHANNELS; c++) {
#pragma GCC unroll 16
            for (int i = 0; i < count; i++) sum[i][c] += weight[i] * in[j][c];
        }
    }
#pragma GCC unroll 16
    for (int i = 0; i < count; i++) {
#pragma GCC unroll 16
        for (int c = 0; c < CHANNELS; c++) out[i][c] = sum[i][c];
    }
}

static void layer(const double *w, long inputs, long outputs, int hidden, jet *restrict in, jet *restrict out) {
    long i = 0;
    for (; i + TILE <= outputs; i += TILE) neurons(TILE, w + i * (inputs + 1), inputs, in, out + i);
    for (; i < outputs; i++) neurons(1, w + i * (inputs + 1), inputs, in, out + i);
    if (hidden) for (i = 0; i < outputs; i++) activate(out[i]);
}

INLINE void inputs(const vec *restrict column, const double *restrict k, const double *restrict theta, jet *restrict in) {
    for (int l = 0; l < LANES; l++) {
$inputs
    }
}

INLINE void outputs(const vec *restrict column, const double *restrict k, jet *restrict w, vec *restrict root) {
    for (int l = 0; l < LANES; l++) {
$outputs
    }
}

/* Row i * points + j of `result` takes its columns from row j of `x` and row i of `mu`.
 * Returns how many results are not finite. */
long evaluate(long points, const double *x, long point_stride, long column_stride, long instances, const double *mu,
              long parameters, const double *weights, const long *sizes, long depth, const double *k, double *result,
              long threads) {
    long rows = points * instances, widest = 0, weight_count = 0, bad = 0;
    for (long i = 0; i <= depth; i++) widest = sizes[i] > widest ? sizes[i] : widest;
    for (long i = 0; i < depth; i++) weight_count += (sizes[i] + 1) * sizes[i + 1];
#pragma omp parallel for num_threads(threads) if (threads > 1 && rows > 512) reduction(+ : bad)
    for (long first = 0; first < rows; first += LANES) {
        jet buffer[2][widest];
        vec column[COLUMNS + parameters], root[ROOTS];
        long live = rows - first < LANES ? rows - first : LANES;
        for (long l = 0, instance = first / points, point = first % points; l < LANES; l++) {
            for (long j = 0; j < COLUMNS; j++) column[j][l] = x[point * point_stride + j * column_stride];
            for (long j = 0; j < parameters; j++) column[COLUMNS + j][l] = mu[instance * parameters + j];
            if (l + 1 < live && ++point == points) point = 0, instance++;
        }
        inputs(column, k, weights + weight_count, buffer[0]);
        const double *w = weights;
        for (long i = 0; i < depth; w += (sizes[i] + 1) * sizes[i + 1], i++)
            layer(w, sizes[i], sizes[i + 1], i + 1 < depth, buffer[i % 2], buffer[1 - i % 2]);
        outputs(column, k, buffer[depth % 2], root);
        for (long l = 0; l < live; l++)
            for (long j = 0; j < ROOTS; j++) bad += !isfinite(result[(first + l) * ROOTS + j] = root[j][l]);
    }
    return bad;
}
