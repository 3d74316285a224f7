"""FMPy's CVODE, made to notice an FMU's errors."""

from collections.abc import Callable
from typing import Any, final

from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard
from fmpy.simulation import Input
from fmpy.sundials import CVodeSolver

_MOST_STEPS = 10_000_000  # between two results; the run's time-out is the real limit
_MOST_DISCARDS = 1000  # likewise; the solver would creep for ever towards a time it cannot pass


@final
class Solver(CVodeSolver):
    """ctypes prints an exception in a callback and carries on, so each becomes a return code."""

    def __init__(
        self, fmu: Any, model: Any, start: float, longest_step: float, tolerance: float
    ) -> None:
        self._discards = 0
        super().__init__(
            nx=model.numberOfContinuousStates,
            nz=model.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=fmu.setContinuousStates,
            get_dx=getattr(fmu, "getDerivatives", None) or fmu.getContinuousStateDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=fmu.getNominalsOfContinuousStates,
            set_time=fmu.setTime,
            input=Input(fmu, model, None),
            startTime=start,
            maxStep=longest_step,
            relativeTolerance=tolerance,
            maxNumSteps=_MOST_STEPS,
        )

    def step(self, t: float, tNext: float) -> Any:
        self._discards = 0
        return super().step(t, tNext)

    def f(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._status(super().f, arguments)

    def g(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._status(super().g, arguments)

    def _status(self, callback: Callable[..., int], arguments: tuple[Any, ...]) -> int:
        """After 1 the solver tries a shorter step, and after -1 it gives up."""
        try:
            return callback(*arguments)
        except FMICallException as error:
            self._discards += 1
            return 1 if error.status == fmi2Discard and self._discards < _MOST_DISCARDS else -1
