"""Choosing the cache's folder."""

import builtins
import io
import os

from mssim_torch.runtime.cpu import cache


def test_a_folder_that_windows_protects_is_tried_once(monkeypatch, tmp_path):
    """Under Program Files, `os.access` says yes, and creating a file is refused."""
    protected, own = tmp_path / "Program Files", tmp_path / "user"
    protected.mkdir()
    attempts = []

    def guarded(real):
        def create(path, *arguments, **options):
            if str(path).startswith(str(protected)):
                attempts.append(path)
                assert len(attempts) < 100, "this would go on for hours"
                raise PermissionError(13, "Permission denied")
            return real(path, *arguments, **options)

        return create

    monkeypatch.setattr(cache, "_candidates", lambda: [protected, own])
    with monkeypatch.context() as patch:
        for module in (os, io, builtins):
            patch.setattr(module, "open", guarded(module.open))
        patch.setattr("pathlib.Path.open", guarded(type(own).open))
        patch.setattr("tempfile._os", type("AsOnWindows", (), {**vars(os), "name": "nt"}))
        found = cache.cache_folders.__wrapped__()
    assert found == ([protected], own)
    assert len(attempts) == 1
    assert list(own.iterdir()) == []
