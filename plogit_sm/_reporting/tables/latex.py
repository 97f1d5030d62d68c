"""Writes any text so that LaTeX sets it, pdfLaTeX included, with no further package."""

import re
import unicodedata

_MINUS = re.compile(r"(?<![^ (])-(?=\d)")
_GREEK = {
    "α": "alpha",
    "β": "beta",
    "γ": "gamma",
    "δ": "delta",
    "ε": "varepsilon",
    "ζ": "zeta",
    "η": "eta",
    "θ": "theta",
    "ι": "iota",
    "κ": "kappa",
    "λ": "lambda",
    "μ": "mu",
    "ν": "nu",
    "ξ": "xi",
    "π": "pi",
    "ρ": "rho",
    "ς": "varsigma",
    "σ": "sigma",
    "τ": "tau",
    "υ": "upsilon",
    "φ": "varphi",
    "χ": "chi",
    "ψ": "psi",
    "ω": "omega",
    "Γ": "Gamma",
    "Δ": "Delta",
    "Θ": "Theta",
    "Λ": "Lambda",
    "Ξ": "Xi",
    "Π": "Pi",
    "Σ": "Sigma",
    "Υ": "Upsilon",
    "Φ": "Phi",
    "Ψ": "Psi",
    "Ω": "Omega",
}
_OPERATORS = {
    "≥": "geq",
    "≤": "leq",
    "⩾": "geq",
    "⩽": "leq",
    "≧": "geq",
    "≦": "leq",
    "≠": "neq",
    "≈": "approx",
    "∼": "sim",
    "≡": "equiv",
    "±": "pm",
    "∓": "mp",
    "×": "times",
    "÷": "div",
    "·": "cdot",
    "⋅": "cdot",
    "∞": "infty",
    "√": "surd",
    "∈": "in",
    "∆": "Delta",
    "∑": "Sigma",
    "→": "rightarrow",
    "←": "leftarrow",
    "↔": "leftrightarrow",
    "↑": "uparrow",
    "↓": "downarrow",
    "≪": "ll",
    "≫": "gg",
}
# LaTeX knows these, but has them only in another font encoding than its default.
_IN_T1 = {
    "Ą": r"\k{A}",
    "ą": r"\k{a}",
    "Ę": r"\k{E}",
    "ę": r"\k{e}",
    "Į": r"\k{I}",
    "į": r"\k{i}",
    "Ų": r"\k{U}",
    "ų": r"\k{u}",
    "Ǫ": r"\k{O}",
    "ǫ": r"\k{o}",
    "Ð": r"\DH",
    "ð": r"\dh",
    "Đ": r"\DJ",
    "đ": r"\dj",
    "Þ": r"\TH",
    "þ": r"\th",
    "Ŋ": r"\NG",
    "ŋ": r"\ng",
    "«": r"\guillemotleft",
    "»": r"\guillemotright",
    "‹": r"\guilsinglleft",
    "›": r"\guilsinglright",
    "„": r"\quotedblbase",
    "‚": r"\quotesinglbase",
}
_COMMANDS = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    **{symbol: f"$\\{name}$" for symbol, name in (_GREEK | _OPERATORS).items()},
    **{symbol: rf"{{\fontencoding{{T1}}\selectfont{code}}}" for symbol, code in _IN_T1.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "−": "$-$",
    "′": "$'$",
    "⁄": "/",
    "\u00a0": "~",
}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
# Sets a character if the engine reads Unicode or the preamble declares it, and else its code.
_IF_KNOWN = r"\plogitchar"
_DEFINITION = (
    rf"\providecommand{{{_IF_KNOWN}}}[2]{{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def latex_text(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def latex_cell(cell: str) -> str:
    """As `latex_text`, with a true minus sign for a negative number."""
    return _MINUS.sub("$-$", latex_text(cell))


def with_definitions(code: str) -> str:
    """Put before some LaTeX what its characters need."""
    return f"{_DEFINITION}\n{code}" if _IF_KNOWN + "{" in code else code


def _character(symbol: str) -> str:
    if symbol in _COMMANDS:
        return _COMMANDS[symbol]
    if symbol.isascii() or (symbol <= "ÿ" and symbol.isalpha() and symbol != "µ"):
        return symbol
    form = unicodedata.decomposition(symbol).partition(" ")[0]
    simpler = unicodedata.normalize("NFKC", symbol)
    if form in _SCRIPTS:
        return f"{_SCRIPTS[form]}{{{latex_text(simpler)}}}"
    if simpler != symbol:
        return latex_text(simpler)
    return f"{_IF_KNOWN}{{{symbol}}}{{{ord(symbol):04X}}}"
