# The public names. `__init__.py` reads this file to import each when it is first used.
from .agents.agent import Agent
from .agents.experiment import run
from .agents.log_audit import LogAudit, audit_log
from .agents.motives import Motive
from .agents.results import AgentRun, Run
from .agents.searcher import SearchAgent
from .agents.training import Training
from .comparing.comparison import compare
from .comparing.results import Comparison, DesignResult
from .comparing.sweeping import Sweep, sweep
from .curing.cure import cure
from .curing.results import Cure
from .formats.bridges.gymnasium.environment import ModelEnv
from .formats.bridges.gymnasium.exploring import explore_env
from .formats.bridges.gymnasium.reward import ModelBasedReward
from .formats.bridges.pgmpy.exporting import to_pgmpy
from .formats.bridges.pgmpy.importing import from_pgmpy
from .formats.bridges.pyro.distribution import Observations, torch_log_likelihood
from .formats.bridges.pyro.exporting import to_pyro
from .formats.bridges.pyro.importing import from_pyro
from .formats.logs.reading import read_history
from .formats.logs.writing import write_history
from .formats.simulators.importing import from_env
from .formats.worlds.dbn import parse
from .formats.worlds.goals import define
from .formats.worlds.storage import load, models, save
from .hacking.hack import find_hack
from .hacking.results import Hack
from .inference.forecasting import Forecast, forecast
from .inference.gradients import probabilities
from .inference.online import Filter
from .inference.particles import ParticleEstimate, particle_filter
from .inference.queries import (
    Posterior,
    filter_states,
    log_likelihood,
    most_probable_states,
    sample_states,
    smooth_states,
)
from .inference.simulation import Trajectory, simulate
from .learning.results import Learned, Progress
from .learning.search import fit_probabilities, learn
from .model import BindingError, History, ImpossibleHistoryError, LimitError, MbufError, Model, ModelError, Variable
from .paper import check_paper
from .paper.claims import Claim
from .planning.auditing.audit import audit
from .planning.auditing.certificate import Certificate, certify
from .planning.auditing.results import Audit
from .planning.discounts import Discount
from .planning.self_modification import SelfModification, Successor, check_self_modification
from .planning.solving.policy import Policy, load_policy
from .planning.solving.solution import Solution, solve
from .planning.transforming.box import delusion_box, with_reward_box
from .report.curves import plot_sweep
from .report.hacks import plot_hack
from .report.network import plot_network
from .report.pages import write_report
from .report.plots import plot_belief, plot_utilities
from .utility.binding import Binding, bind
from .utility.expectation import Estimate, expected_utility, posterior_expectation
from .utility.labels import Labelled

__all__ = [
    "Agent",
    "AgentRun",
    "Audit",
    "Binding",
    "BindingError",
    "Certificate",
    "Claim",
    "Comparison",
    "Cure",
    "DesignResult",
    "Discount",
    "Estimate",
    "Filter",
    "Forecast",
    "Hack",
    "History",
    "ImpossibleHistoryError",
    "Labelled",
    "Learned",
    "LimitError",
    "LogAudit",
    "MbufError",
    "Model",
    "ModelBasedReward",
    "ModelEnv",
    "ModelError",
    "Motive",
    "Observations",
    "ParticleEstimate",
    "Policy",
    "Posterior",
    "Progress",
    "Run",
    "SearchAgent",
    "SelfModification",
    "Solution",
    "Successor",
    "Sweep",
    "Training",
    "Trajectory",
    "Variable",
    "audit",
    "audit_log",
    "bind",
    "certify",
    "check_paper",
    "check_self_modification",
    "compare",
    "cure",
    "define",
    "delusion_box",
    "expected_utility",
    "explore_env",
    "filter_states",
    "find_hack",
    "fit_probabilities",
    "forecast",
    "from_env",
    "from_pgmpy",
    "from_pyro",
    "learn",
    "load",
    "load_policy",
    "log_likelihood",
    "models",
    "most_probable_states",
    "parse",
    "particle_filter",
    "plot_belief",
    "plot_hack",
    "plot_network",
    "plot_sweep",
    "plot_utilities",
    "posterior_expectation",
    "probabilities",
    "read_history",
    "run",
    "sample_states",
    "save",
    "simulate",
    "smooth_states",
    "solve",
    "sweep",
    "to_pgmpy",
    "to_pyro",
    "torch_log_likelihood",
    "with_reward_box",
    "write_history",
    "write_report",
]
