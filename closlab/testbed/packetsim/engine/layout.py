"""Records and tables that Python and compiled code both use in place."""

import ctypes
from functools import cache
from typing import Annotated, Any, Protocol, TypeVar, get_args, get_origin, get_type_hints, overload

import numpy as np
from numpy.typing import NDArray

I64 = Annotated[int, np.int64]
I32 = Annotated[int, np.int32]
U32 = Annotated[int, np.uint32]
U16 = Annotated[int, np.uint16]
U8 = Annotated[int, np.uint8]
F32 = Annotated[float, np.float32]
F64 = Annotated[float, np.float64]

CACHE_LINE = 64
T = TypeVar("T")


class Record:
    """A subclass's annotations are its fields. They start at 0."""


class Table(Protocol[T]):
    """An array of records or numbers."""

    def __getitem__(self, index: int) -> T: ...

    @overload
    def __setitem__(self, index: int, value: T) -> None: ...

    @overload
    def __setitem__(self, index: slice, value: list[T]) -> None: ...

    def __len__(self) -> int: ...


@cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    if get_origin(kind) is Annotated:
        number: type[np.generic] = get_args(kind)[1]
        return np.dtype(number)
    fields = get_type_hints(kind, include_extras=True)
    return np.dtype([(name, dtype_of(each)) for name, each in fields.items()], align=True)


@cache
def members(memory: type) -> dict[str, tuple[np.dtype[Any], bool]]:
    """By name, each member's element, and whether it is a table of them."""
    hints = get_type_hints(memory, include_extras=True)
    return {
        name: (dtype_of(get_args(hint)[0]), True) if get_origin(hint) else (dtype_of(hint), False)
        for name, hint in hints.items()
    }


class Memory:
    """A subclass's annotations are its records and tables. Compiled code gets one pointer to it.

    A tuple of arrays would be copied at every call, and each index checked for its sign.
    """

    def __init__(self) -> None:
        kind: type = type(self)
        self._members = members(kind)
        self._addresses = np.zeros(len(self._members), np.intp)
        self.address = self._addresses.ctypes.data
        self.arrays: dict[str, NDArray[Any]] = {}
        for name in self._members:
            self.resize(name, 1)

    def resize(self, name: str, length: int, keep: bool = True) -> None:
        """What was taken from the table before is no longer part of it."""
        dtype, is_table = self._members[name]
        raw = np.zeros(length * dtype.itemsize + CACHE_LINE, np.uint8)
        raw = raw[-raw.ctypes.data % CACHE_LINE :][: length * dtype.itemsize]
        if keep and name in self.arrays:
            before = self.arrays[name].view(np.uint8)
            raw[: len(before)] = before
        self.arrays[name] = raw.view(dtype)
        self._addresses[list(self._members).index(name)] = raw.ctypes.data
        view = (_ctype(dtype) * length).from_buffer(raw.data)
        setattr(self, name, view if is_table else view[0])

    def reserve(self, name: str, length: int) -> int:
        """Make the table at least this long. Returns its length."""
        if (have := len(self.arrays[name])) < length:
            self.resize(name, max(length, 2 * have))
        return len(self.arrays[name])


def wipe(record: Any) -> None:
    ctypes.memset(ctypes.addressof(record), 0, ctypes.sizeof(record))


@cache
def _ctype(dtype: np.dtype[Any]) -> Any:
    if not dtype.names:
        return np.ctypeslib.as_ctypes_type(dtype)
    fields = [(name, _ctype(dtype[name])) for name in dtype.names]
    return type("Record", (ctypes.Structure,), {"_fields_": fields})


def lowest_bit(word: int) -> int:
    return (word & -word).bit_length() - 1


def highest_bit(word: int) -> int:
    return word.bit_length() - 1


def prefetch(table: Table[Any], index: int) -> None:
    """Compiled, it has the processor begin to fetch the element, which need not exist."""


def prefetch_whole(table: Table[Any], index: int) -> None:
    """The same, for an element that is longer than a line of the cache."""
