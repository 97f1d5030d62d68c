"""Parses the code of formulas and conditions into Python's syntax trees.

The first half of the file reads the names of columns as people type them. The second half reads
conditions by the rules of ``DataFrame.query``, under which & and | bind less tightly than a
comparison. In plain Python, ``nodes > 3 & meno`` would compare with ``3 & meno``, and quietly pick
other rows.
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

HISTORY_FUNCTIONS = ("lag", "cumulative", "consecutive", "at_entry")
# The function through which code fetches a column, once `runtime` has rewritten it.
GET_COLUMN = "_column"

# Python's syntax has no @name, by which query marks a variable of the caller's. This stands for @.
_AT_SIGN = "_local_"
_LOGICAL_WORDS = {"&": "and", "|": "or"}
# After one of these characters an operand begins, so an @ there is no matrix product.
_BEFORE_OPERAND = "([,<>=+-*/%&|~"
_STRING_OR_BACKTICKS = re.compile(r"""(?P<string>"[^"]*"|'[^']*')|`(?P<column>[^`]*)`""")


# The names of columns.


def parse_expression(code: str, columns: Iterable[Hashable]) -> ast.expr:
    """Parse code, with ``Q("...")`` for the columns whose names Python would change or split."""
    return _ColumnQuoter(columns).visit(ast.parse(code.strip(), mode="eval").body)


def parse_or_none(code: str) -> ast.expr | None:
    """Parse code as it stands, or return None if it is not Python."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return None


def quoted_column(node: ast.AST) -> str | None:
    """Return the column that a ``Q("...")`` call names, or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def column_named_by(node: ast.AST, columns: list[str]) -> str | None:
    """Return the column that a node names, with ``Q()`` or without, if it does no more."""
    name = node.id if isinstance(node, ast.Name) else quoted_column(node)
    return name if name in columns else None


def is_history_term(call: ast.Call) -> bool:
    """In a trial, such a call is the name of a column, which holds its value in each period."""
    return isinstance(call.func, ast.Name) and call.func.id in HISTORY_FUNCTIONS


def reads_columns(node: ast.AST) -> bool:
    """Whether a part of some rewritten code depends on the data."""
    return any(isinstance(part, ast.Name) and part.id == GET_COLUMN for part in ast.walk(node))


def function_call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def escape_non_ascii(code: str) -> str:
    """Spell other alphabets in ASCII, since Python's tokenizer breaks names at combining marks."""
    return "".join(map(_escape_character, code))


def _escape_character(character: str) -> str:
    is_letter_mark_or_number = unicodedata.category(character)[0] in "LMN"
    if is_letter_mark_or_number and not character.isascii():
        return f"_u{ord(character):x}u_"
    return character


def unescape_non_ascii(code: str) -> str:
    return re.sub("_u([0-9a-f]{2,5})u_", lambda match: chr(int(match[1], 16)), code)


class _ColumnQuoter(ast.NodeTransformer):
    """Puts ``Q("...")`` around columns with names such as ``blood.pressure`` and ``lag(x)``."""

    def __init__(self, columns: Iterable[Hashable]) -> None:
        names = [name for name in columns if isinstance(name, str)]
        # Python normalises names: it reads a micro sign as a mu, and takes some Thai letters apart.
        self.column_by_spelling = {unicodedata.normalize("NFKC", name): name for name in names}
        self.column_by_spelling |= {name: name for name in names}

    def _quote(self, node: ast.expr) -> ast.expr | None:
        """Quote a node that spells a column, unless it is an ordinary name already."""
        column = self.column_by_spelling.get(ast.unparse(node))
        if column is None or (isinstance(node, ast.Name) and node.id == column):
            return None
        return function_call("Q", ast.Constant(column))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._quote(node) or node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._quote(node) or self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node.func:
            case ast.Attribute(value=ast.Attribute(value=column, attr="str"), attr="decode"):
                # Cleaning has decoded bytes already, and pandas would decode text to NaN.
                return self.visit(column)
        if is_history_term(node):
            return self._quote(node) or self.generic_visit(node)
        return self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return ast.Constant(decode_bytes(node.value))


