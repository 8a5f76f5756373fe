/* A weighted sum of a banded system's transform along a vertical line, in quadruple precision (34 digits).
   bromwich.py gives the formula and prepares the arguments. */

#define __STDC_WANT_IEC_60559_TYPES_EXT__
#include <complex.h>
#include <math.h>
#include <stdlib.h>

typedef _Float128 real;
typedef _Complex _Float128 number;

/* Entry (row, column) of a matrix that is stored by bands; it needs `band` in scope. */
#define AT(row, column) ((row) * (2 * band + 1) + (column) - (row) + band)

static int least(int a, int b) { return a < b ? a : b; }
static int most(int a, int b) { return a > b ? a : b; }

/* Three doubles add up to one quadruple. */
static real joined(const double *parts, int k) { return (real)parts[3 * k] + parts[3 * k + 1] + parts[3 * k + 2]; }

static number power(number z, real exponent) {
    return exponent == 0 ? 1 : exponent == 1 ? z : exponent == -1 ? 1 / z : cpowf128(z, exponent);
}

/* Gaussian elimination in place. The spare digits stand in for pivoting, and a second line checks them. */
static void solve(int size, int band, number *matrix, number *x) {
    for (int k = 0; k < size; k++) {
        int last = least(k + band, size - 1);
        number inverse = matrix[AT(k, k)] = 1 / matrix[AT(k, k)];
        while (last > k && matrix[AT(k, last)] == 0) last--;
        for (int row = k + 1; row <= least(k + band, size - 1); row++) {
            if (matrix[AT(row, k)] == 0) continue;
            number factor = matrix[AT(row, k)] * inverse;
            x[row] -= factor * x[k];
            for (int column = k + 1; column <= last; column++)
                matrix[AT(row, column)] -= factor * matrix[AT(k, column)];
        }
    }
    for (int k = size - 1; k >= 0; k--) {
        for (int column = k + 1; column <= least(k + band, size - 1); column++)
            if (matrix[AT(k, column)] != 0) x[k] -= matrix[AT(k, column)] * x[column];
        x[k] *= matrix[AT(k, k)];
    }
}

/* symbols:  rows (state, weight, order, tempering), each a term of a state's symbol
   signals:  rows (p, w), for the transform z^p, or w/(z^2 + w^2) if w is not 0; one for each row of loads, values and
             outside, which is a load times the signal passed through the state's memory
   result:   G, U, the residual of the Dirichlet rows, and each signal through each memory, at the time t - delay */
void invert(int size, int band, int states, const double *mass_parts, const double *operator_parts,
            const double *dirichlet, const double *decay, int symbol_count, const double *symbols,
            int signal_count, const double *signals, const double *loads, const double *values,
            const double *outside, double t, double delay, double damping, int terms, const double *weight_parts,
            long double *result) {
    int entries = size * (2 * band + 1), results = 3 * size + signal_count * states;
    real *mass = malloc(entries * sizeof(real)), *operator = malloc(entries * sizeof(real));
    real *sums = calloc(results, sizeof(real)), age = (real)t - delay, pi = acosf128(-1);
    number *matrix = malloc(entries * sizeof(number)), load[size], u[size], phi[states], to_density[states];
    for (int k = 0; k < entries; k++) mass[k] = joined(mass_parts, k), operator[k] = joined(operator_parts, k);

    for (int term = 0; term < terms; term++) {
        number z = (damping + I * pi * term) / age;
        real weight = joined(weight_parts, term);
        for (int i = 0; i < states; i++) phi[i] = 0;
        for (const double *s = symbols; s < symbols + 4 * symbol_count; s += 4)
            phi[(int)s[0]] += s[1] * (power(z + decay[(int)s[0]] + s[3], s[2]) - powf128(s[3], s[2]));
        for (int i = 0; i < states; i++) to_density[i] = phi[i] / (z + decay[i]);

        for (int row = 0; row < size; row++) load[row] = u[row] = 0;
        for (int j = 0; j < signal_count; j++) {
            real w = signals[2 * j + 1];
            number signal = w != 0 ? w / (z * z + w * w) : power(z, signals[2 * j]);
            for (int i = 0; i < states; i++)
                sums[3 * size + j * states + i] += weight * crealf128(signal / to_density[i]);
            for (int row = 0; row < size; row++) {
                if (outside[j * size + row]) load[row] += signal * outside[j * size + row] / to_density[row % states];
                if (loads[j * size + row]) load[row] += signal * loads[j * size + row];
                if (values[j * size + row]) u[row] += signal * values[j * size + row] / to_density[row % states];
            }
        }
        for (int row = 0; row < size; row++) {
            for (int k = AT(row, row - band); k <= AT(row, row + band); k++)
                matrix[k] = dirichlet[row] ? 0 : mass[k] != 0 ? phi[row % states] * mass[k] + operator[k] : operator[k];
            if (dirichlet[row]) matrix[AT(row, row)] = 1;
            else u[row] = load[row];
        }
        solve(size, band, matrix, u);

        for (int row = 0; row < size; row++) {
            sums[row] += weight * crealf128(to_density[row % states] * u[row]);
            sums[size + row] += weight * crealf128(u[row]);
            if (!dirichlet[row]) continue;
            number residual = load[row];
            for (int column = most(row - band, 0); column <= least(row + band, size - 1); column++)
                residual -= (phi[row % states] * mass[AT(row, column)] + operator[AT(row, column)]) * u[column];
            sums[2 * size + row] += weight * crealf128(residual);
        }
    }
    for (int k = 0; k < results; k++) result[k] = sums[k] * (expf128(damping) / age);
    free(mass), free(operator), free(sums), free(matrix);
}
