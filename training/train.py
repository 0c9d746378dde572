"""Trains the screen's two networks, and writes their weights into the package. It needs PyTorch.

python -m training.train [--effort 0.01] [--output FILE]
"""

from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import click
import numpy as np
import torch
from torch.nn import functional

from hnn_cli.solvers.backend import Backend, one_blas_thread
from hnn_cli.solvers.screen import network
from hnn_cli.solvers.screen.calibration import block_sums
from hnn_cli.solvers.screen.classify import first_pass
from hnn_cli.solvers.screen.network import Features, first_trust, trust_of
from training.examples import simulate_example

SERIES = {"first": 10_000, "second": 12_000}
DATES_OF_A_SERIES = {"first": 8, "second": 4}
STEPS = {"first": 24_000, "second": 36_000}
TASK_WEIGHTS = 1.0, 0.15, 0.15, 0.1
"""The loss weights of the verdict, and of cloud, shadow and snow. The last three only help the training."""
BATCH = 16
ADAM_RATE, MUON_RATE, MOMENTUM, WEIGHT_DECAY, WARM_UP = 3e-3, 0.012, 0.95, 0.03, 100

Weights = dict[str, np.ndarray]
Image = tuple[np.ndarray, ...]
"""One date: its fine and coarse features, the traits, and the truth stacked with the cost of an error."""


class Model(torch.nn.ModuleDict):
    """Runs the operations of `network.forward` in PyTorch, for a batch of dates."""

    def __init__(self) -> None:
        inputs, _, side = network.LAYERS["odds"]
        shapes = network.LAYERS | {"odds": (inputs, len(TASK_WEIGHTS), side)}
        super().__init__({name: torch.nn.Conv2d(*shape) for name, shape in shapes.items()})
        for name, layer in self.items():
            torch.nn.init.kaiming_uniform_(layer.weight, a=3 if name == "odds" else 1)

    def convolve(self, layer: str, images: torch.Tensor, shift: torch.Tensor | float = 0.0) -> torch.Tensor:
        """Applies a layer's kernels and bias, with the border repeated. `shift` is added to the bias."""
        is_wide = network.LAYERS[layer][2] > 1
        return self[layer](functional.pad(images, [1] * 4, "replicate") if is_wide else images) + shift

    def halve(self, images: torch.Tensor) -> torch.Tensor:
        """Averages blocks of 2 × 2 cells."""
        return functional.avg_pool2d(images, 2)

    def join(self, images: torch.Tensor, coarse: torch.Tensor) -> torch.Tensor:
        """Adds images from the halved grid, and rectifies the sum."""
        return self.rectify(images + functional.interpolate(coarse, scale_factor=2))

    def rectify(self, images: torch.Tensor) -> torch.Tensor:
        """Sets negative values to 0, in place."""
        return images.relu_()

    def by_cell(self, function: Callable[[torch.Tensor], torch.Tensor], images: torch.Tensor) -> torch.Tensor:
        """Applies a function that treats each cell alone."""
        return function(images)

    def weights(self) -> Weights:
        """Returns the float16 weights that `network.Network` takes, without the auxiliary outputs."""
        joined = {
            name: torch.column_stack([layer.weight.flatten(1), layer.bias]) for name, layer in self.items()
        }
        joined["odds"] = joined["odds"][:1]
        return {name: matrix.detach().numpy().astype(np.float16) for name, matrix in joined.items()}


def images_of(seed: int, first: Weights | None) -> list[Image]:
    """Simulates a series, and returns some of its dates: for the second pass if `first` is given."""
    name = network.PASSES[first is not None]
    if (example := simulate_example(first is not None, seed)) is None:
        return []
    cells, cost, truth = example.cells, example.cost[:, None], example.truth
    if first is None:
        cells, cost = cells.coarser(), block_sums(cost) / 4
        truth = block_sums(truth * example.cost[:, None]) / np.maximum(4 * cost, 1e-6)
        trust = first_trust(cells)
    else:
        trust = trust_of(first_pass(cells, network.Network(first), Backend()), cells.seen)
    features, dates = Features(cells, trust, Backend()), np.flatnonzero(cost.any((1, 2, 3)))
    # Dates that are neither cloudy nor eventful teach the least.
    is_informative = truth[dates, 0].any((1, 2)) | (cost[dates].max((1, 2, 3)) > 5)
    rng, odds = np.random.default_rng(seed), 1.0 + is_informative
    images = [
        (*features.of(date), cells.traits[:, None, None], np.concatenate([truth[date], cost[date]]))
        for date in rng.choice(dates, min(len(dates), DATES_OF_A_SERIES[name]), False, odds / odds.sum())
    ]
    return [
        tuple(np.moveaxis(part, 0, 2).astype(np.float16, order="C") for part in image) for image in images
    ]


