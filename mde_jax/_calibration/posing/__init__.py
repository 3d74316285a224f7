"""A calibration as a `problem`: measurements, unknowns, an error model and a loss."""
