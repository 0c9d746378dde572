"""The paper's cubes, and the figures that its tables give for them."""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path


@dataclass(frozen=True)
class PaperCube:
    shape: tuple[int, int, int, int]
    colours: tuple[int, int, int]
    """The bands of its false-colour figures, counted from 1."""


PAPER_CUBES = {
    "bay_area": PaperCube((256, 256, 193, 1), (193, 97, 19)),
    "pavia_centre": PaperCube((200, 200, 80, 1), (24, 17, 1)),
    "jizzakh_mountain": PaperCube((512, 512, 7, 9), (1, 4, 7)),
    "jizzakh_urban": PaperCube((512, 512, 7, 9), (1, 4, 7)),
}
CLOUD_MASKS = "cloud_masks"


def published_figures(cube: str, row: str, metric: str) -> dict[str, float]:
    """By method, in the paper's order; empty where the paper has no such row."""
    return {
        line["method"]: float(line[metric])
        for line in _lines()
        if (line["cube"], line["row"]) == (cube, row) and line.get(metric)
    }


@cache
def _lines() -> list[dict[str, str]]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
