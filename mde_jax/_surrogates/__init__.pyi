from .correcting import corrected as corrected
from .distilling import Distillation as Distillation
from .distilling import best_surrogate as best_surrogate
from .surrogates import CorrectedSurrogate as CorrectedSurrogate
from .surrogates import LayeredSurrogate as LayeredSurrogate
from .surrogates import RadialSurrogate as RadialSurrogate
from .surrogates import Surrogate as Surrogate
