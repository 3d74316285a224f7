"""How well an emulator predicts runs that it has not seen."""

from ._scores import Scores as Scores
from ._validate import Validation as Validation
from ._validate import validate as validate
