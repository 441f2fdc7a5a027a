"""Translates a kernel from PTX into C++, one statement for each instruction, and runs it.

It knows the instructions that this package's kernels need, and refuses any other.
"""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cached_property
from pathlib import Path

import numpy as np

_MACHINE = Path(__file__).with_name("machine.h")
_CACHE = Path(__file__).resolve().parents[3] / ".ptx_cache"
# Integers wrap, and only an explicit fma is fused.
_COMPILE = """g++ -std=c++17 -O1 -march=native -shared -fPIC -fwrapv -ffp-contract=off
-fno-strict-aliasing -fno-math-errno -fcf-protection=none -x c++ -""".split()

# Each instruction's result, from its operands a, b and c, which have the type T of BITS bits.
_OPERATIONS = {
    "mov": "a",
    "cvta": "a",
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "mad": "a * b + c",
    "div": "a / b",
    "rem": "a % b",
    "neg": "-a",
    "abs": "a < 0 ? -a : a",
    "min": "minimum(a, b)",
    "max": "maximum(a, b)",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "~a",
    "not.pred": "!a",
    "shl": "u32(b) < BITS ? a << b : 0",
    "shr": "u32(b) < BITS ? a >> b : a < 0 ? -1 : 0",
    "bfe": "T(a << (BITS - b - c)) >> (BITS - c)",
    "bfi": "b & ~(((T(1) << d) - 1) << c) | (a & ((T(1) << d) - 1)) << c",
    "selp": "c ? a : b",
    "mul.hi": "__int128(a) * b >> BITS",
    "mul.wide": "s64(a) * b",
    "abs.f32": "__builtin_fabsf(a)",
    "copysign": "__builtin_copysignf(b, a)",
    "fma": "__builtin_fmaf(a, b, c)",
    "div.approx": "a * (1 / b)",  # so a very large divisor gives 0, as on a GPU
    "rcp": "1 / a",
    "sqrt": "__builtin_sqrtf(a)",
    "rsqrt": "1 / __builtin_sqrtf(a)",
    "ex2": "__builtin_exp2f(a)",
    "lg2": "__builtin_log2f(a)",
}
_ORDERED = {
    "eq": "a == b",
    "ne": "a < b || a > b",
    "lt": "a < b",
    "le": "a <= b",
    "gt": "a > b",
    "ge": "a >= b",
}
_IS_NAN = "a != a || b != b"
_COMPARISONS = {
    **_ORDERED,
    **{f"{name}u": f"{_IS_NAN} || {test}" for name, test in _ORDERED.items()},
    "nan": _IS_NAN,
    "num": f"!({_IS_NAN})",
}
_ROUNDINGS = {"rni": "rintf", "rzi": "truncf", "rmi": "floorf", "rpi": "ceilf"}


def _c_type(ptx_type):
    return re.sub("^b", "u", ptx_type)


def _bits_type(ptx_type):
    return ptx_type if ptx_type == "pred" else f"u{ptx_type[1:]}"


def _bits(operand):
    """A register, a parameter's address or a literal, as a C++ integer."""
    if operand == "shared":  # the only shared array, so it begins at address 0
        return "0"
    if parameter := re.fullmatch(r"\w+_param_(\d+)", operand):
        return f"u64(launch.parameters[{parameter[1]}])"
    if "." in operand:  # a special register, such as %tid.x
        return operand.lstrip("%")
    return re.sub("^0[fF]", "0x", operand).replace("%", "reg_")


def _value(operand, ptx_type):
    reader = "from_bits" if ptx_type == "f32" else _c_type(ptx_type)
    return f"{reader}({_bits(operand)})"


def _registers(operand):
    """The elements of a vector operand, such as {%f1, %f2}, or the operand alone."""
    return [_bits(each) for each in operand.strip("{}").split(", ")]


def _memory_access(name, modifiers, ptx_type, operands):
    is_store = name == "st"
    address, values = operands if is_store else reversed(operands)
    base, _, offset = address.strip("[]").partition("+")
    registers = _registers(values)
    element = _c_type(ptx_type.replace("f", "b"))
    space = next(each for each in modifiers if each in ("global", "shared", "param"))
    checked = (
        f"{space}_address({_bits(base)} + {offset or 0}, "
        f"{len(registers)} * sizeof({element}), {int(is_store)})"
    )
    moves = (
        f"memory[{i}] = {register};" if is_store else f"{register} = memory[{i}];"
        for i, register in enumerate(registers)
    )
    return f"auto* memory = ({element}*){checked}; {' '.join(moves)}"


def _conversion(modifiers, source_type, destination, source):
    target_type, value = modifiers[-1], _value(source, source_type)
    if modifiers[0] in _ROUNDINGS:
        value = f"__builtin_{_ROUNDINGS[modifiers[0]]}({value})"
    if "sat" in modifiers:
        assert target_type == "f32"
        value = f"minimum(maximum({value}, 0.0f), 1.0f)"
    if target_type == "f32":
        return f"{_bits(destination)} = to_bits(f32({value}));"
    cast = f"saturated<{target_type}>" if source_type == "f32" else target_type
    return f"{_bits(destination)} = {cast}({value});"


def _packing(ptx_type, destination, source):
    """A move between one register and a vector of its two halves."""
    half = int(ptx_type[1:]) // 2
    if source.startswith("{"):
        low, high = _registers(source)
        return f"{_bits(destination)} = {low} | u64({high}) << {half};"
    low, high = _registers(destination)
    return f"{low} = {_bits(source)}; {high} = {_bits(source)} >> {half};"


