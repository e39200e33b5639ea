"""Compiling a graph of two flat vectors: to machine code if Numba can, and for Python otherwise."""

import contextlib
import warnings
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.link.numba.linker import NumbaLinker

from pymc_smtm.kernel.jit import as_pointer
from pymc_smtm.kernel.native import Native
from pymc_smtm.kernel.transition import evaluate_rows
from pymc_smtm.model.graph import has_black_box, tolerant
from pymc_smtm.model.threads import Copies, linking
from pymc_smtm.settings import Array

_OBJECT_MODE = "Numba will use object mode"


class FlatFunction:
    """A function of ``(x, context)`` with `size` values. Any thread may call it, and it pickles.

    It follows ``pm.set_data``.
    """

    def __init__(
        self,
        model: Any,
        inputs: list[Any],
        output: Any,
        size: int,
        compile_kwargs: dict[str, Any] | None = None,
        try_numba: bool = True,
    ) -> None:
        options = {"on_unused_input": "ignore", "random_seed": 0} | (compile_kwargs or {})
        mode = options.pop("mode", None)
        self._dim, self._size = inputs[0].type.shape[0], size
        self._model, self._graph = model, (inputs, output)
        self._entry: Any = None
        self._foreign = has_black_box(output)
        self.compiled = False
        wants_numba = mode is None or isinstance(get_mode(mode).linker, NumbaLinker)
        self._options = options | {"mode": None if wants_numba else mode}
        if try_numba and wants_numba:
            # Numba has no one type for "cannot compile".
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("error", _OBJECT_MODE)
                self._function = self._compile(output, mode or "NUMBA")
                self._entry = _compile_entry(self._function, self._dim, size)
                self.compiled = True
        if not self.compiled:
            self._function = self._new_python()
        self._link()

    def _compile(self, output: Any, mode: Any) -> Any:
        # PyMC reads check_bounds from the model on the context stack.
        with self._model, warnings.catch_warnings():
            # The user did not ask for the C backend, and it falls back on NumPy's BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            return pm.compile(self._graph[0], output, **self._options | {"mode": mode})

    def _new_python(self) -> Any:
        default = Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")
        function = self._compile(tolerant(self._graph[1]), self._options["mode"] or default)
        function.trust_input = True
        return function

    def _link(self) -> None:
        """Set what a pickle cannot hold."""
        self._data = self._function.input_storage[2:]
        self._python = Copies(self._new_python, None if self.compiled else self._function)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_entry": None, "_python": None, "_data": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    def data(self) -> list[Any]:
        """Return the arrays of ``pm.Data`` that the function reads now."""
        return [
            v for cell in self._data if not isinstance(v := cell.storage[0], np.random.Generator)
        ]

    def reseed(self, rng: np.random.Generator) -> None:
        """Give any random generator in the graph, as in ``pm.Simulator``, a stream from `rng`."""
        for cell in self._data:
            if isinstance(cell.storage[0], np.random.Generator):
                cell.storage[0] = np.random.default_rng(rng.integers(2**63))

    def native(self, context: Array) -> Native | None:
        """Return the machine code, bound to `context` and to the data as it is now."""
        if not self.compiled:
            return None
        with linking:
            if self._entry is None:
                self._entry = _compile_entry(self._function, self._dim, self._size)
        arrays = [context, *(np.asarray(array, order="C") for array in self.data())]
        table = np.array([n for a in arrays for n in (a.ctypes.data, *a.shape)], dtype=np.int64)
        return Native(self._entry.address, table, (self._entry, arrays), self._foreign)

    def warm_up(self, x: Array, context: Array) -> None:
        """Compile what PyTensor leaves to the first call, unless that would run a user's code."""
        if not self._foreign and (native := self.native(context)):
            evaluate_rows(native.address, native.table, x[None], np.empty((1, self._size)), 0)

    def __call__(self, x: Array, context: Array) -> Any:
        """Return the values at one point."""
        if native := self.native(context):
            out = np.empty((1, self._size))
            if evaluate_rows(native.address, native.table, x[None], out, 0):
                return out[0]
        # Python has the last word where Numba raised: it may give NaN, or a better message.
        try:
            return self._python(x, context).ravel()
        except Exception as error:
            failure = _original(error)
        raise failure

    def rows(self, x: Array, context: Array) -> Array:
        """Return the values at each row of `x`."""
        x, out, row = np.ascontiguousarray(x), np.empty((len(x), self._size)), 0
        native = self.native(context)
        while row < len(x):
            if native:
                row = evaluate_rows(native.address, native.table, x, out, row)
                if row == len(x):
                    break
            repeated = row > 0 and np.array_equal(x[row], x[row - 1])
            out[row] = out[row - 1] if repeated else self(x[row], context)
            row += 1
        return out


def _original(error: Exception) -> BaseException:
    """Return what an Op raised. PyTensor raises a look-alike that lacks its attributes."""
    first = error.__context__
    return first if first is not None and hasattr(first, "__op_instance__") else error


def _compile_entry(function: Any, dim: int, size: int) -> Any:
    """Wrap PyTensor's Numba function in the one C signature that `evaluate_rows` calls.

    The table holds an address and then a shape for each input after the first.
    """
    if len(function.maker.fgraph.outputs) > 1:
        raise TypeError("The graph updates a shared variable, which only Python can do.")
    arguments, position = [f"carray(as_pointer(x), ({dim},), np.float64)"], 0
    for variable in function.maker.fgraph.inputs[1:]:
        if not isinstance(variable.type, pytensor.tensor.TensorType):
            raise TypeError(f"{variable} is not a dense array.")
        shape = "".join(f"table[{position + 1 + i}], " for i in range(variable.ndim))
        dtype = np.dtype(variable.dtype).type.__name__
        arguments.append(f"carray(as_pointer(table[{position}]), ({shape}), np.{dtype})")
        position += 1 + variable.ndim
    source = f"""
def entry(x, out, description):
    table = carray(as_pointer(description), ({position},), np.int64)
    try:  # An exception that left a C function would be printed and lost.
        result = graph({", ".join(arguments)})[0]
    except Exception:
        return 1
    if result.size != {size}:
        return 1
    values = carray(as_pointer(out), ({size},), np.float64)
    for i in range({size}):
        values[i] = result[{"i" if function.maker.fgraph.outputs[0].ndim else "()"}]
    return 0
"""
    scope = {
        "graph": function.vm.jit_fn,
        "carray": numba.carray,
        "as_pointer": as_pointer,
        "np": np,
    }
    exec(source, scope)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        return numba.cfunc("int64(uintp, uintp, uintp)")(scope["entry"])
