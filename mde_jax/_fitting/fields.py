"""The way of one fit for a field, whose outputs share the work."""

import numpy as np

from .._base import progress_bar
from .._emulator import HeldOut
from .._fields import (
    TUNINGS,
    FieldBlend,
    FieldBlendUncertainty,
    FieldRuns,
    KernelMixture,
    MixtureUncertainty,
    ReadOut,
    ReadOutUncertainty,
    choose_pilots,
    coarse,
    fit_mixture,
    fit_mixture_uncertainty,
    fit_read_out,
    fit_read_out_uncertainty,
    some_of,
)
from .._interface import DesignInputs, Predictor, describe
from .._runs import listed, replace_runs
from .._statistics import folds_of
from .assembly import Assembled, FitTask, assemble, with_coordinates

_SCREENED = 64  # outputs that show which parameters matter


def assemble_field(task: FitTask) -> Assembled:
    if not task.design.forcing_names:
        few = _of_outputs(task, some_of(task.outputs.shape[2], _SCREENED).tolist())
        inputs, chosen = with_coordinates(describe(task.design, logarithms=True), few)
        mixture, design, held_out, words = _mixed(task, inputs)
        return Assembled(Predictor(inputs, mixture, design), held_out, [words, *chosen])
    columns = choose_pilots(task.outputs)
    pilots = assemble(_of_outputs(task, columns), None, None, 1)
    inputs = pilots.predictor.inputs
    read_out, forced, held_out = _read(task, pilots, columns)
    names = listed([task.design.output_names[column] for column in columns])
    words = [f"all outputs are read from {names}", *(f"for those, {x}" for x in pilots.words)]
    if inputs.by_run:
        return Assembled(Predictor(inputs, read_out, forced), held_out, words)
    mixture, design, held_out, first = _mixed(task, inputs)
    parts = FieldBlend(read_out, mixture), FieldBlendUncertainty(design, forced)
    words = [first, f"under other forcing, {words[0]}"]
    return Assembled(Predictor(inputs, *parts), held_out, words)


def _of_outputs(task: FitTask, columns: list[int]) -> FitTask:
    names = [task.design.output_names[column] for column in columns]
    design = replace_runs(task.design, outputs=task.outputs[..., columns], output_names=names)
    return task._replace(design=design, observed=task.observed[..., columns])


def _mixed(
    task: FitTask, inputs: DesignInputs
) -> tuple[KernelMixture, MixtureUncertainty, HeldOut, str]:
    with progress_bar("Tuning the kernels", TUNINGS, task.progress, " fits") as bar:
        mixture, mean, std = fit_mixture(inputs, task.design.params, task.outputs, bar.update)
    mean, std, step = mean[task.owners], std[task.owners], float(np.mean(inputs.steps))
    uncertainty, std = fit_mixture_uncertainty(task.observed, mean, std, step)
    words = f"Gaussian processes on the outputs, which share {len(mixture.usual)} kernels"
    return mixture, uncertainty, HeldOut(mean, coarse(std)), words


def _read(
    task: FitTask, pilots: Assembled, columns: list[int]
) -> tuple[ReadOut, ReadOutUncertainty, HeldOut]:
    predictor, emulated, count = pilots.predictor, pilots.held_out.mean, len(task.design)
    inputs, simulated = predictor.inputs, task.observed[..., columns]
    forcing = np.asarray(inputs.forcing)
    runs = FieldRuns(
        params=task.design.params[task.owners],
        forcing=np.broadcast_to(forcing, (count, *forcing.shape[-2:]))[task.owners],
        outputs=task.observed,
        pilots=np.where(np.isnan(simulated), emulated, simulated),
        emulated=emulated,
        folds=folds_of(forcing, count)[task.owners],
    )
    with progress_bar("Learning the read-out", 1, task.progress, " fits") as bar:
        reading = fit_read_out(inputs, predictor.method, runs)
        given = predictor.uncertainty, pilots.held_out.std, float(np.mean(inputs.steps))
        uncertainty, std = fit_read_out_uncertainty(task.observed, reading, *given)
        bar.update()
    return reading.read_out, uncertainty, HeldOut(reading.mean, coarse(std))
