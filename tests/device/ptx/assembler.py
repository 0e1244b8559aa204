"""From the text of a PTX kernel to the instructions of ``machine.c``.

Constants and arguments get registers of their own, so that every operand is a register. An instruction with
several results becomes one for each. Whatever the machine does not model is refused by name.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOURCE = Path(__file__).with_name("machine.c")


def enumeration(name: str) -> list[str]:
    """The members of an ``enum`` of the machine, in order."""
    text = re.sub(r"/\*.*?\*/", "", SOURCE.read_text(), flags=re.DOTALL)
    return re.findall(r"\w+", text.split(f"enum {name} {{")[1].split("}")[0])


OPCODES = {name: number for number, name in enumerate(enumeration("Opcode"))}
_SPECIAL = {"%tid.x": "THREAD_ID", "%ctaid.x": "PROGRAM_ID", "%laneid": "LANE_ID", "%warpid": "WARP_ID"}
# The outcomes that satisfy a comparison, as bits: less, equal, greater, unordered.
_ORDERED = {"lt": 1, "eq": 2, "le": 3, "gt": 4, "ne": 5, "ge": 6}
_OUTCOMES = _ORDERED | {f"{name}u": bits | 8 for name, bits in _ORDERED.items()} | {"num": 7, "nan": 8}
_TO_WHOLE_NUMBERS = {"rni", "rzi", "rmi", "rpi"}
# These change nothing on this machine, or are dealt with for all instructions alike.
_HARMLESS = {"rn", "approx", "full", "ftz", "lo", "wide", "uni", "sync", "aligned", "nc", "ca", "cg", "cta"}
_TYPE = re.compile(r"pred|[bsu](8|16|32|64)|f(32|64)")


class Instruction(NamedTuple):
    opcode: str
    type: str
    operands: list[str]  # the result first
    detail: int | str = 0  # a label, for a branch


@dataclass(frozen=True)
class Assembly:
    code: np.ndarray  # [instruction, field], as in the machine's ``Instruction``
    registers: np.ndarray  # their initial values
    arguments: dict[int, int]  # the register of each argument that is used, by its position
    lines: list[str]  # each instruction's text and its place in the Python source


class _Registers(dict[str, int]):
    """Numbers each name when it is first met."""

    def __init__(self) -> None:
        super().__init__({name: enumeration("Special").index(member) for name, member in _SPECIAL.items()})

    def __missing__(self, name: str) -> int:
        if name.startswith("%") and "." in name:
            raise NotImplementedError(f"the machine has no register {name}")
        return self.setdefault(name, len(self))

    def initial(self) -> np.ndarray:
        return np.array([_constant(name) % 2**64 for name in sorted(self, key=self.__getitem__)], np.uint64)


def _constant(name: str) -> int:
    """What a register starts as. A variable starts as NaN."""
    if re.fullmatch(r"0[dfDF][0-9A-Fa-f]+", name):
        return int(name[2:], 16)
    if re.match(r"-?\d", name):
        return int(name.rstrip("U"), 0)
    return 0 if name == "global_smem" else -1


def _bits(type: str) -> int:
    return 1 if type == "pred" else int(type[1:])


def _statements(ptx: str) -> Iterator[tuple[str, str]]:
    """Each label and instruction of the kernel, with the line of Python that it came from."""
    files = {number: Path(path).name for number, path in re.findall(r'\.file\s+(\d+) "([^"]*)"', ptx)}
    body = ptx[ptx.index("{", ptx.index(".entry")) : ptx.rindex("$L__func_end")]
    place = ""
    for line in body.splitlines():
        if location := re.match(r"\s*\.loc\s+(\d+) (\d+)", line):
            place = f"{files[location[1]]}:{location[2]}"
            continue
        for statement in line.split("//")[0].split(";"):
            statement = statement.strip().lstrip("{} \t")
            if statement and not statement.startswith("."):
                yield statement, place


def _memory(name: str, modifiers: set[str], type: str, text: str) -> list[Instruction]:
    """A load or a store, of one value or a vector."""
    before, address, after = re.split(r"[\[\]]", text)
    values, (base, _, offset) = (
        re.findall(r"[^\s,{}]+", before + after),
        address.replace(" ", "").partition("+"),
    )
    if "param" in modifiers:
        return [Instruction("MOV", type, [values[0], base])]
    if name == "ldmatrix" and "trans" not in modifiers:
        return [
            Instruction("LDMATRIX", type, [each, base, offset or "0"], k) for k, each in enumerate(values)
        ]
    (space,) = {
        "GLOBAL" if each == "global" else "SHARED" for each in modifiers if re.match("global|shared", each)
    }
    size, start = _bits(type) // 8, int(offset or "0", 0)
    return [
        Instruction(
            f"{name.upper()}_{space}",
            type,
            [value, base, str(start + k * size)],
            size * (k and 1 or len(values)),
        )
        for k, value in enumerate(values)
    ]


def _packing(type: str, text: str, operands: list[str]) -> list[Instruction]:
    """A move between one register and the parts that are listed in braces."""
    size = _bits(type) // (len(operands) - 1)
    if text.startswith("{"):
        *parts, whole = operands
        return [Instruction("SHR", type, [part, whole, str(k * size)]) for k, part in enumerate(parts)]
    whole, *parts = operands
    return [
        Instruction("BFI", type, [whole, part, whole, str(k * size), str(size)])
        for k, part in enumerate(parts)
    ]


def _conversion(modifiers: set[str], target: str, source: str, operands: list[str]) -> list[Instruction]:
    if source[0] != "f":
        if target[0] == "f":
            return [Instruction("F_FROM_INTEGER", source, operands, _bits(target))]
        return [Instruction("MOV", min(source, target, key=_bits), operands)]
    result, steps = operands[0], []
    for rounding in modifiers & _TO_WHOLE_NUMBERS:
        steps.append(Instruction(f"F_{rounding.upper()}", source, operands))
        operands = [result, result]
    opcode = "F_RESIZE" if target[0] == "f" else "F_TO_INTEGER"
    return [*steps, Instruction(opcode, target[0] + source[1:], operands, _bits(target))]


def _translated(mnemonic: str, text: str) -> list[Instruction]:
    name, *words = mnemonic.split(".")
    types = [word for word in words if _TYPE.fullmatch(word)] or ["b32"]
    modifiers, type = {*words} - {*types} - _HARMLESS, types[-1]
    operands, prefix = re.findall(r"[^\s,{}]+", text), "F_" * (type[0] == "f")

    match name, sorted(modifiers):
        case (("ld" | "st" | "ldmatrix"), _):
            return _memory(name, modifiers, type, text)
        case "mov", [] if len(operands) > 2:
            return _packing(type, text, operands)
        case "cvt", _ if modifiers <= _TO_WHOLE_NUMBERS:
            return _conversion(modifiers, types[0], type, operands)
        case (("mov" | "selp"), []):
            return [Instruction(name.upper(), type, operands)]
        case "bra", []:
            return [Instruction("BRA", type, [], operands[0])]
        case (("bar" | "barrier"), ([] | ["warp"])):
            return [Instruction("BAR_WARP" if modifiers else "BAR", type, [])]
        case "setp", [comparison]:
            return [Instruction(f"{prefix}SETP", type, operands, _OUTCOMES[comparison])]
        case "redux", [operation]:
            return [Instruction("REDUX", type, operands, OPCODES[operation.upper()])]
        case "mma", ["col", "m8n8k4", "row"] if type == "f64":
            return [Instruction("MMA", type, operands)]
        case "shf", _:
            return [
                Instruction("SHF_L" if "l" in modifiers else "SHF_R", type, operands, "wrap" in modifiers)
            ]
        case (("min" | "max"), ["NaN"]):
            return [Instruction(f"F_{name.upper()}", type, operands, 1)]
        case "rcp", [] if type == "f64" and "approx" in words:
            return [Instruction("F_RCP_UPPER", type, operands)]
    return [Instruction(prefix + "_".join([name, *modifiers]).upper(), type, operands)]


def assemble(ptx: str) -> Assembly:
    registers, labels = _Registers(), dict[str, int]()
    rows: list[list[int | str]] = [[0] * 14]  # threads start from behind a placeholder
    lines = [""]
    for statement, place in _statements(ptx):
        if statement.endswith(":"):
            labels[statement[:-1]] = len(rows)
            continue
        negated, guard, mnemonic, text = re.split(r"^(?:@(!?)(\S+)\s+)?(\S+)\s*", statement)[1:]
        for part, (opcode, type, operands, detail) in enumerate(_translated(mnemonic, text)):
            if opcode not in OPCODES or re.search(r"[|!]", text):
                raise NotImplementedError(f"the machine has no instruction `{statement}` ({place})")
            kind = OPCODES[opcode], _bits(type), type[0] == "s", ".ftz" in mnemonic
            numbers = [registers[name] for name in [*operands, *["0"] * 6][:6]]
            rows.append([*kind, registers[guard or "1"], not negated, part == 0, detail, *numbers])
            lines.append(f"`{' '.join(statement.split())}` ({place})")
    code = np.array(
        [[labels[each] if isinstance(each, str) else each for each in row] for row in rows], np.int32
    )
    arguments = {
        int(name.rsplit("_", 1)[1]): number for name, number in registers.items() if "_param_" in name
    }
    return Assembly(code, registers.initial(), arguments, lines)
