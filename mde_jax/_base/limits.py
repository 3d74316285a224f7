"""Size limits, checked from shapes alone so that a hopeless job stops before it allocates."""

MAX_RUNS = 2_000
MAX_STEPS = 1_000_000
MAX_PARAMETERS = 500
MAX_VALUES = 200_000_000  # runs x steps x outputs
MAX_STACKED_STATES = 6_000  # runs x states, the side of the filter's covariance
MAX_COVARIANCE_SIDE = 10_000  # steps x outputs, for a full covariance matrix
MAX_WORKING_BYTES = 16 * 2**30


def require_at_most(count: int, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise ValueError(f"{count:,} {what} is past the limit of {limit:,}. {mend}")


def check_ensemble_size(runs: int, steps: int, outputs: int = 1, parameters: int = 1) -> None:
    require_at_most(runs, MAX_RUNS, "runs", "Use a subset of the runs.")
    require_at_most(steps, MAX_STEPS, "steps", "Use a coarser or shorter time grid.")
    require_at_most(parameters, MAX_PARAMETERS, "parameters", "Fix the least influential ones.")
    require_at_most(
        runs * steps * outputs,
        MAX_VALUES,
        "values (runs x steps x outputs)",
        "Use a coarser time grid, or fewer outputs.",
    )
