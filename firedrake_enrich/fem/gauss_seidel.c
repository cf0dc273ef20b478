/* Gauss-Seidel sweeps over a rank's own block of a matrix. gauss_seidel.py describes the arrays. */

#include <petscmat.h>

/* Count each row's entries left of the diagonal, and those in other ranks' columns. */
PetscErrorCode count(Mat matrix, PetscInt *left, PetscInt *outside)
{
  PetscInt first, last, size;
  const PetscInt *at;

  PetscCall(MatGetOwnershipRange(matrix, &first, &last));
  for (PetscInt row = first; row < last; row++) {
    PetscCall(MatGetRow(matrix, row, &size, &at, NULL));
    for (PetscInt k = 0; k < size; k++) {
      if (at[k] < first || at[k] >= last) outside[row - first]++;
      else if (at[k] < row) left[row - first]++;
    }
    PetscCall(MatRestoreRow(matrix, row, &size, &at, NULL));
  }
  return PETSC_SUCCESS;
}

/* Copy the entries. `next` holds the rows' starts, and then their ends. The rows come in order, so U's columns do too. */
PetscErrorCode split(Mat matrix, const double *scales, PetscInt *next, PetscInt *columns, float *lower, float *upper,
                     PetscInt *outer_columns, double *outer)
{
  PetscInt first, last, size;
  const PetscInt *at;
  const PetscScalar *values;
  const int is_symmetric = upper == lower;

  PetscCall(MatGetOwnershipRange(matrix, &first, &last));
  for (PetscInt i = 0, row = first; row < last; i++, row++) {
    PetscCall(MatGetRow(matrix, row, &size, &at, &values));
    for (PetscInt k = 0; k < size; k++) {
      const PetscInt j = at[k] - first;
      if (at[k] < first || at[k] >= last) {
        *outer_columns++ = at[k];
        *outer++ = values[k];
      } else if (j < i) {
        *columns++ = j;
        *lower++ = scales[i] * values[k] * scales[j];
      } else if (j > i && !is_symmetric && next[j] < next[j + last - first]) {
        upper[next[j]++] = scales[i] * values[k] * scales[j];
      }
    }
    PetscCall(MatRestoreRow(matrix, row, &size, &at, &values));
  }
  return PETSC_SUCCESS;
}

/* Solve row i for x[i], given its load `b`. Take its column of U times that from `rest`. */
static inline void relax(PetscInt i, const PetscInt *starts, const PetscInt *restrict columns,
                         const float *restrict lower, const float *restrict upper, const double *inverse, double b,
                         double *restrict x, double *restrict rest)
{
  const PetscInt end = starts[i + 1];
  double even = 0, odd = 0; /* two sums do not wait for each other */
  PetscInt k;

  for (k = starts[i]; k + 1 < end; k += 2) {
    even += lower[k] * x[columns[k]];
    odd += lower[k + 1] * x[columns[k + 1]];
  }
  if (k < end) even += lower[k] * x[columns[k]];
  const double value = x[i] = (b - even - odd) * inverse[i];
  for (k = starts[i]; k < end; k++) rest[columns[k]] -= upper[k] * value;
}

/* x = (D + L)^-1 b, and rest -= U x. */
void forward(PetscInt n, const PetscInt *starts, const PetscInt *columns, const float *lower, const float *upper,
             const double *inverse, const double *b, double *x, double *rest)
{
  for (PetscInt i = 0; i < n; i++) relax(i, starts, columns, lower, upper, inverse, b[i], x, rest);
}

/* x = (D + U)^-1 (b - L x). It overwrites b. */
void backward(PetscInt n, const PetscInt *starts, const PetscInt *columns, const float *lower, const float *upper,
              const double *inverse, double *b, double *x)
{
  for (PetscInt i = n - 1; i >= 0; i--) relax(i, starts, columns, lower, upper, inverse, b[i], x, b);
}
