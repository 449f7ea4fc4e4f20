"""Text to tree. The grammar is the whole language: no part of a formula ever reaches Python's own parser."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple, NoReturn, TypeVar

from epinfer.errors import InputError
from epinfer.spec.expression import COMPARISONS, Call, Column, Expr, Name, Number, Text, call, combine

MAX_LENGTH = 20_000
MAX_DEPTH = 100

TOKEN = re.compile(
    r"""(?P<number>(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<word>[^\W\d][\w\u0300-\u036f]*)
      | (?P<quoted>`[^`]+`)
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<symbol>\*\*|[<>=!]=|\S)""",
    re.VERBOSE,
)
OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER = range(1, 9)
BINDING = {"or": OR, "and": AND, "in": COMPARE, "not": COMPARE, "+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT}
BINDING |= {"**": POWER} | dict.fromkeys(COMPARISONS, COMPARE)
HINTS = {
    "^": "Write a power as `**`.",
    "=": "Write a comparison as `==`.",
    "&": "Write `and`.",
    "|": "Write `or`.",
    "'": "Close the quotation.",
    '"': "Close the quotation.",
    "\N{MINUS SIGN}": "Write a minus as `-`.",
    "\N{EN DASH}": "Write a minus as `-`.",
    "\N{MULTIPLICATION SIGN}": "Write a product as `*`.",
    "\N{LEFT SINGLE QUOTATION MARK}": "Write straight quotes, as in 'text'.",
    ".": "Only `source.COLUMN` and `target.COLUMN` take a dot, and with a calendar, `calendar.COLUMN`.",
}

Item = TypeVar("Item")


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> Expr:
    """The tree of `text`. Lists and mappings come back as calls of `[]` and `{}`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH:,} characters. Shorten it.")
    parser = _Parser(text)
    tree = parser.expression(OR)
    if parser.next.kind != "end":
        parser.fail("an operator such as `*`")
    _limit_depth(tree)
    return tree


def _too_deep() -> InputError:
    return InputError(f"the formula nests or chains more than {MAX_DEPTH} operations. Simplify it.")


def _limit_depth(tree: Expr) -> None:
    level = [tree]
    for _ in range(MAX_DEPTH):
        calls = [node for node in level if isinstance(node, Call)]
        if not (level := [arg for node in calls for arg in (*node.args, *dict(node.keywords).values())]):
            return
    raise _too_deep()


class _Parser:
    """Precedence climbing, with Python's order of operations."""

    def __init__(self, text: str) -> None:
        found = [Token(str(match.lastgroup), match.group(), match.start()) for match in TOKEN.finditer(text)]
        self.tokens = [Token("end", "", len(text)), *reversed(found)]
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[-1]

    def take(self, text: str) -> bool:
        if found := self.next.text == text:
            self.tokens.pop()
        return found

    def expect(self, text: str) -> None:
        if not self.take(text):
            self.fail(f"`{text}`")

    def fail(self, wanted: str) -> NoReturn:
        found = "the formula ends" if self.next.kind == "end" else f"found {self.next.text!r}"
        hint = HINTS.get(self.next.text, "")
        raise InputError(f"expected {wanted} at character {self.next.position + 1}, but {found}. {hint}".strip())

    def expression(self, least: int) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep()
        left = self.operand()
        while (binding := BINDING.get(self.next.text, 0)) >= least:
            if binding == COMPARE:
                left = self.comparisons(left)
            else:
                op = self.tokens.pop().text
                left = call(op, left, self.expression(SIGN if binding == POWER else binding + 1))
        self.depth -= 1
        return left

    def comparisons(self, left: Expr) -> Expr:
        """`a < b <= c` means `a < b and b <= c`."""
        links: list[Expr] = []
        while BINDING.get(self.next.text) == COMPARE:
            if negated := self.take("not"):
                self.expect("in")
            op = "in" if negated else self.tokens.pop().text
            right = self.expression(SUM)
            links.append(call("not", call(op, left, right)) if negated else call(op, left, right))
            left = right
        return combine("and", links)

    def operand(self) -> Expr:
        if self.take("-"):
            value = self.expression(SIGN)
            return Number(-value.value) if isinstance(value, Number) else call("neg", value)
        if self.take("+"):
            return self.expression(SIGN)
        if self.take("not"):
            return call("not", self.expression(NOT))
        if self.take("("):
            inner = self.items(")", lambda: self.expression(OR))
            return inner[0] if len(inner) == 1 else call("[]", *inner)
        if self.take("["):
            return call("[]", *self.items("]", lambda: self.expression(OR)))
        if self.take("{"):
            return call("{}", *(part for entry in self.items("}", self.entry) for part in entry))
        return self.atom()

    def atom(self) -> Expr:
        kind, text, _ = self.next
        if kind in ("symbol", "end") or text in BINDING:
            self.fail("a number, a name or `(`")
        self.tokens.pop()
        if kind == "number":
            if not math.isfinite(value := float(text.replace("_", ""))):
                raise InputError(f"the number {text} is too large. Rescale it.")
            return Number(value)
        if kind == "text":
            return Text(text[1:-1])
        if kind == "quoted":
            return Column("row", text[1:-1])
        if text in ("source", "target", "calendar") and self.take("."):
            if self.next.kind not in ("word", "quoted"):
                self.fail("the name of a column")
            return Column(text, self.tokens.pop().text.strip("`"))
        if self.take("("):
            arguments = self.items(")", self.argument)
            unnamed = tuple(value for key, value in arguments if not key)
            return Call(text, unnamed, tuple((key, value) for key, value in arguments if key))
        return Name(text)

    def items(self, closer: str, item: Callable[[], Item]) -> list[Item]:
        found: list[Item] = []
        while not self.take(closer):
            found.append(item())
            if not self.take(","):
                self.expect(closer)
                break
        return found

    def entry(self) -> tuple[Expr, Expr]:
        key = self.expression(OR)
        self.expect(":")
        return key, self.expression(OR)

    def argument(self) -> tuple[str, Expr]:
        key = ""
        if self.next.kind == "word" and self.tokens[-2].text == "=":
            key = self.tokens.pop().text
            self.tokens.pop()
        return key, self.expression(OR)
