"""Unroll a PyTensor ``scan`` of a fixed length, which is then replayed like a Python loop."""

from collections.abc import Callable
from typing import Any

from pymc_mixml._pymc.graph.evaluate import is_plain_scan
from pymc_mixml._pymc.graph.replay.values import Value, dense, record, stack, with_logs


def can_unroll(node: Any, arguments: list[Value]) -> bool:
    return is_plain_scan(node) and not arguments[0].varies and bool(arguments[0].sample)


def _rows(array: Value, count: int, constant: Callable[[Any], Value]) -> list[Value]:
    if not array.varies:
        return [constant(array.sample[t]) for t in range(count)]

    def row(t: int) -> Value:
        return with_logs(lambda whole: record(lambda x: x[t], dense(*whole), passes=0), [array])

    return list(map(row, range(count)))


def unrolled(
    node: Any,
    arguments: list[Value],
    step: Callable[[list[Value]], list[Value]],
    constant: Callable[[Any], Value],
) -> list[Value]:
    """The node's outputs. ``step`` traces its inner graph.

    ``constant`` gives equal numbers one value, so that a step on them is traced only once.
    """
    info, count = node.op.info, int(arguments[0].sample)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    rest = iter(arguments[1:])
    sequences = [_rows(next(rest), count, constant) for _ in range(info.n_seqs)]
    # Each recurrent output comes in as a buffer that starts with its initial values.
    histories = [_rows(next(rest), -min(lags), constant) for lags in taps]
    histories += [[] for _ in range(info.n_nit_sot)]
    fixed = list(rest)[info.n_nit_sot :]
    for t in range(count):
        past = [x[lag] for x, lags in zip(histories, taps, strict=False) for lag in lags]
        results = step([*(x[t] for x in sequences), *past, *fixed])
        for history, result in zip(histories, results, strict=True):
            history.append(result)
            if result.log:
                # Asked for only at the end, it would recurse through every step.
                result.log()
    return [with_logs(stack, history) for history in histories]
