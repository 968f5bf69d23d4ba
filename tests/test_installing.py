import os
import shutil
import subprocess
import sys
import zipfile

import yaml

from tests.setups import ROOT, command

FIGURES = {
    "mimo_ekf": (2, 11),
    "siso_ekf": (1, 2),
    "em": (1, 11),
    "ofdma": (1, 9),
    "random_set": (3, 11),
}


def test_a_wheel_works_outside_the_checkout_with_its_examples(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (tmp_path / "site/ofdmsim/configs/only_here.yaml").write_text("# Only here\n")
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert command("init", **there).returncode == 0
    assert (tmp_path / "configs/only_here.yaml").exists()
    assert len(list(tmp_path.glob("configs/figures/*/*.yaml"))) == 41
    for example in ("high_speed_train", "nr_cdl", "replay"):
        assert command("check", f"configs/{example}.yaml", **there).returncode == 0


def test_every_figure_has_a_file_and_those_that_share_a_run_only_redraw_it():
    for study, (first, last) in FIGURES.items():
        for number in range(first, last + 1):
            path = ROOT / f"configs/figures/{study}/{study}-{number}.yaml"
            keys = yaml.safe_load(path.read_text(encoding="utf-8"))
            assert "extends" not in keys or set(keys) == {"extends", "plots"}


def test_make_builds_a_shared_figure_once(tmp_path):
    shutil.copy(ROOT / "Makefile", tmp_path)
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    line = ["make", "fig-random_set-8", "QUICK=1", "JOBS=1", "-o", ".venv/.installed"]
    line += [f"OFDMSIM={sys.executable} -m ofdmsim"]
    plain = {k: v for k, v in os.environ.items() if not k.startswith("MAKE")}
    first, again = (subprocess.check_output(line, cwd=tmp_path, env=plain, text=True) for _ in "12")
    assert first.count("ofdmsim run") == 1 and "ofdmsim" not in again
    made = {path.name for path in tmp_path.glob("results/random_set*")}
    assert {"random_set-7-quick.h5", "random_set-8-quick.png", "random_set-8-quick.pdf"} <= made
