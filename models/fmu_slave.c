/* A hybridloop model as an FMI 2 co-simulation slave. equations.h and settings.h are generated for each model.
 *
 * A value reference indexes `values`: the inputs, the parameters, and all that is reported, beginning with the states.
 * The equations see `held`: the channels (each input after a dead time, and maybe the time), and then the parameters.
 */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "settings.h"
#ifndef DISABLE_PREFIX
#define FMI2_FUNCTION_PREFIX PREFIX
#endif
#include "fmi2Functions.h"
#define CASADI_SYMBOL_EXPORT static
#include "equations.h"

enum { FIRST_STATE = INPUTS + PARAMETERS, VALUES = FIRST_STATE + REPORTED, HELD = CHANNELS + PARAMETERS };
static const double starts[] = STARTS, first_sizes[] = FIRST_SIZES;
static const int sources[] = SOURCES, tunable[] = TUNABLE;

/* Rows that each begin with a time, in order. The first also stands for all earlier times. */
typedef struct {
    double *rows;
    size_t width, count, room;
} History;

/* Arrays have a spare entry, since C has no empty one. */
typedef struct {
    double values[VALUES + 1], sizes[STATES + 1], delays[DRIVEN + 1], lateness[REPORTED + 1];
    double origin, now, slack; /* `now` counts from `origin`; moments within `slack` are one */
    History inputs;            /* from each change on */
    History pieces;            /* the state at the start of each stretch, and what was held over it */
    int running, stale;
    const double **arguments;
    double **results, *reals;
    casadi_int *integers;
    char *name;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
} Slave;

static fmi2Status complain(Slave *slave, fmi2Status status, const char *format, double number) {
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (slave->logger) slave->logger(slave->environment, slave->name, status, category, format, number);
    return status;
}

static double *row(const History *history, size_t index) { return history->rows + index * history->width; }

static size_t index_at(const History *history, double moment) {
    size_t low = 0, high = history->count;
    while (high - low > 1) {
        size_t middle = (low + high) / 2;
        if (row(history, middle)[0] <= moment) low = middle;
        else high = middle;
    }
    return low;
}

/* Room for a row's values, or NULL. Rows that ended before `needed_from` may be dropped. */
static double *append(History *history, double moment, double needed_from) {
    if (history->count == history->room) {
        size_t dropped = index_at(history, needed_from), room = 2 * (history->count - dropped) + 16;
        double *rows = malloc(room * history->width * sizeof(double));
        if (!rows) return NULL;
        history->count -= dropped;
        if (history->count) memcpy(rows, row(history, dropped), history->count * history->width * sizeof(double));
        free(history->rows);
        history->rows = rows, history->room = room;
    }
    double *added = row(history, history->count++);
    added[0] = moment;
    return added + 1;
}

static double largest(const double *numbers, int count) {
    double most = 0;
    for (int i = 0; i < count; i++) most = fmax(most, numbers[i]);
    return most;
}

static void pass_time(double *held, double seconds) {
    for (int i = DRIVEN; i < CHANNELS; i++) held[i] += CLOCK_RATE * seconds;
}

static int try_step(Slave *slave, const double *state, const double *held, double step, const double *floors,
                    double *next, double *error, double *sizes) {
    const double *arguments[] = {state, held, &step, slave->sizes, floors};
    double *results[] = {next, error, sizes};
    memcpy(slave->arguments, arguments, sizeof arguments), memcpy(slave->results, results, sizeof results);
    return !attempt(slave->arguments, slave->results, slave->integers, slave->reals, 0);
}

