"""The terms of a formula that are Gaussian effects: (1 | g), s(x) and varying(x).

formulaic cannot read them, so they are taken out of the text. A smooth or a varying slope leaves its linear part.
"""

import ast
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from tractwise.data.formulas.expressions import column_of, masked, substituted, with_backticks
from tractwise.errors import InputError

EFFECTS = ("s", "varying")  # among a formula's functions, they allow groups too
_CALL = re.compile(r"(?<![\w.])(s|varying)\s*\(")
_NAME = r"(?:`[^`]+`|[^\W\d][\w.]*)"


class Written(NamedTuple):
    kind: str  # "group", "s" or "varying"
    parts: tuple[str, ...]  # a group's columns, or the code of the linear part

    @property
    def text(self) -> str:
        if self.kind != "group":
            return f"{self.kind}({self.parts[0]})"
        return f"(1 | {':'.join(name if name.isidentifier() else f'`{name}`' for name in self.parts)})"


def split_effects(text: str) -> tuple[str, tuple[Written, ...]]:
    """The formula without its effects, and those."""
    mask, kept, effects = masked(text), list[str](), list[Written]()
    start = mask.find("~") + 1
    if not start or len(mask) != len(text) or not (_CALL.search(mask) or "|" in mask):
        return text, ()
    for sign, term in _terms(text[start:], mask[start:]):
        found = _effects_of(term.strip())
        if found and sign == "-":
            raise InputError(f"The formula subtracts {term.strip()}. To do without it, leave it out.")
        effects += found
        if not found or found[0].kind != "group":
            kept.append(f"{sign} {found[0].parts[0]} " if found else sign + term)
    if not effects:
        return text, ()
    fixed = "".join(kept).strip().removeprefix("+").strip()
    return f"{text[:start]} {fixed or '1'}", tuple(dict.fromkeys(effects))


def refuse_effects(effects: tuple[Written, ...]) -> None:
    for effect in effects[:1]:
        way_out = {"group": "C(g) gives each level a coefficient", "s": "bs(x, df=4) gives a curve"}
        instead = way_out.get(effect.kind, "an interaction such as x:region lets a slope differ")
        raise InputError(f"Only tw.Regression fits the term {effect.text}. Here, {instead}.")


def _terms(text: str, mask: str) -> Iterator[tuple[str, str]]:
    """What the outermost + and - separate, each with the sign before it."""
    depth, start, sign = 0, 0, ""
    for k, letter in enumerate(mask):
        depth += (letter in "([{") - (letter in ")]}")
        if letter in "+-" and not depth:
            yield sign, text[start:k]
            sign, start = letter, k + 1
    yield sign, text[start:]


def _effects_of(term: str) -> list[Written]:
    mask = masked(term)
    call, bar = _CALL.search(mask), _bar(mask)
    if not call and bar is None:
        return []
    opening = call.end() - 1 if call and bar is None else 0
    if call and bar is None and not call.start() and _closes_last(mask, opening):
        return [Written(call[1], (_linear_part(term, call[1]),))]
    if bar is not None and _closes_last(mask, 0) and mask[:bar].count("(") - mask[:bar].count(")") == 1:
        return _groups(term, term[1:bar].strip(), term[bar + 1 : -1].strip())
    if mask.count("(") != mask.count(")"):
        raise InputError(f"The formula's term {term} has a bracket that is not matched.")
    raise InputError(
        f"The formula cannot hold {term}. Each of (1 | g), s(x) and varying(x) must be a term of its own, in no "
        "interaction or function, as in 'count ~ s(income) + (1 | district)'."
    )


def _bar(mask: str) -> int | None:
    """Where the first | stands that is not Python's own, within a call or braces."""
    is_code: list[bool] = []
    for found in re.finditer(r"[\w.]\s*\(|[(\[{)\]}|]", mask):
        if found[0] == "|" and not any(is_code):
            return found.start()
        if found[0] in ")]}":
            del is_code[-1:]
        elif found[0] != "|":
            is_code.append(found[0] != "(")
    return None


def _closes_last(mask: str, opening: int) -> bool:
    depth = 0
    for k in range(opening, len(mask)):
        if not (depth := depth + (mask[k] == "(") - (mask[k] == ")")):
            return k == len(mask) - 1 and k > opening
    return False


def _groups(term: str, left: str, right: str) -> list[Written]:
    if left != "1" or right.startswith("|"):
        raise InputError(
            f"The formula cannot hold {term}: a group takes only an intercept, as in (1 | district). For slopes that "
            "differ, write an interaction such as x:C(district), or varying(x) to let one vary over the map."
        )
    if not re.fullmatch(rf"{_NAME}(\s*[:/]\s*{_NAME})*", right):
        raise InputError(
            f"In {term}, the group must be a column, or columns joined by : or /. Compute it as a column first, put "
            "`backticks` around a name that has spaces, and write crossed groups as (1 | a) + (1 | b)."
        )
    names, groups = list[str](), list[Written]()
    for name, sign in re.findall(rf"({_NAME})\s*([:/]?)", right):
        names.append(name.strip("`") if "`" in name else unicodedata.normalize("NFC", name))
        groups += [Written("group", tuple(dict.fromkeys(names)))] * (sign != ":")
    return groups


def _linear_part(term: str, kind: str) -> str:
    inner = term[term.index("(") + 1 : -1].strip()
    if re.fullmatch(_NAME, inner):
        return inner
    try:
        call = ast.parse(substituted(term), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {term} cannot be read. A name with spaces needs `backticks`.") from None
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        chosen = "The data choose how smooth it is" if kind == "s" else "It varies over the model's own map"
        raise InputError(f"{kind}() takes one column and no options, and the formula has {term}. {chosen}.")
    if _CALL.search(masked(inner)):
        raise InputError(f"The formula cannot hold {term}. Write s(x) and varying(x) as terms of their own.")
    if isinstance(part := call.args[0], ast.Name):
        return f"`{column_of(part.id)}`"
    code = with_backticks(ast.unparse(part))
    return code if isinstance(part, ast.Call) else f"I({code})"
