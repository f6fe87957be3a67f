/* One call from Python runs a whole solve: data in, SQP iterations, trajectory out. */
#include <math.h>

#include "acados_c/ocp_nlp_interface.h"
#include "acados_solver_ocp.h"

enum { N = OCP_N, NX = OCP_NX, NU = OCP_NU, NP = OCP_NP, NH = OCP_NH, NBX = OCP_NBX, NBU = OCP_NBU };
enum { CONVERGED, UNCONVERGED, QP_FAILED, NOT_FINITE };

typedef struct {
    double *x, *u, *p, *start, *u_low, *u_high, *x_low, *x_high, *soft_low, *soft_high, *linear, *quadratic, *report;
} arrays;

#define PARTS \
    ocp_nlp_config *config = capsule->nlp_config; \
    ocp_nlp_dims *dims = capsule->nlp_dims

static void load(ocp_solver_capsule *capsule, const arrays *a) {
    PARTS;
    ocp_nlp_in *in = capsule->nlp_in;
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
        if (NH) {
            ocp_nlp_constraints_model_set(config, dims, in, k, "lh", a->soft_low + k * NH);
            ocp_nlp_constraints_model_set(config, dims, in, k, "uh", a->soft_high + k * NH);
            ocp_nlp_cost_model_set(config, dims, in, k, "zl", a->linear + k * NH);
            ocp_nlp_cost_model_set(config, dims, in, k, "zu", a->linear + k * NH);
            ocp_nlp_cost_model_set(config, dims, in, k, "Zl", a->quadratic + k * NH);
            ocp_nlp_cost_model_set(config, dims, in, k, "Zu", a->quadratic + k * NH);
        }
    }
}

static double distance(const double *from, const double *to, int count) {
    double largest = 0;
    for (int i = 0; i < count; i++) {
        if (!isfinite(to[i])) return NAN;
        largest = fmax(largest, fabs(to[i] - from[i]));
    }
    return largest;
}

/* Each real-time iteration is one SQP step. Steps are shortened when they stop shrinking, which ends a cycle. */
int drive(ocp_solver_capsule *capsule, const arrays *a, int iterations, double tolerance) {
    PARTS;
    double x[(N + 1) * NX], u[N * NU];
    double before = INFINITY, share = 1;
    load(capsule, a);
    for (int iteration = 1;; iteration++) {
        for (int k = 0; k <= N; k++) {
            ocp_nlp_out_set(config, dims, capsule->nlp_out, k, "x", a->x + k * NX);
            if (k < N) ocp_nlp_out_set(config, dims, capsule->nlp_out, k, "u", a->u + k * NU);
        }
        int status = ocp_acados_solve(capsule), qp_status;
        ocp_nlp_get(config, capsule->nlp_solver, "qp_status", &qp_status);
        a->report[0] = iteration;
        if (status || qp_status) return QP_FAILED;
        for (int k = 0; k <= N; k++) {
            ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "x", x + k * NX);
            if (k < N) ocp_nlp_out_get(config, dims, capsule->nlp_out, k, "u", u + k * NU);
        }
        double in_x = distance(a->x, x, (N + 1) * NX), in_u = distance(a->u, u, N * NU);
        if (isnan(in_x + in_u)) return NOT_FINITE;
        double step = a->report[1] = fmax(in_x, in_u);
        int last = step <= tolerance || iteration >= iterations;
        share = last ? 1 : step > 0.9 * before ? fmax(share / 2, 0.1) : fmin(share * 1.3, 1);
        for (int i = 0; i < (N + 1) * NX; i++) a->x[i] += share * (x[i] - a->x[i]);
        for (int i = 0; i < N * NU; i++) a->u[i] += share * (u[i] - a->u[i]);
        if (last) return step <= tolerance ? CONVERGED : UNCONVERGED;
        before = step;
    }
}
