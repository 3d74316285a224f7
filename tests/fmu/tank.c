/* d level/dt = gain inflow - rate level, for FMI 2 or 3 (-DFMI) and for both interfaces.
   The level is halved at the time `dump`. The simulation ends once the level passes `limit`.
   From the time `breaks` on, each step returns `status`, or aborts if that is negative. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { RATE, GAIN, DUMP, LIMIT, BREAKS, INFLOW, LEVEL, SLOPE, FED, LONGEST, TIME, STATUS, OPEN, COUNT };
static const double START[COUNT] = {0.5, 2, 1e9, 1e9, 1e9, 1, 0, 0, 0, 0, 0, 3, 1};

static void *make(void) { return memcpy(malloc(sizeof START), START, sizeof START); }

static double get(double *v, int at) {
    double fed = v[OPEN] * v[GAIN] * v[INFLOW];
    return at == FED ? fed : at == SLOPE ? fed - v[RATE] * v[LEVEL] : v[at];
}

static int status(double *v) {
    if (v[TIME] < v[BREAKS]) return 0;
    if (v[STATUS] < 0) abort();
    return v[STATUS];
}

static int is_full(double *v) { return v[LEVEL] >= v[LIMIT]; }

static void handle_dump(double *v) {
    if (v[TIME] < v[DUMP]) return;
    v[LEVEL] /= 2;
    v[DUMP] = 1e9;
}

static void flow_until(double *v, double time) {
    double settled = get(v, FED) / v[RATE];
    v[LEVEL] = settled + (v[LEVEL] - settled) * exp(-v[RATE] * (time - v[TIME]));
    v[TIME] = time;
}

static int step(double *v, double time, double length) {
    if (fabs(time - v[TIME]) > 1e-9 || length <= 0) return 3;
    v[LONGEST] = fmax(v[LONGEST], length);
    if (v[DUMP] <= time + length) flow_until(v, v[DUMP]);
    handle_dump(v);
    flow_until(v, time + length);
    return status(v);
}

#if FMI == 2
#include "fmi2Functions.h"
#define NAME(name) fmi2##name
#define ALSO
#else
#include "fmi3Functions.h"
#define NAME(name) fmi3##name
#define ALSO , size_t count
#endif
#define CALL(name, ...) NAME(Status) NAME(name)(void *c, ##__VA_ARGS__)
#define V ((double *)c)
#define ACCESS(name, type) \
    CALL(Get##name, const NAME(ValueReference) at[], size_t n, type to[] ALSO) { \
        for (size_t i = 0; i < n; i++) to[i] = get(c, at[i]); \
        return 0; \
    } \
    CALL(Set##name, const NAME(ValueReference) at[], size_t n, const type from[] ALSO) { \
        for (size_t i = 0; i < n; i++) V[at[i]] = from[i]; \
        return 0; \
    }

ACCESS(Boolean, NAME(Boolean))
void NAME(FreeInstance)(void *c) { free(c); }
CALL(ExitInitializationMode) { return 0; }
CALL(EnterEventMode) { return 0; }
CALL(EnterContinuousTimeMode) { return 0; }
CALL(Terminate) { return 0; }
CALL(SetTime, double time) { V[TIME] = time; return 0; }
CALL(SetContinuousStates, const double x[], size_t n) { V[LEVEL] = x[0]; return 0; }
CALL(GetContinuousStates, double x[], size_t n) { x[0] = V[LEVEL]; return 0; }
CALL(GetNominalsOfContinuousStates, double x[], size_t n) { x[0] = 1; return 0; }
CALL(GetEventIndicators, double z[], size_t n) { z[0] = V[LEVEL] - V[LIMIT]; return 0; }
CALL(CompletedIntegratorStep, NAME(Boolean) no_rollback, NAME(Boolean) *event, NAME(Boolean) *end) {
    *event = *end = 0;
    return 0;
}

#if FMI == 2
ACCESS(Real, double)
ACCESS(Integer, int)
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) { return make(); }
CALL(SetupExperiment, int has_tolerance, double tolerance, double start, int has_stop, double stop) {
    V[TIME] = start;
    return 0;
}
CALL(EnterInitializationMode) { return 0; }
CALL(GetDerivatives, double dx[], size_t n) { dx[0] = get(c, SLOPE); return status(c); }
CALL(NewDiscreteStates, fmi2EventInfo *info) {
    handle_dump(c);
    *info = (fmi2EventInfo){0, is_full(c), 0, 1, 1, V[DUMP]};
    return 0;
}
CALL(DoStep, double time, double length, int no_rollback) {
    int result = step(c, time, length);
    return is_full(c) ? fmi2Discard : result;
}
CALL(GetBooleanStatus, const fmi2StatusKind kind, int *value) { *value = is_full(c); return 0; }
CALL(GetRealStatus, const fmi2StatusKind kind, double *value) { *value = V[TIME]; return 0; }
#else
ACCESS(Float64, double)
ACCESS(Int32, int)
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logging, void *environment,
                                   fmi3LogMessageCallback log) { return make(); }
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const fmi3ValueReference needed[], size_t n, void *environment,
                                  fmi3LogMessageCallback log,
                                  fmi3IntermediateUpdateCallback update) { return make(); }
CALL(EnterInitializationMode, bool has_tolerance, double tolerance, double start, bool has_stop,
     double stop) {
    V[TIME] = start;
    return 0;
}
CALL(GetContinuousStateDerivatives, double dx[], size_t n) { dx[0] = get(c, SLOPE); return status(c); }
CALL(UpdateDiscreteStates, bool *again, bool *end, bool *nominals, bool *states, bool *is_planned,
     double *planned) {
    handle_dump(c);
    *again = *nominals = false;
    *states = *is_planned = true;
    *end = is_full(c);
    *planned = V[DUMP];
    return 0;
}
CALL(DoStep, double time, double length, bool no_rollback, bool *event, bool *end, bool *early,
     double *reached) {
    int result = step(c, time, length);
    *event = *early = false;
    *end = is_full(c);
    *reached = V[TIME];
    return result;
}
#endif
