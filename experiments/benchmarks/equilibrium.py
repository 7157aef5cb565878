"""A training step of a deep equilibrium classifier: `python -m experiments.benchmarks.equilibrium`."""

import argparse
import copy
import time
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import torchpp
from experiments.benchmarks import equilibrium_peers as peers
from experiments.benchmarks.equilibrium_models import MODELS, Classifier, Examples, batches, digits
from experiments.benchmarks.equilibrium_peers import Hidden, Residuals, Tuned
from torchpp.operators import Operator
from torchpp.sets import NonNegative

LEARNING_RATE = 3e-3
SNAPSHOTS = 3


def own_modules(model: Classifier, context: Tensor) -> torchpp.Inclusion:
    return torchpp.Inclusion(model.operator.given(context), NonNegative(), shape=model.shape)


def users_closure(model: Classifier, context: Tensor) -> torchpp.Inclusion:
    return torchpp.Inclusion(model.closure(context).F, NonNegative(), shape=model.shape)


def with_layer(model: Classifier, build: Callable[..., torchpp.Inclusion], **options: str) -> Hidden:
    layer = torchpp.EquilibriumLayer(model, build, **options)
    return lambda _, context: layer(context)


def logits(model: Classifier, hidden: Hidden, images: Tensor) -> Tensor:
    return model.readout(hidden(model, model.context(images)).flatten(1))


def descend(model: Classifier, hidden: Hidden, optimiser: torch.optim.Optimizer, batch: Examples) -> None:
    optimiser.zero_grad()
    cross_entropy(logits(model, hidden, batch.images), batch.labels).backward()
    optimiser.step()


class Snapshot(NamedTuple):
    model: Classifier
    before: Examples
    """The batch from which a layer has its warm start."""
    batch: Examples


