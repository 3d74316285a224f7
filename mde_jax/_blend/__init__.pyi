from .added_runs import WithAddedRuns as WithAddedRuns
from .added_runs import with_added_runs as with_added_runs
from .blend import Blend as Blend
from .blend import Hybrid as Hybrid
from .candidates import MECHANISTIC as MECHANISTIC
from .candidates import Candidates as Candidates
from .selection import MOST_CANDIDATES as MOST_CANDIDATES
from .selection import select as select
