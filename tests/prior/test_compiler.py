"""Compilers with other defaults, and caches that are damaged or missing."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import torch
from models import model_and_formula

from firedrake_enrich.prior import compiler
from firedrake_enrich.prior.evaluator import Evaluator

SOURCE = "int answer(void) { return 42; }"


def compiled_and_torch():
    evaluate = Evaluator(model_and_formula("sin")[0], 2, [(0, ())])
    x, mu = torch.linspace(0.1, 0.9, 20, dtype=torch.float64).reshape(10, 2), np.full((1, 1), 0.5)
    return evaluate, abs(evaluate(x, mu)[0] - evaluate.on_device(x, torch.from_numpy(mu)).numpy()).max()


def test_fast_math_is_switched_off(monkeypatch):
    monkeypatch.setenv("CC", "gcc -ffast-math")
    evaluate, gap = compiled_and_torch()
    assert evaluate._kernel is not None and gap < 1e-13


def test_a_kernel_that_computes_wrongly_is_not_used(monkeypatch, tmp_path):
    (wrapper := tmp_path / "cc").write_text(
        '#!/bin/sh\nexec gcc "$@" -fassociative-math -fno-signed-zeros -fno-trapping-math\n'
    )
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    monkeypatch.setenv("FIREDRAKE_ENRICH_CACHE", str(tmp_path))
    with pytest.warns(UserWarning, match="differ from torch"):
        evaluate, gap = compiled_and_torch()
    assert evaluate._kernel is None and gap == 0


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:99] + bytes(99) + b[198:]])
def test_a_damaged_cache_is_rebuilt(damage, monkeypatch, tmp_path):
    monkeypatch.setenv("FIREDRAKE_ENRICH_CACHE", str(tmp_path))
    loaded = compiler.load_library(SOURCE)
    (path,) = (tmp_path / "kernels").iterdir()
    path.write_bytes(damaged := damage(path.read_bytes()))
    compiler._library.cache_clear()
    assert loaded.answer() == compiler.load_library(SOURCE).answer() == 42 and path.read_bytes() != damaged


def test_with_no_home_or_no_writable_cache(monkeypatch, tmp_path):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.setattr(Path, "home", homeless)
    for name in ("FIREDRAKE_ENRICH_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert compiler.load_library(SOURCE).answer() == 42
    (tmp_path / "a file").touch()
    monkeypatch.setenv("FIREDRAKE_ENRICH_CACHE", str(tmp_path / "a file"))
    assert compiler.load_library(SOURCE).answer() == 42


def test_a_cached_kernel_that_does_not_load_here_is_compiled_again(monkeypatch, tmp_path):
    monkeypatch.setenv("FIREDRAKE_ENRICH_CACHE", str(tmp_path))
    compiler.load_library(SOURCE)
    (path,) = (tmp_path / "kernels").iterdir()
    path.write_bytes(foreign := b"whole, but foreign" + hashlib.sha256(b"whole, but foreign").digest())
    compiler._library.cache_clear()
    assert compiler.load_library(SOURCE).answer() == 42 and path.read_bytes() != foreign
