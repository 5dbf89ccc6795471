"""Text to expressions. Nothing here, or anywhere, evaluates a user's text as Python."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import NoReturn

from ensemble.errors import InputError, shorten, unknown
from ensemble.expressions.nodes import (
    Call,
    Comparison,
    Conditional,
    Cumulative,
    Delay,
    LabelOf,
    Logic,
    Name,
    Negative,
    Node,
    Not,
    Number,
    Power,
    Product,
    Reciprocal,
    Subscripted,
    Sum,
    SumOver,
)

MAX_LENGTH = 50_000
MAX_DEPTH = 64
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "log10", "sqrt", "abs", "floor", "ceil"), (1, 1)),
    **dict.fromkeys(("sin", "cos", "tan", "tanh"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, 1000)),
    **dict.fromkeys(("mod", "delay", "discounted"), (2, 2)),
    "if": (3, 3),
    "cumulative": (1, 2),
}
_ALIASES = {"ln": "log", "where": "if", "ifelse": "if"}
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_UNARY = 7
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="})
DATE = re.compile(r"(?<![\w.\['-])[12][0-9]{3}-[01][0-9]-[0-3][0-9](?![\w.])")
_SUPERSCRIPT = re.compile("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME})"
    r"|(?P<subscripts>\[[^\[\]]*\])|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)"
)


def plain(text: str) -> str:
    """Typographic spellings as their keyboard equivalents."""
    text = _SUPERSCRIPT.sub(lambda m: "^" + m.group(), text)
    return unicodedata.normalize("NFKC", text).translate(_SPELLINGS)


def is_name(text: str) -> bool:
    """Whether the text could name a state or a parameter."""
    return bool(re.fullmatch(_NAME, text)) and text not in ("and", "or", "not")


def parse(text: str) -> Node:
    """The expression that the text stands for."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"An expression may hold {MAX_LENGTH:,} characters. Use definitions.")
    if date := DATE.search(text):
        raise InputError(f"{date[0]} is a date. Give the model a start_date, such as 2023-01-01.")
    parser = _Parser(text)
    node = parser.expression()
    if parser.peek():
        parser.unexpected()
    return node


