"""Two-player zero-sum games given by a tree."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpp._batch import widen
from torchpp._problems.backward import Pullback, Solved
from torchpp._problems.checksum import checksum
from torchpp._problems.inputs import anchor_with_graph, bind, broadcast_batches, read_point, solving_model
from torchpp._problems.logit_backward import LogitPullback
from torchpp._problems.payoffs import check_payoffs
from torchpp._problems.regularised import RegularisedGame, flat_weights
from torchpp._problems.trees.behaviour import read_behaviour
from torchpp._problems.trees.form import SequenceForm
from torchpp._problems.trees.payoffs import TreePayoffs, payoff_matrix
from torchpp._problems.trees.smooth import SmoothTreeTask
from torchpp._problems.trees.task import TreeTask
from torchpp._problems.trees.treeplex import Treeplex, gather
from torchpp._problems.variables import ends_in
from torchpp._problems.zero_sum_backward import StoredPayoffs, TreePullback


class TreeGame(RegularisedGame):
    """A two-player constant-sum game tree with perfect recall, in sequence form. Player 1 maximises.

    Get one from `torchpp.load("game.efg")` or `torchpp.openspiel.from_game`.

    A strategy is a realisation plan: 1 for the empty sequence, then for each action of each information set
    the product of the player's own probabilities up to it. `behaviour` turns a solution into probabilities
    by name, and `plan` turns those into an anchor or a start.

    Attributes:
        payoffs: The sparse matrix A for which xᵀAy is player 1's expected payoff. A dense one may replace it.
        information_sets: For each player, named tuples `(name, actions, first, parent)` in the plan's order.
            `first` is the index in the plan of the first action, and `parent` that of the player's last move.
        temperature: None, or t > 0: a number, or a tensor that makes a batch. Each player then pays t times
            their negative dilated entropy, or with a reference their dilated KL divergence from it.
        reference: Behaviour as `plan` takes it, or weights `(..., d)` in the plan's order, of which only the
            proportions within each set count. It reads back as a tensor for each player.
        log_reference: The logarithms of such weights, instead.

    Example:
        ```python
        import io

        import torchpp

        text = '''
        EFG 2 R "" { "Alice" "Bob" }
        p "" 1 1 "first" { "in" "out" } 0
          p "" 2 1 "reply" { "fight" "yield" } 0
            t "" 1 "" { -1 1 }
            t "" 2 "" { 1 -1 }
          t "" 3 "" { 0 0 }
        '''
        game = torchpp.load(io.StringIO(text), temperature=0.5)
        alice, bob = game.behaviour(torchpp.solve(game))
        print(f"{alice['first']['in']:.2f}")  # 0.27
        ```
    """

    __module__ = "torchpp"

    payoffs: Tensor

    def __init__(
        self,
        form: SequenceForm,
        *,
        temperature: object = None,
        reference: object = None,
        log_reference: object = None,
    ) -> None:
        super().__init__(temperature)
        if not isinstance(form, SequenceForm):
            raise TypeError(
                f"A TreeGame cannot be made from a {type(form).__name__}. "
                'Use torchpp.load("game.efg") or torchpp.openspiel.from_game(game).'
            )
        self.information_sets = form.information_sets
        n, m = (1 + sum(len(each.actions) for each in sets) for sets in form.information_sets)
        self._shape = n, m
        matrix, self._yardstick = payoff_matrix(form, self._shape)
        self.register_buffer("payoffs", matrix)
        self._take_reference(reference, log_reference)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Trees were pickled before they had one.
        if not hasattr(self, "temperature"):
            self.temperature = None

    def forward(self, point: Tensor) -> Tensor:
        """The game's operator F: each player's gradient of their own loss, at the joined plans."""
        x, y = point.reshape(-1, point.shape[-1]).T.split(list(self.payoffs.shape))
        return torch.cat([-(self.payoffs @ y), self.payoffs.t() @ x]).T.reshape(point.shape)

    def behaviour(self, solution: object) -> tuple[dict[str, dict[str, Any]], ...]:
        """For each player, `{information set: {action: probability}}`.

        The probabilities sum to 1 in every set. Where the player's own moves avoid the set they change no
        payoff against any opponent. There they are even, or with a temperature the smooth best response.

        Args:
            solution: A `Solution`, a `Report`, or plans in any form that an anchor may take. For a batch each
                probability is a nested list of the batch's shape; otherwise it is a float.
        """
        point = read_point(getattr(solution, "point", solution), "solution", self._parts())
        if point is None:
            raise TypeError("solution must be a Solution or realisation plans, not None.")
        weights = widen(point.detach().cpu()).reshape(-1, point.shape[-1]).clamp(min=0)
        shares = Treeplex.of(self.information_sets, weights.device).behaviour(weights).reshape(point.shape)
        if self.temperature is not None:
            shares = self._with_responses(point.detach(), shares)
        parts = (part.tolist() for part in shares.movedim(-1, 0).split(list(self.payoffs.shape)))
        return tuple(
            {each.name: {a: part[i] for i, a in enumerate(each.actions, each.first)} for each in sets}
            for sets, part in zip(self.information_sets, parts, strict=True)
        )

    def plan(self, behaviour: Sequence[Mapping[str, Mapping[str, float]]]) -> Tensor:
        """The joined realisation plans `(d,)` of one behaviour strategy for each player.

        Args:
            behaviour: As the method of that name returns it. A set that is left out is played evenly; an
                action that is left out of a set is not played.
        """
        weights = torch.cat(read_behaviour(self.information_sets, behaviour, "behaviour")).detach()
        plans = Treeplex.of(self.information_sets, torch.device("cpu"))
        return plans.repair(weights[None])[0].to(solving_model([self.payoffs]))

    @torch.no_grad()
    def _with_responses(self, point: Tensor, shares: Tensor) -> Tensor:
        """A plan does not show the behaviour in sets that it avoids, or whose probability underflows."""
        limits = torch.finfo(point.dtype)
        if point.amin() > (least := limits.tiny / limits.eps):
            return shares
        # A part of a batch does not tell which temperatures are its own.
        if (batch := self._task(None, None).batch_shape) and not ends_in(point.shape[:-1], batch):
            return shares
        task = self._task(None, point)
        assert isinstance(task, SmoothTreeTask)
        assert task.start is not None
        z, plans = widen(task.start), task.plans
        best = task.unflatten(plans.soft_response(task.costs(z) / task.temperature).exp())
        return widen(best.cpu()).where(task.unflatten(plans.totals(z) <= least).cpu(), shares)

    def _strategy_sizes(self) -> Sequence[int]:
        return self._shape

    def _split_reference(self, form: str, value: Any) -> tuple[Tensor | None, Tensor | None]:
        parts = value if isinstance(value, tuple | list) else [value]
        if not any(isinstance(part, Mapping) for part in parts):
            return super()._split_reference(form, value)
        if form != "reference":
            raise TypeError(f"{form} must be tensors in the plan's order. Pass dicts as reference.")
        row, column = read_behaviour(self.information_sets, value, form)
        return row, column

    def _normalised(self, log_weights: Tensor | None, plans: Treeplex) -> Tensor | None:
        """Log-probabilities in each set. A plan has none in the sets that it avoids, which become even."""
        if log_weights is None:
            return None
        allowed = (log_weights > -torch.inf).to(log_weights.dtype)
        empty = plans.totals(allowed) == 0
        if empty.any():
            reached = gather(plans.plan(allowed), plans.above) > 0
            is_root = plans.above == torch.arange(plans.size, device=empty.device)
            for place in (empty & (reached | is_root)).any(0).nonzero()[:1, 0].tolist():
                raise ValueError(f"The reference forbids {self._choice_at(place)}.")
        return plans.groups.log_softmax(log_weights.masked_fill(empty, 0))

    def _choice_at(self, place: int) -> str:
        player = int(place >= self._shape[0])
        for each in self.information_sets[player]:
            if each.first == place - player * self._shape[0]:
                return f"every action of player {player + 1} in the information set {each.name!r}"
        return f"the empty sequence of player {player + 1}, whose weight comes first"

    def _checksum(self) -> int:
        return int(checksum(self.payoffs))

    def _other_checksums(self) -> dict[str, int]:
        if self.temperature is None:
            return {}
        t = self.temperature
        t = t if isinstance(t, Tensor) else torch.tensor(t, dtype=torch.float64, device="cpu")
        return {"temperature": int(checksum(t.reshape(1, -1))), **super()._other_checksums()}

    def extra_repr(self) -> str:
        sets = tuple(map(len, self.information_sets))
        return f"information_sets={sets}, sequences={tuple(self.payoffs.shape)}{self._regulariser_repr()}"

    def _parts(self) -> list[tuple[int, ...]]:
        return [(size,) for size in self.payoffs.shape]

    def _pullback(self, task: TreeTask, answer: Solved, anchor: object) -> Pullback | None:
        x0 = anchor_with_graph(anchor, self._parts(), task)
        payoffs = StoredPayoffs(self.payoffs, 1, task.batch_shape) if self.payoffs.requires_grad else None
        if payoffs is None and x0 is None and not self._regulariser_requires_grad():
            return None
        if not isinstance(task, SmoothTreeTask):
            return TreePullback(widen(answer.point), self._shape[0], 1, payoffs, x0)
        t, weights = self._regulariser_with_graph(task.temperature, task.batch_shape)
        # Autograd loses the graph of a sparse tensor's gradient.
        operator = None if payoffs and self.payoffs.is_sparse else partial(self._traced_operator, task)
        logs = self._normalised(weights, task.plans)
        return LogitPullback(task, widen(answer.point), payoffs, x0, t, logs, operator)

    def _traced_operator(self, task: TreeTask, z: Tensor) -> Tensor:
        """F on the flat batch, in operations that autograd can differentiate again."""
        task.calls.count += 1
        if not self.payoffs.is_sparse:
            return self(z.to(self.payoffs.dtype))
        rows, columns, values = task.payoffs.rows, self._shape[0] + task.payoffs.columns, task.payoffs.values
        force = torch.zeros_like(z).index_add(1, rows, -values * gather(z, columns))
        return force.index_add(1, columns, values * gather(z, rows))

    def _task(self, anchor: object, start: object) -> TreeTask:
        if self.payoffs.layout not in (torch.sparse_coo, torch.strided) or self.payoffs.shape != self._shape:
            raise ValueError(
                f"The payoffs of this tree must be a dense or a sparse COO matrix of shape {self._shape}, "
                f"not {self.payoffs.layout} of shape {tuple(self.payoffs.shape)}."
            )
        x0, first = read_point(anchor, "anchor", self._parts()), read_point(start, "start", self._parts())
        matrix = self.payoffs.detach().to_sparse_coo().coalesce()
        check_payoffs(matrix)
        like = solving_model([matrix])
        plans = Treeplex.of(self.information_sets, like.device)
        if x0 is None:
            x0 = plans.repair(widen(like).new_ones(1, plans.size))[0]
        wide, tree = widen(like), (TreePayoffs.of(matrix, self._yardstick), self.information_sets, plans)
        t, weights = self._checked_temperature(anchor, wide), self._log_weights(wide)
        batch = broadcast_batches(
            temperature=() if t is None else t.shape, reference=weights, anchor=x0, start=first
        )
        points = bind(x0, first, batch, like)
        if t is None:
            return TreeTask(*tree, **points)
        t, logs = t.expand(batch).reshape(-1, 1), self._normalised(flat_weights(weights, batch), plans)
        return SmoothTreeTask(*tree, temperature=t, log_reference=logs, **points)
