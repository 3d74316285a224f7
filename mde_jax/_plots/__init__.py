"""Figures from plain arrays. Made without pyplot, they need no screen and change no state."""

from .calibration import Curve, Pairs, plot_event, plot_pairs, plot_parameters, plot_posterior
from .demo import plot_demo
from .figure import column_of, save_figure
from .places import PlacePanel, plot_places
from .sensitivity import plot_history, plot_over_time, plot_summaries
from .validation import plot_validation
