"""EPA SWMM as a job: its model file, the columns that parameters change, and its process."""
