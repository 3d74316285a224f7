"""The paper's mathematics.

A prior is surveyed (planning) and its steps are integrated (discretise). The filter conditions
it on the design (mechanism), which gives a query's mean (step) and variance.
"""

from .discretise import Rule
from .filter import Noise, Stack, likelihood_terms
from .inputs import SHARPNESS, Inputs, bend, describe
from .mechanism import Mechanism, condition_mechanism, variance_tables
from .planning import Survey, check_prior, each_forcing, survey
from .step import Covectors, Plan, mean_outputs
from .variance import Table, query_covariance, query_variance
