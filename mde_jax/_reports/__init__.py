"""Self-contained HTML reports."""

from .analyses import sensitivity_report, telling_outputs, validation_report
from .calibration import calibration_report
