"""The lasting name of each record in a checkpoint. docs/checkpoints.md says what to do when one changes."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch

from torchpp._problems.task import Accuracy


class Tag(NamedTuple):
    home: str
    """Where the class is now, below `torchpp`."""
    released: str = ""
    """Where it was in release 0.1.0, which stored that in place of a tag. Empty if those cannot resume."""
    renamed: Mapping[str, str | None] = {}
    """Each earlier field's present name, or None if it is gone."""
    migrate: Callable[[dict[str, Any], Any], dict[str, Any]] | None = None
    """Called if the fields still differ, with them and the fresh record, if any. Returns the present ones."""


_RHO, _NEAR_GOAL = {"pull": "rho"}, {"promising": "near_goal"}
_STEP_SIZE = {"pace": "step_size"}
_INTERIOR = {"reach": "anchor_size", "fork": "restart", "survival": "indicator", "careful": "stabilised"}
_CROSSOVER, _EXTENT = {"sketch": "path", "spent": "finished"}, {"hopeless": "dominated"}


def _named_sizes(fields: dict[str, Any], fresh: Any) -> dict[str, Any]:
    return {
        "point": fields["point"],
        "measured": fields["size"],
        "slope": fields["slope"],
        "size": fields["scale"],
    }


def _as_claimed(fields: dict[str, Any], fresh: Any) -> dict[str, Any]:
    """An inclusion's points once passed on their error alone. Resuming tests those that could end a solve."""
    if fields["gap"] is not None or "accuracy" in fields:
        return fields
    return {**fields, "accuracy": torch.full_like(fields["error"], Accuracy.PROVEN, dtype=torch.int64)}


TAGS = {
    "snapshot": Tag("_driver.snapshot.Snapshot", "_driver.snapshot.Snapshot"),
    "entry": Tag("_driver.ledger.Entry", "_driver.ledger.Entry"),
    "trace": Tag("_driver.ledger._Trace", "_driver.ledger._Trace"),
    "faults": Tag("_driver.audit.Faults", "_driver.audit.Faults"),
    "triple": Tag("_problems.task.Triple", "_problems.task.Triple"),
    "certificate": Tag("_problems.task.Certificate", "_problems.task.Certificate", migrate=_as_claimed),
    "scale": Tag(
        "_problems.general.scale.ScaleEstimate", "_problems.inclusion_task.Gauge", migrate=_named_sizes
    ),
    "extent": Tag("_problems.matrix.tables.base.Extent", "_problems.tables.base.Extent", _EXTENT),
    "goal": Tag("methods._base.Goal", "methods._base.Goal"),
    "paper": Tag("methods._paper.outer.OuterState", "methods._outer.OuterState"),
    "paper.trial": Tag("methods._paper.outer.Trial", "methods._outer.Trial"),
    "paper.step_size": Tag("methods._paper.short_steps.StepSize", "methods._short_steps.Pace"),
    "paper.last_call": Tag(
        "methods._paper.forward_backward._LastCall", "methods._forward_backward._Evidence"
    ),
    "paper.inner": Tag("methods._paper.proximal_point._Inner", "methods._proximal_point._Inner", _STEP_SIZE),
    "paper.nested": Tag("methods._paper.nested.NestedState"),
    "own": Tag("methods._protocol.PointState"),
    "inertial_tseng": Tag(
        "methods._baselines.inertial_tseng.InertialState", "methods._inertial_tseng._State", _STEP_SIZE
    ),
    "interior": Tag("methods._interior.central_path.CentralPath", "methods._central_path.Path", _INTERIOR),
    "constrained": Tag("methods._interior.constrained.ConstrainedState"),
    "constrained.tree": Tag("methods._interior.tree.TreeSearch"),
    "search": Tag("_complementarity.search.Search"),
    "search.stage": Tag("_complementarity.search.Stage"),
    "search.point": Tag("_complementarity.path.Interior"),
    "search.answer": Tag("_complementarity.face.Optimum"),
    "crossover": Tag("methods._interior.crossover.phase.Crossover", "methods._shortcut.Shortcut", _CROSSOVER),
    "crossover.program": Tag("methods._interior.crossover.packing.Packing", "methods._packing.Packing"),
    "crossover.estimate": Tag("methods._interior.crossover.estimate.Float32Path", "methods._sketch.Sketch"),
    "pdhg": Tag("methods._pdhg.method.PrimalDualState", "methods._primal_dual.PrimalDualState", _NEAR_GOAL),
    "pdhg.player": Tag("methods._pdhg.matrix_step.MatrixPlayer", "methods._halpern.Player", _RHO),
    "pdhg.epoch": Tag("methods._pdhg.loop.Epoch", "methods._halpern.Epoch"),
    "pdhg.tree": Tag("methods._pdhg.tree.TreeState", "methods._trees.primal_dual._State", _RHO),
    "pdhg.tree.player": Tag("methods._pdhg.tree_step.TreePlayer", "methods._trees.halpern.Player", _RHO),
    "pdhg.tree.points": Tag("methods._pdhg.tree._Points", "methods._trees.primal_dual._Points"),
    "working_set": Tag("methods._working_set.method.WorkingSetState", "methods._working_set._State"),
    "working_set.round": Tag("methods._working_set.method._Round", "methods._working_set._Round"),
    "working_set.subgame": Tag("methods._working_set.subgame.Subgame", "methods._subgame.Subgame"),
    "lagrangian": Tag("methods._lagrangian.state.LagrangianState"),
    "lagrangian.objective": Tag("methods._lagrangian.objective.Objective"),
    "lagrangian.evaluation": Tag("methods._lagrangian.objective.Evaluation"),
    "lagrangian.pairs": Tag("methods._lagrangian.lbfgs.SecantPairs"),
    "logit": Tag("methods._smooth.path.LogitState", "methods._smooth.path.Path"),
    "newton": Tag("methods._newton.state.NewtonState"),
    "newton.first_order": Tag("methods._newton.first_order.FirstOrderState"),
    "splitting.point": Tag("_problems.general.splitting.SplitPoint"),
    "splitting.pace": Tag("_problems.general.splitting.Pace"),
    "anderson": Tag("_linalg.anderson.Differences"),
    "newton.model": Tag("methods._newton.linear_model._Memory"),
    "newton.scaling": Tag("methods._newton.scaling.Scaling"),
    "newton.poles": Tag("methods._newton.poles.Poles"),
    "newton.point": Tag("methods._newton.normal_map.Iterate"),
    "newton.path": Tag("methods._newton.path.TikhonovPath"),
    "newton.proximal": Tag("methods._newton.proximal.ProximalStep"),
    "newton.direction": Tag("methods._newton.state.Direction"),
    "newton.outcome": Tag("methods._newton.state.StepOutcome"),
    "newton.short_steps": Tag("methods._newton.short_steps.TsengRun"),
}

TAG_OF_CLASS = {f"torchpp.{tag.home}": name for name, tag in TAGS.items()}
TAG_OF_RELEASED = {f"torchpp.{tag.released}": name for name, tag in TAGS.items() if tag.released}
