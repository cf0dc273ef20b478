/* Sparse algebra for many instances of one pattern. Each lane of a SIMD vector holds one instance, so an index is read
 * once for all of them. Arrays from Python have a row for each instance, and `work` has room for what each call uses. */
#include <math.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define FOR(i, count) for (long i = 0; i < (count); i++)
#define GROUPS(first, count) for (long first = 0; first < (count); first += LANES)
#define LEAST_PIVOT 1e-9
#define MOST_ITERATIONS 60

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));

/* Matrices of one shape, stacked in compressed rows. */
typedef struct {
    long terms, rows, columns;
    const int *starts, *indices;
    const double *values;
} Stack;

/* L D L^T for `rows` of `size` unknowns, in the given order. Row i ends before ends[i + 1], with the inverse of its D. */
typedef struct {
    long size, rows;
    const int *order, *ends;
} Skyline;

long lanes(void) { return LANES; }

/* Spare lanes repeat the last instance. */
static void load(const double *table, long first, long count, long width, vec *x) {
    const double *rows[LANES];
    FOR(l, LANES) rows[l] = table + width * (first + l < count ? first + l : count - 1);
    FOR(i, width) FOR(l, LANES) x[i][l] = rows[l][i];
}

static void store(const vec *x, long first, long count, long width, double *table) {
    for (long l = 0; l < LANES && first + l < count; l++) FOR(i, width) table[width * (first + l) + i] = x[i][l];
}

/* Add the combination of the matrices, times x, to y. No factors mean ones. */
static void add_product(const Stack *a, const vec *factors, const vec *restrict x, vec *restrict y) {
    const int *indices = a->indices;
    const double *values = a->values;
    FOR(term, a->terms) {
        const int *starts = a->starts + term * a->rows;
        vec factor = factors ? factors[term] : 1 - (vec){0};
        FOR(row, a->rows) {
            long k = starts[row], end = starts[row + 1];
            if (k == end) continue;
            vec even = {0}, odd = {0};
            for (; k + 1 < end; k += 2) even += values[k] * x[indices[k]], odd += values[k + 1] * x[indices[k + 1]];
            if (k < end) even += values[k] * x[indices[k]];
            y[row] += factor * (even + odd);
        }
    }
}

static void product(const Stack *a, const vec *factors, const vec *x, vec *y) {
    memset(y, 0, a->rows * sizeof(vec));
    add_product(a, factors, x, y);
}

