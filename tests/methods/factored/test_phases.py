"""The transitions between the factored method's phases, each from a made-up turn."""

import jax.numpy as jnp
import pytest

from jaxsdp._core.steps import Feedback, Proposal, Verdict
from jaxsdp._methods.factored.embedding import Iterate
from jaxsdp._methods.factored.state import Candidate, Phase, rescheduled


@pytest.fixture
def respond(begun):
    """Return a function from a description of a turn to the control for the next one."""
    method, task, state = begun
    one = jnp.ones(())

    def next_control(
        phase,
        verdict=Verdict.RATIO,
        step_share=1.0,
        idle=0,
        error=1.0,
        products=1,
        last_residual=jnp.inf,
        **schedule,
    ):
        is_lifted = jnp.array(phase in (Phase.FINISH, Phase.WARM_ENTRY))
        point = state.point._replace(detail=state.point.detail._replace(is_lifted=is_lifted))
        yes = jnp.array(True)
        candidate = Candidate(
            Iterate.at(point.Z), ~yes, is_lifted, last_residual * one, one, 0 * one, yes
        )
        is_step = jnp.array(phase > Phase.ENTRY)
        proposal = Proposal(candidate, point.h, point.h, jnp.int32(products), is_step, is_step)
        control = state.control._replace(radius=step_share * one)
        changes = {name: jnp.array(value) for name, value in schedule.items()}
        course = Phase.RESTORATION if phase == Phase.RESTORATION else Phase.INTERIOR
        control = rescheduled(control, phase=phase.code, phase_after_entry=course.code, **changes)
        feedback = Feedback(jnp.int32(verdict.value), one, jnp.int32(idle), error * one)
        return method.respond(task, point, control, proposal, feedback)

    return next_control


def test_one_rejection_halves_the_step_and_a_second_begins_restoration(respond):
    first = respond(Phase.INTERIOR, Verdict.REJECTED)
    assert first.detail.phase == Phase.INTERIOR.value
    assert first.radius == 0.5
    second = respond(Phase.INTERIOR, Verdict.REJECTED, step_share=0.5)
    assert second.detail.phase == Phase.RESTORATION.value
    assert second.radius == 1
    assert second.restarted


def test_a_stall_near_the_tolerance_ends_the_solve(respond):
    assert respond(Phase.INTERIOR, idle=6, error=1e-7).gave_up
    assert not respond(Phase.INTERIOR, idle=6, error=1e-3).gave_up


def test_a_stalled_restoration_gets_one_last_try(respond):
    last = respond(Phase.RESTORATION, idle=6)
    assert last.detail.phase == Phase.ENTRY.value
    assert last.detail.phase_after_entry == Phase.RESTORATION.value
    assert not last.gave_up
    assert respond(Phase.RESTORATION, idle=6, is_last_try=True).gave_up


def test_a_finish_goes_on_only_while_it_converges(respond):
    fast = respond(Phase.FINISH, last_residual=100.0, finish_steps=jnp.int32(2))
    assert fast.detail.phase == Phase.FINISH.value
    slow = respond(Phase.FINISH, last_residual=1.5, finish_steps=jnp.int32(2))
    assert slow.detail.phase == Phase.ENTRY.value


def test_a_far_warm_start_gives_way_to_a_cold_one(respond):
    control = respond(Phase.WARM_ENTRY, Verdict.UNTESTED, began_warm=True)
    assert control.detail.phase == Phase.ENTRY.value
    assert control.detail.phase_after_entry == Phase.INTERIOR.value
    assert not control.detail.began_warm


def test_a_solve_that_needs_many_products_switches_to_qr(respond):
    assert not respond(Phase.INTERIOR, products=2).detail.uses_qr
    assert respond(Phase.INTERIOR, products=20).detail.uses_qr
