"""Many flows as columns, to keep or to send to another process."""

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from closlab.traffic.flows import Flow

_flow = partial(tuple.__new__, Flow)


class PackedFlows(Sequence[Flow]):
    """Most flows share most of their values. Pickled one by one, each would get its own copies."""

    def __init__(self, flows: Sequence[Flow]) -> None:
        self._length = len(flows)
        # For each field: its distinct objects, and each flow's place among them.
        self._columns: list[tuple[list[Any], NDArray[Any]]] = []
        for field in range(len(Flow._fields)):
            column = list(map(itemgetter(field), flows))
            ids = np.fromiter(map(id, column), np.uint64, len(column))
            _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
            values = [column[first] for first in firsts.tolist()]
            self._columns.append((values, places.astype(np.min_scalar_type(len(values)))))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Flow]:
        columns = (map(values.__getitem__, places.data) for values, places in self._columns)
        return map(_flow, zip(*columns, strict=True))

    @overload
    def __getitem__(self, index: int) -> Flow: ...

    @overload
    def __getitem__(self, index: slice) -> list[Flow]: ...

    def __getitem__(self, index: int | slice) -> Flow | list[Flow]:
        if isinstance(index, slice):
            return [self[each] for each in range(self._length)[index]]
        return _flow([values[places[index]] for values, places in self._columns])
