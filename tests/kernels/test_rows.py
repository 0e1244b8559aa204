import numpy as np
import pytest

from torchloop.kernels.lanes import buffer, kernel, zero
from torchloop.kernels.launch import launch
from torchloop.kernels.rows import load_rows, next_block, store_rows


@kernel
def add_column_numbers(token, counter, scratch, source, target):
    lanes = buffer(scratch[0], zero(token))
    while True:
        first, count = next_block(counter, len(token), len(source))
        if count == 0:
            return
        load_rows(source, first, count, lanes, zero(token))
        for column in range(source.shape[1]):
            lanes[column] += column
        store_rows(lanes, target, first, count)


@pytest.mark.parametrize("lanes", [1, 4, 8])
def test_rows_of_any_shape_pass_through_the_lanes_and_nothing_is_written_beyond_them(lanes):
    for rows, columns in [(1, 1), (3, 8), (8, 7), (13, 21), (16, 16), (5, 0)]:
        source, target = np.random.default_rng(0).random((rows, columns)), np.zeros((rows + 8, columns))
        launch(add_column_numbers, rows, 1, [columns], source, target[:rows], lanes=lanes)
        np.testing.assert_array_equal(target[:rows], source + np.arange(columns))
        assert not target[rows:].any()
