"""Calibration files as trees of text, whether they are YAML, OpenCV's YAML, JSON or OpenCV's XML."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import yaml

from esl_jax.errors import EslError
from esl_jax.formats.text import read_small_text
from esl_jax.rigs.fields import CONFLICT, Fields


def read_fields(path: Path) -> Fields:
    """Scalars stay text: YAML's own rules would read 1e-3 as a word and 010 as eight."""
    text = read_small_text(path, "rig file")
    try:
        tree = _parse_xml(text, path) if text.lstrip().startswith("<") else _parse_yaml(text, path)
    except RecursionError:
        tree = None
    if not isinstance(tree, dict) or not tree:
        cause = "holds no keys and values" if text.strip() else "is empty"
        raise EslError(f"{path} {cause}, so it is not a rig file. Give a calibration (docs/rig-files.md).")
    return Fields(tree, str(path))


def _parse_yaml(text: str, path: Path) -> Any:
    text = re.sub(r"(?m)^%YAML.*$", "", text)  # OpenCV's directive is not valid YAML
    text = re.sub(r"\n---\s*\Z", "", text)  # `ros2 topic echo` ends a message so
    text = text.replace("\xa0", " ")
    # Nor are tabs. Among lines indented with spaces, a tab most likely stands for one such indent.
    indent = re.search(r"(?m)^ {2,8}(?=\w)", text)
    try:
        return _from_yaml(yaml.compose(text.expandtabs(len(indent[0]) if indent else 8), yaml.BaseLoader), {})
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise EslError(
            f"{path}{where} is not valid YAML or JSON: {problem}. Mend that line or the one before it; "
            "a title or a remark needs a # in front."
        ) from error


def _from_yaml(node: yaml.Node | None, seen: dict[int, Any]) -> Any:
    if id(node) not in seen:  # aliases share their value, so that nested ones cannot multiply
        if isinstance(node, yaml.MappingNode):
            pairs = [(key.value, value) for key, value in node.value if isinstance(key, yaml.ScalarNode)]
            seen[id(node)] = _mapping([(key, _from_yaml(value, seen)) for key, value in pairs])
        elif isinstance(node, yaml.SequenceNode):
            seen[id(node)] = [_from_yaml(item, seen) for item in node.value]
        else:
            seen[id(node)] = node and node.value
    return seen[id(node)]


def _parse_xml(text: str, path: Path) -> Any:
    if "<!DOCTYPE" in text:
        return None  # OpenCV writes none, and its entities can expand without bound
    try:
        return _from_xml(ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1)))
    except ElementTree.ParseError as error:
        raise EslError(f"{path} is not valid XML: {error}. Mend that line.") from error


def _from_xml(element: ElementTree.Element) -> Any:
    if len(element):
        return _mapping([(child.tag, _from_xml(child)) for child in element])
    words = (element.text or "").split()
    return words[0] if len(words) == 1 else words


def _mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated key is a fault only if it is used: ESL's own file gives `rms` twice."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        agrees = key not in mapping or (isinstance(value, str) and value == mapping[key])
        mapping[key] = value if agrees else CONFLICT
    return mapping
