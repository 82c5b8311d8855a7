"""Every claim of Hibbard (2012), measured. No status is written down: each is computed from a measurement."""

from collections.abc import Callable

from ..model import MbufError
from . import appendix, delusion, examples, framework, learning, successors
from .claims import Claim

_CHECKS = [
    ("2", framework.agent),
    ("3", delusion.four_agents),
    ("3", delusion.belief_in_the_box),
    ("3", delusion.deweys_point),
    ("4", framework.likelihood_and_utility),
    ("4.1", learning.maturity_and_change),
    ("4.2", framework.specifications),
    ("4.3", learning.proposition_1),
    ("4.4", learning.statement_2),
    ("4.4", examples.hidden_variable),
    ("4.5", examples.observed_variable),
    ("4.5", learning.second_example),
    ("5", successors.proposition_4),
    ("A", appendix.enumeration),
]


def check_paper(section: str = "", *, seed: int = 0, progress: Callable[[str], None] | None = None) -> list[Claim]:
    """The claims of every section whose number begins with `section`.

    >>> [claim.status for claim in check_paper("A")]
    ['holds']
    """
    claims: list[Claim] = []
    for number, check in _CHECKS:
        if number.startswith(section):
            if progress:
                progress(f"section {number}: {check.__name__.replace('_', ' ')}")
            claims += [Claim(number, *finding) for finding in check(seed)]
    if not claims:
        raise MbufError(f"no section begins with {section}; there are {', '.join(dict(_CHECKS))}")
    return claims