class _Parser:
    """Precedence climbing. Sums and products stay flat, so that length does not count as depth."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [(m.lastgroup, m.group()) for m in _TOKEN.finditer(plain(text))]
        self.tokens.append(("end", ""))
        self.at = 0
        self.depth = 0

    def peek(self) -> str:
        return self.tokens[self.at][1]

    def accept(self, *words: str) -> bool:
        if self.peek() not in words:
            return False
        self.at += 1
        return True

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f'Cannot read "{shorten(self.text)}". {problem}')

    def unexpected(self) -> NoReturn:
        kind, word = self.tokens[self.at]
        if kind == "end":
            self.fail("It ends early: a value or a ')' is missing.")
        if word == "if":
            self.fail("Write a conditional as if(condition, then, otherwise).")
        if word == "for":
            self.fail("`for` belongs within sum(...), as in sum(C[a, b] * I[b] for b).")
        if kind == "subscripts" or word in "[]":
            self.fail(
                "Square brackets follow a name, as in S[a], and hold no others. Group by ( )."
            )
        if kind == "other":
            self.fail(f"'{word}' is not allowed. Use numbers, names, + - * / ^ ( ) and functions.")
        if kind != "sign" or word == "(":
            self.fail(f"An operator is missing before '{word}'. Write products with *.")
        self.fail(f"'{word}' is out of place.")

    def expression(self, floor: int = 0) -> Node:
        """Read on while the operators bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"It is nested more than {MAX_DEPTH} deep. Use definitions.")
        left = self.operand()
        while (binding := _BINDING.get(self.peek(), 0)) > floor:
            signs = []
            terms = [left]
            while _BINDING.get(self.peek()) == binding:
                signs.append(self.peek())
                self.at += 1
                terms.append(self.expression(binding))
            left = _chain(signs, terms)
        self.depth -= 1
        return left

    def operand(self) -> Node:
        if self.accept("-"):
            return Negative(self.expression(_UNARY))
        if self.accept("+"):
            return self.expression(_UNARY)
        if self.accept("not"):
            return Not(self.expression(_BINDING["and"]))
        base = self.atom()
        return Power(base, self.expression(_UNARY)) if self.accept("^", "**") else base

    def atom(self) -> Node:
        kind, word = self.tokens[self.at]
        if self.accept("("):
            inner = self.expression()
            self.close()
            return inner
        if kind not in ("number", "name"):
            self.unexpected()
        self.at += 1
        if kind == "number":
            if math.isinf(float(word)):
                self.fail("A number in it is too large.")
            return Number(float(word))
        if not self.accept("("):
            return self.subscripted(word)
        word = _ALIASES.get(word, word)
        following = [x for _, x in self.tokens[self.at : self.at + 2]]
        may_be_a_name = word not in FUNCTIONS or word in ("cumulative", "discounted")
        if may_be_a_name and following == ["0", ")"]:
            self.at += 2
            return self.subscripted(f"{word}(0)")  # a start value
        if word == "label":
            index = self.word("`label` takes an index, as in label(a).")
            self.close()
            return LabelOf(Name(index))
        return self.sum() if word == "sum" else self.call(word)

    def subscripted(self, name: str) -> Node:
        kind, word = self.tokens[self.at]
        if kind != "subscripts":
            return Name(name)
        self.at += 1
        if [x for _, x in self.tokens[self.at : self.at + 3]] == ["(", "0", ")"]:
            self.at += 3
            name = f"{name}(0)"
        return Subscripted(Name(name), tuple(part.strip() for part in word[1:-1].split(",")))

    def sum(self) -> Node:
        body = self.expression()
        indices: dict[str, str] = {}
        while self.accept("for") or (indices and self.accept(",")):
            index = self.word("An index follows `for`, as in sum(I[b] for b).")
            indices[index] = self.word("A stratum follows `in`.") if self.accept("in") else ""
        self.close()
        return SumOver(body, tuple(indices), tuple(indices.values()))

    def word(self, problem: str) -> str:
        kind, word = self.tokens[self.at]
        if kind != "name":
            self.fail(problem)
        self.at += 1
        return word

    def call(self, name: str) -> Node:
        if name not in FUNCTIONS:
            self.fail(f"{unknown('function', name, [*FUNCTIONS, 'sum'])} Write products with *.")
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        least, most = FUNCTIONS[name]
        self.close()
        if not least <= len(arguments) <= most:
            self.fail(f"{name} takes {_worded_count(least, most)} argument(s).")
        if name == "cumulative":
            return Cumulative(arguments[0], window=arguments[1] if arguments[1:] else None)
        if name == "discounted":
            return Cumulative(arguments[0], rate=arguments[1])
        if name == "if":
            return Conditional(*arguments)
        return Delay(*arguments) if name == "delay" else Call(name, tuple(arguments))

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected()


def _worded_count(least: int, most: int) -> str:
    if most == least:
        return f"{least}"
    if most == least + 1:
        return f"{least} or {most}"
    return f"{least} or more"


def _chain(signs: list[str], terms: list[Node]) -> Node:
    """Terms joined by signs that bind alike."""
    if signs[0] in COMPARISONS:
        pairs = tuple(map(Comparison, signs, terms, terms[1:]))
        return pairs[0] if len(pairs) == 1 else Logic("and", pairs)
    if signs[0] in ("and", "or"):
        return Logic("and" if signs[0] == "and" else "or", tuple(terms))
    inverses: dict[str, Callable[[Node], Node]] = {"-": Negative, "/": Reciprocal}
    others = (inverses[s](x) if s in inverses else x for s, x in zip(signs, terms[1:], strict=True))
    operands = (terms[0], *others)
    return Sum(operands) if signs[0] in "+-" else Product(operands)
