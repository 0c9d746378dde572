"""The formulas of spectral indices: the named ones, and a parser for the user's own. Free of NumPy.

A formula is parsed into a tree of numbers, band names and five operators. It is never run as code.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hnn_cli.options import values

INDICES = {
    # Vegetation
    "ndvi": "(nir - red) / (nir + red)",
    "evi": "2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1)",
    "evi2": "2.5 * (nir - red) / (nir + 2.4 * red + 1)",
    "savi": "1.5 * (nir - red) / (nir + red + 0.5)",
    "osavi": "(nir - red) / (nir + red + 0.16)",
    "msavi": "nir + 0.5 - ((nir - 0.5) ^ 2 + 2 * red) ^ 0.5",
    "nirv": "nir * (nir - red) / (nir + red)",
    "vari": "(green - red) / (green + red - blue)",
    # Chlorophyll
    "gndvi": "(nir - green) / (nir + green)",
    "ndre": "(nir - rededge1) / (nir + rededge1)",
    "cig": "nir / green - 1",
    "cire": "nir / rededge1 - 1",
    "ndci": "(rededge1 - red) / (rededge1 + red)",
    # Water, moisture and snow
    "ndwi": "(green - nir) / (green + nir)",
    "mndwi": "(green - swir16) / (green + swir16)",
    "ndmi": "(nir - swir16) / (nir + swir16)",
    "ndsi": "(green - swir16) / (green + swir16)",
    # Burns, soil and buildings
    "nbr": "(nir - swir22) / (nir + swir22)",
    "nbr2": "(swir16 - swir22) / (swir16 + swir22)",
    "bsi": "(swir16 + red - nir - blue) / (swir16 + red + nir + blue)",
    "ndbi": "(swir16 - nir) / (swir16 + nir)",
}
"""They take reflectance, and agree with the Awesome Spectral Indices (Montero et al. 2023)."""
BAND_RANGES = {
    "blue": (450, 515),
    "green": (530, 590),
    "red": (630, 690),
    "rededge1": (695, 725),
    "rededge2": (730, 750),
    "rededge3": (765, 789),
    "nir": (790, 900),
    "swir16": (1550, 1750),
    "swir22": (2080, 2350),
}
"""The common names that a formula may use, and the wavelengths in nm that may stand for each."""

LONGEST_FORMULA = 300
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.Name, ast.Load, ast.Constant, *_OPERATORS)
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "÷": "/"})
_TAKEN_NAMES = (
    "x", "y", "lon", "lat", "time", "date", "band", "crs", "spatial_ref", "pixels", "days_to_observation",
)  # fmt: skip
"""Outputs use these for their coordinates and columns."""
_EXAMPLE = "such as mine=(nir-red)/(nir+red)"


@dataclass(frozen=True)
class Formula:
    """A named formula on bands."""

    name: str
    tree: ast.expr

    @classmethod
    def of(cls, index: str) -> "Formula":
        """Parses a name in `INDICES`, or NAME=FORMULA. A ValueError says what is wrong with it."""
        name, _, written = (part.strip() for part in index.partition("="))
        if not re.fullmatch(r"[a-z][a-z\d_]{0,59}", name):
            raise ValueError(f"start with a name of letters, digits and underscores, {_EXAMPLE}")
        if name in _TAKEN_NAMES:
            raise ValueError(f"outputs use the name {name} themselves; choose another")
        formula = cls(name, _tree(written if "=" in index else INDICES[name]))
        if not formula.bands:
            raise ValueError(f"it names no band; give a formula {_EXAMPLE}")
        return formula

    @property
    def bands(self) -> list[str]:
        """Returns the names of its bands, from left to right."""
        names = [node for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        return list(dict.fromkeys(node.id for node in sorted(names, key=lambda node: node.col_offset)))

    def value(self, bands: Mapping[str, Any], number: Callable[[Any], Any]) -> Any:
        """Computes it from the values of its `bands`. `number` gives its constants their type."""
        return _evaluated(self.tree, bands, number)


def _evaluated(node: Any, bands: Mapping[str, Any], number: Callable[[Any], Any]) -> Any:
    # A closure that called itself would keep the bands in memory until the next garbage collection.
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        operands = (node.left, node.right) if isinstance(node, ast.BinOp) else (node.operand,)
        return _OPERATORS[type(node.op)](*[_evaluated(operand, bands, number) for operand in operands])
    return bands[node.id] if isinstance(node, ast.Name) else number(node.value)


def _tree(written: str) -> ast.expr:
    if len(written) > LONGEST_FORMULA:
        raise ValueError(f"give a formula of at most {LONGEST_FORMULA} characters")
    refusal = ValueError(f"use only bands, numbers, + - * / ^ and matching brackets, {_EXAMPLE}")
    text = " ".join(written.translate(_SPELLINGS).split())
    if not re.fullmatch(r"[\w .+\-*/()]+", text):
        raise refusal
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
    except (SyntaxError, MemoryError):  # Python's parser raises the second for very deep nesting.
        raise refusal from None
    for node in ast.walk(tree):
        is_other_constant = isinstance(node, ast.Constant) and type(node.value) not in (int, float)
        if is_other_constant or not isinstance(node, _NODES):
            raise refusal
    return tree


def indices(value: Any) -> tuple[str, ...]:
    """Parses a list of names in `INDICES` and of NAME=FORMULA, into lower case."""
    found = values.comma_separated(_index)(value)
    names = [Formula.of(index).name for index in dict.fromkeys(found)]
    names += [f"{name}_se" for name in names]  # A table calls their errors so.
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"the name {twice} would be used twice; give each formula its own")
    return found


def _index(value: Any) -> str:
    written = values.text(value).lower()
    if re.fullmatch(r"[\w-]+", written):
        return str(values.one_of(*INDICES)(written))
    Formula.of(written)
    return written
