"""Model-based utility functions: learn a world, bind a utility to it, plan, and audit for self-delusion.

The names in `__all__` are the public interface. Each is imported when first used, so that the command line
starts quickly and torch and pgmpy load only for those who need them.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

_HOMES = {
    "model": "BindingError History ImpossibleHistoryError LimitError MbufError Model ModelError Variable",
    "formats.dbn": "parse",
    "formats.goals": "define",
    "formats.logs": "read_history write_history",
    "formats.pgmpy_network": "from_pgmpy to_pgmpy",
    "formats.pyro_export": "to_pyro",
    "formats.pyro_import": "from_pyro",
    "formats.worlds": "load models save",
    "inference.online": "Filter",
    "inference.queries": "filter_states log_likelihood most_probable_states sample_states smooth_states",
    "inference.simulation": "simulate",
    "utility.binding": "bind",
    "utility.expectation": "expected_utility posterior_expectation",
    "utility.labels": "Labelled",
    "planning.audit": "audit",
    "planning.box": "delusion_box with_reward_box",
    "planning.certificate": "certify",
    "planning.discounts": "Discount",
    "planning.policy": "load_policy",
    "planning.self_modification": "Successor check_self_modification",
    "planning.solving": "solve",
    "inference.particles": "particle_filter",
    "agents.agent": "Agent",
    "agents.experiment": "run",
    "agents.log_audit": "audit_log",
    "agents.motives": "Motive",
    "agents.searcher": "SearchAgent",
    "agents.training": "Training",
    "formats.gymnasium_env": "ModelBasedReward ModelEnv explore_env",
    "formats.pyro_distribution": "Observations torch_log_likelihood",
    "inference.gradients": "probabilities",
    "paper": "check_paper",
    "report.network": "plot_network",
    "report.pages": "write_report",
    "report.plots": "plot_belief plot_utilities",
    "learning.search": "fit_probabilities learn",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
# These need the gymnasium extra, and `from mbuf_ppl import *` must work without it.
_OPTIONAL = {"ModelBasedReward", "ModelEnv", "explore_env"}
__all__ = sorted(_MODULES.keys() - _OPTIONAL) + sorted(_OPTIONAL if find_spec("gymnasium") else ())


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
