"""Measures `denoise` on cubes that have only their own noise, and prints Markdown tables.

    python benchmarks/real_noise.py harm NOISY

docs/methods/measurements.md says what the folder holds. Each result is stored in its cube's own type.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import click
import h5py
import numpy as np
from scipy import ndimage, stats
from sensor_noise import echo

import hnn_cli

STRIPE_ANGLES = {"abu_urban_1": 68, "enmap_potsdam": -15.6, "hydice_urban": 90, "thermal": 0}
"""In degrees anticlockwise from the columns."""
a_folder = click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))


def every_file(folder: Path) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    for path in sorted(folder.glob("*.h5")):
        with h5py.File(path) as file:
            yield path.stem, {name: dataset[()] for name, dataset in file.items()}


def stored(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.rint(values) if like.dtype.kind in "iu" else values


def spectra(cube: np.ndarray) -> np.ndarray:
    return cube.reshape(-1, cube.shape[2]).astype(float)


def auc(scores: np.ndarray, is_target: np.ndarray) -> float:
    """Returns the percent of pairs in which a target outscores a pixel of the background."""
    targets, background = scores[is_target], scores[~is_target]
    return 100 * stats.mannwhitneyu(targets, background).statistic / (len(targets) * len(background))


def rx_and_ace(cube: np.ndarray, target: np.ndarray, added: np.ndarray | float = 0) -> list[np.ndarray]:
    """Returns each pixel's RX and ACE, with something `added` to the covariance of the bands."""
    pixels = spectra(cube)
    centred, wanted = pixels - pixels.mean(0), target - pixels.mean(0)
    weighted = centred @ np.linalg.pinv(np.cov(pixels.T) + added, 1e-13, hermitian=True)
    distance = (weighted * centred).sum(1)
    return [distance, weighted @ wanted / np.sqrt(distance)]


def lone_absorptions(cube: np.ndarray, result: np.ndarray) -> float:
    """Returns the percent that is left of absorptions of 20 %, 3.5 bands wide, in single pixels."""
    change, band = np.zeros(cube.shape), np.arange(cube.shape[2])
    lone = np.s_[10::23, 7::19]
    change[lone] = stored(-0.2 * cube[lone] * np.exp(-0.5 * ((band - 0.3 * len(band)) / 1.5) ** 2), cube)
    kept = stored(hnn_cli.denoise(cube + change), cube) - result
    return 100 * np.vdot(kept, change) / np.vdot(change, change)


def shared_pattern(image: np.ndarray, angle: float) -> float:
    """Returns the covariance of the two halves' fine profiles across lines at this angle."""
    if abs(angle) > 45:
        return shared_pattern(image.swapaxes(0, 1), 90 - angle)
    fine, (y, x) = np.diff(image, 2, axis=1), np.indices((len(image), image.shape[1] - 2))
    line, limit = np.rint(x - y * np.tan(np.radians(angle))).astype(int), np.quantile(abs(fine), 0.95, (0, 1))
    sums = np.zeros((2, np.ptp(line) + 1, image.shape[2]))
    np.add.at(sums, (2 * y // len(image), line - line.min()), fine.clip(-limit, limit))
    return max(float(np.vdot(*sums)), 0)


@click.group(help=__doc__)
def main() -> None:
    warnings.simplefilter("ignore")


@main.command()
@a_folder
def harm(folder: Path) -> None:
    """What is removed of each hyperspectral cube, and what is left of absorptions that are planted in it."""
    rows = []
    for name, scene in every_file(folder):
        if (cube := scene["cube"]).shape[2] == 1:
            continue
        found = hnn_cli.denoise(cube, details=True)
        result = stored(found.values, cube)
        runs = abs(ndimage.median_filter(cube - result, (1, 1, 9)))
        rows.append(
            {
                "Cube": name,
                "Outliers in 1000 entries": 1000 * np.mean(found.filled_mask == 5),
                "Largest change over 9 bands, %": 100 * runs.max() / np.quantile(cube, 0.99),
                "Lone absorptions left, %": lone_absorptions(cube, result),
            }
        )
    echo(rows)


@main.command()
@a_folder
def stripes(folder: Path) -> None:
    """The percent left of the fine pattern across the lines, outside the four leading components."""
    rows = []
    for name, scene in every_file(folder):
        if (angle := STRIPE_ANGLES.get(name, STRIPE_ANGLES.get(name.split("_")[0]))) is None:
            continue
        cube, axes = scene["cube"], np.eye(1)
        if cube.shape[2] > 1:
            axes = np.linalg.eigh(np.corrcoef(spectra(cube).T))[1][:, :-4]
            axes = axes @ axes.T / cube.std((0, 1))[:, None]
        before, after = (shared_pattern(c @ axes, angle) for c in (cube, stored(hnn_cli.denoise(cube), cube)))
        rows.append({"Cube": name, "Angle": angle, "Left, %": 100 * np.sqrt(after / before)})
    echo(rows)


@main.command()
@a_folder
def detect(folder: Path) -> None:
    """AUC of RX, and of ACE with a spectrum from outside the result: that of half the raw targets."""
    rows = []
    for name, scene in every_file(folder):
        if "truth" not in scene:
            continue
        cube, is_target = scene["cube"], scene["truth"].ravel() > 0
        known = np.array_split(np.flatnonzero(is_target), 2)[0]
        target, tested = spectra(cube)[known].mean(0), np.setdiff1d(np.arange(len(is_target)), known)
        found, row = hnn_cli.denoise(cube, details=True), {"Cube": name}
        result = stored(found.values, cube)
        cases = {
            "raw": (cube, 0),
            "denoised": (result, 0),
            "float32": (found.values, 0),
            "strength 0.9": (hnn_cli.denoise(cube, strength=0.9), 0),
            "with noise covariance": (result, found.noise_covariance),
        }
        scores = {case: rx_and_ace(values, target, added) for case, (values, added) in cases.items()}
        row |= {f"RX, {case}": auc(scores[case][0], is_target) for case in ("raw", "denoised")}
        rows.append(
            row | {f"ACE, {case}": auc(ace[tested], is_target[tested]) for case, (_, ace) in scores.items()}
        )
    echo(rows)


if __name__ == "__main__":
    main()
