"""A Functional Mock-up Unit (FMU) as a job: its `description`, and its process (`child`).

Nothing is imported here, since each run's process passes through. Only that process loads the
FMU's binary.
"""
