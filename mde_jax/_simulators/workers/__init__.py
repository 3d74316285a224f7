"""Carrying runs out: the `runner` hands each `attempt` to a worker, under a `supervisor`."""