# Conditions.


def parse_condition(code: str) -> ast.expr | None:
    """Parse a condition as ``DataFrame.query`` would, or return None if it is not Python."""
    code = _STRING_OR_BACKTICKS.sub(_quote_backticks, code.strip())
    try:
        python_code = _replace_query_operators(escape_non_ascii(code))
        return ast.parse(unescape_non_ascii(python_code).strip(), mode="eval").body
    except (SyntaxError, tokenize.TokenError):
        return None


def _quote_backticks(match: re.Match[str]) -> str:
    return match["string"] or f"Q({match['column']!r})"


def _replace_query_operators(code: str) -> str:
    """Write "and" for &, "or" for |, and a prefix for the @ before a variable."""
    python_code = ""
    previous_token = "("
    separator = " "
    for token in tokenize.generate_tokens(io.StringIO(code).readline):
        begins_operand = keyword.iskeyword(previous_token) or previous_token[-1:] in _BEFORE_OPERAND
        if token.string == "@" and begins_operand:
            python_code += separator + _AT_SIGN
            separator = ""
        else:
            python_code += separator + _LOGICAL_WORDS.get(token.string, token.string)
            separator = " "
        previous_token = token.string
    return python_code


def with_marked_variables(tree: ast.expr | None, namespace: Namespace) -> Mapping[str, Any]:
    """Add the variables that a condition marks with @, under names that no column can hide."""
    marked = {}
    if tree is not None:
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id.startswith(_AT_SIGN):
                name = node.id.removeprefix(_AT_SIGN)
                if name not in namespace:
                    raise ValueError(f"The variable @{name} is not defined.")
                marked[node.id] = namespace[name]
    return ChainMap(marked, namespace)  # type: ignore[arg-type]


def restore_at_signs(name: str) -> str:
    """Restore the @ that `parse_condition` replaced, for a message."""
    return name.replace(_AT_SIGN, "@")


def vectorise_condition(node: ast.expr, code: str) -> str:
    """Rewrite and, or, not, in and chained comparisons to work on whole columns.

    ``node`` is a part of the condition ``code``, which errors show. It is changed in place.
    """
    return ast.unparse(_Vectoriser(code).visit(node))


def check_operand(node: ast.expr, code: str) -> None:
    """Refuse a constant as an operand of and, or or not, as in ``stage == 1 | 2``."""
    if isinstance(node, ast.Constant):
        raise ValueError(
            f"In {code!r}, & and | join conditions, and {node.value!r} is not one. Write each "
            "comparison in full, or use `in [...]`."
        )


class _Vectoriser(ast.NodeTransformer):
    """Turns ``1 < a < 3 or not b`` into ``(1 < a) & (a < 3) | ~b.astype("bool")``."""

    def __init__(self, code: str) -> None:
        self.code = code

    def _as_boolean(self, node: ast.expr) -> ast.expr:
        check_operand(node, self.code)
        if isinstance(node, ast.Compare | ast.BoolOp):
            return self.visit(node)
        return _method_call(self.visit(node), "astype", ast.Constant("bool"))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # A history term is a column's name, whose spelling must stay as it is.
        return node if is_history_term(node) else self.generic_visit(node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _join([self._as_boolean(value) for value in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), self._as_boolean(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        comparisons = [
            _comparison(left, operator, right)
            for left, operator, right in zip(sides[:-1], node.ops, sides[1:], strict=True)
        ]
        return _join(comparisons, ast.BitAnd())


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.In):
        return _method_call(left, "isin", right)
    if isinstance(operator, ast.NotIn):
        return ast.UnaryOp(ast.Invert(), _method_call(left, "isin", right))
    return ast.Compare(left, [operator], [right])


def _method_call(value: ast.expr, method: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(value, method, ast.Load()), [argument], [])


def _join(parts: list[ast.expr], operator: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
