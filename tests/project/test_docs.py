"""The code and the links in the README and in docs/, and the examples."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+ -->\n)?```python\n((?s:.*?))```")
EXTRAS = {"torch", "scipy", "dask", "distributed", "jax"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The page's code, with each block at its own line number."""
    text = page.read_text(encoding="utf-8")
    found = (match for match in BLOCK.finditer(text) if not match[1])
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks(page):
        for name in EXTRAS & set(re.findall(r"(?m)^(?:import|from) (?:lstr_xp\.)?(\w+)", code)):
            pytest.importorskip(name)
        exec(compile(code, str(page), "exec"), namespace)


@each_page
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.+)", target.read_text("utf-8"))
            assert anchor in {re.sub(r"[^\w -]", "", t).replace(" ", "-").lower() for t in titles}


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs an example as a script in a folder of its own, and returns what it printed."""
    pytest.importorskip("skimage")
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"), run_name="__main__")
        assert Path(f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr()

    return run


def saved(channels):
    from skimage import data, io

    picture = np.dstack([data.astronaut()[60:180, 150:290], np.full((120, 140), 255, "uint8")])
    io.imsave("own.png", picture[..., :channels].squeeze())
    return "own.png"


@pytest.mark.parametrize(
    ("channels", "library"), [(None, "numpy"), (1, "numpy"), (3, "torch"), (4, "numpy")]
)
def test_deblur_restores(example, channels, library):
    pytest.importorskip(library)
    image = [saved(channels)] if channels else []
    printed, progress = example("deblur", *image, "--backend", library)
    before, after = map(float, re.findall(r"PSNR (\S+)", printed))
    assert "CONVERGED" in printed
    assert "100%" in progress
    assert after > before + 3


def test_deblur_takes_a_strength(example):
    weak, strong = (example("deblur", saved(1), "--strength", s).out for s in ("0.5", "2.5"))
    assert float(re.findall(r"PSNR (\S+)", weak)[1]) < float(re.findall(r"PSNR (\S+)", strong)[1])


def test_deblur_takes_a_picture_that_is_blurred_already(example):
    assert "CONVERGED" in example("deblur", saved(3), "--blurred", "--blur", "1").out


def test_deblur_names_a_missing_picture(example, capsys):
    with pytest.raises(SystemExit):
        example("deblur", "absent.png")
    assert "cannot read absent.png" in capsys.readouterr().err


def test_tomography_reconstructs(example):
    printed = example("tomography", "--size", "48", "--angles", "60").out
    plain, smooth, positive = map(float, re.findall(r"Error (\S+)%", printed))
    assert positive < max(plain, smooth) < 20
