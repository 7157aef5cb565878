"""The whole method: interior-point steps, and an attempt to finish whenever the active set looks settled.

The first stage seeks any solution. If that is not the nearest, each further stage takes one long proximal
step from the anchor, by solving for Φ(w) + τ·(z − x₀), and then its limit τ → 0.
"""

from contextlib import nullcontext
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import choose, largest, length, pick, put, take
from torchpp._complementarity import path
from torchpp._complementarity.face import SHARP, FactoredFace, Optimum
from torchpp._complementarity.finish import FaceGuess, better_of, finish
from torchpp._complementarity.path import Interior, Move
from torchpp._complementarity.program import Model, Program
from torchpp._complementarity.rays import ConflictError, as_ray
from torchpp._complementarity.scaling import equilibrate, fitted, least_rho, refreshed, regulariser_at, sized
from torchpp._complementarity.selection import Selection, ways_to_select
from torchpp._complementarity.splitting import guess_side
from torchpp._complementarity.start import central_point, least_squares_start, start_at, widened
from torchpp._deadline import check_deadline

_LEVELS = {True: (1e-6, 1e-8), False: (1e-3, 1e-4)}
"""τ over F's stiffness in each stage, in float64 or not. Rounding moves the point by eps/τ."""
_ROUNDS, _COLD_ROUNDS = 3, 12
_PATIENCE, _RAY_PERIOD = 15, 10
_MOST_STEPS_IN_STAGE = 15 * _RAY_PERIOD
"""A multiple, since between two searches for rays a routine step skips this limit too."""
_LEAST_CENTRING = {True: 1e-7, False: 0.02}
"""With linear rows or not. Close to a curved boundary, steps are short."""
_RESTART_GAP = 1e-3
_RUNAWAY = 1e12
_AT_A_KINK = 1e30
"""A relative error on a face that shows a curved row to have no derivative there, as at a cone's apex."""
_JAMMED = 0.02
"""A step that the box cuts to this length, while the residual is large."""


class Ending(IntEnum):
    NONE = 0
    DONE = 1
    """The search has nothing to add to its answer, which may or may not be good."""
    CONFLICT = 2
    UNBOUNDED = 3


class Stage(NamedTuple):
    number: Tensor
    anchor_weight: Tensor
    steps: Tensor
    least_merit: Tensor
    idle: Tensor
    """Steps since the last progress."""
    tried_at: Tensor
    """The merit at the last attempt to finish."""
    attempts: Tensor


class Search(NamedTuple):
    point: Interior
    restart: Interior
    """An early point, from which each further stage begins."""
    side: Tensor
    units: Tensor
    first_size: Tensor
    rho: Tensor
    balance: Tensor
    merit: Tensor
    """The larger of the relative gap and the relative residual."""
    stage: Stage
    answer: Optimum
    ending: Tensor
    conflict: Tensor
    """Multipliers that show the constraints to contradict each other, or zeros."""
    started: bool = False

    def only(self, running: Tensor) -> "Search":
        return self._replace(
            ending=self.ending.masked_fill(~running & (self.ending == Ending.NONE), Ending.DONE)
        )


