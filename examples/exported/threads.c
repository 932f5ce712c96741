/* Two threads fit 10,000 decay curves with an exported solver. It is C and C++ alike.
   Run export.py first, which prints the command that builds this. */
#include <math.h>
#include <pthread.h>
#include <stdio.h>

#include "fit.h"

enum { THREADS = 2, CURVES = 10000 };

typedef struct {
    int first;    /* its curves are first, first + THREADS, ... */
    int failures;
    double error; /* the largest in any amplitude */
} Share;

/* About a third of the amplitudes are zero, and so on their bound. */
static double amplitude(int curve, int j) { return fmax(sin(curve + 2.0 * j) + 0.5, 0); }

static void *fit_curves(void *argument) {
    Share *share = (Share *)argument;
    fit *solver = fit_create(share->first); /* one for each thread */
    for (int curve = share->first; curve < CURVES; curve += THREADS) {
        double b[fit_ROWS] = {0}, x[fit_COLUMNS] = {0};
        for (int i = 0; i < fit_ROWS; i++)
            for (int j = 0; j < fit_COLUMNS; j++)
                b[i] += amplitude(curve, j) * exp(-0.02 * (1 << j) * i);

        int status = fit_solve(solver, b, x, 1e-12, 1000, NULL);

        share->failures += status != fit_SOLVED && status != fit_LEAST_SQUARES;
        for (int j = 0; j < fit_COLUMNS; j++)
            share->error = fmax(share->error, fabs(x[j] - amplitude(curve, j)));
    }
    fit_free(solver);
    return NULL;
}

int main(void) {
    pthread_t threads[THREADS];
    Share shares[THREADS] = {{0, 0, 0}, {1, 0, 0}};
    for (int k = 0; k < THREADS; k++)
        if (pthread_create(&threads[k], NULL, fit_curves, &shares[k])) return 2;
    for (int k = 0; k < THREADS; k++) pthread_join(threads[k], NULL);

    int failures = shares[0].failures + shares[1].failures;
    printf("failures: %d\nlargest error: %g\n", failures, fmax(shares[0].error, shares[1].error));
    return failures != 0;
}