static inline vec dot(long count, const vec *x, const vec *y) {
    vec sums[4] = {{0}};
    long i = 0;
    for (; i + 4 <= count; i += 4) FOR(j, 4) sums[j] += x[i + j] * y[i + j];
    for (; i < count; i++) sums[0] += x[i] * y[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Overwrite a load with its solution, which is zero at the unknowns that are left out. */
static void substitute(const Skyline *e, const vec *entries, vec *x, vec *y) {
    FOR(i, e->rows) {
        long width = e->ends[i + 1] - e->ends[i] - 1;
        y[i] = x[e->order[i]] - dot(width, entries + e->ends[i], y + i - width);
    }
    memset(x, 0, e->size * sizeof(vec));
    FOR(i, e->rows) y[i] *= entries[e->ends[i + 1] - 1];
    for (long i = e->rows - 1; i >= 0; i--) {
        long width = e->ends[i + 1] - e->ends[i] - 1;
        vec value = x[e->order[i]] = y[i];
        FOR(k, width) y[i - width + k] -= entries[e->ends[i] + k] * value;
    }
}

void multiply(const Stack *a, long count, const double *factors, const double *xs, double *ys, vec *work) {
    vec *f = work, *x = f + a->terms, *y = x + a->columns;
    GROUPS(first, count) {
        if (factors) load(factors, first, count, a->terms, f);
        load(xs, first, count, a->columns, x);
        product(a, factors ? f : 0, x, y);
        store(y, first, count, a->rows, ys);
    }
}

/* `assembly` takes the factors to the entries. A matrix that is not safely positive definite becomes NaN. */
void factorise(const Skyline *e, const Stack *assembly, long count, const double *factors, vec *entries, vec *work) {
    GROUPS(first, count) {
        load(factors, first, count, assembly->columns, work);
        product(assembly, 0, work, entries);
        FOR(i, e->rows) {
            long width = e->ends[i + 1] - e->ends[i] - 1;
            vec *row = entries + e->ends[i], pivot = row[width];
            FOR(k, width) {
                long j = i - width + k, other = e->ends[j + 1] - e->ends[j] - 1, shared = other < k ? other : k;
                row[k] -= dot(shared, row + k - shared, entries + e->ends[j] + other - shared);
            }
            FOR(k, width) {
                vec scaled = row[k] * entries[e->ends[i - width + k + 1] - 1];
                pivot -= scaled * row[k];
                row[k] = scaled;
            }
            FOR(l, LANES) if (!(pivot[l] > LEAST_PIVOT * fabs(row[width][l]))) pivot[l] = NAN;
            row[width] = 1 / pivot;
        }
        entries += e->ends[e->rows];
    }
}

/* `stride` is the distance between the factorisations of two groups. */
void solve(const Skyline *e, const vec *entries, long stride, long count, double *xs, vec *work) {
    GROUPS(first, count) {
        load(xs, first, count, e->size, work);
        substitute(e, entries + first / LANES * stride, work, work + e->size);
        store(work, first, count, e->size, xs);
    }
}

/* Conjugate gradients for A x + load = 0. The preconditioner adds the inverse diagonal to a coarse solve between `down`
 * and `up`. `limits` are a tolerance, and a number below all eigenvalues of the preconditioned matrix. That number gives
 * the Gauss-Radau bound on the error's energy (Meurant and Tichy, 2013). A lane is done once the bound is within the
 * tolerance of its change, and else gets NaN. */
void iterate(const Stack *a, const Stack *diagonal, const Stack *down, const Stack *up, const Skyline *e,
             const vec *entries, long stride, long count, const double *factors, const double *loads, double *xs,
             const double *limits, vec *work) {
    long n = a->rows;
    double tolerance = limits[0], least = limits[1];
    vec *f = work, *x = f + a->terms, *residual = x + n, *inverse = residual + n, *direction = inverse + n;
    vec *z = direction + n, *coarse = z + n;
    GROUPS(first, count) {
        load(factors, first, count, a->terms, f);
        load(xs, first, count, n, x);
        load(loads, first, count, n, residual);
        add_product(a, f, x, residual);
        product(diagonal, 0, f, inverse);
        FOR(i, n) if (diagonal->starts[i] < diagonal->starts[i + 1]) inverse[i] = 1 / inverse[i];
        memset(direction, 0, n * sizeof(vec));
        vec before = {0}, energy = {0}, step = {0}, turn = {0}, radau = {0}, failed = {0};
        for (int iteration = 0;; iteration++) {
            product(down, 0, residual, coarse);
            substitute(e, entries + first / LANES * stride, coarse, coarse + e->size);
            FOR(i, n) z[i] = inverse[i] * residual[i];
            add_product(up, 0, coarse, z);
            vec now = dot(n, residual, z);
            int going = 0;
            FOR(l, LANES) {
                double gap = radau[l] - step[l];
                turn[l] = before[l] ? now[l] / before[l] : 0;
                radau[l] = gap > 0 && before[l] ? gap / (least * gap + turn[l]) : 1 / least;
                int open = radau[l] * now[l] > tolerance * tolerance * energy[l];
                going |= open;
                failed[l] = open || !(now[l] >= 0) ? NAN : 0;
            }
            if (!going || iteration == MOST_ITERATIONS) break;
            FOR(i, n) direction[i] = z[i] + turn * direction[i];
            product(a, f, direction, z);
            vec curvature = dot(n, direction, z);
            FOR(l, LANES) step[l] = !now[l] ? 0 : now[l] > 0 && curvature[l] > 0 ? now[l] / curvature[l] : NAN;
            FOR(i, n) x[i] -= step * direction[i], residual[i] -= step * z[i];
            energy += step * (before = now);
        }
        /* What is left of the error is then orthogonal to the coarse space, so an output feels it at second order. */
        product(up, 0, coarse, z);
        FOR(i, n) x[i] -= z[i];
        x[0] += failed;
        store(x, first, count, n, xs);
    }
}
