"""Simulations a second of our tree search and of pomdp-py's POMCP, on the tiger problem to depth 20."""

import contextlib
import io

import pomdp_py
from common import timed
from pomdp_py.problems.tiger.tiger_problem import TigerProblem

import mbuf_ppl

DEPTH, THEIRS, OURS = 20, 5000, 200_000


def pomcp() -> None:
    problem = TigerProblem.create("tiger-left", 0.5, 0.15)
    problem.agent.set_belief(pomdp_py.Particles.from_histogram(problem.agent.belief, num_particles=1000), prior=True)
    planner = pomdp_py.POMCP(
        max_depth=DEPTH,
        discount_factor=0.95,
        num_sims=THEIRS,
        planning_time=-1,
        exploration_const=110,
        rollout_policy=problem.agent.policy_model,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        planner.plan(problem.agent)


def main() -> None:
    motive = mbuf_ppl.Motive(None, mbuf_ppl.Discount.custom(lambda t: 0.95**t, DEPTH))
    agent = mbuf_ppl.SearchAgent(mbuf_ppl.load("tiger"), motive, simulations=OURS, seed=0)
    ours, theirs = OURS / timed(agent.act, 3)[1], THEIRS / timed(pomcp, 2)[1]
    print(f"ours {ours:,.0f} a second on all cores, pomdp-py {theirs:,.0f} on one: {ours / theirs:.0f} times")


if __name__ == "__main__":
    main()
