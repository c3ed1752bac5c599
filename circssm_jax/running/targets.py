"""What a sweep takes as its last argument, and what it carries."""

from circssm_jax import limits
from circssm_jax.errors import InputError, one_of, whole_number
from circssm_jax.kernels import sweep
from circssm_jax.kernels.supplement import state as supplement
from circssm_jax.kernels.supplement.state import Setup, make_setup
from circssm_jax.model.problem import Problem, pose
from circssm_jax.model.specification import Model
from circssm_jax.model.timeline import Timeline

METHODS = ("auto", "paper")

Target = Problem | Setup
ChainState = sweep.State | supplement.PaperState


def problem_in(target: Target) -> Problem:
    """The posterior that a target stands for."""
    return target.problem if isinstance(target, Setup) else target


def with_problem(target: Target, problem: Problem) -> Target:
    """The same kind of target for another posterior."""
    return target._replace(problem=problem) if isinstance(target, Setup) else problem


def in_parallel(target: Target, parallel: bool) -> Target:
    """The target with its recursions over time in their parallel form, or their sequential."""
    return with_problem(target, problem_in(target).reformed(parallel=parallel))


def make_target(
    model: Model, timeline: Timeline, rounding: float, method: str, lookup_size: int | None = None
) -> Target:
    """A `Problem` for the default sampler, or the paper's `Setup`."""
    one_of("method", method, METHODS)
    if method != "paper":
        if lookup_size is not None:
            raise InputError("lookup_size applies to method='paper' only")
        return pose(model, timeline, rounding)
    if model.channels:
        raise InputError("method='paper' takes one series of angles alone: use method='auto'")
    plain = all(equation.is_papers for equation in model.equations.values())
    if rounding or model.volatility or not plain:
        raise InputError(
            "method='paper' samples the paper's own model only: use Model.paper() or "
            "Model.preset() without rounding (--model paper), or else method='auto'"
        )
    if len(timeline) > limits.PAPER_STEPS:
        raise InputError(
            f"method='paper' is limited to {limits.PAPER_STEPS:,} steps, and the series has "
            f"{len(timeline):,}: use method='auto', or select a range"
        )
    if lookup_size is not None:
        whole_number("lookup_size", lookup_size, most=limits.PAPER_STEPS)
    return make_setup(pose(model, timeline.one_longer()), lookup_size)
