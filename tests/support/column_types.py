"""Columns of every type that pandas has, made from the codes 0, 1 and 2. The code -1 is a blank."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

DAYS = pd.to_datetime(["2021-03-01", "2020-01-01", "2022-07-09"])
BANDS = pd.IntervalIndex.from_breaks([0, 5, 10, 40])
WORDS = ["south", "north", "west"]


def of(values, dtype=None):
    return lambda codes: pd.Series(values, dtype=dtype).reindex(codes).reset_index(drop=True)


def categorical(levels, ordered=False):
    return lambda codes: pd.Series(pd.Categorical.from_codes(codes, levels, ordered))


# Those that a formula takes as categories, with or without C()
CATEGORIES = {
    "category of ints": categorical([5, 3, 4]),
    "ordered, with an unused level": categorical([5, 3, 4, 1], ordered=True),
    "category of floats": categorical([0.5, -1.0, 2.0]),
    "category of bools": lambda codes: categorical([True, False])(np.minimum(codes, 1)),
    "category of intervals": categorical(BANDS, ordered=True),
    "category of dates": categorical(DAYS),
    "category of periods": categorical(DAYS.to_period("M")),
    "category of text": categorical([*WORDS, "east"]),
    "category of padded codes": categorical(["02", "01", "10"]),
    "category of mixed types": categorical([2, "3+", 1]),
    "str": of(WORDS, "str"),
    "string": of(WORDS, "string[python]"),
    "object": of(WORDS, object),
    "tuples": of([(10, "a"), (9, "b"), (9, "a")]),
    "intervals": of(BANDS),
    "periods": of(DAYS.to_period("Q")),
    "dates": of(list(DAYS.date)),
    "times": of([dt.time(9), dt.time(1), dt.time(23)]),
    "Arrow text": of(WORDS, pd.ArrowDtype(pa.string())),
    "Arrow dictionary": of(WORDS, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    "bytes": of([b"b", b"a", b"c"]),
}
# Those that need C()
OTHERS = {
    "int8": of([10, 9, -100], "int8"),
    "uint64": of([10, 9, 2**40], "uint64"),
    "float16": of([0.5, 10, 9], "float16"),
    "float32": of([0.1, 10, 9], "float32"),
    "longdouble": of([0.5, 10, 9], np.longdouble),
    "bool": of([True, False, False]),
    "Int64": of([10, 9, 3], "Int64"),
    "Float64": of([0.5, 10, 9], "Float64"),
    "boolean": of([True, False, False], "boolean"),
    "Arrow ints": of([10, 9, 3], "int64[pyarrow]"),
    "Arrow bools": of([True, False, False], "bool[pyarrow]"),
    "Arrow dates": of(list(DAYS.date), "date32[pyarrow]"),
    "Arrow decimals": of([Decimal("1.5"), Decimal(10), Decimal(9)], pd.ArrowDtype(pa.decimal128(5, 2))),
    "objects that are numbers": of([10, 9.5, 3], object),
    "decimals": of([Decimal("1.5"), Decimal(10), Decimal(9)]),
    "sparse": of([0, 10, 9], pd.SparseDtype(float, 0)),
    "timestamps": of(DAYS),
    "timestamps in a zone": of(DAYS.tz_localize("dateutil/Europe/Paris")),
    "durations": of(pd.to_timedelta([10, 9, 100], "D")),
    "complex": of([1j, 2, 3 + 1j]),
}
# Those that a model may refuse
ODD = {
    "lists": of([[1], [1, 2], []]),
    "dicts": of([{"a": 1}, {}, {1: "b"}]),
    "sets": of([{1}, {2}, set()]),
    "arrays": of([np.ones(2), np.ones(3), np.ones((2, 2))]),
    "Arrow lists": of([[1], [1, 2], []], pd.ArrowDtype(pa.list_(pa.int8()))),
    "huge numbers": of([10**400, 1, 2], object),
    "1 and '1'": of([1, "1", 2]),
    "broken text": of([b"\xff", "a\udc80", "b"], object),
    "blanks": of([None, None, None], object),
}
