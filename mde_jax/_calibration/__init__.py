"""From an emulator and a measured series to parameters.

Arguments become a `Problem` (_measurements, _unknowns, _storms), whose loss (_likelihood,
_objectives) is minimised (_search, _calibrate), sampled (_sampling), or used to choose more
simulator runs (_proposals, _new_runs, _refine).
"""