static int take_steps(Slave *slave, double *state, const double *at_start, double duration, const double *floors) {
    double held[HELD + 1], next[STATES + 1], sizes[STATES + 1], error, left = duration, step = duration;
    memcpy(held, at_start, HELD * sizeof(double));
    for (int count = 0; count < MAX_ATTEMPTS && step >= 1e-18 * duration; count++) {
        /* A state that slides along a switch crosses it in every step, however short. */
        double least = count > SLIDING_AFTER ? duration / SLIDING_STEPS : 0;
        step = fmin(fmax(step, least), left);
        if (!try_step(slave, state, held, step, floors, next, &error, sizes)) error = NAN;
        if (error <= 1 || (step <= least && error < INFINITY)) {
            memcpy(state, next, STATES * sizeof(double)), memcpy(slave->sizes, sizes, STATES * sizeof(double));
            if ((left -= step) <= 1e-12 * duration) return 1;
            pass_time(held, step);
        }
        double factor = error < INFINITY ? 0.85 * pow(error + 1e-10, -0.25) : 0.1;
        step = fmin(left, step * fmin(6, fmax(0.1, factor)));
    }
    return 0;
}

/* Errors are measured against each state's largest value so far. One that leaves zero has none yet, so the interval
 * is run again until the size assumed for it is borne out. */
static int integrate(Slave *slave, double *state, const double *held, double duration) {
    double start[STATES + 1], before[STATES + 1], floors[STATES + 1];
    if (!STATES || duration <= 0) return 1;
    for (int i = 0; i < STATES; i++) {
        start[i] = state[i], before[i] = slave->sizes[i];
        floors[i] = before[i] == 0 && start[i] == 0 ? INFINITY : 0;
    }
    while (take_steps(slave, state, held, duration, floors)) {
        int loose = 0;
        for (int i = 0; i < STATES; i++)
            if (slave->sizes[i] > 0 && slave->sizes[i] < floors[i]) floors[i] = 1e-3 * slave->sizes[i], loose = 1;
        if (!loose) return 1;
        memcpy(state, start, STATES * sizeof(double)), memcpy(slave->sizes, before, STATES * sizeof(double));
    }
    return 0;
}

static void hold(const Slave *slave, double *held) {
    for (int i = 0; i < DRIVEN; i++) {
        const History *past = &slave->inputs;
        int delayed = slave->running && slave->delays[i] > 0;
        const double *inputs =
            delayed ? row(past, index_at(past, slave->now - slave->delays[i] + slave->slack)) + 1 : slave->values;
        held[i] = inputs[sources[i]];
    }
    for (int i = DRIVEN; i < CHANNELS; i++) held[i] = CLOCK_RATE * slave->now;
    memcpy(held + CHANNELS, slave->values + INPUTS, PARAMETERS * sizeof(double));
}

/* When a delayed input next changes, if before `end`. */
static double next_switch(const Slave *slave, double end) {
    const History *past = &slave->inputs;
    double first = end;
    for (int i = 0; i < DRIVEN; i++) {
        size_t next = index_at(past, slave->now - slave->delays[i] + slave->slack) + 1;
        double moment = next < past->count ? row(past, next)[0] + slave->delays[i] : end;
        if (slave->now < moment && moment < end - slave->slack) first = fmin(first, moment);
    }
    return first;
}

static int evaluate(Slave *slave, const double *state, const double *held, double *reported) {
    slave->arguments[0] = state, slave->arguments[1] = held, slave->results[0] = reported;
    return !report(slave->arguments, slave->results, slave->integers, slave->reals, 0);
}

/* An output with a dead time shows the plant as it was, and at the earliest as it began. */
static int bring_up_to_date(Slave *slave) {
    double held[HELD + 1], state[STATES + 1], all[REPORTED + 1], *reported = slave->values + FIRST_STATE;
    hold(slave, held);
    if (!evaluate(slave, reported, held, all)) return 0;
    memcpy(reported, all, REPORTED * sizeof(double));
    for (int i = 0; i < REPORTED && slave->pieces.count; i++) {
        if (slave->lateness[i] <= slave->slack) continue;
        double moment = slave->now - slave->lateness[i];
        const double *piece = row(&slave->pieces, index_at(&slave->pieces, moment + slave->slack));
        double passed = fmax(moment - piece[0], 0);
        memcpy(state, piece + 1, STATES * sizeof(double)), memcpy(held, piece + 1 + STATES, HELD * sizeof(double));
        if (!integrate(slave, state, held, passed)) return 0;
        pass_time(held, passed);
        if (!evaluate(slave, state, held, all)) return 0;
        reported[i] = all[i];
    }
    slave->stale = 0;
    return 1;
}

