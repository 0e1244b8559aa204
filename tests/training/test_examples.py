import math
import runpy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torchloop import Conditioned, Exact, generators, log_prob, sample

pytestmark = pytest.mark.filterwarnings("error::torchloop.ApproximationWarning")
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def test_couplings_are_recovered_to_near_the_true_likelihood(capsys):
    main = runpy.run_path(EXAMPLES / "recover_couplings.py")["main"]
    scores = main(["--side", "3", "--samples", "1000", "--steps", "50", "--seed", "1"])
    assert scores["true model"] > -9 * math.log(2) + 0.5
    assert abs(scores["Pfaffian"] - scores["true model"]) < 0.05
    assert f"{scores['BP']:.4f}" in capsys.readouterr().out


def test_clamping_one_variable_keeps_training_sound_where_bp_breaks_symmetry():
    """Here the plain Pfaffian ends 0.36 nats short: the optimiser finds where its ln Z is too low."""
    example, generator = runpy.run_path(EXAMPLES / "recover_couplings.py"), torch.Generator().manual_seed(0)
    truth = generators.random_ising(generators.grid(3), beta=1.5, theta=0.05, generator=generator)
    training, held_out = sample(truth, 2000, generator=generator).states.chunk(2)
    fitted = example["fit"](truth.plan, Conditioned(1), training, 50)
    assert (log_prob(truth, held_out, Exact()) - log_prob(fitted, held_out, Exact())).mean().abs() < 0.05


def test_couplings_help_the_denoiser(tmp_path):
    main, picture = runpy.run_path(EXAMPLES / "denoise_images.py")["main"], tmp_path / "images.png"
    scores = main(["--side", "14", "--held-out", "16", "--steps", "30", "--picture", str(picture)])
    assert scores["CRF"][0] > scores["no couplings"][0] + 10 > -196 * math.log(2) + 10
    assert picture.stat().st_size > 1000


def test_a_torus_follows_onsager_away_from_the_transition(tmp_path):
    example = runpy.run_path(EXAMPLES / "temperature_sweep.py")
    temperatures, heats = example["main"](
        ["--sides", "12", "--temperatures", "2", "--picture", str(tmp_path / "c.png")]
    )
    assert_close(
        heats[24], torch.from_numpy(example["onsager_specific_heat"](temperatures)), rtol=1e-3, atol=0
    )
