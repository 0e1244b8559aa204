"""A damaged file gets an error that says where and why: no crash, huge allocation or quiet misread."""

import gzip
import io
import pickle
import random
import re
import tracemalloc

import numpy as np
import pytest

from torchloop.files import FileError

from .samples import ANNOUNCED, CSV, EDGES, FG, GSET, SAMPLES, UAI, parsed, read_quietly, save

WIDE_FG = "16\n" + 16 * ("20\n" + " ".join(map(str, range(20))) + "\n" + "2 " * 20 + "\n0\n")
FAULTS = [
    ("m.uai", "", 1, "empty"),
    ("m.uai", UAI[:-8], 17, "ends before the table of factor 2"),
    ("m.uai", UAI + "9\n", 18, "follows the last table"),
    ("m.uai", UAI[7:], 1, "starts with MARKOV or BAYES"),
    ("m.uai", UAI.replace("2 2 2", "2 0 2"), 3, "variable 1 has cardinality '0'; expected"),
    ("m.uai", UAI.replace("2 2 0", "2 3 0"), 6, "a variable from 0 to 2, but found '3'"),
    ("m.uai", UAI.replace("2.5", "-2.5"), 13, "'-2.5' is negative"),
    ("m.uai", UAI.replace("2.5", "-1e-999"), 13, "is negative"),
    ("m.uai", UAI.replace("2.5", "nan"), 13, "finite number, but found 'nan'"),
    ("m.uai", UAI.replace("2.5", "2_5"), 13, "found '2_5'"),
    ("m.uai", UAI.replace("2.5", "10²"), 13, "found '10²'"),
    ("m.uai", UAI.replace("2.5", "1e" + "9" * 30), 13, "exponent"),
    ("m.uai", UAI.replace("2.5 ", ""), 16, "size of the table of factor 2"),
    ("m.uai", "MARKOV\n99999999999999\n2 2\n", 2, "only 2 numbers follow"),
    ("m.uai", "MARKOV\n1\n2\n1\n60" + " 0" * 60, 5, "the limit is 20"),
    ("m.uai", "MARKOV\n1\n2\n1\n1 0\n2\n1,234 5,000\n", 7, "decimal comma or separate thousands"),
    ("m.fg", FG[:-8], 21, "cut short"),
    ("m.fg", FG.replace("2 2\n3", "2 2.5\n3"), 12, "variable 10 has cardinality '2.5'"),
    ("m.fg", FG.replace("2 2.5", "4 2.5"), 15, "entry index from 0 to 3"),
    ("m.fg", FG.replace("2 2.5", "0 2.5"), 15, "given twice"),
    ("m.fg", WIDE_FG, 2, "16,777,216 table entries"),
    ("m.txt", EDGES + "2 3\n", 5, "expected 3 cells but found 2"),
    ("m.txt", EDGES + "2 3 1 1\n", 5, "found 4"),
    ("m.txt", EDGES + "2 -3 1\n", 5, "found '-3'"),
    ("m.txt", EDGES + "2 3.5 1\n", 5, "found '3.5'"),
    ("m.txt", EDGES + "2 3 inf\n", 5, "finite coupling"),
    ("m.txt", EDGES + "c 3 1\n", 5, "found 'c'"),
    ("m.txt", "O 3 1\n" + EDGES, 1, "found 'O'"),
    ("m.txt", "2 3 n/a\n" + EDGES, 1, "found 'n/a'"),
    ("m.txt", "0 1\n1 2\n", 2, "needs `i j J`"),
    ("m.txt", "0;1;1,250\n", 1, "decimal comma or separate thousands"),
    ("m.txt", "alice knows bob\n", 1, "found no rows"),
    ("m.txt", "# vartype=INTEGER\n0 1 1\n", 1, "not binary"),
    ("m.txt", GSET[:-11], 1, "promises 4 rows, but 3 follow"),
    ("m.txt", "2 1\n0 2 1\n", 1, "from 0 to 2"),
    ("m.txt", "999999999999 1\n1 2 1\n", 1, "may be unused"),
    ("m.csv", CSV + "#N/A,1,0.5\n", 6, "found '#N/A'"),
    ("m.csv", CSV + "2,3,0,5\n", 6, "decimal comma"),
    ("m.csv", CSV + '2,3,"1,500"\n', 6, "separate thousands"),
    ("m.csv", CSV + "2,3,(0.5)\n", 6, "finite coupling"),
    ("m.csv", "i,j\n0,1\n", 1, "one column named J"),
    ("m.csv", "i,j,J,h\n0,1,1,1\n", 1, "rows `i i h`"),
    ("m.csv", "i,j,J\n", 1, "no rows"),
    ("m.csv", b"PK\x03\x04" + bytes(100), None, "workbook"),
    ("m.uai", bytes(range(256)), None, "not a text file"),
    ("m.uai.gz", gzip.compress(UAI.encode())[:-9], None, "cut short"),
    ("m.uai.evid", "1 0 1", None, "not a model"),
]


