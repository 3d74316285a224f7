"""Calibration that spends one simulator run at a time, each at the best fit so far.

A local `surrogate` of the measured values interpolates the runs, `weighting` models the residuals,
and `search` minimises their weighted squares within a trust region, under the `prior`.
"""
