"""A batch of instances in the canonical form that methods and engines compute with."""

from torchloop.potentials.forms import LOG_ZERO, IsingPotentials, Potentials, TablePotentials
from torchloop.potentials.labels import LabelPotentials, LabelTables, PottsPotentials

__all__ = [
    "LOG_ZERO",
    "IsingPotentials",
    "LabelPotentials",
    "LabelTables",
    "PottsPotentials",
    "Potentials",
    "TablePotentials",
]
