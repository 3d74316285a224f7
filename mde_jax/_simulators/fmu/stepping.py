"""Taking an FMU from one time to the next, by its own solver or by CVODE. Times are seconds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, final

import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard, fmi2LastSuccessfulTime, fmi2Terminated
from jaxtyping import Float

_MOST_PARTS = 1000  # of a step, for an FMU whose preferred step is far shorter than the results'
_TOLERANCE = 1e-7
_ROUNDING = 1e-6  # of a step


class Stepper(ABC):
    """`points` are the start, and all the times that `advance` will be asked for."""

    def __init__(
        self,
        fmu: Any,
        model: Any,
        points: Float[np.ndarray, " M"],
        longest_step: float | None,
        tolerance: float | None,
    ) -> None:
        self.fmu = fmu
        self.model = model
        self.points = points
        self.longest_step = longest_step
        self.tolerance = tolerance or _number(model.defaultExperiment, "tolerance")
        self.is_fmi2 = model.fmiVersion == "2.0"
        self.time = float(points[0])
        self.has_ended = False  # by the FMU's own wish

    def begin_initialising(self) -> None:
        # With a stop time, an FMU may refuse a solver's last step for reaching beyond it.
        stop = float(self.points[-1]) if isinstance(self, CoSimulation) else None
        experiment = {"tolerance": self.tolerance, "startTime": self.time, "stopTime": stop}
        if self.is_fmi2:
            self.fmu.setupExperiment(**experiment)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(**experiment)

    @abstractmethod
    def end_initialising(self) -> None: ...

    @contextmanager
    def changing_inputs(self) -> Iterator[None]:
        yield

    @abstractmethod
    def advance(self, end: float) -> bool:
        """Whether the FMU got there."""


@final
class CoSimulation(Stepper):
    def end_initialising(self) -> None:
        self.fmu.exitInitializationMode()
        self._preferred = _number(self.model.defaultExperiment, "stepSize")
        self._grain = _number(self.model.coSimulation, "fixedInternalStepSize")
        self._fixed = None
        steps = np.diff(self.points)
        if not self.model.coSimulation.canHandleVariableCommunicationStepSize:
            self._fixed = float(steps.min() / self._parts(steps.min()))
        for unit in filter(None, (self._grain, self._fixed)):
            counts = (self.points - self.time) / unit
            for point in self.points[abs(counts - counts.round()) > 1e3 * _ROUNDING][:1]:
                raise ValueError(
                    f"it takes only steps of {unit:g} s, but a result or a change of input is at "
                    f"{point:g} s. Put `times` and the forcing on whole steps, or set `step`."
                )

    def advance(self, end: float) -> bool:
        begin, length = self.time, end - self.time
        parts = round(length / self._fixed) if self._fixed else self._parts(length)
        for part in range(parts, 0, -1):
            target = end - length * (part - 1) / parts
            self.time = self._step(self._fixed or target - self.time, target)
            if self.has_ended:
                break
        return self.time >= end - _ROUNDING * (end - begin)

    def _parts(self, length: float) -> int:
        if self.longest_step:
            return math.ceil(length / self.longest_step * (1 - _ROUNDING))
        if self._grain or not self._preferred:
            return 1
        return min(math.ceil(length / self._preferred * (1 - _ROUNDING)), _MOST_PARTS)

    def _step(self, length: float, target: float) -> float:
        """The time that it reached."""
        try:
            result = self.fmu.doStep(self.time, length)
        except FMICallException as error:
            is_discarded = self.is_fmi2 and error.status == fmi2Discard
            if not (is_discarded and self.fmu.getBooleanStatus(fmi2Terminated)):
                raise ValueError(f"{error} That step began at {self.time:g} s.") from None
            self.has_ended = True
            return self.fmu.getRealStatus(fmi2LastSuccessfulTime)
        if self.is_fmi2:
            return target
        _, self.has_ended, _, reached = result
        return reached if self.has_ended else target


@final
class ModelExchange(Stepper):
    def end_initialising(self) -> None:
        from .cvode import Solver  # its libraries are not built for every system

        self.fmu.exitInitializationMode()
        self._settle()
        longest = self.longest_step or float(np.diff(self.points).max())
        self._solver = Solver(
            self.fmu, self.model, self.time, longest, self.tolerance or _TOLERANCE
        )

    @contextmanager
    def changing_inputs(self) -> Iterator[None]:
        with self._event():
            yield

    def advance(self, end: float) -> bool:
        slack = max(1e-9 * (end - self.time), 4 * math.ulp(end))
        while not self.has_ended and self.time < end - slack:
            target = min(end, self._next_event)
            is_crossing = False
            if target - self.time > slack:
                is_crossing, _, target = self._solver.step(self.time, target)
            self.time = target
            self.fmu.setTime(self.time)
            is_asked = False
            if self.model.modelExchange.needsCompletedIntegratorStep:
                is_asked, self.has_ended = self.fmu.completedIntegratorStep()
            if not self.has_ended and (is_crossing or is_asked or self.time >= self._next_event):
                with self._event():
                    pass
        return self.time >= end - slack

    @contextmanager
    def _event(self) -> Iterator[None]:
        """The solver starts afresh after it, since states and derivatives may have jumped."""
        self.fmu.enterEventMode()
        yield
        self._settle()
        if not self.has_ended:
            self._solver.reset(self.time)

    def _settle(self) -> None:
        update = self.fmu.newDiscreteStates if self.is_fmi2 else self.fmu.updateDiscreteStates
        is_needed, is_planned, planned = True, False, 0.0
        while is_needed and not self.has_ended:
            is_needed, self.has_ended, _, _, is_planned, planned = update()
        self._next_event = planned if is_planned and planned > self.time else math.inf
        if not self.has_ended:
            self.fmu.enterContinuousTimeMode()


def _number(element: Any, attribute: str) -> float | None:
    """None also for 0, which exporters write for "not stated"."""
    return float(getattr(element, attribute, None) or 0) or None
