"""The job queue that the figure and validation scripts share."""

import subprocess
from pathlib import Path

QUEUE = Path(__file__).parents[1] / "scripts" / "queue.sh"


def script(text, folder):
    return subprocess.run(
        ["bash", "-c", f'source "$1"; {text}', "bash", QUEUE], cwd=folder, capture_output=True, text=True
    )


def test_finish_waits_for_every_job(tmp_path):
    done = script('for n in 1 2 3 4 5; do queue sh -c "sleep 0.1; touch $n"; done; finish; ls', tmp_path)
    assert (done.returncode, done.stdout.split()) == (0, list("12345"))


def test_a_failed_job_is_named_and_stops_the_script(tmp_path):
    done = script("queue test -e absent; queue touch other; finish; echo reached", tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (1, "", "Failed: test -e absent\n")
    assert (tmp_path / "other").exists()


def test_finish_needs_no_status_that_the_shell_has_forgotten(tmp_path):
    done = script("queue true; wait; finish; echo reached", tmp_path)
    assert (done.returncode, done.stdout) == (0, "reached\n")


def test_runs_that_other_code_made_are_discarded(tmp_path):
    (runs := tmp_path / "runs").mkdir(), (code := tmp_path / "code.py").write_text("a = 1")
    root = Path(__file__).parents[1]
    script = f'source "{root}/scripts/stale.sh"; discard_stale "{runs}" name "*.*.*.h5" "{code}"'

    def left():
        subprocess.run(["bash", "-c", script], check=True)
        return sorted(path.name for path in runs.glob("*.h5"))

    left(), (runs / "a.h5").touch(), (runs / "a.adam.5.h5").touch()
    assert left() == ["a.adam.5.h5", "a.h5"]
    code.write_text("a = 2")
    assert left() == ["a.h5"]
