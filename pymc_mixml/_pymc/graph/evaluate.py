"""Evaluate a PyTensor graph node by node, which for a few values is quicker than compiling it."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import identity
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType
from scipy.special import logsumexp

# Arrays by the names of their variables.
Values = Mapping[str, np.ndarray]


_LOCK = threading.RLock()


class RandomGraphError(ValueError):
    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The model's density is itself random, as it is with pm.Minibatch, pm.Simulator or an "
            "unnamed .dist() used as a parameter. Use all the data and named variables."
        )


def walk(
    outputs: Sequence[Any],
    known: dict[Any, Any],
    leaf: Callable[[Any], Any],
    apply: Callable[[Any, list[Any]], list[Any]],
) -> list[Any]:
    """Values of graphs, from those ``known``, of constants and of nodes. Adds to ``known``."""
    pending = list(outputs)
    while pending:
        variable, node = pending[-1], pending[-1].owner
        if variable in known:
            pending.pop()
        elif isinstance(variable, Constant | SharedVariable):
            known[variable] = leaf(variable)
        elif node is None:
            raise ValueError(f"The graph needs a value for {variable}.")
        elif missing := [item for item in node.inputs if item not in known]:
            pending.extend(missing)
        else:
            values = apply(node, [known[item] for item in node.inputs])
            for output, value in zip(node.outputs, values, strict=True):
                known.setdefault(output, value)
    return [known[output] for output in outputs]


def stored_value(variable: Any) -> Any:
    return variable.data if isinstance(variable, Constant) else variable.get_value()


def evaluate(
    outputs: Sequence[Any], given: Mapping[Any, Any] | None = None, *, drawing: bool = False
) -> list[np.ndarray]:
    """Values of graphs, with any of their variables, random ones included, set by ``given``.

    Compiling takes from a tenth of a second to several; walking the nodes takes a millisecond. A
    random variable that is not given may lend its shape, but its value only with ``drawing``.
    """
    return Interpreter(outputs, drawing)(given or {})


class Interpreter:
    """`evaluate` for many values of the same variables. It redoes only what depends on them."""

    def __init__(self, outputs: Sequence[Any], drawing: bool = False) -> None:
        self._outputs, self._drawing = outputs, drawing
        self._known: dict[Any, Any] = {}
        self._changing: list[Any] | None = None

    def __call__(self, given: Mapping[Any, Any]) -> list[np.ndarray]:
        given = {v: _as_value_of(v, x) for v, x in given.items()}
        with np.errstate(all="ignore"):
            if self._changing is None:
                return self._first(given)
            known = self._known | given
            for node in self._changing:
                values = _value_of(node, [known[item] for item in node.inputs], known)
                known.update(p for p in zip(node.outputs, values, strict=True) if p[0] not in given)
        return [known[output] for output in self._outputs]

    def _first(self, known: dict[Any, Any]) -> list[np.ndarray]:
        drawn: set[Any] = set()
        reached, changing = set(known), []

        def leaf(variable: Any) -> Any:
            if isinstance(variable.type, RandomType) and not self._drawing:
                drawn.add(variable)
            return stored_value(variable)

        def apply(node: Any, inputs: list[Any]) -> list[Any]:
            if drawn and not drawn.isdisjoint(value_inputs(node)):
                drawn.update(output for output in node.outputs if output not in known)
            if not reached.isdisjoint(node.inputs) and name_of(node) not in ("Shape", "Shape_i"):
                reached.update(node.outputs)
                changing.append(node)
            return _value_of(node, inputs, known)

        values = walk(self._outputs, known, leaf, apply)
        if not drawn.isdisjoint(self._outputs):
            raise RandomGraphError
        # A random variable that lends its shape need not be drawn again.
        self._known = known
        self._changing = [node for node in changing if not drawn.issuperset(node.outputs)]
        return values


def _as_value_of(variable: Any, value: Any) -> Any:
    """Real numbers are held in double precision, whatever the graph declares."""
    if not hasattr(variable, "dtype"):
        return value
    return np.asarray(value, float if variable.dtype == "float32" else variable.dtype)


def _in_double_precision(node: Any) -> Any:
    """The same operation on doubles. A parser could not tell single rounding from a curve."""
    if not hasattr(node.tag, "in_doubles"):
        op = node.op
        inputs = [
            x.type.clone(dtype="float64")() if getattr(x, "dtype", "") == "float32" else x
            for x in node.inputs
        ]
        if name_of(node) == "Cast":
            op = Elemwise(identity)
        elif isinstance(op, MakeVector):
            op = MakeVector("float64")
        elif isinstance(op, CAReduce) and op.dtype == "float32":
            op = op.clone(dtype="float64", acc_dtype="float64")
        node.tag.in_doubles = op.make_node(*inputs)
    return node.tag.in_doubles


def _value_of(node: Any, inputs: list[Any], known: Mapping[Any, Any]) -> list[Any]:
    values = perform_node(node, inputs)
    if name_of(node) == "Log" and not np.isfinite(values[0]).all():
        return _log_sum_exp(node, known) or values
    return values


def shape_of(rv: Any, given: Mapping[Any, Any]) -> tuple[int, ...]:
    if None not in rv.type.shape:
        return rv.type.shape
    # A density of the user's own need not come with a way to draw from it.
    graph = support_point(rv) if isinstance(rv.owner.op, CustomDistRV) else rv
    return evaluate([graph], given, drawing=True)[0].shape


def name_of(node: Any) -> str:
    """The kind of a node's operation; for an elementwise one, of its scalar operation."""
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if isinstance(op, Elemwise) else op).__name__


