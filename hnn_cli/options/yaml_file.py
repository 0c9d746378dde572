"""Reads a YAML config, within limits on size, depth and aliases that keep a hostile file cheap.

Scalars stay text, so that a value means the same in a file as after a flag. YAML's own typing (`1e-3` is
text, `010` is eight, `no` is false) never applies.
"""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from hnn_cli.errors import InputError
from hnn_cli.options.values import decoded

MAX_BYTES = 64 * 1024
MAX_DEPTH = 16
MAX_VALUES = 10_000
"""Counted with every alias written out."""

_NULLS = ("", "~", "null", "Null", "NULL")
_TOO_DEEP = f"a config may be nested at most {MAX_DEPTH} levels deep"


def load_yaml(path: Path) -> dict[str, Any]:
    """Returns the mapping in a YAML file. Its values are text, None, lists and mappings."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"a config may have at most {MAX_BYTES // 1024} KB: is this the right file?")
        text = decoded(data)
        if data and not text:
            raise UnicodeError
        return _settings(_with_plain_spaces(text))
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from error
    except (UnicodeError, yaml.reader.ReaderError) as error:
        raise InputError(f"{path} is not YAML text: save it as UTF-8") from error
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}: {_explain(error)}") from error
    except (ValueError, OverflowError) as error:  # ours, or PyYAML's for an escape such as "\UFFFFFFFF"
        raise InputError(f"{path}: {error}") from error


def _with_plain_spaces(text: str) -> str:
    """Replaces the tabs and no-break spaces that YAML does not take as indentation or after a colon."""
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    return re.sub(r"(?m)(^|:)[ \t\xa0]+", lambda found: found[0].replace("\xa0", " "), text).expandtabs(4)


class _ShallowLoader(yaml.BaseLoader):
    """Stops at `MAX_DEPTH`, since PyYAML's scanner slows down with every open bracket."""

    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Returns the next node, unless it lies too deep."""
        if self.depth > MAX_DEPTH:
            raise _error_at(parent, _TOO_DEEP)
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def _settings(text: str) -> dict[str, Any]:
    """Returns the one mapping in the text. Empty documents around it are ignored."""
    counter = count(1)
    roots = (_value(node, (), counter) for node in yaml.compose_all(text, _ShallowLoader))
    documents = [root for root in roots if root is not None]
    if not documents:
        raise InputError("it holds no settings; write one `key: value` a line")
    if len(documents) > 1:
        raise InputError("it holds several documents; remove the `---` between them")
    if not isinstance(documents[0], dict):
        raise InputError("expected one `key: value` a line, with a space after the colon")
    return documents[0]


def _value(node: yaml.Node, parents: tuple[yaml.Node, ...], counter: Iterator[int]) -> Any:
    """Converts a node to plain values. An alias is its anchor's node again, so it counts in full."""
    if node in parents:
        raise _error_at(node, "an alias names no finished anchor; a value cannot contain itself")
    if len(parents) > MAX_DEPTH:
        raise _error_at(node, _TOO_DEEP)
    if next(counter) > MAX_VALUES:
        raise _error_at(node, f"a config may hold at most {MAX_VALUES} values, with aliases written out")
    if not re.fullmatch(r"tag:yaml\.org,2002:(str|int|float|bool|map|seq)", node.tag):
        raise _error_at(node, "tags are not supported; write a plain value")
    if isinstance(node, yaml.ScalarNode):
        return None if node.style is None and node.value in _NULLS else node.value
    parents = (*parents, node)
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, parents, counter) for item in node.value]
    mapping: dict[str, Any] = {}
    for key_node, value_node in node.value:
        if not isinstance(key := _value(key_node, parents, counter), str):
            raise _error_at(key_node, "a key must be a name")
        if key in mapping:
            raise _error_at(key_node, f"the key {key!r} is given twice; keep one")
        mapping[key] = _value(value_node, parents, counter)
    return mapping.pop("<<") | mapping if isinstance(mapping.get("<<"), dict) else mapping


def _error_at(node: yaml.Node, problem: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {problem}")


def _explain(error: yaml.MarkedYAMLError) -> str:
    """Returns PyYAML's complaint with advice on its usual cause."""
    line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
    if "escape" in str(error.problem):
        return f"{line}a backslash between double quotes is an escape; put Windows paths in single quotes"
    if "alias" in str(error.problem):
        return f"{line}{error.problem}, which names no finished anchor; put a glob in quotes"
    if "anchor" in str(error.context):
        return f"{line}two anchors have the same name; rename one"
    return f"{line}{error.problem}; write one `key: value` a line, and indent with spaces or tabs, not both"