def train(model: Classifier, hidden: Hidden, epochs: int) -> tuple[float, list[Snapshot]]:
    """The accuracy on the test images, and a step from the middle of each third of the run."""
    training, test = digits()
    optimiser, schedule = torch.optim.Adam(model.parameters(), LEARNING_RATE), list(batches(training, epochs))
    kept = [(2 * part + 1) * len(schedule) // (2 * SNAPSHOTS) + 1 for part in range(SNAPSHOTS)]
    snapshots = []
    for step, batch in enumerate(schedule):
        if step in kept:
            snapshots.append(Snapshot(copy.deepcopy(model), schedule[step - 1], batch))
        descend(model, hidden, optimiser, batch)
    with torch.no_grad():
        return float((logits(model, hidden, test.images).argmax(-1) == test.labels).float().mean()), snapshots


def seconds_for_step(snapshot: Snapshot, hidden: Hidden) -> float:
    model, optimiser = snapshot.model, torch.optim.Adam(snapshot.model.parameters(), 0.0)
    descend(model, hidden, optimiser, snapshot.before)
    began = time.process_time()
    descend(model, hidden, optimiser, snapshot.batch)
    return time.process_time() - began


def reached(snapshot: Snapshot, build: Callable[..., torchpp.Inclusion]) -> tuple[Residuals, Tensor, Tensor]:
    """Also z, and the loss's gradient there. The backward pass's answer is the gradient for a shift of F."""
    model, context = snapshot.model, snapshot.model.context(snapshot.batch.images)
    shift = torch.zeros(len(context), *model.shape, requires_grad=True)

    def shifted(model: Classifier, context: Tensor) -> torchpp.Inclusion:
        F = build(model, context).F
        moved = F - shift if isinstance(F, Operator) else lambda z: F(z) - shift
        return torchpp.Inclusion(moved, NonNegative(), shape=model.shape)

    layer = torchpp.EquilibriumLayer(model, shifted)
    layer(model.context(snapshot.before.images))
    z = layer(context)
    g, w = torch.autograd.grad(cross_entropy(model.readout(z.flatten(1)), snapshot.batch.labels), [z, shift])
    with torch.no_grad():
        closure, z = model.closure(context), z.detach()
        return (
            Residuals(peers.forward_residual(closure, z), peers.backward_residual(closure, z.sign(), g, w)),
            z,
            g,
        )


def race(snapshot: Snapshot, repeats: int) -> tuple[dict[str, float], Residuals, Tuned]:
    """Seconds for each contender. The others need only reach the worse of our two residuals."""
    model = snapshot.model
    (first, z, g), (second, *_) = (reached(snapshot, build) for build in (own_modules, users_closure))
    goals = Residuals(*map(max, first, second))
    with torch.no_grad():
        tuned = peers.tune(model.closure(model.context(snapshot.batch.images)), z, g, goals)
    contenders = [
        ("modules", with_layer(model, own_modules)),
        ("modules, any", with_layer(model, own_modules, select="any")),
        ("closure", with_layer(model, users_closure)),
        ("closure, any", with_layer(model, users_closure, select="any")),
        ("loop", peers.plain_loop(tuned.forward, tuned.backward, goals)),
        ("loop, untested", peers.plain_loop(tuned.forward, tuned.backward)),
        *(("torchdeq", peers.with_torchdeq(*settings)) for settings in tuned.torchdeq),
    ]
    seconds: dict[str, float] = {}
    for _ in range(repeats):
        for name, hidden in contenders:
            seconds[name] = min(seconds.get(name, torch.inf), seconds_for_step(snapshot, hidden))
    return seconds, goals, tuned


def compare(name: str, options: argparse.Namespace) -> tuple[list[str], list[str]]:
    """A row of times, and one of accuracies."""

    def trained(make: Callable[[Classifier], Hidden]) -> tuple[float, list[Snapshot]]:
        torch.manual_seed(options.seed)
        model = MODELS[name](options.modulus)
        return train(model, make(model), options.epochs)

    accuracy, snapshots = trained(lambda model: with_layer(model, own_modules))
    times, goals, tunings = zip(
        *(race(each, options.repeats or 2 + 5 * name.isdigit()) for each in snapshots), strict=True
    )
    mean = {contender: fmean(each[contender] for each in times) for contender in times[0]}
    worst = Residuals(*map(max, *goals))
    iterations = fmean(each.forward.iterations + each.backward.iterations for each in tunings)
    row = [name, *(f"{1e3 * seconds:.0f}" for seconds in mean.values()), f"{iterations:.0f}"]
    row += [f"{worst.forward:.0e}", f"{worst.backward:.0e}"]
    if options.times_only:
        return row, [name, f"{accuracy:.1%}"]
    # One step must serve the whole run, so it is shorter than the best for any snapshot.
    safe = peers.Schedule(0.7 * min(min(each.forward.step, each.backward.step) for each in tunings), 0)
    most = peers.MOST_ITERATIONS
    others = [
        lambda model: with_layer(model, users_closure),
        lambda _: peers.plain_loop(safe, safe, worst),
        lambda _: peers.with_torchdeq("fixed_point_iter", safe.step, most, most, 1e-5),
    ]
    return row, [name, *(f"{each:.1%}" for each in (accuracy, *(trained(make)[0] for make in others)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--modulus", type=float, default=0.1)
    parser.add_argument("--repeats", type=int, help="of each timed step; the least time counts")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--times-only", action="store_true", help="train with our modules alone")
    options = parser.parse_args()
    torch.set_num_threads(1)

    print("CPU milliseconds for a training step.\n")
    print(
        '| State | Our modules | with "any" | Closure | with "any" | Loop | Loop, no tests | torchdeq '
        "| Loop's iterations | Residual | Backward |"
    )
    print("|---" * 11 + "|")
    accuracies = []
    for name in options.only:
        times, accuracy = compare(name, options)
        print(f"| {' | '.join(times)} |", flush=True)
        accuracies.append(f"| {' | '.join(accuracy)} |")
    print(
        "\n| Test accuracy | Our modules | Closure | Loop | torchdeq |",
        "|---" * 5 + "|",
        *accuracies,
        sep="\n",
    )


if __name__ == "__main__":
    main()