class Searcher:
    """`inside` is a strictly feasible point to start from. A general F needs one."""

    def __init__(self, program: Program, nearest: bool, inside: Tensor | None = None) -> None:
        self.program, self.nearest, self._inside = program, nearest and not program.definite, inside
        self._levels = (0.0, *_LEVELS[program.precision < 1e-10]) if self.nearest else (0.0,)
        self._face: FactoredFace | None = None

    def begin(self) -> Search:
        """Before any call of F."""
        program, zeros = self.program, torch.zeros_like(self.program.anchor)
        w = zeros.clamp(program.lower, program.upper)
        if self._inside is not None:
            w[:, : program.n] = self._inside
        elif not program.affine:
            w[:, : program.n] = central_point(program.feasible, program.anchor[:, : program.n])
        pairs, zero = w.new_ones(len(w), len(program.pairs.unknown)), zeros[:, :1]
        point, never, count = Interior(w, pairs, pairs, w[:, : program.n]), zero + torch.inf, zero.long()
        stage = Stage(count, zero, count, never, count, never, count)
        answer = Optimum(w, zeros, zeros, zeros, zeros + 1, never, zero > 0)
        return Search(
            point, point, zeros, zeros + 1, never, zero, zero + 1, never, stage, answer, count, zeros
        )

    def advance(self, state: Search, *, centring: float | None = None) -> Search:
        """One step, and perhaps an attempt to finish. With `centring`, a cautious step and no attempt."""
        check_deadline()
        # Inference mode takes about a fifth off each small call. An affine program calls no user code.
        with torch.inference_mode() if self.program.affine else nullcontext():
            return self._advance(state, centring)

    def _advance(self, state: Search, centring: float | None) -> Search:
        program, running = self.program, state.ending == Ending.NONE
        if not state.started:
            return self._start(state, cold=centring is None)
        if self.nearest and program.affine and (due := running & self._awaits_selection(state)).any():
            running = running & ~due
            if not running.any():
                return self._select(state, due)
        if running.all():
            return self._step(program, state, centring)
        index = running.squeeze(-1).nonzero().squeeze(-1)
        if len(index) and (part := program.take(index)) is not None:
            return put(state, index, self._step(part, take(state, index), centring))
        return choose(running, self._step(program, state, centring), state) if len(index) else state

    def run(self) -> Search:
        state = self.begin()
        while not state.ending.all():
            state = self.advance(state)
        return state

    def from_guess(self, z: Tensor, called: Tensor) -> Optimum:
        """The solution on the face that z lies on, or near it, if that needs few changes."""
        program, state = self.program, self.begin()
        w = torch.nn.functional.pad(z, (0, program.m)).clamp(program.lower, program.upper)
        model = program.linearise(w, called)
        units = sized(program, model, equilibrate(program, model), called)
        near = max(1e-7, 8 * program.tolerance)
        slack = model.value(w) > near * model.terms(w)
        at_lower = ((w - program.lower) <= near * units).where(
            program.primal > 0, slack & (program.lower == 0)
        )
        side = (program.upper - w <= near * units).double().masked_fill_(at_lower, -1)
        state = state._replace(point=state.point._replace(w=w, called=called), side=side)
        return self._attempt(program, model, state, units, state.ending == Ending.NONE, cold=True)[0]

    def units_of(self, state: Search) -> Tensor:
        return fitted(self.program, state.units, state.point.w)

    def refuse_conflict(self, state: Search) -> None:
        if (state.ending == Ending.CONFLICT).any():
            model = self.program.linearise(state.point.w, state.point.called)
            raise ConflictError.of_ray(self.program, model, state.conflict, state.units)

    def face_of(self, answer: Optimum, model: Model) -> FactoredFace:
        """The last factorisation, if it is that of this answer's face and of this model."""
        face, program = self._face, self.program
        if (
            face is None
            or face.kkt is not model.kkt
            or face.regulariser.anchor_weight.any()
            or not face.side.equal(answer.side)
        ):
            zero = torch.zeros_like(answer.error)
            regulariser = regulariser_at(
                program, model, answer.units, zero + least_rho(program, model, on_face=True), zero
            )
            self._face = face = FactoredFace(program, model, answer.side, regulariser)
        return face

    def _start(self, state: Search, cold: bool) -> Search:
        program, point = self.program, state.point
        if not program.moves_freely:
            point = point._replace(called=program.admit(point.w))
        model = program.linearise(point.w, point.called)
        units = equilibrate(program, model)
        state = state._replace(rho=state.rho + least_rho(program, model, on_face=False), started=True)
        if cold and program.affine and program.definite:
            # Then the active-set method alone often succeeds, in fewer and cheaper steps.
            everyone, guess = state.ending == Ending.NONE, state._replace(side=guess_side(program, model))
            rough = sized(program, model, units, point.called)
            state = self._enter(
                state, self._attempt(program, model, guess, rough, everyone, cold=True)[0], everyone
            )
            if state.ending.all():
                return state
        if program.affine and self._inside is None:
            point, units = least_squares_start(program, model, units)
        else:
            units = sized(program, model, units, point.w[:, : program.n])
            z, feasible = point.w[:, : program.n], self._inside is not None
            point = start_at(program, model, units, z, feasible=feasible)._replace(called=point.called)
        size = length((units + point.w.abs()) * program.primal)
        return state._replace(point=point, restart=point, units=units, first_size=size)

    def _awaits_selection(self, state: Search) -> Tensor:
        return (state.stage.number == 0) & (state.answer.error <= SHARP * self.program.tolerance)

    def _select(self, state: Search, due: Tensor) -> Search:
        """Project the anchor on the solutions, for all the elements at once."""
        program, model = self.program, self.program.constant_model
        for same_multipliers in ways_to_select(program, model):
            selection = Selection(program, model, state.answer, due, same_multipliers)
            projected = Searcher(selection.projection, nearest=False).run().answer
            state = self._enter(state, selection.optimum(projected), due)
            if not (due := due & (state.ending == Ending.NONE)).any():
                return state
        return choose(due, self._begin_stage(program, model, state, state.stage.number + due), state)

    def _step(self, program: Program, state: Search, centring: float | None) -> Search:
        point, stage = state.point, state.stage
        model = program.linearise(point.w, point.called)
        if not program.affine:
            state = state._replace(units=refreshed(program, model, state.units, point.w))
        units = fitted(program, state.units, point.w)
        regulariser = regulariser_at(program, model, units, state.rho, stage.anchor_weight, state.balance)
        least = centring or _LEAST_CENTRING[program.feasible.curved is None]
        move = path.step(program, model, point, regulariser, least)
        gap, previous_side = move.gap, state.side
        merit = gap.maximum(
            move.residual * (1 - move.length.nan_to_num(0.0)) if program.affine else move.residual
        )
        if self.nearest:
            state = state._replace(restart=pick(gap > _RESTART_GAP, move.point, state.restart))
        stage = stage._replace(steps=stage.steps + 1)
        if _is_routine(move, merit, previous_side, stage):
            stage = stage._replace(least_merit=merit.fmin(stage.least_merit), idle=stage.idle * 0)
            return state._replace(point=move.point, side=move.side, merit=merit, stage=stage)
        falling = move.reliable & (
            (merit < 0.9 * stage.least_merit) | ((move.length > 0.05) & (merit > 1e-6))
        )
        stage = stage._replace(
            least_merit=merit.fmin(stage.least_merit), idle=(stage.idle + 1).masked_fill_(falling, 0)
        )
        jammed = move.reliable & (move.reach < _JAMMED) & (move.residual > gap.clamp(min=1e-6))
        if jammed.any():
            move = move._replace(point=choose(jammed, widened(program, point, move.rates), move.point))
        state = state._replace(
            point=move.point,
            side=pick(move.reliable, move.side, state.side),
            rho=pick(move.reliable, state.rho, 10 * state.rho),
            merit=merit,
            stage=stage,
        )
        if (lagging := (move.residual > 10 * gap) & (merit < 1e-6) & move.reliable).any():
            state = state._replace(
                balance=_rebalanced(program, state.balance, move, units).where(lagging, state.balance)
            )
        if ((move.length < 0.1) | (stage.idle > 0) | (stage.steps % _RAY_PERIOD == 0)).any():
            state = self._look_for_rays(program, model, state, move, units)
        exhausted = (
            (stage.idle >= _PATIENCE)
            | (move.reliable & (move.length == 0))
            | (stage.steps >= _MOST_STEPS_IN_STAGE)
            | (merit < 1e-22)
        )
        if centring is not None:
            return state._replace(
                ending=state.ending.masked_fill(exhausted & (state.ending == Ending.NONE), Ending.DONE)
            )
        due = (merit < 1e-3) & (merit < 0.1 * stage.tried_at)
        # Where the solution is zero, the merit has nothing to be relative to.
        due = due | ((stage.steps % 4 == 0) & (move.length > 0.9) & (merit > 1e-3))
        if not (due | exhausted).any():
            return state
        settled = (move.side == previous_side).all(-1, keepdim=True)
        ready = (due & (settled | (merit < 1e-10) | ((merit < 1e-6) & (move.unclear() <= 3)))) | exhausted
        ready = ready & (state.ending == Ending.NONE)
        return self._finish(program, model, state, units, ready, exhausted) if ready.any() else state

    def _look_for_rays(
        self, program: Program, model: Model, state: Search, move: Move, units: Tensor
    ) -> Search:
        dual, w = 1 - program.primal, state.point.w
        reach, ending, conflict = units.maximum(w.abs() * program.primal), state.ending, state.conflict
        for direction in (move.direction * dual, w * dual):
            ray = as_ray(program, model, direction, reach)
            found = ray.holds & (ending == Ending.NONE)
            ending, conflict = (
                ending.masked_fill(found, Ending.CONFLICT),
                ray.direction.where(found, conflict),
            )
        away = length(w * program.primal) > _RUNAWAY * state.first_size
        if program.affine:
            away = away | as_ray(program, model, move.direction, state.units).holds
        return state._replace(
            ending=ending.masked_fill(away & (ending == Ending.NONE), Ending.UNBOUNDED), conflict=conflict
        )

    def _finish(
        self, program: Program, model: Model, state: Search, units: Tensor, ready: Tensor, exhausted: Tensor
    ) -> Search:
        index = ready.squeeze(-1).nonzero().squeeze(-1)
        if len(index) < len(ready) and (part := program.take(index)) is not None:
            some = take(state, index), units[index], ready[index], exhausted[index]
            return put(state, index, self._finish(part, part.constant_model, *some))
        answer, resolved = self._attempt(program, model, state, units, ready, cold=False)
        stage = state.stage
        stage = stage._replace(
            tried_at=state.merit.where(ready & (state.merit < 1e-3), stage.tried_at),
            attempts=stage.attempts + ready,
        )
        state = self._enter(state._replace(stage=stage), answer, ready)
        kink = (answer.error > _AT_A_KINK) & answer.error.isfinite() & (program.feasible.curved is not None)
        over = ready & (state.ending == Ending.NONE) & (resolved | exhausted | kink)
        over = over & ~self._awaits_selection(state) if program.affine else over
        last = (stage.number == len(self._levels) - 1) | kink
        state = state._replace(ending=state.ending.masked_fill(over & last, Ending.DONE))
        if (over := over & ~last).any():
            state = choose(over, self._begin_stage(program, model, state, stage.number + over), state)
            if not program.affine and (over := over & (answer.error <= SHARP * program.tolerance)).any():
                # Often only a few bounds that the solution touches without pressing keep it from its proof.
                called = program.admit(answer.w)
                solved = state._replace(
                    point=state.point._replace(w=answer.w, called=called), side=answer.side
                )
                model = program.linearise(answer.w, called)
                state = self._enter(
                    state, self._attempt(program, model, solved, units, over, cold=False)[0], over
                )
        return state

    def _attempt(
        self, program: Program, model: Model, state: Search, units: Tensor, wanted: Tensor, *, cold: bool
    ) -> tuple[Optimum, Tensor]:
        """Also returns where the problem with τ was solved."""
        point, weight = state.point, state.stage.anchor_weight
        # A failure may be due to a weight too small for the pivots, or too large for the refinement.
        rho = (
            least_rho(program, model, on_face=True)
            * weight.new_tensor([1, 10, 0.1])[state.stage.attempts % 3]
        )
        regulariser = regulariser_at(program, model, units, rho, weight, state.balance)
        rounds, changes = (
            (_COLD_ROUNDS, 2.0 * units.shape[-1]) if cold else (_ROUNDS, 4 + 0.02 * point.slacks.shape[-1])
        )
        guess = FaceGuess(point.w, point.called, state.side, rounds, wanted * changes)
        answer, resolved, face = finish(program, model, guess, regulariser, self.nearest)
        self._face = face if program is self.program else None
        return answer, resolved

    def _enter(self, state: Search, new: Optimum, wanted: Tensor) -> Search:
        """Keep the better answer, and end the search where it is all that was asked for."""
        sharp = SHARP * self.program.tolerance
        done = wanted & (new.error <= sharp) & new.selected
        answer = new if done.all() else pick(wanted, better_of(new, state.answer, sharp), state.answer)
        return state._replace(answer=answer, ending=state.ending.masked_fill(done, Ending.DONE))

    def _begin_stage(self, program: Program, model: Model, state: Search, number: Tensor) -> Search:
        n, zero = program.n, torch.zeros_like(state.rho)
        units = fitted(program, state.units, state.point.w)
        stiffness = (
            regulariser_at(program, model, units, zero, zero).stiffness[:, :n].log().mean(-1, True).exp()
        )
        # The pull of a far anchor must stay small beside F.
        closeness = (length(units[:, :n]) / length((state.point.w - program.anchor)[:, :n])).clamp(max=1)
        weight = zero.new_tensor(self._levels)[number] * stiffness * closeness
        never, count = zero + torch.inf, 0 * number
        return state._replace(
            point=state.restart, stage=Stage(number, weight, count, never, count, never, count)
        )


def _is_routine(move: Move, merit: Tensor, previous_side: Tensor, stage: Stage) -> bool:
    """Whether every element has taken a good step, far from the end. Then no other test need be made."""
    good = move.reliable & (move.length >= 0.1) & (merit > 1e-6) & (stage.steps % _RAY_PERIOD != 0)
    return bool((good & (move.side != previous_side).any(-1, keepdim=True)).all())


def _rebalanced(program: Program, balance: Tensor, move: Move, units: Tensor) -> Tensor:
    """Where the proximal term holds the residual up, lighten it on the block that moves more."""
    moves = (move.direction / units).abs_()
    ratio = largest(moves * (1 - program.primal)) / largest(moves * program.primal)
    return (balance * ratio.nan_to_num_(1.0).clamp_(1e-6, 1e6).sqrt_()).sqrt_()
