"""What a user has: runs with their times and names, the parameter space, and designs."""

from .design import design
from .grid import at_positions, positions
from .names import are_defaults, bare, key, listed, match, match_all
from .runs import Runs, replace_runs
from .space import outside_design, ranges
