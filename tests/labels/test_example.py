import math
import runpy

import pytest

from tests.training.test_examples import EXAMPLES


def test_the_example_finds_the_potts_transition(tmp_path):
    main, picture = runpy.run_path(EXAMPLES / "potts_transition.py")["main"], tmp_path / "potts.png"
    crossing = main(["--sides", "3", "5", "--picture", str(picture)])
    assert crossing == pytest.approx(math.log(1 + math.sqrt(3)), abs=1e-4)
    assert picture.stat().st_size > 1000
