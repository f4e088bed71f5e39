"""PyTensor expressions as JAX functions of a model's free variables."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import pytensor.tensor as pt
from jax import Array
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from chmc_ns.adapters.pymc_back_end import Refusal, jax_back_end

Tensor = Any  # a PyTensor expression
Values = dict[str, Array]  # by the names of the variables


class Converter:
    """Knows what stands for each random variable: its data, or a slot for its value."""

    def __init__(self, observed: dict[Tensor, Tensor]) -> None:
        self._stand_ins = dict(observed)
        self._names: dict[Tensor, str] = {}  # of the slots

    def add(self, variable: Tensor, shape: tuple[int, ...]) -> None:
        slot = self._stand_ins[variable] = pt.tensor(dtype=variable.dtype, shape=shape)
        self._names[slot] = variable.name

    def given(self, expression: Tensor) -> Tensor:
        """The expression with stand-ins for the random variables that it reads, and `pm.Data` as it is now."""
        others = {variable: value for variable, value in self._stand_ins.items() if variable is not expression}
        return _frozen(replace_rvs_by_values([expression], rvs_to_values=others)[0])

    def stand_in(self, variable: Tensor) -> Tensor:
        return _frozen(self._stand_ins[variable])

    def is_constant(self, expression: Tensor) -> bool:
        return not any(source in self._names for source in graph_inputs([expression]))

    def function(self, outputs: Sequence[Tensor], *arguments: Tensor) -> Callable[..., Any]:
        """`f(values, *arguments)`, which returns the outputs. They must be made of what `given` returned."""
        slots = [source for source in graph_inputs(outputs) if source in self._names]
        generators = [source for source in graph_inputs(outputs) if isinstance(source.type, RandomType)]
        names, unused = [self._names[slot] for slot in slots], [None] * len(generators)

        # PyTensor makes JAX arrays of the data as it converts, so each precision needs a conversion of its own.
        converted: dict[Any, Callable[..., Any]] = {}

        def function(values: Values, *given: Array) -> Any:
            if (precision := jnp.result_type(float)) not in converted:
                converted[precision] = _in_jax([*slots, *arguments, *generators], list(outputs))
            with warnings.catch_warnings():
                # PyTensor asks for 64 bits everywhere, and JAX's setting decides.
                warnings.filterwarnings("ignore", "Explicitly requested dtype")
                return converted[precision](*(values[name] for name in names), *given, *unused)

        return function


def family_of(variable: Tensor) -> str:
    return type(variable.owner.op).__name__


def shape_of(expression: Tensor) -> tuple[int, ...]:
    sizes = constant_fold(list(expression.shape), raise_not_constant=False)
    if any(isinstance(size, pt.TensorVariable) for size in sizes):
        raise Refusal("has a shape that is not fixed. Give it a constant shape.")
    return tuple(map(int, sizes))


def _frozen(expression: Tensor) -> Tensor:
    data = [x for x in graph_inputs([expression]) if isinstance(x, SharedVariable)]
    constants: Any = {x: x.type.make_constant(x.get_value()) for x in data if not isinstance(x.type, RandomType)}
    return clone_replace([expression], constants)[0]


def _in_jax(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[..., Any]:
    with jax_back_end() as convert, jax.ensure_compile_time_eval(), warnings.catch_warnings():
        # PyTensor 2 rewrites the inside of a scan in place, and that belongs to the user's model. Version 3 does not.
        warnings.filterwarnings("ignore", "`clone_inner_graphs` is deprecated")
        graph = FunctionGraph(inputs, outputs, clone=True).clone(clone_inner_graphs=True)
        # A check of a constant that fails would otherwise raise as it is folded.
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        get_mode("JAX").excluding("fusion").optimizer.rewrite(graph)
        if any(isinstance(source.type, RandomType) for source in graph_inputs(graph.outputs)):
            raise Refusal(
                "draws random numbers of its own, as a Minibatch, a Simulator or a bare .dist() does. "
                "Use all of the data, and make each random quantity a named variable."
            )
        return convert(graph)
