"""Figures. They are made without pyplot, so they need no screen and change no global state."""

from .calibration import plot_fit, plot_posterior
from .demo import plot_demo
from .figure import column_of, save_figure
from .sensitivity import plot_history, plot_over_time, plot_summaries
from .validation import plot_validation
