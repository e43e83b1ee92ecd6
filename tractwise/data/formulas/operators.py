"""The operators between a formula's terms: held to the limits, and watched for a term that they would lose."""

import functools
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import OrderedSet

from tractwise.data import limits
from tractwise.data.formulas.expressions import with_backticks
from tractwise.errors import InputError

_PRODUCTS, _POWERS = ("*", ":", "/", "in"), ("^", "**")


class Operators(DefaultOperatorResolver):
    """formulaic's own, with a record of what they were applied to. Each formula needs a new one."""

    def __init__(self) -> None:
        super().__init__()
        self.applied: list[tuple[str, Any, Any]] = []

    @property
    def parser(self) -> Any:
        return DefaultFormulaParser(operator_resolver=self)

    @property
    def operators(self) -> list[Any]:
        operators = super().operators
        for operator in operators:
            if operator.symbol in ("+", "-", *_PRODUCTS, *_POWERS):
                operator.to_terms = functools.partial(self._apply, operator.symbol, operator.to_terms)
        return list(operators)

    def _apply(self, symbol: str, to_terms: Any, *operands: Any, context: Any = None) -> Any:
        left, right = ((), *operands)[-2:]
        if symbol != "+":
            self.applied.append((symbol, left, right))
        if symbol in _POWERS:
            return _power(left, _exponent(right))
        if symbol in ("*", ":"):
            limits.check_written_terms(len(left) * len(right))
        limits.check_written_terms(len(terms := to_terms(*operands, context=context)))
        return terms

    def check_nothing_lost(self, has_intercept: bool) -> None:
        """Refuse an operation that drops a term, or that can only have been meant as arithmetic."""
        for symbol, left, right in self.applied:
            first, second = written(left), written(right)
            shared = _factors(left) & _factors(right) - {"1"}
            if symbol == "-" and _factors(right) - shared - (set() if has_intercept and "1" not in left else {"1"}):
                fault = f"'- {second}' removes a term that is not there. For a difference, write I(a - b)"
            elif symbol in _POWERS and len(left) == 1 and _exponent(right) > 1:
                fault = f"({first}){symbol}{second} would be just {first}. For a power, write I((a * b)**{second})"
            elif symbol in _POWERS and _exponent(right) > max(len(left), limits.POWER_OF_A_SUM):
                fault = (
                    f"({first}){symbol}{second} asks for interactions of order {second}, and the limit is "
                    f"{limits.POWER_OF_A_SUM}. For a power, write I(({first})**{second})"
                )
            elif symbol in _PRODUCTS and (not left or not right or (len(left) == len(right) == 1 and shared)):
                fault = f"'{first} {symbol} {second}' would lose a factor. For arithmetic, write it within I()"
            else:
                continue
            raise InputError(f"In the formula, {fault}. A column's name with such a sign needs `backticks`.")


def written(terms: Any) -> str:
    return with_backticks(" + ".join(":".join(factor.expr for factor in term.factors) for term in terms))


def _factors(terms: Any) -> set[str]:
    return {factor.expr for term in terms for factor in term.factors}


def _exponent(terms: Any) -> int:
    if not (text := written(terms)).isdecimal() or int(text) < 1:
        raise InputError("In a formula, the power of a sum of terms is a whole number. For arithmetic, write I(a**b).")
    return int(text)


def _power(terms: Any, exponent: int) -> Any:
    """What formulaic gives, in its order, without listing every tuple of so many terms."""
    products = terms
    for _ in range(min(exponent, len(terms)) - 1):
        found: dict[Any, None] = {}
        for product in products:
            found |= dict.fromkeys(product * term for term in terms)
            limits.check_written_terms(len(found))
        products = found
    return OrderedSet(products)
