"""`python -m mbuf_ppl.precompile` compiles the kernels now, on all cores, and not when each is first used."""

import joblib

import mbuf_ppl

from .learning import warming
from .planning.solving.planners import warm_up

# The steps, and the coupled bits, that bring in those kernels.
_LONG, _WIDE = 10_000, 12


def _simulation() -> None:
    world = mbuf_ppl.load("hidden_variable")
    history = mbuf_ppl.simulate(world, 4).history
    mbuf_ppl.most_probable_states(world, history)
    mbuf_ppl.particle_filter(world, history, 10)
    mbuf_ppl.SearchAgent(world, simulations=1).act()


def _hack() -> None:
    mbuf_ppl.find_hack(mbuf_ppl.load("dewey_inspector"), horizon=2)


def _long_and_wide() -> None:
    """A long history of a small world, and a world whose steps are done in tiles."""
    world = mbuf_ppl.load("hidden_variable")
    mbuf_ppl.smooth_states(world, mbuf_ppl.simulate(world, _LONG).history)
    rules = "".join(f"state x{i}\nx{i} = prev(x{i}) xor prev(x{(i + 1) % _WIDE}) xor flip(0.1)\n" for i in range(_WIDE))
    ring = mbuf_ppl.parse(rules + "observation o\no = x0 xor flip(0.1)")
    mbuf_ppl.log_likelihood(ring, mbuf_ppl.simulate(ring, 2).history)


def main() -> None:
    print("compiling the kernels")
    jobs = [(warm_up, False), (warming.exercise, 1), (warming.exercise, 0), (warm_up, True), (_simulation,)]
    jobs += [(_long_and_wide,), (_hack,)]
    joblib.Parallel(-1)(joblib.delayed(function)(*arguments) for function, *arguments in jobs)
    warming.mark_compiled()


if __name__ == "__main__":
    main()
