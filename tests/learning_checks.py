"""What the learner's tests share."""

import math

import mbuf_ppl as mb


def bits_a_step(program, history):
    return -mb.log_likelihood(program, history) / len(history) / math.log(2)


def excess(world, program, steps=5000, **options):
    """The bits a step that a program loses beyond the true one, on fresh data."""
    fresh = mb.simulate(world, steps, seed=1, **options).history
    return bits_a_step(program, fresh) - bits_a_step(world, fresh)


def learned_as_well_as(world, history, slack=5, most_tasks=48):
    """A search that is cut short once it scores within `slack` bits of the true program, which it is not shown."""
    target = world.length_bits + bits_a_step(world, history) * len(history) + slack

    def stop_at_the_target(progress):
        if progress.cost_bits <= target:
            raise KeyboardInterrupt

    return mb.learn(history, iterations=most_tasks, workers=1, progress=stop_at_the_target)
