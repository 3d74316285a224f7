"""Questions put to an emulator: validation, sensitivity and history matching."""

from .further_runs import ProposedRuns, propose_runs
from .history import HistoryMatch, history_match
from .scores import Scores
from .sensitivity import SobolIndices, by_output, field_rows, sobol_indices
from .validation import Validation, field_in_words, validate, worded, worst_outputs