def value_inputs(node: Any) -> list[Any]:
    """The inputs whose values, and not merely shapes or validity, decide a node's result."""
    name = name_of(node)
    if name in ("Shape", "Shape_i"):
        return []
    if isinstance(node.op, CheckAndRaise) or name == "SpecifyShape":
        return node.inputs[:1]
    return node.inputs[1:] if name == "Second" else node.inputs


def _log_sum_exp(node: Any, known: Mapping[Any, Any]) -> list[Any] | None:
    """PyTensor 2 writes it as log(sum(exp(x))), and mends that only when it compiles."""
    total = node.inputs[0].owner
    if total is not None and name_of(total) == "DimShuffle":
        total = total.inputs[0].owner
    terms = total.inputs[0].owner if total is not None and name_of(total) == "Sum" else None
    if terms is None or name_of(terms) != "Exp" or terms.inputs[0] not in known:
        return None
    value = logsumexp(known[terms.inputs[0]], total.op.axis)
    return [np.reshape(value, np.shape(known[node.inputs[0]])).astype(node.outputs[0].dtype)]


def inner_graph(op: Any) -> Any:
    """PyTensor 3 freezes it, and no new node can be built on a frozen one."""
    return _thawed(op.fgraph) if hasattr(op.fgraph, "unfreeze") else op.fgraph


@functools.lru_cache(maxsize=256)
def _thawed(graph: Any) -> Any:
    return graph.unfreeze()


def _remember_function(node: Any) -> None:
    """PyTensor's checks of an elementwise node take far longer than the function that it calls."""
    op, dtype = node.op, node.outputs[0].dtype
    is_plain = dtype == "bool" or (dtype == "float64" and node.inputs[-1].dtype == dtype)
    if is_plain and op.nfunc is not None and op.nfunc_spec[1:] == (len(node.inputs), 1):
        node.tag.numpy_function = op.nfunc


def is_plain_scan(node: Any) -> bool:
    """Not a loop that may end early, carries a random generator, or is the gradient of another."""
    if name_of(node) != "Scan" or any(isinstance(x.type, RandomType) for x in node.inputs):
        return False
    info = node.op.info
    return not (info.as_while or info.n_mit_mot or info.n_untraced_sit_sot)


def _scanned(op: Any, inputs: list[Any]) -> list[np.ndarray]:
    inner, taps = inner_graph(op), [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]
    step, first_buffer = Interpreter(inner.outputs), 1 + op.info.n_seqs
    sequences, fixed = inputs[1:first_buffer], inputs[first_buffer + len(inner.outputs) :]
    buffers = zip(inputs[first_buffer:], taps, strict=False)
    outputs = [list(buffer[: -min(lags)]) for buffer, lags in buffers]
    outputs += [[] for _ in range(op.info.n_nit_sot)]
    for t in range(int(inputs[0])):
        past = [x[lag] for x, lags in zip(outputs, taps, strict=False) for lag in lags]
        given = zip(inner.inputs, [*(x[t] for x in sequences), *past, *fixed], strict=True)
        for output, value in zip(outputs, step(dict(given)), strict=True):
            output.append(value)
    return list(map(np.array, outputs))


