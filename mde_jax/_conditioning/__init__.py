"""The paper's mathematics.

A prior is surveyed (planning) and its steps are integrated (discretise). The filter conditions
it on the design (mechanism), which gives a query's mean (step) and variance.
"""

from .beyond import lengthened
from .discretise import Rule
from .filter import Noise, Stack, likelihood_terms
from .inputs import SHARPNESS, Inputs, compressed, describe, likeness, logarithmic_bend
from .mechanism import Mechanism, condition_mechanism, variance_tables
from .planning import Survey, check_prior, each_forcing, survey, with_code
from .step import Covectors, Plan, advance_prior, start_prior
from .variance import Table, query_covariance, query_variance
