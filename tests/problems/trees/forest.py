"""Small trees as plain objects: how to grow them, write them, and solve them without torchpp."""

import random
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import clarabel
import numpy as np
import pytest
from scipy import optimize, sparse

import torchpp
from tests.reference import project

DATA = Path(__file__).parents[4] / "shared" / "data"


def public_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public games are not in {DATA}")
    return DATA / name


@dataclass
class Node:
    """`player` is 1, 2, or 0 for chance. `payoff` goes to player 1, on any kind of node."""

    player: int = 0
    name: str = ""
    children: dict = field(default_factory=dict)
    chances: tuple = ()
    payoff: Fraction | float = 0


def leaf(payoff):
    return Node(payoff=payoff)


def chance(*branches):
    return Node(
        0, "", {f"c{i}": b[1] for i, b in enumerate(branches)}, tuple(Fraction(b[0]) for b in branches)
    )


def kuhn(payoff=lambda amount: amount):
    def deal(mine, yours):
        def end(amount):
            return leaf(payoff(amount))

        win = 1 if "JQK".index(mine) > "JQK".index(yours) else -1
        late = Node(1, f"{mine} check bet", {"fold": end(-1), "call": end(2 * win)})
        checked = Node(2, f"{yours} check", {"check": end(win), "bet": late})
        raised = Node(2, f"{yours} bet", {"fold": end(1), "call": end(2 * win)})
        return Node(1, mine, {"check": checked, "bet": raised})

    return chance(*(("1/6", deal(a, b)) for a in "JQK" for b in "JQK" if a != b))


def random_tree(seed, depth=5, payoffs=2):
    """Each player sees some of the others' moves and all of their own. Few payoffs make many equilibria."""
    rng, widths = random.Random(seed), {}

    def grow(views, left):
        payoff = Fraction(rng.randint(-payoffs, payoffs), rng.choice([1, 1, 2]))
        if left == 0 or (left < depth - 1 and rng.random() < 0.1):
            return leaf(payoff)
        player = rng.choice([0, 1, 1, 2, 2]) if rng.random() < 0.3 else left % 3
        name = f"at {views[player - 1]}" if player else ""
        width = rng.choice([1, 2, 2, 2, 3, 3])
        width = widths.setdefault((player, name), width) if player else width
        seen = [player == 1 or rng.random() < 0.4, player == 2 or rng.random() < 0.4]
        children = {
            action: grow([v + f"{player}{action}" * s for v, s in zip(views, seen, strict=True)], left - 1)
            for action in "abc"[:width]
        }
        weights = [rng.randint(1 if i == 0 else 0, 4) for i in range(width)]
        chances = () if player else tuple(Fraction(weight, sum(weights)) for weight in weights)
        return Node(player, name, children, chances, payoff if rng.random() < 0.1 else 0)

    return grow(["", ""], depth)


def efg_text(root, constant=0, rng=None):
    """With `rng`, the spelling varies as far as the format allows."""
    rng, sets, outcomes = rng or random.Random(0), {}, {}
    lines = ['EFG 2 R "a \\"game\\"" { "one" "two" }', rng.choice(["", '"a comment\non two lines"'])]

    def stated(table, key, details):
        is_new = key not in table
        number = table.setdefault(key, 3 * len(table) + 1)
        return f"{number} {details}" if is_new or rng.random() < 0.5 else str(number)

    def write(node):
        pair = node.payoff, (0 if node.children else constant) - node.payoff
        payoffs = f'"" {{ {pair[0]}{rng.choice([",", ", ", " "])}{pair[1]}{rng.choice(["", ",", " "])}}}'
        outcome = stated(outcomes, pair, payoffs) if any(pair) else "0"
        if not node.children:
            lines.append(f't "" {outcome}')
        elif node.player:
            actions = " ".join(f'"{action}"' for action in node.children)
            details = stated(sets, (node.player, node.name), f'"{node.name}" {{{actions}}}')
            lines.append(f'p "" {node.player} {details} {outcome}')
        else:
            actions = " ".join(f'"{a}" {p}' for a, p in zip(node.children, node.chances, strict=True))
            details = stated(sets, (0, actions), f'"" {{ {actions} }}')
            lines.append(f'c "" {details} {outcome}')
        for child in node.children.values():
            write(child)

    write(root)
    return "\n".join(lines) + "\n"


