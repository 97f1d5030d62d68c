"""Escapes text for LaTeX, so that any label compiles with no further package, even in pdfLaTeX.

Known symbols become commands. Any other character that pdfLaTeX may lack is wrapped in a macro,
whose definition `with_definitions` puts in front of the finished table.
"""

import re
import unicodedata

# A hyphen before a digit, at the start of a cell or after a space or a parenthesis.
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
    # LaTeX has no commands for the Greek letters that look like Latin ones.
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
# This macro sets a character if the engine reads Unicode or the preamble declares the character.
# Otherwise it prints the code point.
_FALLBACK_MACRO = r"\plogitchar"
_FALLBACK_DEFINITION = (
    rf"\providecommand{{{_FALLBACK_MACRO}}}[2]{{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def latex_text(text: str) -> str:
    return "".join(map(_escape_character, unicodedata.normalize("NFC", text)))


def latex_cell(cell: str) -> str:
    """Escape text as `latex_text` does, and give negative numbers a true minus sign."""
    return _MINUS.sub("$-$", latex_text(cell))


def with_definitions(code: str) -> str:
    """Put the definition of the fallback macro before some LaTeX, if that uses the macro."""
    if _FALLBACK_MACRO + "{" in code:
        return f"{_FALLBACK_DEFINITION}\n{code}"
    return code


def _escape_character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    # The micro sign counts as a letter of Latin-1, but it is set as the Greek mu.
    is_latin_1_letter = character <= "ÿ" and character.isalpha() and character != "µ"
    if character.isascii() or is_latin_1_letter:
        return character
    # Unicode knows a plainer spelling of many characters, such as 2 for a superscript two.
    plainer = unicodedata.normalize("NFKC", character)
    variant = unicodedata.decomposition(character).partition(" ")[0]
    if variant in _SCRIPTS:
        return f"{_SCRIPTS[variant]}{{{latex_text(plainer)}}}"
    if plainer != character:
        return latex_text(plainer)
    return f"{_FALLBACK_MACRO}{{{character}}}{{{ord(character):04X}}}"
