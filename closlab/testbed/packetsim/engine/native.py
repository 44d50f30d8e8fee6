"""Has Numba compile the engine, and teaches it the records and tables of `layout.py`."""

import hashlib
import operator
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, get_type_hints

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, event
from numba.core.compiler import Flags
from numba.core.imputils import lower_builtin, lower_getattr_generic
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    ConcreteTemplate,
    infer_getattr,
    infer_global,
)

from closlab.testbed.packetsim.engine import layout, loop, state

# Nothing here allocates or divides by 0, and the checks for both would cost much of the time.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_BYTES = ir.IntType(8).as_pointer()


class WorldType(types.Type):
    pass


class TableType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Table({element})")


@extending.register_model(WorldType)
@extending.register_model(TableType)
class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _BYTES)


@extending.unbox(WorldType)
def _unbox(kind: Any, world: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(world, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


def _member(name: str) -> Any:
    dtype, is_table = layout.members(state.World)[name]
    return TableType(numba.from_dtype(dtype)) if is_table else numba.from_dtype(dtype)


@infer_getattr
class _Members(AttributeTemplate):
    key = WorldType

    def generic_resolve(self, world: Any, name: str) -> Any:
        return _member(name)


@lower_getattr_generic(WorldType)
def _get_member(context: Any, builder: Any, kind: Any, world: Any, name: str) -> Any:
    place = context.get_constant(types.intp, list(layout.members(state.World)).index(name))
    address = builder.load(builder.gep(builder.bitcast(world, _BYTES.as_pointer()), [place]))
    # No table moves while compiled code runs.
    address.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.bitcast(address, context.get_value_type(_member(name)))


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        return args[0].element(args[0], types.intp) if isinstance(args[0], TableType) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, args: Any, keywords: Any) -> Any:
        is_table = isinstance(args[0], TableType)
        return types.none(args[0], types.intp, args[0].element) if is_table else None


def _element(context: Any, builder: Any, table: Any, args: Any) -> Any:
    first = builder.bitcast(args[0], context.get_data_type(table.element).as_pointer())
    return builder.gep(first, [args[1]])


@lower_builtin(operator.getitem, TableType, types.Integer)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _element(context, builder, signature.args[0], args)
    return address if isinstance(signature.return_type, types.Record) else builder.load(address)


@lower_builtin(operator.setitem, TableType, types.Integer, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = builder.load(args[2]) if isinstance(signature.args[2], types.Record) else args[2]
    builder.store(value, _element(context, builder, signature.args[0], args))
    return context.get_dummy_value()


extending.type_callable(layout.lowest_bit)(lambda context: lambda word: types.int64)
extending.type_callable(layout.highest_bit)(lambda context: lambda word: types.int64)
extending.type_callable(layout.prefetch)(lambda context: lambda table, index: types.none)
extending.type_callable(layout.prefetch_whole)(lambda context: lambda table, index: types.none)


@lower_builtin(layout.lowest_bit, types.int64)
def _lowest_bit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.cttz(args[0], cgutils.true_bit)


@lower_builtin(layout.highest_bit, types.int64)
def _highest_bit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.sub(args[0].type(63), builder.ctlz(args[0], cgutils.true_bit))


@lower_builtin(layout.prefetch, TableType, types.Integer)
def _prefetch(context: Any, builder: Any, signature: Any, args: Any, size: int = 1) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, *[cgutils.int32_t] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    to_write_soon = [cgutils.int32_t(flag) for flag in (1, 3, 1)]
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    address = _element(context, builder, signature.args[0], (args[0], index))
    for offset in sorted({*range(0, size, layout.CACHE_LINE), size - 1}):
        line = builder.gep(builder.bitcast(address, _BYTES), [cgutils.intp_t(offset)])
        builder.call(function, [line, *to_write_soon])
    return context.get_dummy_value()


@lower_builtin(layout.prefetch_whole, TableType, types.Integer)
def _prefetch_whole(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _prefetch(context, builder, signature, args, signature.args[0].element.size)


def _called(function: Callable[..., Any]) -> Iterable[FunctionType]:
    names = function.__code__.co_names
    scopes = [function.__globals__]
    scopes += [vars(m) for m in map(scopes[0].get, names) if isinstance(m, ModuleType)]
    for found in (scope.get(name) for scope in scopes for name in names):
        if isinstance(found, FunctionType) and found.__module__ != layout.__name__:
            yield found


def _helpers() -> list[FunctionType]:
    found = list(dict.fromkeys(each for entry in loop.INTERPRETED for each in _called(entry)))
    for function in found:
        found += [each for each in dict.fromkeys(_called(function)) if each not in found]
    return found


def _signature(function: Callable[..., Any], world: WorldType) -> Any:
    """From its annotations. Numba would compile it again for each width of integer."""
    known = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
    known[state.World] = world
    *args, result = (
        known.get(hint) or numba.from_dtype(layout.dtype_of(hint))
        for hint in get_type_hints(function).values()
    )
    return result(*args)


def _register(function: FunctionType, world: WorldType) -> None:
    signature = _signature(function, world)
    infer_global(function)(type("Call", (ConcreteTemplate,), {"cases": [signature]}))

    @lower_builtin(function, *signature.args)
    def call(context: Any, builder: Any, _: Any, args: Any) -> Any:
        flags = Flags()
        flags.forceinline = True
        flags.nrt, flags.error_model = False, _OPTIONS["error_model"]
        made = context.compile_subroutine(builder, function, signature, flags=flags)
        # Nothing in the engine raises, so no call is checked for it.
        _, result = context.call_internal_no_propagate(builder, made.fndesc, signature, args)
        return result


@cache
def _dispatchers() -> list[tuple[Any, Any]]:
    helpers = _helpers()
    modules = {__name__, layout.__name__, state.__name__, *(f.__module__ for f in helpers)}
    sources = (Path(str(sys.modules[name].__file__)).read_bytes() for name in sorted(modules))
    # Numba's cache sees a change only in an entry's own file, or in its types.
    world = WorldType(f"World_{hashlib.sha256(b''.join(sources)).hexdigest()[:16]}")
    state.World._numba_type_ = world  # type: ignore[attr-defined]
    for helper in helpers:
        _register(helper, world)
    found = []
    for entry in loop.INTERPRETED:
        try:
            dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(entry)
        except RuntimeError:  # there is no folder that it may cache in
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(entry)
        found.append((dispatcher, _signature(entry, world)))
    return found


def compiled(on_compiling: Callable[[], object] = bool) -> loop.Engine:
    """It takes under a second to load. `on_compiling` is called if it must first be compiled."""

    class Listener(event.Listener):
        def on_start(self, event: Any) -> None:
            on_compiling()

        def on_end(self, event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        for dispatcher, signature in _dispatchers():
            if not dispatcher.signatures:
                dispatcher.compile(signature)
                dispatcher.disable_compile()
    # Past the dispatchers, which take longer to find the arguments' types than most calls last.
    return loop.Engine(*(each.get_overload(signature) for each, signature in _dispatchers()))
