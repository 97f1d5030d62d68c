"""Reads the condition in a ``subset`` or ``status`` as ``DataFrame.query`` would.

In plain Python ``nodes > 3 & meno`` compares with ``3 & meno``, and quietly picks other rows.
"""

import ast
import functools
import io
import tokenize

_WORDS = {"&": "and", "|": "or"}


def as_python(code: str) -> str:
    """Rewrite and, or, not, in and chained comparisons to work on whole columns."""
    try:
        tokens = tokenize.generate_tokens(io.StringIO(code.strip()).readline)
        pairs = [
            (t.type, f" {_WORDS[t.string]} " if t.string in _WORDS else t.string) for t in tokens
        ]
        tree = ast.parse(tokenize.untokenize(pairs).strip(), mode="eval")
    except (SyntaxError, tokenize.TokenError):
        return code
    before = ast.dump(tree)
    tree = _Vectoriser(code).visit(tree)
    return code if ast.dump(tree) == before else ast.unparse(tree)


class _Vectoriser(ast.NodeTransformer):
    def __init__(self, code: str) -> None:
        self.code = code

    def _truth(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Constant):
            raise ValueError(
                f"In {self.code!r}, & and | join conditions, and {node.value!r} is not one. Write "
                "each comparison in full, or use `in [...]`."
            )
        logical = isinstance(node, ast.Compare | ast.BoolOp)
        node = self.visit(node)
        return node if logical else _call(node, "astype", ast.Constant("bool"))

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