def peak_bytes_of_refusal(path, said):
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=re.escape(said)) as caught:
            parsed(path)
        return caught.value, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("name", "data", "line", "said"), FAULTS, ids=[fault[3] for fault in FAULTS])
def test_a_fault_is_named_with_its_line(tmp_path, name, data, line, said):
    path = save(tmp_path, name, data)
    error, peak = peak_bytes_of_refusal(path, said)
    assert str(error).startswith(f"{path}, line {line}: " if line else f"{path}: ")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
    assert peak < 2**21


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("2 0 1 1", "needs 4 more numbers"),
        ("2 0 0", "needs 4 more numbers"),
        ("1 3 0", "a variable from 0 to 2"),
        ("1 0 2", "a state from 0 to 1"),
        ("2 1 0 1 1", "two states"),
        ("no idea", "only words"),
    ],
)
def test_faulty_evidence_is_named(tmp_path, text, said):
    save(tmp_path, "m.uai.evid", text)
    with pytest.raises(FileError, match=f"m.uai.evid, line 1: .*{said}"):
        parsed(save(tmp_path, "m.uai", UAI))


def test_a_small_file_may_not_unpack_to_a_huge_one(tmp_path):
    path = save(tmp_path, "m.uai.gz", gzip.compress(b"1 " * 2**22) * 64)
    assert peak_bytes_of_refusal(path, "unpacks to over")[1] < 2**26


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("torchloop.files.text.MAX_TEXT_BYTES", 2**20)
    assert peak_bytes_of_refusal(save(tmp_path, "m.txt", EDGES * 2**17), "the limit for text")[1] < 2**19


JUNK = [
    "-1",
    "0",
    "3",
    "0.5",
    "1e999",
    "-1e-999",
    "9" * 25,
    "nan",
    "x",
    "{}",
    '"',
    ",",
    ";",
    "#",
    "\0",
    "é",
    "\n",
]


def damage(data, rng):
    pieces = re.split(rb"([\s,]+)", data)
    at, piece = rng.randrange(len(data) + 1), rng.randrange(len(pieces))
    junk = rng.choice(JUNK).encode()
    return rng.choice(
        [
            data[:at],
            data[at:],
            data[:at] + rng.randbytes(1) + data[at + 1 :],
            data[:at] + junk + data[at:],
            data[:at] + data[at + rng.randrange(12) :],
            data[:at] + data[rng.randrange(at + 1) :],
            b"".join([*pieces[:piece], junk, *pieces[piece + 1 :]]),
        ]
    )


def npz_sample():
    buffer = io.BytesIO()
    np.savez(buffer, edges=[[0, 1], [1, 2]], couplings=np.arange(6.0).reshape(3, 2))
    return buffer.getvalue()


@pytest.mark.parametrize("name", [*SAMPLES, *ANNOUNCED, "m.uai.evid", "m.uai.gz", "m.npz"])
def test_random_damage_gives_a_sound_model_or_a_file_error(tmp_path, name):
    rng = random.Random(name)
    others = {"m.uai.evid": b"2\n1 0 1\n2 1 0 2 1\n", "m.uai.gz": gzip.compress(UAI.encode(), mtime=0)}
    texts = SAMPLES | ANNOUNCED
    clean = texts[name][0].encode() if name in texts else others.get(name) or npz_sample()
    model_path = save(tmp_path, "m.uai", UAI) if name.endswith(".evid") else tmp_path / name
    refused = 0
    for _ in range(200):
        data = clean
        for _ in range(rng.randint(1, 3)):
            data = damage(data, rng)
        path = save(tmp_path, name, data)
        try:
            model = read_quietly(model_path)
        except FileError as error:
            refused += 1
            assert error.path == str(path), data
            assert error.line is None or 1 <= error.line <= len(data.splitlines()) + 1, data
            assert len(error.reason) < 400, data
        else:
            values = model.couplings if hasattr(model, "couplings") else model.flat_tables
            assert (values < np.inf).all(), data
            if name == "m.npz":
                assert values.tolist() == [[0, 1], [2, 3], [4, 5]], data
    assert refused > 70


@pytest.mark.parametrize("name", ["m.uai", "m.fg", "gset.txt", *ANNOUNCED])
def test_formats_with_counts_notice_every_lost_token_and_truncation(tmp_path, name):
    text = (SAMPLES | ANNOUNCED)[name][0]
    for token in list(re.finditer(r"\S+", text))[2:]:
        for data in (text[: token.start()], text[: token.start()] + text[token.end() :]):
            with pytest.raises(FileError, match="line"):
                parsed(save(tmp_path, name, data))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_word_in_place_of_any_number_is_refused_on_its_line(tmp_path, name):
    text = SAMPLES[name][0]
    for token in list(re.finditer(r"[-\d.]+", text))[2 if name == "gset.txt" else 0 :]:
        with pytest.raises(FileError) as caught:
            parsed(save(tmp_path, name, text[: token.start()] + "?" + text[token.end() :]))
        assert caught.value.line == text.count("\n", 0, token.start()) + 1
