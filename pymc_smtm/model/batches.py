"""Evaluating a small graph for many points at once, in NumPy, which needs no compiler."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph import Constant
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.blockwise import Blockwise

from pymc_smtm.model.graph import inner_functions
from pymc_smtm.settings import Array

#: An operation that NumPy has to repeat for each point costs about this many that it need not.
LOOP_COST = 200


def inlined(node: Any) -> list[Any]:
    """Return the outputs of an ``OpFromGraph`` as a graph of the inputs that it has in `node`."""
    op = node.op
    actual = dict(zip(op.inner_inputs, node.inputs, strict=True))
    if hasattr(op.fgraph, "bind"):  # From PyTensor 3 on the inner graph cannot be cloned.
        return list(op.fgraph.bind(actual))
    return list(graph_replace(op.inner_outputs, actual, strict=False))


# An OpFromGraph would be compiled when first called. Position 3 comes after specialisation.
_INLINE = in2out(node_rewriter([OpFromGraph])(lambda _, node: inlined(node)), ignore_newtrees=False)
# Fused and in-place operations only pay in compiled code, and cannot be given a batch axis.
_NUMPY = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")
_NUMPY = _NUMPY.register((_INLINE, 3))


def in_numpy(model: Any, x: Any, output: Any) -> Any:
    """Return `output` as a function of `x`."""
    with model:  # PyMC reads check_bounds from the model on the context stack.
        return pm.compile([x], output, mode=_NUMPY, on_unused_input="ignore")


class Batches:
    """The scalar `output` of the vector `x`, for rows of vectors.

    Attributes
    ----------
    cost : float
        A count of the work for one point. It is infinite if the graph has a loop of its own.
    """

    def __init__(self, model: Any, x: Any, output: Any) -> None:
        single, self.cost = in_numpy(model, x, output), math.inf
        if inner_functions(single):
            return
        # That graph has been made stable, and gives -inf where a check of a parameter fails.
        graph, rows = single.maker.fgraph, pt.matrix(dtype="float64", shape=(None, x.type.shape[0]))
        batched = vectorize_graph(graph.outputs[0], {graph.inputs[0]: rows})
        self._function = pytensor.function([rows], batched, mode=_NUMPY, on_unused_input="ignore")
        nodes = self._function.maker.fgraph.apply_nodes
        loops = sum(isinstance(node.op, Blockwise) for node in nodes)
        self.cost = len(nodes) + LOOP_COST * loops + sum(map(_size, graph_inputs([batched])))

    def __call__(self, x: Array) -> Array:
        """Return the value at each row."""
        return np.broadcast_to(self._function(x), len(x))


def _size(variable: Any) -> int:
    if isinstance(variable, SharedVariable):
        return int(np.size(variable.get_value(borrow=True)))
    return int(np.size(variable.data)) if isinstance(variable, Constant) else 0
