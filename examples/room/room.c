/* A heated room, as an FMU for co-simulation under FMI 2:
   capacity dT/dt = heating + aperture sun - conductance (T - outside). */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

/* The value references of modelDescription.xml. */
enum { CONDUCTANCE, CAPACITY, APERTURE, OUTSIDE, HEATING, SUN, TEMPERATURE, COUNT };

static const double START[COUNT] = {40, 2e6, 1.5, 278.15, 0, 0, 291.15};

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    double *room = malloc(sizeof START);
    return room ? memcpy(room, START, sizeof START) : NULL;
}

/* The exact solution, since the inputs hold for the step. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    double *room = c;
    double gain = room[HEATING] + room[APERTURE] * room[SUN];
    double settled = room[OUTSIDE] + gain / room[CONDUCTANCE];
    double kept = exp(-step * room[CONDUCTANCE] / room[CAPACITY]);
    room[TEMPERATURE] = settled + kept * (room[TEMPERATURE] - settled);
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real to[]) {
    for (size_t i = 0; i < n; i++) {
        if (at[i] >= COUNT) return fmi2Error;
        to[i] = ((double *)c)[at[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n,
                       const fmi2Real from[]) {
    for (size_t i = 0; i < n; i++) {
        if (at[i] >= COUNT) return fmi2Error;
        ((double *)c)[at[i]] = from[i];
    }
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c) {
    memcpy(c, START, sizeof START);
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
void fmi2FreeInstance(fmi2Component c) { free(c); }
const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
