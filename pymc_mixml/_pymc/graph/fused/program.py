"""Turn a replayed program of one input into scalar instructions, and run those on batches."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mixml._core import costs
from pymc_mixml._core.runtime import checkpoint
from pymc_mixml._numerics.jit import Array, inner_kernel
from pymc_mixml._numerics.vectors import WIDTH, vector_rows
from pymc_mixml._pymc.graph.fused import machine
from pymc_mixml._pymc.graph.fused.layout import lay_out
from pymc_mixml._pymc.graph.fused.machine import Tape, run, special_function
from pymc_mixml._pymc.graph.fused.nodes import MOST_NODES, TOO_LARGE, Nodes, NotFusable, terms
from pymc_mixml._pymc.graph.fused.symbols import REPLACEMENTS, Symbols, terms_of
from pymc_mixml._pymc.graph.replay.values import Program, Value, dense, in_order

# A call returns about this often, so that an interrupt is noticed.
SLICE_SECONDS = 0.05


def to_nodes(point: Value, outputs: Sequence[Value]) -> tuple[Nodes, list[np.ndarray]]:
    """The scalar graph of some values, and their terms."""
    (size,) = point.shape
    nodes, outputs = Nodes(size), [dense(output) for output in outputs]
    known = {point: Symbols(nodes, terms(np.arange(1, size + 1)[:, None], 1.0, 0.0))}
    order = in_order([point], outputs)[1:]
    if any(value.varies and value.sample.dtype == object for value in order):
        raise NotFusable("its density has an array whose shape changes")
    if sum(value.stored[..., 0].size for value in order if value.varies) > 4 * MOST_NODES:
        raise NotFusable(TOO_LARGE)
    with np.errstate(all="ignore"):
        for value in (value for value in order if value.varies):
            arguments = [known[a] if a.varies else a.stored for a in value.arguments]
            try:
                step: Any = REPLACEMENTS.get(value.step, value.step)
                known[value] = step(*arguments)
            except (TypeError, AttributeError) as error:
                raise NotFusable("its density has an operation with no scalar form") from error
            checkpoint()
    return nodes, [terms_of(known.get(output, output.stored))[..., 0] for output in outputs]


def addresses(functions: Sequence[tuple[str, int]]) -> np.ndarray:
    """What the machine needs to call them: their addresses and numbers of arguments."""
    rows = [(special_function(name, arity), arity) for name, arity in functions]
    return np.array(rows, np.int64).reshape(-1, 2)


def instruction_seconds(tape: Tape) -> np.ndarray:
    """The nominal cost of each instruction, for a whole vector of points."""
    operations = tape.codes[:, machine.OPERATION]
    kinds = [
        (operations >= machine.CALL, 300),
        (operations > machine.FLOOR, 70),
        (operations >= machine.POWER, 11),
        (operations & (machine.LOG_PLUS | machine.LOG1P) > 0, 4.5),
        (operations & (machine.EXP | machine.EXP_GAP | machine.EXPM1) > 0, 4),
    ]
    return costs.INSTRUCTION * np.select(
        [kind for kind, _ in kinds], [cost for _, cost in kinds], 1
    )


@inner_kernel
def _run_batch(
    tape: Tape,
    calls: Array,
    every: Array,
    weights: Array,
    registers: Array,
    total: Array,
    points: Array,
    span: tuple[int, int],
    sources: Array,
    out: Array,
) -> None:
    for first in range(span[0], span[1], WIDTH):
        count = min(WIDTH, span[1] - first)
        for row in range(len(points)):
            for lane in range(WIDTH):
                registers[1 + row, lane] = points[row, first + min(lane, count - 1)]
        run(tape, calls, every, weights, registers, total)
        for row in range(len(sources)):
            for lane in range(count):
                out[row, first + lane] = registers[sources[row], lane]


class Fused:
    """Called as a `Program` is, with points (size, B). Can be pickled and shared by threads."""

    def __init__(self, nodes: Nodes, outputs: Sequence[np.ndarray]) -> None:
        roots = nodes.plain(np.concatenate([output.ravel() for output in outputs]))
        self._tape, register, self._registers = lay_out(nodes, roots, roots)
        self._sources, self._functions = register[roots], nodes.functions
        self._shapes = [output.shape for output in outputs]
        moves = costs.INSTRUCTION * 6 * (nodes.inputs + len(roots))
        self._each = (instruction_seconds(self._tape).sum() + moves) / WIDTH

    def seconds(self, count: int) -> float:
        return 12 * costs.CALL + self._each * WIDTH * -(-count // WIDTH)

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        points, segments = np.require(points, float, ["C", "W"]), len(self._tape.segments)
        count, out = points.shape[1], np.empty((len(self._sources), points.shape[1]))
        fixed = self._tape, addresses(self._functions), np.arange(segments, dtype=np.int32)
        scratch = np.zeros(segments), vector_rows(self._registers), vector_rows(3)
        step = WIDTH * max(1, int(SLICE_SECONDS / (WIDTH * self._each)))
        for first in range(0, count, step):
            span = first, min(first + step, count)
            _run_batch(*fixed, *scratch, points, span, self._sources, out)
            checkpoint()
        ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        pairs = zip(np.split(out, ends[:-1]), self._shapes, strict=True)
        return [rows.reshape(*shape, count) for rows, shape in pairs]


def same_outputs(ours: Sequence[np.ndarray], theirs: Sequence[np.ndarray]) -> bool:
    """Of log densities: one that is NaN, or far below any that matters, counts as zero."""
    for pair in zip(ours, theirs, strict=True):
        first, second = (np.where((x > -1e12) & (x < np.inf), x, -1e12) for x in pair)
        if not np.allclose(first, second, 1e-7, 1e-4):
            return False
    return True


def fused_if_possible(point: Value, outputs: Sequence[Value], trial: np.ndarray) -> Fused | Program:
    """The fused form, if there is one and it agrees with the replay at the trial points."""
    replayed = Program([point], outputs)
    with contextlib.suppress(NotFusable):
        fused = Fused(*to_nodes(point, outputs))
        if same_outputs(fused(trial), replayed(trial)):
            return fused
    return replayed
