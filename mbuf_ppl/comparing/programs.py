"""The program that the designs plan with when the world is to be learned, with each role bound in it."""

from collections.abc import Callable
from dataclasses import replace

from ..agents.fitting import Fit, trained
from ..agents.motives import Motive
from ..agents.rivals import rivals_for, unsettled
from ..agents.tasks import learned_tasks
from ..agents.training import Training
from ..learning.results import Progress
from ..model import Model
from ..model.expressions import Binary, Const, Ref, references
from ..planning.discounts import Discount
from ..planning.roles import named_in, wanted_in
from ..utility.binding import Specs


def learned_program(
    world: Model,
    real: Model,
    discount: Discount,
    plan: Training,
    specs: Specs,
    seed: int,
    progress: Callable[[str, Progress | None], None],
) -> tuple[Model, Fit, tuple[str, ...]]:
    """Also the fit, and its warnings. `real` is the `world` with its goals bound.

    A parameter of the reward is labelled like any state that a goal names. The learned states that its rule reads
    take its role.
    """
    motives = {name: Motive(name, discount) for name in named_in(world)}
    probes = {f"the parameter {name}": name for name in world.parameters}
    for probe, name in probes.items():
        motives[probe] = Motive(Binary("==", Ref(name), Const(world.variables[name].values[0])))
    tasks, meant = learned_tasks(world, motives, specs)
    fit, warnings, _ = trained(real, tasks, meant, plan, seed, progress)
    bound = {name: task.bound_to(fit.hypotheses[0])[0] for name, task in tasks.items()}
    goals = {name: next(iter(model.utilities.values())) for name, model in bound.items()}
    program = bound[wanted_in(world)]
    progress("weighing other bindings of what is wanted", None)
    warnings += (*unsettled(rivals_for(tasks[wanted_in(world)], fit, None)),)
    parameters = [ref.name for probe in probes for ref in references(goals.pop(probe))]
    program = replace(program, utilities=goals, costs=world.costs, wanted=world.wanted, seen=world.seen)
    return replace(program, parameters=tuple(dict.fromkeys(parameters))), fit, warnings