def _arithmetic(name, modifiers, ptx_type, destination, *sources):
    if name == "setp":
        result = _COMPARISONS[modifiers[0]]
    else:
        variants = [f"{name}.{each}" for each in (*modifiers, ptx_type)] + [name]
        result = next((_OPERATIONS[each] for each in variants if each in _OPERATIONS), None)
        if result is None or "sat" in modifiers or (name == "mad" and modifiers != ["lo"]):
            raise NotImplementedError(f"PTX instruction {name} {modifiers}")
        if "approx" in modifiers or "full" in modifiers:
            result = f"perturbed({result})"
        if ptx_type == "f32":
            result = f"to_bits({result})"
    types = [ptx_type, ptx_type, "pred" if name == "selp" else ptx_type, ptx_type]
    inputs = " ".join(
        f"const auto {letter} = {_value(source, kind)};"
        for letter, source, kind in zip("abcd", sources, types, strict=False)
    )
    result = result.replace("BITS", ptx_type[1:]).replace("T(", f"{_c_type(ptx_type)}(")
    return f"{inputs} {_bits(destination)} = {result};"


def _statement(opcode, operands, line_number):
    name, *modifiers = opcode.split(".")
    if name == "bra":
        return f"goto {operands[0]};"
    if name == "ret":
        return "launch.instructions += executed; return;"
    if name == "bar":
        return f"barrier({line_number});"
    ptx_type = modifiers.pop()
    if name in ("ld", "st"):
        return _memory_access(name, modifiers, ptx_type, operands)
    if name == "atom" and modifiers == ["global", "add"] and ptx_type == "u32":
        destination, address, addend = operands  # threads never interrupt each other here
        load = _memory_access("ld", modifiers, ptx_type, [destination, address])
        return f"const u32 addend = {_bits(addend)}; {load} *memory += addend;"
    if name == "cvt":
        return _conversion(modifiers, ptx_type, *operands)
    if name == "mov" and "{" in "".join(operands):
        return _packing(ptx_type, *operands)
    return _arithmetic(name, modifiers, ptx_type, *operands)


def translate(body):
    """The C++ function for the body of one PTX entry."""
    code = ["static void kernel() {", "u64 executed = 0;"]
    for number, text in enumerate(body.splitlines(), 1):
        line = text.partition("//")[0].strip()
        if declared := re.fullmatch(r"\.reg \.(\w+)\s+%(\w+)<(\d+)>;", line):
            ptx_type, prefix, count = declared.groups()
            names = ", ".join(f"reg_{prefix}{index}" for index in range(int(count)))
            code.append(f"{_bits_type(ptx_type)} {names};")
        elif line.endswith(":"):
            code.append(f"{line};")
        elif line and not line.startswith(".pragma"):
            instruction = re.fullmatch(r"(?:@(!?)%(\w+)\s+)?([a-z][\w.]*)\s*(.*);", line)
            if not instruction:
                raise NotImplementedError(f"PTX line {line!r}")
            negation, predicate, opcode, rest = instruction.groups()
            statement = _statement(opcode, re.findall(r"\{.*?\}|[^,\s]+", rest), number)
            guard = f"if ({negation}reg_{predicate}) " if predicate else ""
            code.append(f"++executed; {guard}{{ {statement} }}")
    return "\n".join([*code, "}"])


class _Launch(ctypes.Structure):
    _fields_ = (
        ("grid", ctypes.c_uint32 * 2),
        ("block", ctypes.c_uint32 * 2),
        ("shared_bytes", ctypes.c_uint64),
        ("parameters", ctypes.c_void_p),
        ("buffers", ctypes.c_void_p),
        ("buffer_count", ctypes.c_uint64),
        ("instructions", ctypes.c_uint64),
    )


class Kernel:
    """One entry of a PTX module. It is compiled when it first runs."""

    def __init__(self, module, name):
        self.name = name
        entry = re.search(rf"(?s)\.entry {name}\((.*?)\).*?\n\{{(.*?)\n\}}", module)
        declared = re.findall(r"\.[a-z](\d+) (?:\.ptr .*? )?\w+_param_\d+(?:\[(\d+)\])?", entry[1])
        self.parameter_sizes = [int(bits) // 8 * int(count or 1) for bits, count in declared]
        self._body = entry[2]

    @cached_property
    def _run(self):
        source = (_MACHINE.read_text() + translate(self._body)).encode()
        library = _CACHE / f"{self.name}-{hashlib.sha256(source).hexdigest()[:16]}.so"
        if not library.exists():
            _CACHE.mkdir(exist_ok=True)
            partial = library.with_suffix(f".{os.getpid()}")  # other workers may compile it too
            subprocess.run([*_COMPILE, "-o", partial], input=source, check=True)
            partial.replace(library)
        function = ctypes.CDLL(str(library)).run
        function.restype = ctypes.c_char_p
        return function

    def run(self, grid, block, shared_bytes, parameters, buffers):
        """Return the fault or None, and the number of instructions that all threads executed.

        `parameters` has the bytes of each parameter. `buffers` has the address and the size of
        each piece of memory that the kernel may use.
        """
        values = [np.frombuffer(each, np.uint8).copy() for each in parameters]
        addresses = np.array([each.ctypes.data for each in values], np.uint64)
        spans = np.array(buffers, np.uint64)
        launch = _Launch(
            grid, block, shared_bytes, addresses.ctypes.data, spans.ctypes.data, len(spans)
        )
        fault = self._run(ctypes.byref(launch))
        return fault and fault.decode(), launch.instructions
