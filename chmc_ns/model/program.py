"""A model's functions without its data, and the cache through which models share them.

`tracing` calls `program_of` after every trace. Models that differ only in the values of their data get the same
`Program`, and with it the code that has already been compiled.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from jax import Array, lax

from chmc_ns.core import devices
from chmc_ns.core.compiling import Compiled
from chmc_ns.model.derivatives import Gradients, has_batching_rules, likelihood_input, same_in_data, trace_gradients
from chmc_ns.model.fingerprint import CUSTOM_DERIVATIVES, Same
from chmc_ns.model.graph import Function, Graph, Slot, slots_among
from chmc_ns.model.memory import batch_size_for
from chmc_ns.model.price import price_of

CACHED_MODELS = 8  # The number of programs, the most recently used, whose compiled code is kept.
# XLA fuses these operations into their neighbours, so to do them again costs less than to keep their results.
CHEAP = frozenset(
    ["broadcast_in_dim", "iota", "convert_element_type", "device_put", "copy", "stop_gradient", "reshape", "squeeze"]
    + ["slice", "add", "sub", "mul", "neg", "max", "min", "select_n", "eq", "ne", "lt", "le", "gt", "ge", "and", "or"]
)
CALLBACKS = ("pure_callback", "io_callback", "buffer_callback")  # These primitives call Python.
CALLS_OUT = (*CALLBACKS, "ffi_call")  # These call any code outside JAX.


class Program:
    """The traced functions of a model and their gradients, by name.

    Each function reads `data` and `derived`. The second holds the costly results that depend on the data alone, which
    `derive` computes once so that no evaluation repeats them.
    """

    def __init__(self, graph: Graph, plain: dict[str, Function], gradients: Gradients) -> None:
        self.functions = functions = plain | gradients.functions
        self.data_slots = data_slots = _data_slots(graph, functions)
        self.gradients, self.prior_gradients = gradients.way, gradients.prior_way
        self.batches = has_batching_rules(graph, gradients, plain["draw"].shapes)
        self.batch_size = batch_size_for(functions["log_likelihood_and_gradient"], graph.fixed)
        self.likelihood_calls_out = _calls_out(functions["log_likelihood_and_gradient"])
        self.calls_out = self.likelihood_calls_out or _calls_out(functions["draw"])
        # `Model.compiled` keeps its code here, so that the code is freed with the program.
        self.compiled: dict[Hashable, Compiled] = {}
        self.rules = _derivative_rules(plain)
        self.gradients_fingerprint = _fingerprint(graph, gradients.functions)
        self.gradients_have_own_data = data_slots != _data_slots(graph, plain)

        # Split the work in two: the costly part that needs only the data, and what remains for each call.
        operations = {op.outputs: op for function in functions.values() for op in function.operations}.values()
        on_data = [op for op in operations if op.outputs and graph.fixed.issuperset(op.outputs)]
        costly = {slot for op in on_data if op.equation.primitive.name not in CHEAP for slot in op.outputs}
        self._remainders = {name: function.pruned(given=costly) for name, function in functions.items()}
        parts = [self._remainders[name] for name in (likelihood_input(functions), "log_likelihood", "log_prior")]
        # A callback that only checks the data is made once for a whole batch.
        own = (
            op for part in parts for op in part.operations if op.outputs or set(slots_among(op.inputs)) - graph.fixed
        )
        self.price = price_of(operation.equation for operation in own)  # of one value
        used = (slot for function in self._remainders.values() for slot in function.reads())
        self._derived_slots = [slot for slot in dict.fromkeys(used) if slot in costly]
        derivation = Function(tuple(on_data), (), tuple(self._derived_slots), [0] * len(self._derived_slots))
        self._derive = Compiled(lambda data: derivation(dict(zip(data_slots, data, strict=True))))

    def derive(self, data: list[Array]) -> list[Array] | None:
        """Compute the costly results that depend on the data alone, or give None if there are none."""
        return self._derive(lax.stop_gradient(data)) if self._derived_slots else None

    def call(self, name: str, data: list[Array], derived: list[Array] | None, *arguments: Any) -> Any:
        """Evaluate the function of this name.

        If `derived` is None, all is computed from the data, so that it can be differentiated with respect to them.
        """
        values = dict(zip(self.data_slots, data, strict=True))
        if derived is None:
            return self.functions[name](values, *arguments)
        return self._remainders[name](values | dict(zip(self._derived_slots, derived, strict=True)), *arguments)

    def reads(self, name: str) -> list[int]:
        """List the indices in `data` of what a function depends on. There are none if the program lacks it."""
        used = set(self.functions[name].reads()) if name in self.functions else set()
        return [place for place, slot in enumerate(self.data_slots) if slot in used]

    def converts(self, name: str) -> list[int]:
        """List the indices in `data` of the arrays that a function casts to floats."""
        operations = self.functions[name].operations
        casts = [op for op in operations if op.equation.primitive.name == "convert_element_type"]
        used = {slot for op in casts if op.equation.params["new_dtype"].kind == "f" for slot in slots_among(op.inputs)}
        return [place for place, slot in enumerate(self.data_slots) if slot in used]


_programs: OrderedDict[Hashable, Program] = OrderedDict()


def program_of(graph: Graph, functions: dict[str, Function]) -> Program:
    """Give a cached program that is the same in every operation and every derivative, or else make a new one."""
    key = _fingerprint(graph, functions)
    program, rules = _programs.pop(key, None), _derivative_rules(functions)
    # The same operations with the very same rules have the same gradients, which are slow to trace.
    if program is None or program.rules != rules or program.gradients_have_own_data:
        gradients = trace_gradients(graph, functions)
        if (
            program is None
            or program.gradients_fingerprint != _fingerprint(graph, gradients.functions)
            or (program.rules != rules and not same_in_data(graph, program.functions, functions))
        ):
            program = Program(graph, functions, gradients)
    _programs[key] = program
    if len(_programs) > CACHED_MODELS:
        _programs.popitem(last=False)[1].compiled.clear()
    return program


def _calls_out(function: Function) -> bool:
    """Tell whether the function calls code outside JAX."""
    return any(equation.primitive.name in CALLS_OUT for equation in function.equations())


def _data_slots(graph: Graph, functions: dict[str, Function]) -> list[Slot]:
    """List the slots of the data that the functions read, in order of first use, which is the same in every process."""
    used = (slot for function in functions.values() for slot in function.reads())
    return [slot for slot in dict.fromkeys(used) if slot in graph.data]


def _fingerprint(graph: Graph, functions: dict[str, Function]) -> Hashable:
    """Give a key of the functions, the devices, and the shapes and types of the data, but not of their values."""
    data = tuple((slot, graph.shapes[slot]) for slot in _data_slots(graph, functions))
    places = devices.typed_mesh(), devices.default_device()
    return data, places, *((name, function.fingerprint()) for name, function in functions.items())


def _derivative_rules(functions: dict[str, Function]) -> list[Hashable]:
    """List the custom derivative rules in the functions, as keys that compare by identity."""
    equations = (equation for function in functions.values() for equation in function.equations())
    return [Same(equation.params) for equation in equations if equation.primitive.name in CUSTOM_DERIVATIVES]
