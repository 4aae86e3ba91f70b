"""Test problems, plots, configs and the command line."""

import io
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ROOT, close

import jaxqn
from jaxqn import lab
from jaxqn.lab.cli import main
from jaxqn.lab.config import numbers, read_config

CONFIG = """
title = "Vallée $x_{"
tol = 1e-8
[problem]
name = "parabolic-valley"
starts = [[0, 3], [2, 2]]
[[methods]]
name = "bfgs"
label = "_mine <b> $"
line_search = { name = "backtracking", shrink = 0.3 }
"""


@pytest.mark.parametrize("name", lab.problem_names())
def test_known_minima(name):
    problem = lab.problem(name)
    value, grad = jax.jit(jax.value_and_grad(problem.fun))(problem.solution)
    close([value, *grad], [problem.minimum] + [0] * len(grad))


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_read(path):
    experiment = read_config(path)
    assert experiment.methods and experiment.starts


def test_run_writes_results_and_keeps_earlier_ones(tmp_path, capsys):
    config, out = tmp_path / "c.toml", tmp_path / "out"
    config.write_text(CONFIG, encoding="utf-8")
    assert main(["run", str(config), "--out", str(out)]) == 0
    assert capsys.readouterr().out.count("converged") == 2
    names = {"results.json", "convergence-1.png", "convergence-2.png", "paths-1.png", "paths-2.png"}
    assert {path.name for path in out.iterdir()} == names
    before = (out / "results.json").read_text()
    first = json.loads(before)["runs"][0]
    close(first["x"], 1, 1e-7)
    assert first["history"]["f"][0] == 10 and len(first["history"]["f"]) == first["nit"] + 1
    assert main(["run", str(config), "--out", str(out)]) == 2
    assert "--overwrite" in capsys.readouterr().err and (out / "results.json").read_text() == before


def fit_config(folder, table, nan_policy="omit"):
    (folder / "m.py").write_text("def line(x, a, b):\n    return a * x + b\n")
    (folder / "d.csv").write_text(table, encoding="utf-16", newline="")
    (folder / "c.toml").write_text(
        '[problem]\nkind = "curve-fit"\nfunction = "m.py:line"\nstart = [0, 0]\n'
        f'[data]\nfile = "d.csv"\nx = "t"\ny = "y"\nnan_policy = "{nan_policy}"\n'
    )
    return str(folder / "c.toml")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("t;y\n\n0;1.5\n1;2,5", "holds '2,5'. Write a number like"),
        ("t;y\n0;1\n1;2,500", "line 3 of"),
        ("t;y\n0;1\n1;2,500", "Set data.decimal"),
        ("t,y\n0,1\n1,2,5", "semicolons"),
        ("t,y\n0,1x\n1,2", "holds '1x'"),
        ("t,y\n\n0,1\n1", "line 4 of"),
        ("t,y\n", "column names, then the data"),
        ("Report\ntime,y\n0,1", "Choose from: time, y"),
        ("t,y\n0,1\n1,\n2,3", "nan_policy"),
        ("t;y\n0;600\n1;1.200\n2;1.800", "Set data.decimal"),
        ("t\ty\n0\t600\n1\t1.200", "Set data.decimal"),
        ("t,y\n0,1\n#1,2\n2,3", "holds '#1'"),
        ("t,y\n#0,1\n1,2\n2,3", "holds '#0'"),
        ('t,y,note\n0,1,"\n1,2,a\n2,3,b', '" on line 2'),
        ('t,y,note\n0,1,a\n1,2,"\n2,3,"\n3,4,b', '" on line 3'),
        ("t,y,t,y\n0,1,2,3\n1,2,3,4", "two columns named 't'"),
        ("name,t,y\na,0,1\nb,1,2\nTotal,1,3", "line 4"),
        ("t,y\n1,3\n2,5\n3,7\n,\n6,15", "is a total"),
        ("name,t,y\na,0,1\nb,1,2\nMean:,0.5,1.5", "labelled as a total"),
        pytest.param("t,y\n0,1\n1," + "9x" * 10**6, "field limit", id="a huge cell"),
        ("t,y\n0,1\n1,\x1b[2J", r"\x1b[2J"),
    ],
)
def test_mistakes_in_a_data_file(tmp_path, capsys, table, message):
    assert main(["run", fit_config(tmp_path, table, "raise")]) == 2
    error = capsys.readouterr().err.rstrip()
    assert message in error and error.isprintable() and len(error) < 800


@pytest.mark.parametrize(
    "table",
    [
        "Run 7: t and y\nt,y\n0,-1.5\n1,\n2,1234.5",
        '# a "remark\n# t y\n0 -1.5\n# another\n1   nan\n  2 1.2345e3',
        "t,y\ns,1/m\n0,-1.5\n1,n/a\n2,1234.5",
        "sep=;\nt;y\n0;-1,5\n1;#N/A\n2;1.234,5",
        "t\ty\t\n0\t−1,5\t\n1\tNA\t\n2\t1 234,5\t",
        'Title,,\n,,\nnote,t,y\n"a, b",0,-1.5\n,1,-\n,2,"1,234.5"',
        't,y\n0,"-1,5"\n1,\n2,"1234,5"',
        "id,t,y\n#1,0,-1.5\n# a remark, with a comma\n#2,1,\n#3,2,1234.5",
        "y;t\n-1,5;0\n#NV;1\n1234,5;2",
        't,y,note\n0,-1.5,"two lines\n# of text"\n1,,5" pipe\n2,1234.5,"1,2"',
        'note,t,y\n"two\nlines",0,-1.5\n,1,\n,2,1234.5',
        't,y,"a long\nheading"\n0,-1.5,a\n1,,b\n2,1234.5,c',
    ],
)
def test_data_files_as_people_save_them(tmp_path, table):
    data = read_config(Path(fit_config(tmp_path, table))).keywords
    close([data["xdata"], data["ydata"]], [[0, 1, 2], [-1.5, float("nan"), 1234.5]])


