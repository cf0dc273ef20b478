import fcntl
import os
import shutil
import subprocess
import venv
from pathlib import Path

import packaging
import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_run_uses_its_own_checkout_and_returns_the_status(tmp_path):
    clone = tmp_path / "a clone"
    (clone / "firedrake_enrich").mkdir(parents=True)
    (clone / "firedrake_enrich" / "__init__.py").write_text("print('the clone')")
    shutil.copytree(ROOT / "tools", clone / "tools")
    for name in ("run", "setup.cfg"):
        shutil.copy(ROOT / name, clone)
    environment = dict(os.environ)  # not the process's own, to which MPI has added
    command = [clone / "run", "python", "-c", "import firedrake_enrich; exit(7)"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (7, "the clone\n")


def test_the_build_uses_every_core():
    environment = dict(os.environ, OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1")
    result = subprocess.run([ROOT / "tools" / "build-firedrake", "--cores"], env=environment, capture_output=True)
    assert int(result.stdout) == len(os.sched_getaffinity(0))


def test_an_install_waits_for_another(tmp_path):
    (tmp_path / "tools").mkdir()
    script = shutil.copy(ROOT / "tools" / "install-requirements.py", tmp_path / "tools")
    (tmp_path / "setup.cfg").write_text("[options]\ninstall_requires =\n")
    venv.create(tmp_path / "venv")
    other = os.open(tmp_path / "venv", os.O_RDONLY)
    fcntl.flock(other, fcntl.LOCK_EX)
    environment = dict(os.environ, PYTHONPATH=str(Path(packaging.__file__).parents[1]))
    with subprocess.Popen([tmp_path / "venv" / "bin" / "python", script], env=environment) as install:
        with pytest.raises(subprocess.TimeoutExpired):
            install.wait(1)
        os.close(other)
    assert install.returncode == 0
