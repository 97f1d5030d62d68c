"""Reads the code of formulas and conditions: names as people type them, and query's logic.

In plain Python ``nodes > 3 & meno`` compares with ``3 & meno``, and quietly picks other rows.
"""

import ast
import functools
import io
import keyword
import re
import tokenize
import unicodedata
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ..._messages.formatting import decode_bytes
from ..._types import Namespace


def reads_columns(node: ast.AST) -> bool:
    """Whether a part of some rewritten code depends on the data."""
    return any(isinstance(part, ast.Name) and part.id == "_column" for part in ast.walk(node))


# Stands for query's @, which marks a variable of the caller's.
_LOCAL = "_local_"
_WORDS = {"&": "and", "|": "or"}
HISTORY_FUNCTIONS = ("lag", "cumulative", "consecutive", "at_entry")
_BACKTICKS = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


def escaped(code: str) -> str:
    """Spell other alphabets in ASCII: Python's tokenizer breaks names at combining marks."""
    return "".join(
        c if c.isascii() or unicodedata.category(c)[0] not in "LMN" else f"_u{ord(c):x}u_"
        for c in code
    )


def unescaped(code: str) -> str:
    return re.sub("_u([0-9a-f]{2,5})u_", lambda match: chr(int(match[1], 16)), code)


def parse(code: str, columns: Iterable[Hashable]) -> ast.expr:
    """Parse code, with ``Q("...")`` for the columns whose names Python would change or split."""
    return _ColumnQuoter(columns).visit(ast.parse(code.strip(), mode="eval").body)


def parse_or_none(code: str) -> ast.expr | None:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return None


def is_history_term(call: ast.Call) -> bool:
    """In a trial, such a call is the name of a column, which holds its value in each period."""
    return isinstance(call.func, ast.Name) and call.func.id in HISTORY_FUNCTIONS


def quoted(node: ast.AST) -> str | None:
    """Return the column that a ``Q("...")`` call names."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


class _ColumnQuoter(ast.NodeTransformer):
    def __init__(self, columns: Iterable[Hashable]) -> None:
        names = [name for name in columns if isinstance(name, str)]
        # Python reads a micro sign as a mu, and takes some Thai letters apart.
        self.columns = {unicodedata.normalize("NFKC", name): name for name in names}
        self.columns |= {name: name for name in names}

    def _quote(self, node: ast.expr) -> ast.expr | None:
        name = self.columns.get(ast.unparse(node))
        if name is None or name == getattr(node, "id", None):
            return None
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._quote(node) or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._quote(node) or self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node.func:
            case ast.Attribute(value=ast.Attribute(value=column, attr="str"), attr="decode"):
                # Bytes are text already, and pandas would decode text to NaN.
                return self.visit(column)
        if is_history_term(node):
            return self._quote(node) or self.generic_visit(node)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return ast.Constant(decode_bytes(node.value))


def parse_condition(code: str) -> ast.expr | None:
    """Parse a condition as ``DataFrame.query`` would; None if it is not Python."""
    code = _BACKTICKS.sub(lambda match: match[1] or f"Q({match[2]!r})", code.strip())
    words: list[str] = []
    previous = "("
    try:
        for token in tokenize.generate_tokens(io.StringIO(escaped(code)).readline):
            opens = keyword.iskeyword(previous) or previous[-1:] in "([,<>=+-*/%&|~"
            word = (
                _LOCAL if token.string == "@" and opens else _WORDS.get(token.string, token.string)
            )
            words.append(word if words[-1:] == [f" {_LOCAL}"] else f" {word}")
            previous = token.string
        return ast.parse(unescaped("".join(words)).strip(), mode="eval").body
    except (SyntaxError, tokenize.TokenError):
        return None


def with_locals(tree: ast.expr | None, namespace: Namespace) -> Mapping[str, Any]:
    """Add the variables that a condition marks with @, which no column can hide."""
    marked = {}
    for node in [] if tree is None else ast.walk(tree):
        if isinstance(node, ast.Name) and node.id.startswith(_LOCAL):
            if (name := node.id.removeprefix(_LOCAL)) not in namespace:
                raise ValueError(f"The variable @{name} is not defined.")
            marked[node.id] = namespace[name]
    return ChainMap(marked, namespace)  # type: ignore[arg-type]


def shown(name: str) -> str:
    return name.replace(_LOCAL, "@")


def vectorised(node: ast.expr, code: str) -> str:
    """Rewrite and, or, not, in and chained comparisons to work on whole columns."""
    return ast.unparse(_Vectoriser(code).visit(node))


def check_operand(node: ast.expr, code: str) -> None:
    if isinstance(node, ast.Constant):
        raise ValueError(
            f"In {code!r}, & and | join conditions, and {node.value!r} is not one. Write each "
            "comparison in full, or use `in [...]`."
        )


class _Vectoriser(ast.NodeTransformer):
    def __init__(self, code: str) -> None:
        self.code = code

    def _truth(self, node: ast.expr) -> ast.expr:
        check_operand(node, self.code)
        logical = isinstance(node, ast.Compare | ast.BoolOp)
        node = self.visit(node)
        return node if logical else _call(node, "astype", ast.Constant("bool"))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        return node if is_history_term(node) else self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        joint = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self._truth(value) for value in node.values], joint)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), self._truth(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        return _joined(list(map(_comparison, sides, node.ops, sides[1:])), ast.BitAnd())


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.NotIn):
        return ast.UnaryOp(ast.Invert(), _call(left, "isin", right))
    if isinstance(operator, ast.In):
        return _call(left, "isin", right)
    return ast.Compare(left, [operator], [right])


def _call(value: ast.expr, method: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(value, method, ast.Load()), [argument], [])


def _joined(parts: list[ast.expr], joint: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, joint, right), parts)
