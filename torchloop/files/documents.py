"""Whole graphs and models as other libraries store them: networkx's formats, and JSON."""

import json
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from torchloop.files.bqm import bqm_from_json
from torchloop.files.contents import FileError
from torchloop.files.edge_table import FIELD_NAME, plain_word
from torchloop.files.energies import Energy
from torchloop.files.named_rows import as_label, couplings_of, finite_attribute
from torchloop.files.text import Text, quote
from torchloop.planning.labels import hashable

_DRAWING = {"id", "label", "x", "y", "shape", "pos", "viz"}
_JSON_KINDS = (
    "dimod's `to_serializable()`, networkx's `node_link_data`, or a table of source, target and weight"
)


def parse_graph(text: Text, kind: str) -> Energy:
    """`kind` is GraphML, GEXF, GML or Pajek."""
    from torchloop.planning.graphs import load_graph

    try:
        nodes, edges = load_graph(kind, text.source)
    except Exception as error:  # networkx lets through whatever its parsers meet
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise text.error(None, f"is not valid {kind} ({reason})") from None
    label = {node: as_label(str(node)) for node in nodes}
    if len(set(label.values())) < len(label) or any("\ufffd" in str(node) for node in nodes):
        raise text.error(None, "has nodes whose names cannot be told apart; save it as UTF-8")
    renamed = [(label[first], label[second], data) for first, second, data in edges]
    return _energy(text.path, {label[node]: data for node, data in nodes.items()}, renamed)


def parse_json(text: Text) -> Energy:
    try:
        document = json.loads(text.source)
    except json.JSONDecodeError as error:
        raise text.error(error.lineno, f"is not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise text.error(None, "is JSON with a number too long or nesting too deep") from None
    if "\ufffd" in text.source:
        raise text.error(None, "is JSON in an unknown code page; save it as UTF-8")
    try:
        if isinstance(document, dict) and document.get("type") == "BinaryQuadraticModel":
            return bqm_from_json(text.path, document)
        nodes, records = _node_link(document)
        edges = [(hashable(edge.pop("source")), hashable(edge.pop("target")), edge) for edge in records]
        if any(None in edge[:2] for edge in edges):
            raise KeyError("source or target")
        listed = {hashable(node.pop("id")): node for node in nodes}
        energy = _energy(text.path, listed, edges)
        unlisted = [*dict.fromkeys(end for edge in edges for end in edge[:2] if end not in listed)]
        if unlisted and "nodes" in document:
            energy.notices.append(
                f"edges end at {quote(', '.join(map(repr, unlisted[:9])))}, which `nodes` lacks; "
                f"{len(unlisted)} more spin{'s were' if unlisted[1:] else ' was'} counted"
            )
        if len(listed) < len(nodes):
            energy.notices.append("`nodes` lists an id twice, and only its last entry was used")
        return energy
    except FileError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        missing = f", with no {error}" if isinstance(error, KeyError) else ""
        raise text.error(None, f"is JSON of an unknown kind{missing}; expected {_JSON_KINDS}") from None


def _node_link(document: Any) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    if isinstance(document, list):
        return [], document
    if "nodes" in document:
        return document["nodes"], document["links" if "links" in document else "edges"]
    rows = dict.fromkeys([*document["source"], *document["target"]])  # pandas: {column: {row: value}}
    return [], [{column: values[row] for column, values in document.items()} for row in rows]


def _energy(
    path: str,
    nodes: Mapping[Hashable, Mapping[str, Any]],
    edges: Iterable[tuple[Any, Any, Mapping[str, Any]]],
) -> Energy:
    notices: list[str] = []
    attributed = [(None, (first, second), data) for first, second, data in edges]
    pairs, weights = [ends for _, ends, _ in attributed], couplings_of(path, attributed, notices)
    keys = sorted({key for data in nodes.values() for key in data} - _DRAWING)
    named = [key for key in keys if FIELD_NAME.fullmatch(plain_word(key)) or key == "bias"]
    if len(named) > 1:
        raise FileError(path, None, f"expected one node attribute for fields, but found {', '.join(named)}")
    for key in named:
        pairs += [(node, node) for node in nodes]
        weights += [
            finite_attribute(path, None, "node", node, key, data.get(key)) for node, data in nodes.items()
        ]
    if others := [key for key in keys if key not in named]:
        notices.append(f"ignored the node attributes {quote(', '.join(others))}; name fields h")
    energy = Energy.between(pairs, weights, nodes)
    if not len(energy.labels):
        raise FileError(path, None, "holds a graph without nodes")
    energy.notices = notices
    return energy
