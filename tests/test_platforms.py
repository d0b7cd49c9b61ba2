"""What Windows does differently, mimicked here."""

import os
import sys
from pathlib import Path

import click.core
import numpy as np
import pytest

from estimator_tf.cli import main
from hcil_sim.core import output
from synthetic import hcil_sim, observe, read, spawn, write


def test_a_quoted_glob_is_not_expanded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = observe(frames=70)
    np.savez("a.npz", u=data["commands"], G=data["jacobian"])
    for number, frame in enumerate(data["counts"]):
        np.save(f"it{number}", frame)
    words = "import -o h.h5 --counts it*.npy --commands a.npz:u --jacobian a.npz:G --dark-current 0"
    monkeypatch.setattr(sys, "argv", ["hcil-estimate", *words.split()])
    monkeypatch.setattr(click.core, "os", type("Windows", (), {**vars(os), "name": "nt"}))
    with pytest.raises(SystemExit, match="0"):
        main()
    np.testing.assert_array_equal(read("h.h5")["counts"], data["counts"])


def test_a_console_without_greek_spells_it(tmp_path):
    history = write(tmp_path / "history.h5", observe())
    with spawn("estimator_tf", "check", history, env={**os.environ, "PYTHONIOENCODING": "cp1252"}) as process:
        assert "sigma" in process.communicate()[0]
    assert process.returncode == 0


def test_no_open_file_is_renamed(tmp_path, monkeypatch, small_scenario):
    sinks, opened, replace = [], output._Sink.__init__, os.replace

    def watched(self, *arguments):
        opened(self, *arguments)
        sinks.append(self)

    def as_windows_does(source, target):
        if any(not sink.closed for sink in sinks) and Path(source).parent == tmp_path:
            raise PermissionError(13, "The file is in use")
        replace(source, target)

    monkeypatch.setattr(output._Sink, "__init__", watched)
    monkeypatch.setattr(os, "replace", as_windows_does)
    hcil_sim("run", "-o", tmp_path / "h.h5", "--scenario", small_scenario, "--frames", 250)
    assert len(read(tmp_path / "h.h5")["counts"]) == 250
