"""``Auto`` on models with many states that it may not eliminate, and its search for dropped phases."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from bench.label_families import eliminated, embedded
from bench.without import WithoutCheck, WithoutElimination
from tests.boundary.models import rings
from tests.labels.models import MODELS
from tests.oracles import enumerated_log_z, enumerated_probabilities, random_potts
from torchloop import Auto, BoundaryMPS, Exact, Ising, Potts, log_partition, marginals, read, sample
from torchloop.generators import grid
from torchloop.methods.auto.phases.fusions import fused
from torchloop.methods.search.scores import score
from torchloop.planning.structure import Structure
from torchloop.potentials import LabelTables


@pytest.mark.parametrize("name", MODELS)
def test_checked_boundaries_match_enumeration(name):
    model = MODELS[name]
    found, truth = marginals(model, WithoutElimination(1e-6), on_failure="ignore"), enumerated_log_z(model)
    assert torch.equal(found.ok, truth.isfinite()) and found.ok.any()
    assert_close(found.result.log_z[found.ok], truth[found.ok], rtol=0, atol=1e-6)
    assert_close(found.probabilities[found.ok], enumerated_probabilities(model)[found.ok], rtol=0, atol=1e-5)


@pytest.mark.parametrize("scopes", [[(0, 1), (2, 1), (2, 3)], [(0, 1), (3, 1, 2)]])
def test_a_fusion_scores_each_choice_as_the_model_does(scopes):
    structure, generator = Structure(4, scopes, sizes=[3, 2, 4, 3]), torch.Generator().manual_seed(0)
    shapes = (2,), (2, structure.num_fields), (2, structure.num_entries)
    model = LabelTables(structure, *(torch.randn(each, generator=generator).double() for each in shapes))
    choices = torch.tensor([[2, 0], [0, 1], [1, 3], [2, 1]])
    spins = torch.tensor(list(itertools.product([0, 1], repeat=4))).T
    found = score(fused(model, torch.tensor([1]), choices[None]), spins[:, None].bool())
    assert_close(found, score(model.rows(slice(1, 2)), choices.gather(1, spins)[:, None]))


def test_a_wide_model_gets_the_boundary():
    assert "bond 6" in Auto(1e-3).explain(random_potts(grid(16), 5))


def test_weak_logits_come_out_ok():
    generator, plan = torch.Generator().manual_seed(0), grid(6)
    couplings = 2.4 * torch.rand(2, plan.num_factors, generator=generator).double()
    model, truth, _ = eliminated(Potts(plan, couplings, torch.randn(2, 36, 5, generator=generator).double()))
    found = log_partition(model, WithoutElimination(1e-3))
    assert found.ok.all()
    assert_close(found.log_z, truth, rtol=0, atol=1e-3)


def test_more_phases_tie_than_the_first_bonds_hold():
    plan = grid(6)
    found = log_partition(Potts(plan, 30.0, torch.zeros(36, 7).double()), WithoutElimination(1e-3))
    assert found.ok
    assert found.log_z.item() == pytest.approx(30 * plan.num_factors + math.log(7), abs=1e-3)


def embedded_rings(penalty, **options):
    """Rings with a third state, which is ``penalty`` nats less likely; the rings; and each spin's labels."""
    spins = rings(12, 2, field=7.0, **options)
    model, labels = embedded(Ising(spins.plan, *spins.flat_parameters), 3, penalty, seed=0)
    return model, marginals(spins, Exact()), labels


@pytest.mark.parametrize("penalty", [math.inf, 30.0])
def test_a_phase_that_every_sweep_drops_is_brought_back(penalty):
    model, truth, labels = embedded_rings(penalty)
    fooled, found = log_partition(model, WithoutCheck(1e-3)), marginals(model, WithoutElimination(1e-3))
    assert fooled.ok and truth.result.log_z - fooled.log_z > 7
    assert found.ok and abs(found.result.log_z - truth.result.log_z) < 1e-3
    assert_close(found.probabilities.gather(1, labels[:, 1:2])[:, 0], truth.variables, rtol=0, atol=1e-3)


def test_samples_come_from_both_phases_in_proportion():
    model, truth, labels = embedded_rings(math.inf, excess=0.05)
    found = sample(model, 2000, WithoutElimination(1e-3), generator=torch.Generator().manual_seed(0))
    assert found.ok and ((truth.variables - 0.5).abs() < 0.4).any()
    assert_close((found.states == labels[:, 1]).double().mean(0), truth.variables, rtol=0, atol=0.04)


def test_the_public_segmentation_is_checked_to_a_hundredth(data_dir):
    model = read(data_dir / "uai_map/Segmentation_11.uai")
    found = log_partition(model, max_error=1e-2)
    assert found.ok and abs(found.log_z - log_partition(model, BoundaryMPS(16)).log_z) < 1e-2