def perform_node(node: Any, inputs: list[Any]) -> list[Any]:
    """One node's outputs."""
    op = node.op
    if function := vars(node.tag).get("numpy_function"):
        return [np.asarray(function(*inputs), node.outputs[0].dtype)]
    if isinstance(op, OpFromGraph) and name_of(node) == "LogSumExp":
        # Its inner graph would take most of the time of a forward pass.
        return [np.asarray(np.logaddexp.reduce(inputs[0], axis=op.axis))]
    if isinstance(op, OpFromGraph):
        inner = inner_graph(op)
        return evaluate(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)), drawing=True)
    # PyTensor's own loop would first compile the inner graph, which rewrites the user's in place.
    if is_plain_scan(node) and inputs[0]:
        return _scanned(op, inputs)
    if name_of(node) == "Scan":
        return _compiled_alone(node, inputs)
    if getattr(op, "can_be_replaced_by_ninf", False) and not all(inputs[1:]):
        # As in PyMC, a density with invalid parameters is zero.
        return [np.full(np.shape(inputs[0]), -np.inf)]
    if name_of(node) == "SolveTriangular" and np.ndim(inputs[0]) > 2:
        # PyTensor would call SciPy once for each matrix.
        core, (matrix, right) = op.core_op, inputs
        if core.b_ndim == 2 and not core.unit_diagonal and not getattr(core, "trans", 0):
            with contextlib.suppress(np.linalg.LinAlgError):
                return [np.linalg.solve((np.tril if core.lower else np.triu)(matrix), right)]
    is_single = getattr(node.outputs[0], "dtype", "") == "float32"
    if is_single and any(getattr(x, "dtype", "") == "float64" for x in inputs):
        node = _in_double_precision(node)
        op = node.op
    if isinstance(op, Elemwise):
        op.prepare_node(node, None, None, "py")
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    if not hasattr(node.tag, "compiled_alone"):
        # Some operations are lazy, written in C alone, or valid only once rewritten.
        with contextlib.suppress(NotImplementedError, AttributeError, np.exceptions.AxisError):
            op.perform(node, inputs, storage)
            if isinstance(op, Elemwise):
                _remember_function(node)
            return [cell[0] for cell in storage]
    return _compiled_alone(node, inputs)


def _compiled_alone(node: Any, inputs: list[Any]) -> list[Any]:
    if not hasattr(node.tag, "compiled_alone"):
        stand_ins = [item.type() for item in node.inputs]
        node.tag.compiled_alone = compiled(stand_ins, node.clone_with_new_inputs(stand_ins).outputs)
    values = zip(node.outputs, node.tag.compiled_alone(*inputs), strict=True)
    return [x if isinstance(output.type, RandomType) else np.asarray(x) for output, x in values]


def compiled(inputs: Sequence[Any], outputs: Sequence[Any], seed: int = 0) -> Callable[..., Any]:
    """As PyMC compiles graphs, but run by Python unless an operation needs a compiler."""
    options = {"on_unused_input": "ignore", "allow_input_downcast": True, "random_seed": seed}
    quick = Mode("vm", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")
    # The flags also govern the graphs inside operations.
    with flags(cxx="", mode=Mode("py", "fast_compile")), contextlib.suppress(NotImplementedError):
        return _locked(pm.compile(list(inputs), list(outputs), mode=quick, **options))
    return _locked(pm.compile(list(inputs), list(outputs), **options))


def _locked(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function keeps its values inside, so threads must take turns."""

    def call(*arguments: Any) -> Any:
        with flags(), np.errstate(all="ignore"):
            return function(*arguments)

    return call


@contextlib.contextmanager
def flags(**changes: Any) -> Iterator[None]:
    """PyTensor's settings are global, so one thread changes them at a time."""
    with _LOCK, pytensor.config.change_flags(**changes):
        yield
