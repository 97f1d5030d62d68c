"""LaTeX for any label, and a standard error that is no stream."""

import io
import shutil
import subprocess
import sys
import warnings

import pytest
from samples import assert_omits, close, cohort, fit

from plogit_sm._reporting.tables.latex import latex_text

DATA = cohort()
LABELS = {"p": "≥65", "q": "β-blocker", "r": "中 Łódź kg/m² «ą» 🙂"}


def exports():
    res = fit(DATA.assign(g=DATA["g"].map(LABELS)), "t ~ g + x")
    tables = res.risk_table("g", times=4), res.baseline_table("a"), res.summary(), res.summary2()
    latex = [table.as_latex() for table in (*tables, res.risk({"g": LABELS["r"]}).summary())]
    return [*latex, res.summary().tables[1].as_latex_tabular()]


def test_symbols_become_commands():
    assert latex_text("≥65 β µg m² CO₂ é") == (
        r"$\geq$65 $\beta$ $\mu$g m\textsuperscript{2} CO\textsubscript{2} é"
    )


def test_every_export_spells_out_its_symbols():
    for latex in exports():
        assert not {"≥", "β", "²", "«"} & set(latex)
        assert latex.startswith(r"\providecommand{\plogitchar}")
        assert r"{中}{4E2D}" in latex


def test_plain_labels_need_no_command():
    assert_omits(fit(DATA).risk_table("a").as_latex(), "providecommand")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdfLaTeX is not installed")
def test_pdflatex_compiles_any_label(tmp_path):
    blocks = (0xA0, 0x500), (0x1E00, 0x1F00), (0x2000, 0x2400)
    characters = [latex_text(chr(code)) for span in blocks for code in range(*span)]
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\listoftables"
    document = "\n\n".join([preamble, *exports(), " ".join(characters), r"\end{document}"])
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    # The second run reads the captions back from the list of tables.
    for _ in range(2):
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "tables.tex"]
        status = subprocess.run(command, cwd=tmp_path, capture_output=True).returncode
        assert status == 0, (tmp_path / "tables.log").read_text(errors="replace")[-900:]


class Logger:
    def write(self, text):
        pass


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("shown", [None, True], ids=["default", "progress shown"])
@pytest.mark.parametrize("stream", [closed(), Logger(), None], ids=["closed", "logger", "absent"])
def test_a_fit_needs_no_standard_error(stream, shown, monkeypatch, capsys):
    data = DATA.assign(t=DATA["t"].mask(DATA.index == 0, 0))
    expected = fit(DATA.assign(t=data["t"].clip(1)))
    monkeypatch.setattr("plogit_sm._progress._PATIENCE", 0)
    monkeypatch.setattr("plogit_sm._progress._shown", shown)
    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.setattr(sys, "stderr", stream)
        # As Python does outside pytest, which only records warnings.
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: stream and stream.write(str(message))
        res = fit(data)
        replicates = res.bootstrap(res.risk({"a": 1}), 2, progress=bool(shown)).replicates
    close(res.params, expected.params)
    assert len(replicates) == 2
    assert capsys.readouterr().out == ""
