/* One call from Python runs a whole solve: data in, SQP iterations, trajectory out. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"
#include "acados_solver_ocp.h"

enum { N = OCP_N, NX = OCP_NX, NU = OCP_NU, NP = OCP_NP, NH = OCP_NH, NBX = OCP_NBX, NBU = OCP_NBU };
enum { NY = OCP_NY, NYN = OCP_NYN };
enum { CONVERGED, UNCONVERGED, QP_FAILED, NOT_FINITE };

/* The QP needs finite limits of a moderate size. One further than FAR from the iterate is put there, at no cost. */
static const double FAR = 30, NO_COST = 1e-8;
static const double SHORTEST_STEP = 1.0 / 64;
/* The interior-point method stops at these residuals. The problem is scaled, so more digits move no valve, and with
   stiff penalties rounding does not allow them. */
static double QP_STATIONARITY = 1e-6, QP_FEASIBILITY = 1e-8, QP_COMPLEMENTARITY = 1e-8;

typedef struct {
    double *x, *u, *p, *start, *u_low, *u_high, *x_low, *x_high, *soft_low, *soft_high, *linear, *quadratic;
    double *final_weight, *report;
} arrays;

#define PARTS \
    ocp_nlp_config *config = capsule->nlp_config; \
    ocp_nlp_dims *dims = capsule->nlp_dims

/* Calls a generated function of (x, u, p), or of (x, u, z, p) with no z. */
#define EVALUATOR(NAME, FUNCTION, P_PLACE) \
    int FUNCTION(const double **, double **, int *, double *, void *); \
    int FUNCTION##_work(int *, int *, int *, int *); \
    static void NAME(const double *x, const double *u, const double *p, double *result) { \
        int arguments, results, integers, reals; \
        FUNCTION##_work(&arguments, &results, &integers, &reals); \
        const double *in[arguments + 4]; \
        double *out[results], real_work[reals + 1]; \
        int integer_work[integers + 1]; \
        in[0] = x, in[1] = u, in[2] = NULL, in[P_PLACE] = p, out[0] = result; \
        FUNCTION(in, out, integer_work, real_work, NULL); \
    }

EVALUATOR(following, ocp_dyn_disc_phi_fun, 2)
EVALUATOR(residuals, ocp_cost_y_fun, 3)
EVALUATOR(final_residuals, ocp_cost_y_e_fun, 3)
#if OCP_NH
EVALUATOR(soft, ocp_constr_h_e_fun, 3)
#else
static void soft(const double *x, const double *u, const double *p, double *result) {}
#endif

static void load(ocp_solver_capsule *capsule, const arrays *a) {
    PARTS;
    ocp_nlp_in *in = capsule->nlp_in;
    ocp_nlp_solver_opts_set(config, capsule->nlp_opts, "qp_tol_stat", &QP_STATIONARITY);
    ocp_nlp_solver_opts_set(config, capsule->nlp_opts, "qp_tol_eq", &QP_FEASIBILITY);
    ocp_nlp_solver_opts_set(config, capsule->nlp_opts, "qp_tol_ineq", &QP_FEASIBILITY);
    ocp_nlp_solver_opts_set(config, capsule->nlp_opts, "qp_tol_comp", &QP_COMPLEMENTARITY);
    if (NYN) ocp_nlp_cost_model_set(config, dims, in, N, "W", a->final_weight);
    for (int k = 0; k <= N; k++) {
        ocp_acados_update_params(capsule, k, a->p + k * NP, NP);
        if (k < N && NBU) {
            ocp_nlp_constraints_model_set(config, dims, in, k, "lbu", a->u_low + k * NBU);
            ocp_nlp_constraints_model_set(config, dims, in, k, "ubu", a->u_high + k * NBU);
        }
        if (k == 0 ? OCP_NBX0 : NBX) {
            ocp_nlp_constraints_model_set(config, dims, in, k, "lbx", k ? a->x_low + k * NBX : a->start);
            ocp_nlp_constraints_model_set(config, dims, in, k, "ubx", k ? a->x_high + k * NBX : a->start);
        }
    }
}