def batches(images: list[Image], steps: int) -> Iterator[list[torch.Tensor]]:
    """Draws batches, each turned or mirrored at random, with the channels last in memory."""
    rng = np.random.default_rng(0)
    for _ in range(steps):
        chosen = [images[index] for index in rng.integers(len(images), size=BATCH)]
        turn, flips = rng.integers(2), [axis for axis in (1, 2) if rng.integers(2)]
        parts = (torch.from_numpy(np.stack(part)).flip(flips) for part in zip(*chosen, strict=True))
        yield [
            (part.transpose(1, 2) if turn else part).contiguous().float().permute(0, 3, 1, 2)
            for part in parts
        ]


@torch.no_grad()
def _muon_step(kernel: torch.Tensor, momentum: torch.Tensor, rate: float) -> None:
    """Moves along the momentum with its singular values set to 1, as the Muon optimiser does."""
    gradient = kernel.grad.flatten(1)
    momentum.lerp_(gradient, 1 - MOMENTUM)
    left, values, right = torch.linalg.svd(gradient.lerp(momentum, MOMENTUM), full_matrices=False)
    direction = (left * (values / (values + 0.003 * values[0] + 1e-12))) @ right
    kernel.mul_(1 - rate * WEIGHT_DECAY).sub_(rate * direction.reshape(kernel.shape))


def fit(images: list[Image], steps: int) -> Weights:
    """Trains one network on the cross-entropy, weighted by the cost of each error."""
    torch.manual_seed(0)
    model, losses = Model().to(memory_format=torch.channels_last), []
    kernels = [layer.weight for name, layer in model.items() if name != "odds"]
    others = [each for each in model.parameters() if not any(each is kernel for kernel in kernels)]
    adam, momenta = torch.optim.Adam(others), [torch.zeros(kernel.flatten(1).shape) for kernel in kernels]
    tasks = len(TASK_WEIGHTS) * torch.tensor(TASK_WEIGHTS)[:, None, None]
    for step, (*inputs, labels) in enumerate(batches(images, steps), 1):
        odds = network.forward(model, *inputs)
        loss = functional.binary_cross_entropy_with_logits(odds, labels[:, :-1], labels[:, -1:] * tasks)
        model.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        pace = min(step / WARM_UP, 1) * (1 - step / steps)
        adam.param_groups[0]["lr"] = pace * ADAM_RATE
        adam.step()
        for kernel, momentum in zip(kernels, momenta, strict=True):
            _muon_step(kernel, momentum, pace * MUON_RATE)
        losses.append(loss.item())
        if step % 1000 == 0:
            click.echo(f"Step {step} of {steps}: loss {np.mean(losses[-1000:]):.4f}")
    return model.weights()


def _on_one_thread(seed: int, first: Weights | None) -> list[Image]:
    with one_blas_thread():
        return images_of(seed, first)


@click.command(help=__doc__)
@click.option("--effort", default=1.0, help="The share of the usual series and steps.")
@click.option("--output", default=Path(network.__file__).with_name(network.WEIGHTS_FILE), type=Path)
def main(effort: float, output: Path) -> None:
    """Trains the networks of both passes, and saves their weights."""
    torch.set_flush_denormal(True)
    trained: dict[str, Weights] = {}
    for name in network.PASSES:
        with get_context("spawn").Pool() as pool:
            work = partial(_on_one_thread, first=trained.get("first"))
            series = pool.imap(work, range(round(effort * SERIES[name])), chunksize=20)
            images = [image for each in series for image in each]
        click.echo(f"Training the {name} pass on {len(images)} images")
        trained[name] = fit(images, round(effort * STEPS[name]))
        del images
    arrays = {
        f"{name}.{layer}": matrix for name, weights in trained.items() for layer, matrix in weights.items()
    }
    np.savez_compressed(output, **arrays)


if __name__ == "__main__":
    main()
