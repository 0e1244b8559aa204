"""Any bytes give a model or a `FileError`, in bounded memory. `bench.fuzzing` also checks the time."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings

from torchloop.files import FileError

from .fuzzing import SEEDS, files, most_bytes, npz_members, outcome, packed


@pytest.mark.parametrize("name", SEEDS)
def test_every_seed_is_a_sound_file(tmp_path, name):
    assert outcome(tmp_path, name, SEEDS[name]).plan.num_variables >= 2


@settings(
    max_examples=500, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(file=files(most_copies=2000))
def test_any_bytes_give_a_model_or_a_file_error(tmp_path, file):
    tracemalloc.start()
    try:
        found = outcome(tmp_path, *file)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most_bytes(file[1])
    assert found.reason if isinstance(found, FileError) else found.plan.num_variables >= 0


def archive(**arrays):
    return packed(npz_members(**arrays))


def repacked(compression, couplings):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as file:
        for name, data in npz_members(edges=[(0, 1)], J=couplings).items():
            file.writestr(name, data)
    return buffer.getvalue()


FOUND = {
    "`evidence` holds 7": ("m.npz", archive(edges=[(0, 1)], J=[1], evidence=[7, 0])),
    "instances are empty": ("m.npz", archive(edges=np.zeros((0, 2)), J=np.zeros((10**12, 0)))),
    "from very few bytes": ("m.npz", archive(edges=np.zeros((10**6, 2), "b"), J=np.zeros(10**6, "b"))),
    "would take 3,052 MiB": (
        "m.npz",
        archive(edges=[(0, 1)] * 20000, J=np.zeros(20000, "b"), h=np.zeros((20000, 2), "b")),
    ),
    "dtype is 'complex'": ("m.bqm", SEEDS["m.bqm"].replace(b"float64", b"complex")),
    "overflow": ("m.qpbo", b"2 1\n1 2 1.7e308\n"),
    "found no rows": ("m.txt", b"( {" * 30000 + b"}x\n"),
}


@pytest.mark.parametrize("said", FOUND)
def test_files_that_ask_too_much_are_refused(tmp_path, said):
    assert said in outcome(tmp_path, *FOUND[said]).reason


@pytest.mark.parametrize("compression", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_another_tools_packing_is_read_unless_it_unpacks_to_too_much(tmp_path, compression):
    assert outcome(tmp_path, "m.npz", repacked(compression, [1.5])).couplings.tolist() == [1.5]
    assert (
        "over 100 times" in outcome(tmp_path, "m.npz", repacked(compression, np.zeros((5 << 20, 1)))).reason
    )


def test_a_header_that_python_2_wrote_is_read_without_a_warning(tmp_path):
    members = npz_members(edges=[(0, 1)], J=[0.5])
    members["J.npy"] = members["J.npy"].replace(b"(1,), } ", b"(1L,), }")
    assert b"1L" in members["J.npy"]
    assert outcome(tmp_path, "m.npz", packed(members)).couplings.tolist() == [0.5]
