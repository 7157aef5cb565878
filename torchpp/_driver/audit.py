"""Watch the calls for signs that the operator is random, less monotone than said, or mixes the batch."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm, pick
from torchpp._problems.data.loaders import PASS_DATA
from torchpp._problems.task import Certificate, Task
from torchpp.operators._tape import MIXES_BATCH


class Faults(NamedTuple):
    not_monotone: Tensor
    random: Tensor
    modulus_refuted: bool = False

    def any(self) -> Tensor:
        return self.not_monotone | self.random


class Audit:
    """Looks at the last few calls before each check, so that a step costs no more."""

    def __init__(self, task: Task, modulus_holder: Task) -> None:
        self._task, self._holder = task, modulus_holder
        self._faults: Faults | None = None
        self._last: list[tuple[Tensor, Tensor]] = []
        self.finding: str | None = None
        self._cause: str | None = None
        """Why two passes over the data differed, unless F itself is random."""

    def memory(self) -> tuple[Faults | None, list[tuple[Tensor, Tensor]], str | None]:
        return self._faults, self._last, self.finding

    def recall(self, memory: tuple[Faults | None, list[tuple[Tensor, Tensor]], str | None]) -> None:
        self._faults, self._last, self.finding = memory
        if self._faults is not None and self._faults.modulus_refuted:
            self._holder.withdraw_modulus()

    def spoils_bounds(self) -> bool:
        return self._task.calls.mixes_batch or (self._faults is not None and bool(self._faults.any().any()))

    def inspect(self, certificate: Certificate, *, repeat: bool = False) -> Faults | None:
        """All the faults seen so far. With `repeat`, call F again even if nothing looks wrong."""
        recent = self._task.calls.recent
        if not recent:
            return self._faults
        calls = [*self._last, *recent]
        recent.clear()
        self._last = calls[-1:]
        # Far above the rounding of one sum, since F may be a long computation with cancellation in it.
        eps = torch.finfo(calls[0][0].dtype).eps
        share = eps**0.6
        noise = certificate.rounding * (share / (4 * eps))
        suspect = len(calls) > 1 and self._any_pair_fails(calls, noise, share)
        for (z, force), (other, other_force) in itertools.pairwise(calls if suspect else ()):
            move = z - other
            product = dot(force - other_force, move)
            modulus = self._holder.modulus()
            short = -product if modulus is None else modulus * dot(move, move) - product
            if not (short > 0).any():
                continue
            slack = (noise + share * (norm(force) + norm(other_force))) * norm(move)
            wrong = -product > slack
            if self._faults is not None:
                wrong = wrong & ~self._faults.any()
            if wrong.any():
                random = self._is_random(z, force, noise)
                self._note(Faults(wrong & ~random, random), product)
            if modulus is not None and (weak := (short > slack) & (modulus > 0)).any():
                self._refute(modulus, (product / dot(move, move)).where(weak, torch.inf))
        if repeat:
            # Dropout does not show where its input is zero, so try the longest point.
            lengths = torch.cat([norm(point) for point, _ in calls], -1).nan_to_num(0.0).amin(0)
            z, force = calls[int(lengths.argmax())]
            random = self._is_random(z, force, noise)
            if random.any() and self._cause is not None:
                raise ValueError(self._cause)
            if random.any():
                self._note(Faults(torch.zeros_like(random), random), noise)
            elif len(z) > 1:
                self._probe_batch(z, force, [point for point, _ in calls], noise)
        return self._faults

    def _any_pair_fails(self, calls: list[tuple[Tensor, Tensor]], noise: Tensor, share: float) -> bool:
        """On a device, all pairs at once cost one sync. A CPU is quicker with one pair at a time."""
        if noise.is_cpu:
            return True
        points, forces = map(torch.stack, zip(*calls, strict=True))
        moves, sizes = points.diff(dim=0), norm(forces)
        short = -dot(forces.diff(dim=0), moves)
        if (modulus := self._holder.modulus()) is not None:
            short = short.addcmul(modulus.clamp(min=0), dot(moves, moves))
        return bool((short > (noise + share * (sizes[1:] + sizes[:-1])) * norm(moves)).any())

    def _probe_batch(self, z: Tensor, force: Tensor, points: list[Tensor], noise: Tensor) -> None:
        """Move some elements to other points that F has seen, and look whether the rest notice."""
        other, farthest = z, torch.zeros_like(noise)
        for point in points:
            distance = norm(point - z)
            other, farthest = pick(distance > farthest, point, other), distance.fmax(farthest)
        # Thue and Morse's sequence has no period, so it separates neighbours along any batch dimension.
        index = torch.arange(len(z), device=z.device).unsqueeze(-1)
        moved = (index >> torch.arange(32, device=z.device) & 1).sum(-1, keepdim=True) % 2 == 1
        if (self._changes(other.where(moved, z), force, noise) & ~moved).any():
            self._task.calls.mixes_batch = True
            self._holder.withdraw_modulus()
            self.finding = f"The operator {MIXES_BATCH}."

    def _is_random(self, z: Tensor, force: Tensor, noise: Tensor) -> Tensor:
        task = self._task
        if task.data is None:
            return self._changes(z, force, noise)
        allowed = noise + torch.finfo(z.dtype).eps ** 0.6 * norm(force)
        random, cause = task.data.variation(*map(task.unflatten, (z, force, allowed)))
        self._cause = cause if random.any() else None
        return random.reshape(noise.shape)

    def _changes(self, z: Tensor, force: Tensor, noise: Tensor) -> Tensor:
        change = norm(self._task.operator(z) - force)
        self._task.calls.recent.clear()
        return change.isfinite() & (change > noise + torch.finfo(z.dtype).eps ** 0.6 * norm(force))

    def _refute(self, modulus: Tensor, seen: Tensor) -> None:
        """`seen` is ⟨F(a) − F(b), a − b⟩/‖a − b‖² where that is below the modulus, and else infinite."""
        self._holder.withdraw_modulus()
        no = torch.zeros_like(seen, dtype=torch.bool)
        self._faults = (self._faults or Faults(no, no))._replace(modulus_refuted=True)
        worst = int(seen.argmin())
        if self.finding is None:
            self.finding = (
                f"The modulus {modulus[worst].item():.3g} is too large: two iterates have "
                f"⟨F(a) − F(b), a − b⟩ = {seen[worst].item():.3g}·‖a − b‖², so error_bound is withheld. "
                "Lower modulus, or leave it out."
            )

    def _note(self, new: Faults, product: Tensor) -> None:
        old = self._faults or new
        self._faults = Faults(
            old.not_monotone | new.not_monotone, old.random | new.random, old.modulus_refuted
        )
        if new.random.any():
            advice = "If it has dropout or other noise, call .eval() on it."
            if self._task.data is None:
                advice += f" {PASS_DATA}"
            self.finding = (
                self._cause
                or f"The operator is random: two calls at one point gave different values. {advice}"
            )
        elif self.finding is None:
            worst = product.where(new.not_monotone, 0.0).amin().item()
            self.finding = (
                f"The operator is not monotone: two iterates have ⟨F(a) − F(b), a − b⟩ = {worst:.1e}, "
                "so distance_bound is withheld. Check its signs, or look into it with torchpp.check_monotone."
            )
