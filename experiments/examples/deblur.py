"""Train a convolutional monotone map to deblur 32×32 images, beside a plain network of like size.

It trains on patches of the two photographs that scikit-learn ships, and is tested on matplotlib's portrait of
Grace Hopper.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib import cbook
from sklearn.datasets import load_sample_images
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchpp
from torchpp.operators import MonotoneConv2d
from torchpp.sets import NonNegative

SIZE, CHANNELS, BATCH = 32, 16, 8
BLUR, NOISE = 1.2, 0.01
"""Standard deviations: of the Gaussian kernel in pixels, and of the noise on a scale from 0 to 1."""
MARGIN = 4


def grey(photograph: object) -> Tensor:
    """`(1, H, W)`, at half the size, which hides the JPEG's blocks."""
    return nn.functional.avg_pool2d(torch.tensor(photograph).float().mean(-1).unsqueeze(0) / 255, 2)


def patches(photographs: list[Tensor], count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Blurred and noisy, and sharp."""
    side, wide = SIZE + 2 * MARGIN, []
    for index in range(count):
        photograph = photographs[index % len(photographs)]
        top, left = (int(torch.randint(n - side, (), generator=generator)) for n in photograph.shape[1:])
        wide.append(photograph[:, top : top + side, left : left + side])
    line = (-torch.arange(-MARGIN, MARGIN + 1).square() / (2 * BLUR**2)).softmax(0)
    blurred = nn.functional.conv2d(torch.stack(wide), line.outer(line)[None, None])
    noise = NOISE * torch.randn(blurred.shape, generator=generator)
    return blurred + noise, torch.stack(wide)[..., MARGIN:-MARGIN, MARGIN:-MARGIN]


def features(operator: MonotoneConv2d, image: Tensor) -> torchpp.Inclusion:
    return torchpp.Inclusion(operator.given(image), NonNegative(), shape=(CHANNELS, *image.shape[-2:]))


def convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


class Deblurrer(nn.Module):
    """Adds to the image a correction, which is read off the features that `body` makes."""

    def __init__(self, body: nn.Module) -> None:
        super().__init__()
        self.body, self.readout = body, convolution(CHANNELS, 1)
        for parameter in self.readout.parameters():
            nn.init.zeros_(parameter)

    def forward(self, blurred: Tensor) -> Tensor:
        centred = blurred - blurred.mean((-2, -1), keepdim=True)
        return blurred + self.readout(self.body(8 * centred)) / 8


def monotone(writer: SummaryWriter) -> Deblurrer:
    operator = MonotoneConv2d(CHANNELS, 3, modulus=1.0, context_channels=1)
    return Deblurrer(torchpp.EquilibriumLayer(operator, features, tol=1e-3, writer=writer))


def plain(writer: SummaryWriter) -> Deblurrer:
    layers = [convolution(1, CHANNELS), convolution(CHANNELS, CHANNELS), convolution(CHANNELS, CHANNELS)]
    return Deblurrer(nn.Sequential(*(module for layer in layers for module in (layer, nn.ReLU()))))


def psnr(images: Tensor, sharp: Tensor) -> float:
    """In decibels, from the mean squared error of all the images."""
    return -10 * (images - sharp).square().mean().log10().item()


def train(model: Deblurrer, test: tuple[Tensor, Tensor], steps: int, writer: SummaryWriter) -> Tensor:
    """Returns the deblurred test images."""
    photographs = [grey(photograph) for photograph in load_sample_images().images]
    generator, optimiser = torch.Generator().manual_seed(0), torch.optim.Adam(model.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        blurred, sharp = patches(photographs, BATCH, generator)
        restored = model(blurred)
        optimiser.zero_grad()
        nn.functional.mse_loss(restored, sharp).backward()
        optimiser.step()
        schedule.step()
        writer.add_scalar("training/gain_in_dB", psnr(restored, sharp) - psnr(blurred, sharp), step)
    with torch.no_grad():
        restored = model(test[0])
    writer.add_images("test/deblurred", restored[:16].clamp(0, 1), steps)
    return restored


def draw(rows: dict[str, Tensor], path: Path, columns: int = 8) -> None:
    """The patches with the most detail."""
    shown = (
        (rows["sharp"] - rows["blurred"]).flatten(1).norm(dim=1).argsort(descending=True)[: 2 * columns : 2]
    )
    figure, axes = plt.subplots(
        len(rows), columns, figsize=(columns + 1, len(rows) + 0.1), layout="constrained"
    )
    for row, (name, images) in zip(axes, rows.items(), strict=True):
        for axis, image in zip(row, images[shown], strict=True):
            axis.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=1)
            axis.set(xticks=[], yticks=[])
        score = "" if name == "sharp" else f"\n{psnr(images, rows['sharp']):.1f} dB"
        row[0].set_ylabel(name + score, rotation=0, ha="right", va="center")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(steps: int = 250, test_images: int = 64) -> dict[str, float]:
    folder = Path("runs/deblur", time.strftime("%Y%m%d-%H%M%S"))
    portrait = grey(plt.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    test = patches([portrait], test_images, torch.Generator().manual_seed(1))
    rows = {"blurred": test[0]}
    print(f"blurred: {psnr(*test):.2f} dB")
    for make in (monotone, plain):
        torch.manual_seed(0)
        name, began = make.__name__, time.process_time()
        with SummaryWriter(folder / name) as writer:
            model = make(writer)
            rows[name] = train(model, test, steps, writer)
        size, seconds = sum(each.numel() for each in model.parameters()), time.process_time() - began
        print(f"{name}: {psnr(rows[name], test[1]):.2f} dB, {size:,} weights, {seconds:.0f} CPU seconds")
    draw({**rows, "sharp": test[1]}, folder / "deblur.png", min(8, test_images // 2))
    print(f"Pictures: {folder / 'deblur.png'}\nCurves: tensorboard --logdir {folder}")
    return {name: psnr(images, test[1]) for name, images in rows.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=250)
    main(parser.parse_args().steps)