static void load_iterate(ocp_solver_capsule *capsule, const arrays *a) {
    PARTS;
    for (int k = 0; k <= N; k++) {
        ocp_nlp_out_set(config, dims, capsule->nlp_out, k, "x", a->x + k * NX);
        if (k < N) ocp_nlp_out_set(config, dims, capsule->nlp_out, k, "u", a->u + k * NU);
        if (!NH) continue;
        double value[NH + 1], limit[2][NH + 1], linear[2][NH + 1], quadratic[2][NH + 1];
        soft(a->x + k * NX, NULL, a->p + k * NP, value);
        for (int i = 0; i < NH; i++) {
            double given[2] = {a->soft_low[k * NH + i], a->soft_high[k * NH + i]};
            limit[0][i] = fmax(given[0], fmin(value[i], given[1]) - FAR);
            limit[1][i] = fmin(given[1], fmax(value[i], given[0]) + FAR);
            for (int side = 0; side < 2; side++) {
                int near = limit[side][i] == given[side];
                linear[side][i] = near ? a->linear[k * NH + i] : NO_COST;
                quadratic[side][i] = near ? a->quadratic[k * NH + i] : NO_COST;
            }
        }
        for (int side = 0; side < 2; side++) {
            ocp_nlp_constraints_model_set(config, dims, capsule->nlp_in, k, side ? "uh" : "lh", limit[side]);
            ocp_nlp_cost_model_set(config, dims, capsule->nlp_in, k, side ? "zu" : "zl", linear[side]);
            ocp_nlp_cost_model_set(config, dims, capsule->nlp_in, k, side ? "Zu" : "Zl", quadratic[side]);
        }
    }
}

/* The cost, and each gap in the dynamics at its price. */
static double merit(const arrays *a, const double *x, const double *u, const double *prices) {
    double total = 0, values[NX + NY + NYN + NH];
    for (int k = 0; k <= N; k++) {
        const double *state = x + k * NX, *p = a->p + k * NP;
        soft(state, NULL, p, values);
        for (int i = 0, at = k * NH; i < NH; i++, at++) {
            double beyond = fmax(fmax(a->soft_low[at] - values[i], values[i] - a->soft_high[at]), 0);
            total += beyond * (a->linear[at] + a->quadratic[at] * beyond / 2);
        }
        if (k == N) break;
        residuals(state, u + k * NU, p, values);
        for (int i = 0; i < NY; i++) total += values[i] * values[i] / 2;
        following(state, u + k * NU, p, values);
        for (int i = 0; i < NX; i++) total += prices[i] * fabs(values[i] - state[NX + i]);
    }
    final_residuals(x + N * NX, NULL, a->p + N * NP, values);
    for (int i = 0; i < NYN * NYN; i++) total += values[i / NYN] * a->final_weight[i] * values[i % NYN] / 2;
    return total;
}

static double distance(const double *from, const double *to, int count) {
    double largest = 0;
    for (int i = 0; i < count; i++) {
        if (!isfinite(to[i])) return NAN;
        largest = fmax(largest, fabs(to[i] - from[i]));
    }
    return largest;
}

static void fetch(ocp_solver_capsule *capsule, double *x, double *u) {
    PARTS;
    for (int k = 0; k <= N; k++) {
        ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "x", x + k * NX);
        if (k < N) ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "u", u + k * NU);
    }
}

static int between(const double *low, const double *values, const double *high, int count) {
    for (int i = 0; i < count; i++)
        if (!(low[i] - QP_FEASIBILITY <= values[i] && values[i] <= high[i] + QP_FEASIBILITY)) return 0;
    return 1;
}

