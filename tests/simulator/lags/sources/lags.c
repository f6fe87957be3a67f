/* Two discrete lags, which take only their own step and cannot be reset. Mode 1 fails, and mode 2 asks to stop. */
#define FMI3_FUNCTION_PREFIX lags_
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3Functions.h"

typedef struct {
    double arrays[4][2], time; /* by value reference: u, x and share */
    int mode;
    fmi3LogMessageCallback log;
} Lags;

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference wanted[], size_t count,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    Lags *lags = malloc(sizeof *lags);
    *lags = (Lags){{{0, 0}, {300, 310}, {290, 290}, {0.1, 0.2}}, 0, 0, log};
    return lags;
}

void fmi3FreeInstance(fmi3Instance lags) { free(lags); }
fmi3Status fmi3ExitInitializationMode(fmi3Instance lags) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance lags) { return fmi3OK; }
fmi3Status fmi3Reset(fmi3Instance lags) { return fmi3Error; }

fmi3Status fmi3EnterInitializationMode(
    fmi3Instance lags, fmi3Boolean tolerant, double tolerance, double start, fmi3Boolean stops, double stop) {
    ((Lags *)lags)->time = start;
    return start == 100 ? fmi3OK : fmi3Error;
}

fmi3Status fmi3GetFloat64(fmi3Instance lags, const fmi3ValueReference references[], size_t n, double values[], size_t m) {
    if (m != 2 * n) return fmi3Error;
    for (size_t i = 0; i < n; i++) memcpy(values + 2 * i, ((Lags *)lags)->arrays[references[i]], 2 * sizeof(double));
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance lags, const fmi3ValueReference references[], size_t n, const double values[], size_t m) {
    if (m != 2 * n) return fmi3Error;
    for (size_t i = 0; i < n; i++) memcpy(((Lags *)lags)->arrays[references[i]], values + 2 * i, 2 * sizeof(double));
    return fmi3OK;
}

fmi3Status fmi3GetFloat32(fmi3Instance lags, const fmi3ValueReference references[], size_t n, float values[], size_t m) {
    values[0] = sqrt(((Lags *)lags)->arrays[2][0] - 280);
    return fmi3OK;
}

fmi3Status fmi3SetUInt8(fmi3Instance lags, const fmi3ValueReference references[], size_t n, const fmi3UInt8 values[], size_t m) {
    ((Lags *)lags)->mode = values[0];
    return fmi3OK;
}

fmi3Status fmi3DoStep(
    fmi3Instance instance, double time, double step, fmi3Boolean final, fmi3Boolean *event, fmi3Boolean *stop,
    fmi3Boolean *early, double *reached) {
    Lags *lags = instance;
    if (step != STEP || time != lags->time || lags->mode == 1) {
        lags->log(NULL, fmi3Error, "logStatusError", lags->mode == 1 ? "the heater\nis dry" : "not my step");
        return fmi3Error;
    }
    for (int i = 0; i < 2; i++) lags->arrays[2][i] += lags->arrays[3][i] * (lags->arrays[1][i] - lags->arrays[2][i]);
    *reached = lags->time += step;
    *stop = lags->mode == 2;
    return fmi3OK;
}
