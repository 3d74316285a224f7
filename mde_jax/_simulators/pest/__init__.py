"""A program with PEST's template files (.tpl) and instruction files (.ins), as a `job`."""