static int within_limits(const arrays *a, const double *x, const double *u) {
    for (int k = 1; k <= N; k++) {
        int move = (k - 1) * NBU;
        if (!between(a->x_low + k * NBX, x + k * NX, a->x_high + k * NBX, NBX)) return 0;
        if (!between(a->u_low + move, u + (k - 1) * NU, a->u_high + move, NBU)) return 0;
    }
    return 1;
}

/* The states that these moves lead to, with no gap in the dynamics. */
static void roll_out(const arrays *a, double *x, const double *u) {
    for (int k = 0; k < N; k++) following(x + k * NX, u + k * NU, a->p + k * NP, x + (k + 1) * NX);
}

/* Halves the step to (x, u) until the merit falls, and returns its share. Above the multipliers, the prices make that
   an exact penalty. A good step in a strongly bent model opens gaps, so it is also tried with those closed. */
static double shorten(ocp_solver_capsule *capsule, const arrays *a, double *x, double *u) {
    PARTS;
    double prices[NX] = {0}, multipliers[NX], closed[(N + 1) * NX], share = 1;
    for (int k = 0; k < N; k++) {
        ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "pi", multipliers);
        for (int i = 0; i < NX; i++) prices[i] = fmax(prices[i], 1.5 * fabs(multipliers[i]));
    }
    double before = merit(a, a->x, a->u, prices);
    for (; share > SHORTEST_STEP && !(merit(a, x, u, prices) < before); share /= 2) {
        memcpy(closed, x, NX * sizeof *x);
        roll_out(a, closed, u);
        if (within_limits(a, closed, u) && merit(a, closed, u, prices) < before) {
            memcpy(x, closed, sizeof closed);
            break;
        }
        for (int i = 0; i < (N + 1) * NX; i++) x[i] = (a->x[i] + x[i]) / 2;
        for (int i = 0; i < N * NU; i++) u[i] = (a->u[i] + u[i]) / 2;
    }
    return share;
}

/* Each real-time iteration is one SQP step. Any damping follows the line search, as a trust region would. */
static int iterate(ocp_solver_capsule *capsule, const arrays *a, int iterations, double tolerance, double least) {
    PARTS;
    double x[(N + 1) * NX], u[N * NU], damping = least;
    for (int iteration = 1;; iteration++) {
        load_iterate(capsule, a);
        ocp_nlp_solver_opts_set(config, capsule->nlp_opts, "levenberg_marquardt", &damping);
        int status = ocp_acados_solve(capsule), qp_status;
        ocp_nlp_get(config, capsule->nlp_solver, "qp_status", &qp_status);
        a->report[0] = iteration, a->report[2] = qp_status;
        if (status || qp_status) return QP_FAILED;
        fetch(capsule, x, u);
        double in_x = distance(a->x, x, (N + 1) * NX), in_u = distance(a->u, u, N * NU);
        if (isnan(in_x + in_u)) return NOT_FINITE;
        double step = a->report[1] = fmax(in_x, in_u);
        int converged = step <= tolerance, last = converged || iteration >= iterations;
        if (!converged) {
            double share = shorten(capsule, a, x, u);
            damping = share < 1 ? damping / share : fmax(damping / 2, least);
            /* A first guess may break the hard limits, and then only a whole step is sure to keep them. */
            if (last && !within_limits(a, x, u)) fetch(capsule, x, u);
        }
        memcpy(a->x, x, sizeof x), memcpy(a->u, u, sizeof u);
        if (last) return converged ? CONVERGED : UNCONVERGED;
    }
}

int drive(ocp_solver_capsule *capsule, const arrays *a, int iterations, double tolerance, double damping) {
    /* acados prints when a QP fails. Python does not use C's stream, so none of its own output is lost. */
    static FILE *nowhere;
    FILE *shown = stdout;
    if (nowhere || (nowhere = fopen("/dev/null", "w"))) stdout = nowhere;
    load(capsule, a);
    int outcome = iterate(capsule, a, iterations, tolerance, damping);
    stdout = shown;
    return outcome;
}