static int note_inputs(Slave *slave, double moment) {
    double *added = append(&slave->inputs, moment, slave->now - largest(slave->delays, DRIVEN));
    if (added) memcpy(added, slave->values, INPUTS * sizeof(double));
    return added != NULL;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean final) {
    Slave *slave = c;
    double *state = slave->values + FIRST_STATE, end = time - slave->origin + step;
    if (!slave->running) return complain(slave, fmi2Error, "The step at %g s comes before initialisation.", time);
    if (!(step > 0 && step < INFINITY)) return complain(slave, fmi2Error, "A step cannot last %g s.", step);
    /* Callers' times are rounded, some coarsely, and at best by a few of their last digits. */
    double rounding = 4 * DBL_EPSILON * (fabs(slave->origin) + slave->now);
    if (!(fabs(time - slave->origin - slave->now) < step / 2 + rounding))
        return complain(slave, fmi2Error, "The step must begin at %.15g s.", slave->origin + slave->now);
    slave->slack = SAME_MOMENT * step + rounding, slave->stale = 1;
    int changed = memcmp(row(&slave->inputs, slave->inputs.count - 1) + 1, slave->values, INPUTS * sizeof(double));
    if (changed && !note_inputs(slave, slave->now)) return complain(slave, fmi2Error, "No memory at %g s.", time);
    while (slave->now < end) {
        double until = next_switch(slave, end);
        double *piece = append(&slave->pieces, slave->now, slave->now - largest(slave->lateness, REPORTED));
        if (!piece) return complain(slave, fmi2Error, "No memory at %g s.", time);
        memcpy(piece, state, STATES * sizeof(double));
        hold(slave, piece + STATES);
        if (!integrate(slave, state, piece + STATES, until - slave->now))
            return complain(slave, fmi2Error,
                            "The model cannot be integrated after %g s. Look for a division by zero, a logarithm of a "
                            "negative number, an implicit algebraic with no solution, or a state that runs away.",
                            slave->origin + slave->now);
        slave->now = until;
    }
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, fmi2Real values[]) {
    Slave *slave = c;
    fmi2Status status = fmi2OK;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= VALUES) return complain(slave, fmi2Error, "There is no variable %.0f.", references[i]);
        if (references[i] >= FIRST_STATE + STATES && slave->stale && !bring_up_to_date(slave))
            return complain(slave, fmi2Error, "The outputs cannot be computed at %g s.", slave->origin + slave->now);
        if (!isfinite(values[i] = slave->values[references[i]]))
            status = complain(slave, fmi2Warning, "#r%.0f# is not a finite number.", references[i]);
    }
    return status;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count, const fmi2Real values[]) {
    Slave *slave = c;
    for (size_t i = 0; i < count; i++) {
        if (references[i] >= FIRST_STATE + STATES || (slave->running && !tunable[references[i]]))
            return complain(slave, fmi2Error, "#r%.0f# cannot be set now.", references[i]);
        if (!isfinite(values[i])) return complain(slave, fmi2Error, "#r%.0f# must be a finite number.", references[i]);
        slave->values[references[i]] = values[i], slave->stale = 1;
    }
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    ((Slave *)c)->origin = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    Slave *slave = c;
    slave->arguments[0] = slave->values + INPUTS, slave->results[0] = slave->delays, slave->results[1] = slave->lateness;
    timing(slave->arguments, slave->results, slave->integers, slave->reals, 0);
    for (int i = 0; i < DRIVEN + REPORTED; i++) {
        double seconds = i < DRIVEN ? slave->delays[i] : slave->lateness[i - DRIVEN];
        if (seconds < 0) return complain(slave, fmi2Error, "A dead time is %g s, and cannot be negative.", seconds);
    }
    if (!note_inputs(slave, -INFINITY)) return complain(slave, fmi2Error, "No memory at %g s.", slave->origin);
    slave->running = 1;
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c) {
    Slave *slave = c;
    memcpy(slave->values, starts, sizeof starts), memcpy(slave->sizes, first_sizes, sizeof first_sizes);
    slave->origin = slave->now = slave->slack = 0;
    slave->inputs.count = slave->pieces.count = 0;
    slave->running = 0, slave->stale = 1;
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) {
    Slave *slave = c;
    if (!slave) return;
    free(slave->inputs.rows), free(slave->pieces.rows), free(slave->name);
    free((void *)slave->arguments), free(slave->results), free(slave->integers), free(slave->reals), free(slave);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    casadi_int needs[3][4], most[4];
    Slave *slave = name && guid && callbacks ? calloc(1, sizeof(Slave)) : NULL;
    if (!slave) return NULL;
    attempt_work(needs[0], needs[0] + 1, needs[0] + 2, needs[0] + 3);
    report_work(needs[1], needs[1] + 1, needs[1] + 2, needs[1] + 3);
    timing_work(needs[2], needs[2] + 1, needs[2] + 2, needs[2] + 3);
    for (int i = 0; i < 4; i++) most[i] = 1 + (casadi_int)fmax(needs[0][i], fmax(needs[1][i], needs[2][i]));
    slave->arguments = calloc(most[0], sizeof(double *)), slave->results = calloc(most[1], sizeof(double *));
    slave->integers = calloc(most[2], sizeof(casadi_int)), slave->reals = calloc(most[3], sizeof(double));
    slave->inputs.width = 1 + INPUTS, slave->pieces.width = 1 + STATES + HELD;
    slave->logger = callbacks->logger, slave->environment = callbacks->componentEnvironment;
    if ((slave->name = malloc(strlen(name) + 1))) strcpy(slave->name, name);
    if (slave->name && slave->arguments && slave->results && slave->integers && slave->reals) {
        if (type == fmi2CoSimulation && !strcmp(guid, GUID)) return fmi2Reset(slave), slave;
        complain(slave, fmi2Error, "This binary is for co-simulation, with its own modelDescription.xml.", 0);
    }
    fmi2FreeInstance(slave);
    return NULL;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[]) {
    return fmi2OK;
}

