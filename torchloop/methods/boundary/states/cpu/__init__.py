"""The CPU kernels of draws and of the beam."""

from torchloop.methods.boundary.states.cpu import beam, draws

__all__ = ["beam", "draws"]
