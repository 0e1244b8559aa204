"""Batches of models as users build them: a plan and its parameters."""

from torchloop.models.base import Model
from torchloop.models.factor_graph import FactorGraph
from torchloop.models.ising import Ising
from torchloop.models.potts import Potts

__all__ = ["FactorGraph", "Ising", "Model", "Potts"]