/* The standard wants every function to be there, also those for what the model description does not offer. */
#define NO_VARIABLES(function, type)                                                                                   \
    fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count, type values[]) {        \
        return count ? complain(c, fmi2Error, "There is no variable %.0f of this type.", references[0]) : fmi2OK;      \
    }
#define NOT_OFFERED(function, ...)                                                                                     \
    fmi2Status function(fmi2Component c, __VA_ARGS__) { return complain(c, fmi2Error, #function " is not offered.", 0); }
#define NO_STATUS(function, type)                                                                                      \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) { return fmi2Discard; }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
NOT_OFFERED(fmi2GetFMUstate, fmi2FMUstate *state)
NOT_OFFERED(fmi2SetFMUstate, fmi2FMUstate state)
NOT_OFFERED(fmi2FreeFMUstate, fmi2FMUstate *state)
NOT_OFFERED(fmi2SerializedFMUstateSize, fmi2FMUstate state, size_t *size)
NOT_OFFERED(fmi2SerializeFMUstate, fmi2FMUstate state, fmi2Byte bytes[], size_t size)
NOT_OFFERED(fmi2DeSerializeFMUstate, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state)
NOT_OFFERED(fmi2GetDirectionalDerivative, const fmi2ValueReference unknowns[], size_t unknown_count,
            const fmi2ValueReference knowns[], size_t known_count, const fmi2Real seeds[], fmi2Real slopes[])
NOT_OFFERED(fmi2SetRealInputDerivatives, const fmi2ValueReference references[], size_t count, const fmi2Integer orders[],
            const fmi2Real values[])
NOT_OFFERED(fmi2GetRealOutputDerivatives, const fmi2ValueReference references[], size_t count,
            const fmi2Integer orders[], fmi2Real values[])
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
fmi2Status fmi2CancelStep(fmi2Component c) { return complain(c, fmi2Error, "No step is ever pending.", 0); }
