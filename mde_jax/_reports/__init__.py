"""Self-contained HTML reports."""

from .analyses import sensitivity_report, validation_report
from .calibration import calibration_report
