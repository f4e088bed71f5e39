"""PyTensor expressions as JAX functions of a model's free variables."""

import importlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import pytensor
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
from pytensor.link.utils import fgraph_to_python
from pytensor.scalar.math import Erfcx
from pytensor.tensor.random.type import RandomType

Tensor = Any  # a PyTensor expression
Values = dict[str, Array]  # by the names of the variables


class Refusal(Exception):
    """What is wrong, as the rest of a sentence that begins with a variable's name."""


@contextmanager
def converting() -> Iterator[None]:
    """The settings under which a model is converted."""
    # Importing PyTensor's back end sets JAX's precision for the whole process.
    x64 = jax.enable_x64.get_global()
    try:
        importlib.import_module("pytensor.link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", x64)
    # Without a compiler, PyTensor folds constants in NumPy and does not build a C module for each.
    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping .* Op")  # its assertions, which JAX cannot make
        yield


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

    def function(self, outputs: Sequence[Tensor], *arguments: Tensor) -> Callable[..., Any]:
        """`f(values, *arguments)`, which returns the outputs. They must be made of what `given` returned."""
        from pytensor.link.jax.dispatch import jax_typify

        slots = [source for source in graph_inputs(outputs) if source in self._names]
        generators = [source for source in graph_inputs(outputs) if isinstance(source.type, RandomType)]
        graph = FunctionGraph([*slots, *arguments, *generators], list(outputs), clone=True)
        # An invalid parameter means zero density, as in PyMC's own samplers. JAX would skip the check.
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        get_mode("JAX").excluding("fusion").optimizer.rewrite(graph)
        if any(isinstance(source.type, RandomType) for source in graph_inputs(graph.outputs)):
            raise Refusal(
                "draws random numbers of its own, as a Minibatch, a Simulator or a bare .dist() does. "
                "Use all of the data, and make each random quantity a named variable."
            )
        converted = fgraph_to_python(graph, _jax_form, type_conversion_fn=jax_typify, fgraph_name="pymc_graph")
        names, unused = [self._names[slot] for slot in slots], [None] * len(generators)

        def function(values: Values, *given: Array) -> Any:
            with warnings.catch_warnings():
                # PyTensor asks for 64 bits everywhere, and JAX's setting decides.
                warnings.filterwarnings("ignore", "Explicitly requested dtype")
                return converted(*(values[name] for name in names), *given, *unused)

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


def _jax_form(op: Any, **options: Any) -> Callable[..., Any]:
    from pytensor.link.jax.dispatch import jax_funcify

    # Every truncated or censored normal needs this one, for which PyTensor may ask for TensorFlow Probability.
    if isinstance(getattr(op, "scalar_op", None), Erfcx):
        return jax.scipy.special.erfcx
    return jax_funcify(op, **options)
