"""The files of PEST and PEST++ as ordinary tables: control files, and ensembles of observations."""

from .control import Control, is_control, read_control
from .observations import ensemble_table, observation_table
from .tables import adjustable_columns, control_table
