"""Read the kernels and the loops of a program that XLA has compiled, from its text."""

import re
from typing import NamedTuple

FREE = "parameter", "get-tuple-element", "tuple", "bitcast", "constant"
CONTROL = "while", "conditional", "call"


class Operation(NamedTuple):
    name: str
    kind: str
    line: str

    @property
    def turns(self) -> int | None:
        """Of a loop whose length XLA knows."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.line)
        return int(known[1]) if known else None

    @property
    def parts(self) -> list[str]:
        """The names of a loop's body, of a `cond`'s branches, or of what a call runs."""
        pattern = r"(?:body|to_apply|true_computation|false_computation)=(%[\w.-]+)"
        named = re.findall(pattern + r"|branch_computations=\{(.*?)\}", self.line)
        return re.findall(r"%([\w.-]+)", str(named))


Program = dict[str, list[Operation]]


class Cost(NamedTuple):
    kernels: int  # A copy counts as one.
    waits: int  # Each `cond`, and each loop of unknown length.


def bodies(text: str) -> Program:
    def operations(body: str) -> list[Operation]:
        found = re.findall(r"^(\s+(?:ROOT )?%(\S+) = .*? ([\w-]+)\(.*)", body, re.M)
        return [Operation(name, kind, line) for line, name, kind in found if kind not in FREE]

    found = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    return {name: operations(body) for name, body in found}


def loop_of(program: Program, scope: str) -> list[Operation]:
    """Return the body of the loop that has the most operations of this `jax.named_scope`."""
    loops = (op.parts[0] for body in program.values() for op in body if op.kind == "while")
    return max((program[name] for name in loops), key=lambda b: sum(scope in op.line for op in b))


def cost(program: Program, body: list[Operation]) -> Cost:
    """A loop counts with all its turns, or with one if they are unknown, and a `cond` with its
    dearer branch.
    """
    kernels = waits = 0
    for op in body:
        inner = Cost(1, 0)
        if op.kind in CONTROL:
            inner = max(cost(program, program[name]) for name in op.parts)
            waits += op.kind != "call" and op.turns is None
        kernels += (op.turns or 1) * inner.kernels
        waits += (op.turns or 1) * inner.waits
    return Cost(kernels, waits)


def written(text: str) -> int:
    """Return the kernels that XLA has compiled for a program, however often each one runs."""
    program = bodies(text)

    def within(body: list[Operation]) -> int:
        inner = (within(program[name]) for op in body if op.kind in CONTROL for name in op.parts)
        return sum(op.kind not in CONTROL for op in body) + sum(inner)

    return within(list(program.values())[-1])  # The entry comes last.
