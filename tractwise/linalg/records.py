"""Frozen dataclasses that a kernel takes as one pointer.

Numba hands a tuple over field by field and counts each array's references. For a target of some sixty arrays, that
costs a small map as much as the arithmetic, and most of the time to compile. A record is instead described once, in a
row of words that a kernel reads as it needs them. A kernel must not return a record's arrays, as it does not own them.
"""

import dataclasses
import functools
import itertools
import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)
_TYPES: dict[Any, "_Pointer"] = {}


class Record:
    """Its fields are arrays, numbers, None, records, and tuples of those."""

    @cached_property
    def _numba_type_(self) -> "_Pointer":
        fields = self._fields()
        if (key := (type(self), _signature(tuple(fields.values())))) not in _TYPES:  # making a type is slow
            members = tuple((name, numba.typeof(own)) for name, own in fields.items())
            _TYPES[key] = _Pointer(type(self).__name__, members)
        return _TYPES[key]

    @cached_property
    def _address(self) -> int:
        words = np.array([word for value in self._fields().values() for word in _described(value)], np.int64)
        return self.__dict__.setdefault("_words", words).ctypes.data  # another thread may have come first

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    __getstate__ = _fields  # a copy's arrays are elsewhere


def _signature(value: Any) -> Any:
    """All that a value's type in Numba depends on."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous, value.flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_signature, value)
    return value._numba_type_.name if isinstance(value, Record) else type(value)


def _described(value: Any) -> Iterator[int]:
    if isinstance(value, np.ndarray):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(value, tuple):
        yield from (word for member in value for word in _described(member))
    elif isinstance(value, Record):
        yield value._address
    elif value is not None:
        yield int(np.float64(value).view(np.int64) if isinstance(value, float) else value)


def _length(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_length, kind))
    return 1 + 2 * kind.ndim if isinstance(kind, types.Array) else int(kind != types.none)


class _Pointer(types.Type):
    def __init__(self, title: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.title, self.members = title, members
        super().__init__(f"{title}({', '.join(f'{name}: {kind}' for name, kind in members)})")

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return self.title, (zlib.crc32(self.name.encode()),)


@register_model(_Pointer)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        super().__init__(manager, kind, _WORD)


@unbox(_Pointer)
def _unbox(_: _Pointer, record: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(record, "_address")
    value = unboxing.pyapi.long_as_longlong(address)
    unboxing.pyapi.decref(address)
    return NativeValue(value, is_error=unboxing.pyapi.c_api_error())


@infer_getattr
class _Members(AttributeTemplate):
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:
        return dict(kind.members).get(name)


@lower_getattr_generic(_Pointer)
def _member(context: Any, builder: Any, kind: _Pointer, address: Any, name: str) -> Any:
    names, kinds = zip(*kind.members, strict=True)
    start = builder.inttoptr(address, _WORD.as_pointer())
    places = itertools.count(sum(map(_length, kinds[: names.index(name)])))

    def word() -> Any:
        loaded = builder.load(builder.gep(start, [_WORD(next(places))]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # which lets it leave a loop
        return loaded

    def read(kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [read(member) for member in kind])
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder)
            array.data = builder.inttoptr(word(), array.data.type)
            shape, strides = ([word() for _ in range(kind.ndim)] for _ in range(2))
            array.shape, array.strides = cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)
            array.nitems = functools.reduce(builder.mul, shape)
            array.itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
            return array._getvalue()
        if kind == types.none:
            return context.get_dummy_value()
        if kind == types.float64:
            return builder.bitcast(word(), ir.DoubleType())
        return word() if isinstance(kind, _Pointer) else context.cast(builder, word(), types.int64, kind)

    return read(kinds[names.index(name)])