def test_only_the_columns_asked_for_decide_the_decimal_mark(tmp_path):
    config = fit_config(tmp_path, 'ids,t,y\n"1,2",0,1.250\n"3,4",1,2.500')
    close(read_config(Path(config)).keywords["ydata"], [1.25, 2.5])


def test_a_long_file_in_another_code_page(tmp_path, capsys):
    config = Path(fit_config(tmp_path, ""))
    rows = "".join(f"{-k},{-2 * k}\n" for k in range(60_000))
    (tmp_path / "d.csv").write_text(f"время,y\n{rows}", "cp1251")
    config.write_text(config.read_text().replace('"t"', '"время"'), "utf-8")
    assert main(["run", str(config)]) == 2 and "data.encoding" in capsys.readouterr().err
    config.write_text(config.read_text("utf-8") + 'encoding = "cp1251"', "utf-8")
    assert main(["run", str(config)]) == 0 and "60000 points" in capsys.readouterr().out


def test_overwriting_leaves_only_this_runs_results_and_the_users_files(tmp_path):
    (config := tmp_path / "c.toml").write_text(CONFIG.replace(", [2, 2]", ""), "utf-8")
    for name in ("results.json", "paths-2.png", "fit.png", "paths-2-edited.png"):
        (tmp_path / name).touch()
    assert main(["run", str(config), "--out", str(tmp_path), "--overwrite"]) == 0
    pictures = {path.stem for path in tmp_path.glob("*.png")}
    assert pictures == {"convergence-1", "paths-1", "paths-2-edited"}


def test_a_folder_that_cannot_be_written_is_noticed_first(tmp_path, capsys, monkeypatch):
    def refuse(dir):
        raise PermissionError(f"Permission denied: {dir}")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # Permissions do not bind root.
    (tmp_path / "c.toml").write_text(CONFIG, "utf-8")
    assert main(["run", str(tmp_path / "c.toml"), "--out", str(tmp_path)]) == 2
    assert not capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["cp1251", "utf-16"])
def test_a_config_must_be_utf_8(tmp_path, capsys, encoding):
    (tmp_path / "c.toml").write_text(CONFIG.replace("Vallée", "Долина"), encoding)
    assert main(["run", str(tmp_path / "c.toml")]) == 2
    assert "Save it as UTF-8" in capsys.readouterr().err


def test_a_title_that_the_terminal_cannot_encode(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["run", str(tmp_path / "c.toml")]) == 0
    assert sys.stdout.buffer.getvalue().startswith(rb"Vall\xe9e")


def test_curve_fit_from_a_users_files(tmp_path):
    config = fit_config(tmp_path, "\r\nT;Y\r\n0;1\r\n  \r\n1;3\r\n2;\r\n3;7\r\n")
    assert main(["run", config, "--out", str(tmp_path)]) == 0
    close(json.loads((tmp_path / "results.json").read_text())["runs"][0]["x"], [2, 1])
    assert (tmp_path / "fit.png").exists()


def test_windows_files_and_other_cases(tmp_path):
    text = CONFIG.replace("name", "Name").replace("bfgs", "BFGS").replace("[problem]", "[PROBLEM]")
    (tmp_path / "c.toml").write_text(text.replace("backtr", "BackTr"), "utf-8-sig", newline="\r\n")
    experiment = read_config(tmp_path / "c.toml")
    assert experiment.title.startswith("Vallée")
    assert experiment.methods[0].method == jaxqn.BFGS(line_search=jaxqn.Backtracking(0.3))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tol", "toll", "Did you mean 'tol'"),
        ("starts", "strats", "Did you mean 'starts'"),
        ("shrink", "shrnk", "Did you mean 'shrink'"),
        ('name = "bfgs"', 'nmae = "bfgs"', "Did you mean 'name'"),
        ('"bfgs"', '"bgfs"', "methods[1].name"),
        ("1e-8", '"tiny"', "tol must be a number"),
        ("0.3", "3", "methods[1].line_search.shrink"),
        ("[2, 2]", "[2]", "problem.starts"),
        ("tol = 1e-8", "tol = 1\nTOL = 2", "twice"),
        ("tol = 1e-8", "format = 2", "format must be 1"),
        ('name = "parabolic-valley"', 'function = "none.py:f"', "there is no file"),
        ("[problem]", "[problem", "not valid TOML"),
        ("[problem]", "[problem]\nsize = 1e9", "from 1 to 10,000,000"),
        pytest.param("1e-8", "[" * 5000 + "]" * 5000, "nested", id="deep lists"),
        pytest.param("tol", "tol" + ".a" * 3000, "tol must be a number", id="deep tables"),
    ],
)
def test_mistakes_name_their_key(tmp_path, capsys, old, new, message):
    (tmp_path / "c.toml").write_text(CONFIG.replace(old, new), encoding="utf-8")
    assert main(["run", str(tmp_path / "c.toml")]) == 2
    assert message in capsys.readouterr().err


def test_profiles_count_failures():
    fast, slow = lab.plot_profiles({"fast": [1, 2, None], "slow": [4, 2, 9]}).get_lines()
    close(fast.get_ydata()[-1], 2 / 3)
    close(slow.get_xydata()[-2], [4, 1])


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("(2.25)", ".", -2.25),
        ("(1.234,5)", ",", -1234.5),
        ("#DIV/0!", ".", np.nan),
        ("(s)", ".", None),
    ],
)
def test_cells_as_a_spreadsheet_shows_them(cell, decimal, value):
    np.testing.assert_equal(numbers.parse(cell, decimal), value)
