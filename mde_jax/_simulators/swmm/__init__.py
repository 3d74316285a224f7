"""EPA SWMM as a job: its input file, the cells that parameters change, its rain and its process.

Nothing is imported here, since each run's process passes through on its way to `child`.
"""
