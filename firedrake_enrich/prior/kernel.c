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
#define INPUTS $input_count
#define TILE $tile /* neurons whose sums fit in the registers together */
#define BLOCK 4 /* activations that advance together, since each step of one waits for its last */
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef long long bits __attribute__((vector_size(8 * LANES)));
typedef vec jet[CHANNELS];

/* Adding this rounds to an integer and leaves it in the low bits. */
static const double ROUNDER = 6755399441055744.0;
/* Polynomials, highest power first. */
static const double SINE[] = {$sine}, COSINE[] = {$cosine}, EXPONENTIAL[] = {$exponential};
#define TERMS(polynomial) (int)(sizeof polynomial / sizeof *polynomial)
/* Most derivatives of most inputs are zero. */
static const char NONZERO[CHANNELS * INPUTS] = {$nonzero};

INLINE vec splat(double value) { return value - (vec){0}; }

/* These two give d[i][0] and d[i][1], from which chain_rule takes every derivative of the activation. */
INLINE void sin_activation(int count, jet *z, vec d[][2]) {
    vec square[BLOCK], s[BLOCK], c[BLOCK], r[BLOCK], shifted[BLOCK];
    EACH(i, count) shifted[i] = z[i][0] * M_1_PI + ROUNDER;
    EACH(i, count) r[i] = z[i][0] - (shifted[i] - ROUNDER) * 3.1415926218032837;
    EACH(i, count) r[i] -= (shifted[i] - ROUNDER) * 3.178650954705639e-08;
    EACH(i, count) square[i] = r[i] * r[i], s[i] = splat(SINE[0]), c[i] = splat(COSINE[0]);
    EACH(n, TERMS(COSINE) - 1) {
        EACH(i, count) c[i] = c[i] * square[i] + COSINE[n + 1];
        if (n + 1 < TERMS(SINE)) EACH(i, count) s[i] = s[i] * square[i] + SINE[n + 1];
    }
    EACH(i, count) {
        bits sign = (bits)shifted[i] << 63;
        d[i][0] = (vec)((bits)(r[i] * s[i]) ^ sign), d[i][1] = (vec)((bits)c[i] ^ sign);
    }
}

INLINE void tanh_activation(int count, jet *z, vec d[][2]) {
    vec r[BLOCK], e[BLOCK], shifted[BLOCK];
    const bits minus = (bits)splat(-0.0);
    EACH(i, count) {
        vec size = (vec)((bits)z[i][0] & ~minus);
        bits large = size > 20.0;
        vec t = -2.0 * (vec)((large & (bits)splat(20.0)) | (~large & (bits)size));
        shifted[i] = t * M_LOG2E + ROUNDER, e[i] = splat(EXPONENTIAL[0]);
        r[i] = t - (shifted[i] - ROUNDER) * 0.6931471803691238 - (shifted[i] - ROUNDER) * 1.9082149292705877e-10;
    }
    EACH(n, TERMS(EXPONENTIAL) - 1) EACH(i, count) e[i] = e[i] * r[i] + EXPONENTIAL[n + 1];
    EACH(i, count) {
        e[i] *= (vec)(((bits)shifted[i] + 1023) << 52);
        d[i][0] = d[i][1] = (vec)((bits)((1.0 - e[i]) / (1.0 + e[i])) ^ ((bits)z[i][0] & minus));
    }
}

INLINE void chain_rule(vec s, vec c, vec *restrict out) {
    jet z;
    EACH(channel, CHANNELS) z[channel] = out[channel];
$chain_rule
}

INLINE void activate(int count, jet *z) {
    vec d[BLOCK][2];
    ${activation}_activation(count, z, d);
    EACH(i, count) chain_rule(d[i][0], d[i][1], z[i]);
}

INLINE void neurons(int count, int first, const double *restrict w, long inputs, jet *restrict in, jet *restrict out) {
    jet sum[TILE];
    EACH(i, count) EACH(c, CHANNELS) sum[i][c] = splat(c ? 0.0 : w[i * (inputs + 1) + inputs]);
    if (first) {
        EACH(j, INPUTS) EACH(c, CHANNELS) {
            if (NONZERO[c * INPUTS + j]) EACH(i, count) sum[i][c] += w[i * (INPUTS + 1) + j] * in[j][c];
        }
    } else {
        for (long j = 0; j < inputs; j++) {
            vec weight[TILE];
            EACH(i, count) weight[i] = splat(w[i * (inputs + 1) + j]);
            EACH(c, CHANNELS) EACH(i, count) sum[i][c] += weight[i] * in[j][c];
        }
    }
    EACH(i, count) EACH(c, CHANNELS) out[i][c] = sum[i][c];
}

INLINE void linear(int first, const double *w, long inputs, long outputs, jet *restrict in, jet *restrict out) {
    long i = 0;
    for (; i + TILE <= outputs; i += TILE) neurons(TILE, first, w + i * (inputs + 1), inputs, in, out + i);
    for (; i < outputs; i++) neurons(1, first, w + i * (inputs + 1), inputs, in, out + i);
}

static void later_layer(const double *w, long inputs, long outputs, jet *restrict in, jet *restrict out) {
    long i = 0;
    for (; i + BLOCK <= inputs; i += BLOCK) activate(BLOCK, in + i);
    for (; i < inputs; i++) activate(1, in + i);
    linear(0, w, inputs, outputs, in, out);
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
        linear(1, weights, INPUTS, sizes[1], buffer[0], buffer[1]);
        const double *w = weights + (INPUTS + 1) * sizes[1];
        for (long i = 1; i < depth; w += (sizes[i] + 1) * sizes[i + 1], i++)
            later_layer(w, sizes[i], sizes[i + 1], buffer[i % 2], buffer[1 - i % 2]);
        outputs(column, k, buffer[depth % 2], root);
        for (long l = 0; l < live; l++)
            for (long j = 0; j < ROOTS; j++) bad += !isfinite(result[(first + l) * ROOTS + j] = root[j][l]);
    }
    return bad;
}