def load(root, folder, constant=0):
    path = folder / "game.efg"
    path.write_text(efg_text(root, constant), encoding="utf-8")
    return torchpp.load(path)


class Reference:
    """The dense sequence form, in the order in which the sequences first appear."""

    def __init__(self, root):
        self.moves, self.sets, self.leaves = ({None: 0}, {None: 0}), ({}, {}), []
        self._visit(root, (0, 0), 1, 0)
        self.payoffs = np.zeros([len(moves) for moves in self.moves])
        for cell, probability, payoff in self.leaves:
            self.payoffs[cell] += probability * payoff
        self.range = float(np.ptp([payoff for _, probability, payoff in self.leaves if probability]))
        self.equations = [np.eye(1 + len(s), len(m)) for s, m in zip(self.sets, self.moves, strict=True)]
        for matrix, sets in zip(self.equations, self.sets, strict=True):
            for row, (parent, members) in zip(matrix[1:], sets.values(), strict=True):
                row[:], row[parent], row[members] = 0, -1, 1

    def _visit(self, node, last, probability, payoff):
        payoff += node.payoff
        if not node.children:
            self.leaves.append((last, float(probability), float(payoff)))
        elif node.player == 0:
            for child, share in zip(node.children.values(), node.chances, strict=True):
                self._visit(child, last, probability * share, payoff)
        else:
            who = node.player - 1
            members = [
                self.moves[who].setdefault((node.name, a), len(self.moves[who])) for a in node.children
            ]
            self.sets[who][node.name] = last[who], members
            for child, move in zip(node.children.values(), members, strict=True):
                self._visit(child, (last[0], move) if who else (move, last[1]), probability, payoff)

    def plans(self, behaviour):
        plans = [np.ones(len(moves)) for moves in self.moves]
        for plan, moves, sets, shares in zip(plans, self.moves, self.sets, behaviour, strict=True):
            for (name, action), move in list(moves.items())[1:]:
                plan[move] = plan[sets[name][0]] * shares[name][action]
        return plans

    def best(self, who, gains):
        equations = self.equations[who]
        return -_lp(-gains, A_eq=equations, b_eq=np.eye(len(equations))[0])

    def gap(self, x, y):
        return self.best(0, self.payoffs @ np.asarray(y)) + self.best(1, -np.asarray(x) @ self.payoffs)

    def _program(self, who):
        """On (plan, q): the plan's equations, and rows ≤ 0 that make q[0] a payoff that it guarantees."""
        own, other = self.equations[who], self.equations[1 - who]
        gains = self.payoffs.T if who == 0 else -self.payoffs
        return np.c_[own, np.zeros((len(own), len(other)))], np.c_[-gains, other.T], own.shape[1]

    def value(self, who=0):
        equal, below, n = self._program(who)
        bounds = [(0, None)] * n + [(None, None)] * (equal.shape[1] - n)
        cost = -np.eye(equal.shape[1])[n]
        return -_lp(cost, below, np.zeros(len(below)), equal, np.eye(len(equal))[0], bounds)

    def project(self, point):
        parts = np.split(np.asarray(point), [len(self.payoffs)])
        return np.concatenate(
            [
                project(z, np.r_[e, -np.eye(len(z))], np.eye(len(e) + len(z))[0], len(e))
                for z, e in zip(parts, self.equations, strict=True)
            ]
        )

    def nearest(self, anchor):
        """By Clarabel, to about 1e-5."""
        parts = np.split(np.asarray(anchor), [len(self.payoffs)])
        return np.concatenate([self._nearest(who, part) for who, part in enumerate(parts)])

    def _nearest(self, who, anchor):
        equal, below, n = self._program(who)
        identity = np.eye(equal.shape[1])
        rows = np.r_[equal, below, -identity[: n + 1]]
        limits = np.r_[1, np.zeros(len(rows) - 2), 1e-12 - self.value(who)]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(rows) - len(equal))]
        curvature = sparse.csc_matrix(identity[:, :n] @ identity[:n])
        solver = clarabel.DefaultSolver(
            curvature, -anchor @ identity[:n], sparse.csc_matrix(rows), limits, cones, settings
        )
        return np.array(solver.solve().x)[:n]


def _lp(*arguments, **named):
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = optimize.linprog(*arguments, **named, method="highs-ds", options=tight)
    assert result.success
    return result.fun
