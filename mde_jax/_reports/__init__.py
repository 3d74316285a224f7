"""Self-contained HTML reports."""

from ._analyses import sensitivity_report as sensitivity_report
from ._analyses import validation_report as validation_report
