"""One file's instances at several temperatures, read once."""

from dataclasses import dataclass, replace

import numpy as np

from torchloop.files.contents import Contents


@dataclass
class Sweep(Contents):
    """Every instance at the first of `betas`, then at the second, and so on. `arrays` are at beta = 1."""

    betas: tuple[float, ...] = ()

    @property
    def count(self) -> int:
        return len(self.betas) * super().count

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        each, pieces = super().count, []
        for turn in range(start // each, -(-stop // each)):
            piece = super().rows(max(start - turn * each, 0), min(stop - turn * each, each))
            with np.errstate(over="ignore", invalid="ignore"):
                pieces.append(
                    {
                        name: rows if name in ("evidence", "compatibility") else self.betas[turn] * rows
                        for name, rows in piece.items()
                    }
                )
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in self.arrays}


def swept(contents: Contents, betas: tuple[float, ...]) -> Contents:
    if not contents.convention and "couplings" not in contents.arrays:
        notice = "beta is for energies, so this model of tables was solved once, as it is"
        return replace(contents, notices=[*contents.notices, notice])
    convention = contents.convention and contents.convention.replace("at beta = 1 ", "at each beta ")
    return Sweep(
        contents.topology, contents.arrays, contents.batch_shape, contents.notices, convention, betas
    )
