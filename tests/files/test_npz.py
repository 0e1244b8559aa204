import tracemalloc

import numpy as np
import pytest

from torchloop.files import FileError, read

from .samples import parsed

EDGES = np.array([[0, 1], [1, 2], [2, 0]])
RNG = np.random.default_rng(0)
J, H = RNG.normal(size=(2, 5, 3)), RNG.normal(size=4)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "couplings", [J, np.asfortranarray(J), J.astype(">f4"), (9 * J).astype(np.int8), J[0, 0]]
)
def test_arrays_come_back_in_any_layout(tmp_path, save, couplings):
    save(tmp_path / "b.npz", edges=np.asfortranarray(EDGES), couplings=couplings, fields=H)
    model = read(tmp_path / "b.npz")
    assert model.plan.scopes == ((0, 1), (1, 2), (2, 0))
    assert model.batch_shape == couplings.shape[:-1]
    np.testing.assert_array_equal(model.couplings, couplings)
    np.testing.assert_array_equal(model.fields, np.broadcast_to(H, model.fields.shape))
    contents = parsed(tmp_path / "b.npz")
    for start in (7, 2) if couplings.ndim > 1 else ():
        rows = contents.rows(start, start + 2)["couplings"]
        np.testing.assert_array_equal(rows, couplings.reshape(-1, 3)[start : start + 2])


def test_tables_unaries_and_evidence_come_back(tmp_path):
    tables, unary = RNG.normal(size=(2, 1, 2, 2, 2)), RNG.normal(size=(2, 3, 2))
    evidence = [[-1, 0, 1], [1, -1, -1]]
    np.savez(tmp_path / "b.npz", scopes=[[2, 0, 1]], log_tables=tables, log_unary=unary, evidence=evidence)
    model = read(tmp_path / "b.npz")
    np.testing.assert_array_equal(model.table(0), tables[:, 0])
    np.testing.assert_array_equal(model.log_unary, unary)
    assert model.evidence.tolist() == evidence


def test_beta_and_convention_scale_couplings_and_fields(tmp_path):
    np.savez(tmp_path / "b.npz", edges=EDGES, J=J[0, 0], h=H)
    model = read(tmp_path / "b.npz", convention="plus", beta=2)
    np.testing.assert_array_equal(model.couplings, -2 * J[0, 0])
    np.testing.assert_array_equal(model.fields, -2 * H)


@pytest.mark.parametrize(
    ("arrays", "said"),
    [
        ({"couplings": J[..., :2]}, r"`couplings` has shape \[2, 5, 2\]; expected \[..., 3\]"),
        ({"edges": EDGES.T}, r"expected \[F, 2\]"),
        ({"edges": EDGES - 1}, "whole numbers from 0"),
        ({"edges": EDGES + 10**12}, "may be unused"),
        ({"fields": H[:2]}, "names variable 2"),
        ({"fields": np.ones((3, 4))}, "batch shape"),
        ({"couplings": J.astype(object)}, "dtype object"),
        ({"J": J}, "keep one"),
        ({"log_unary": np.ones((3, 2))}, "cannot go with"),
        ({"format_version": 3}, "upgrade"),
    ],
)
def test_a_wrong_array_is_named(tmp_path, arrays, said):
    np.savez(tmp_path / "b.npz", **({"edges": EDGES, "couplings": J} | arrays))
    with pytest.raises(FileError, match=said):
        read(tmp_path / "b.npz")


def test_damage_far_into_an_array_is_found_before_any_row_is_used(tmp_path):
    path = tmp_path / "b.npz"
    np.savez(path, edges=EDGES, couplings=np.ones((10**5, 3)))
    data = bytearray(path.read_bytes())
    data[10**6] ^= 1
    path.write_bytes(data)
    with pytest.raises(FileError, match="checksum"):
        parsed(path)


@pytest.mark.parametrize("order", ["C", "F"])
def test_memory_does_not_grow_with_the_batch(tmp_path, order):
    np.savez(tmp_path / "b.npz", edges=EDGES, couplings=np.ones((10**6, 3), order=order))
    tracemalloc.start()
    contents = parsed(tmp_path / "b.npz")
    total = sum(contents.rows(start, start + 5000)["couplings"].sum() for start in range(0, 10**6, 5000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 3 * 10**6
    assert peak < 24 * 10**6 / 5
