"""Damaged files drawn by Hypothesis, and what every reader must make of them."""

import gzip
import io
import json
import struct
import warnings
import zipfile

import networkx as nx
import numpy as np
from hypothesis import strategies as st

from torchloop.files import FileError, FileNotice, read

from .samples import ANNOUNCED, NAMED, SAMPLES, UAI, save


def npz_members(**arrays):
    """The members of an archive. They are damaged before they are packed, or the checksum would hide it."""
    members = {}
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array)
        members[f"{name}.npy"] = buffer.getvalue()
    return members


def packed(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _bqm():
    kinds = {"dtype": "float64", "itype": "int32", "ntype": "int32"}
    header = json.dumps(kinds | {"shape": [2, 1], "variables": False, "vartype": "SPIN"}).encode()
    numbers = struct.pack("<didididid", 0.5, 0, 0.1, 1, 0.2, 1, -1.0, 0, -1.0)
    return b"DIMODBQM\2\0" + struct.pack("<I", len(header)) + header + numbers


_GRAPH = nx.Graph([("a", "b", {"weight": 0.5}), ("b", "x", {"weight": -1.0})])
_LINKS = [{"source": "a", "target": [0, 1], "weight": 0.5}]
_DIMOD = {"type": "BinaryQuadraticModel", "version": {"bqm_schema": "3.0.0"}, "variable_type": "SPIN"}
_DIMOD |= {"num_variables": 2, "num_interactions": 1, "variable_labels": [0, "b"], "offset": 1.0}
_DIMOD |= {"linear_biases": [0, 1], "quadratic_biases": [2], "quadratic_head": [0], "quadratic_tail": [1]}
ARCHIVES = {
    "spins.npz": npz_members(
        edges=[(0, 1), (1, 2)], J=np.ones((2, 3, 2), order="F"), h=[1.0] * 3, num_variables=3
    ),
    "tables.npz": npz_members(scopes=[(0, 1)], log_tables=np.ones((2, 1, 2, 2)), evidence=[[-1, 1], [0, -1]]),
}
_TEXTS = {name: text for name, (text, _) in (SAMPLES | ANNOUNCED).items()} | {
    "named.txt": NAMED,
    "attributes.txt": "(0, 0) (0, 1) {'weight': 0.5}\n(0, 1) (1, 1) {'weight': -1, 'kind': 'x'}\n",
    "indexed.csv": ",source,target,weight\n0,a,b,0.5\n1,b,x,1\n",
    "matrix.csv": "Title\n,a,b\na,0,0.5\nb,0.5,1\n",
    "dense.mtx": "%%MatrixMarket matrix array real general\n2 2\n0\n1\n1\n0\n",
    "links.json": json.dumps({"nodes": [{"id": "a", "h": 1}, {"id": [0, 1], "h": 0}], "links": _LINKS}),
    "table.json": json.dumps({"source": {"0": 0}, "target": {"0": 1}, "weight": {"0": 0.5}}),
    "dimod.json": json.dumps(_DIMOD),
    "m.gml": "\n".join(nx.generate_gml(_GRAPH)),
    "m.graphml": "\n".join(nx.generate_graphml(_GRAPH)),
    "m.net": "\n".join(nx.generate_pajek(_GRAPH)),
    "m.uai.evid": "2\n1 0 1\n2 1 0 2 1\n",
}
SEEDS = {name: text.encode() for name, text in _TEXTS.items()}
SEEDS |= {name: packed(members) for name, members in ARCHIVES.items()}
SEEDS |= {"m.bqm": _bqm(), "m.uai.gz": gzip.compress(UAI.encode(), mtime=0)}

_MARKS = [bytes([mark]) for mark in b" \t\n\r,;|\"'#%(){}[]<>.-+:=0129ce\0\xff"]
_WORDS = b"""0 1 -1 3 99999 4294967296 99999999999999999999 1e308 1e999 -1e-999 0.5 nan NaN Infinity null true
[] {} "" () (0,) [[0]] {"a":1} "V0" "S0" "O" "c16" "M8[s]" <f2 <u8 |b1 True vartype= \\ud800 i,j,J""".split()
_PIECES = st.sampled_from(_MARKS) | st.sampled_from(_WORDS) | st.binary(max_size=4)
_UNIFORM = st.randoms(use_true_random=True)  # Drawn integers would favour the start of a file.
_WORD_BYTES = frozenset(b"0123456789.-_abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ")


@st.composite
def _damaged(draw, data, most_copies):
    for _ in range(draw(st.integers(1, 3))):
        start = stop = draw(_UNIFORM).randint(0, len(data))
        piece, edit = (
            draw(_PIECES),
            draw(st.sampled_from(["word", "word", "splice", "over", "repeat", "cut"])),
        )
        if edit == "word":
            while start and data[start - 1] in _WORD_BYTES:
                start -= 1
            while stop < len(data) and data[stop] in _WORD_BYTES:
                stop += 1
            if draw(st.booleans()) and data[start - 1 : start] == data[stop : stop + 1] == b'"':
                start, stop = start - 1, stop + 1
        elif edit == "splice":
            stop += draw(st.integers(0, 12))
        elif edit == "over":
            stop += len(piece)
        elif edit == "repeat":  # Long runs find the steps whose time grows faster than the file.
            piece = data[start : start + draw(st.sampled_from([0, 0, 1, 2, 6]))] or piece
            piece *= draw(st.sampled_from([most_copies, 30, 2]))
        else:
            piece, stop = b"", len(data)
        data = data[:start] + piece + data[stop:]
    return data


@st.composite
def files(draw, most_copies):
    """A file's name and bytes."""
    name = draw(st.sampled_from(sorted(SEEDS)))
    kind = draw(st.integers(0, 9))
    if kind == 9:
        return name, draw(st.binary(max_size=64))
    if name in ARCHIVES and kind < 7:
        member = draw(st.sampled_from(sorted(ARCHIVES[name])))
        return name, packed(ARCHIVES[name] | {member: draw(_damaged(ARCHIVES[name][member], most_copies))})
    data = draw(_damaged(SEEDS[name], most_copies))
    return draw(st.sampled_from(sorted(SEEDS))) if kind == 8 else name, data


def outcome(folder, name, data):
    """The model or the `FileError`. Anything else is raised, a stray warning included."""
    path, evidence = save(folder, name, data), False
    if name.endswith(".evid"):
        path, evidence = save(folder, "observed.uai", UAI), path
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FileNotice)
        try:
            return read(path, evidence)
        except FileError as error:
            return error


def most_bytes(data):
    """The memory that reading may take. The constant covers the variables that only a count declares."""
    return 2**26 + 1000 * len(data)
