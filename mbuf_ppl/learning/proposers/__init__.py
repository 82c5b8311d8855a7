"""The ways of finding programs, one to a file. Each is a `scheduling.Proposer`, and knows no other.

The rest of the learner knows them only through these two lists. To add one, write its file and list it here. Keep it
only if `experiments/learning_ablation.py` shows that it is missed.
"""

from ..scheduling import Proposer
from .baum_welch import baum_welch
from .circuits import circuits
from .counters import counters
from .glm_hmm import glm_hmm
from .hill_climbing import hill_climbing
from .hmm_tables import hmm_tables
from .lags import lags
from .recoding import recoding
from .state_assignment import state_assignment
from .state_merging import state_merging
from .state_splitting import state_splitting
from .structural_em import structural_em

# Their programs keep all memory in states, so that a utility can be bound to them. Earlier ones go first.
OF_STATES: tuple[Proposer, ...] = (
    hill_climbing,
    state_merging,
    counters,
    baum_welch,
    lags,
    circuits,
    state_assignment,
    structural_em,
    hmm_tables,
    state_splitting,
    recoding,
)
# Their programs read the last row of the log too.
OF_THE_LAST_ROW: tuple[Proposer, ...] = (glm_hmm,)
