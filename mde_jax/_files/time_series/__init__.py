"""Series out of any layout, matched to their runs and put on one clock."""
