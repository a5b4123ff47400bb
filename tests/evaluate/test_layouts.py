"""KADID-10k, pyiqa's tables, and databases that need options."""

import json
from pathlib import Path

import numpy as np
import pytest

from mssim_torch.evaluate import agreement, evaluate
from tests.cli.test_command import CLEAN, _images, save, scores  # noqa: F401


def database(folder, name, header, line):
    """Images in `folder`, their table, and each one's SSIM."""
    save(f"{folder}/I01.png", CLEAN)
    rows, expected = [header], []
    for kind in (1, 10):
        for level in range(1, 4):
            image = (
                np.random.default_rng(kind).normal(CLEAN, 9 * level).clip(0, 255).astype(np.uint8)
            )
            save(f"{folder}/{name.format(kind, level)}", image)
            rows.append(line.format(name.format(kind, level), 5 - level))
            expected.append(scores(image)[0])
    return "\n".join(rows), pytest.approx(expected, abs=1e-5)


def test_kadid(mssim):
    table, expected = database(
        "kadid/images", "I01_{:02}_{:02}.png", "dist_img,ref_img,dmos,var", "{},I01.png,{},0"
    )
    Path("kadid/dmos.csv").write_text(table)
    result = evaluate("kadid", metrics="ssim")
    assert result.scores["ssim"] == expected
    assert result.agreement("ssim", "JPEG", resamples=0).pairs == 3
    rows = json.loads(mssim("evaluate", "kadid", "-m", "ssim", "--json", "--resamples", 9).stdout)
    assert [(row["distortion"], row["distortion_name"]) for row in rows[1:]] == [
        ("01", "Gaussian blur"),
        ("10", "JPEG"),
    ]


def test_a_pyiqa_table_of_tid():
    table, expected = database("all", "i01_{:02}_{}.bmp", "ref_name,dist_name,mos", "I01.png,{},{}")
    Path("all/meta.csv").write_text(table)
    result = evaluate("all/meta.csv", metrics="ssim")
    assert result.scores["ssim"] == expected
    assert result.distortion_names == {"01": "Gaussian noise", "10": "JPEG"}


def test_other_columns_and_folders(mssim):
    table, _ = database("far", "{}-{}.png", "Source,Test file,Quality,mos", "I01.png,{},{},1")
    Path("table.csv").write_text(table)
    columns = [
        "--reference-column",
        "source",
        "--distorted-column",
        "Test file",
        "--score-column",
        "Quality",
    ]
    folders = ["--reference-folder", "far", "--distorted-folder", "far"]
    printed = mssim(
        "evaluate", "table.csv", "-m", "psnr", "--json", "--resamples", 0, *columns, *folders
    )
    assert json.loads(printed.stdout)[0]["spearman"] > 0.9
    assert "--score-column" in mssim("evaluate", "table.csv", status=1).stderr
    assert "does not exist" in mssim("evaluate", "table.csv", *columns, status=1).stderr


def test_the_bootstrap_reports_progress():
    seen = []
    agreement([1, 2, 3, 4], [1, 3, 2, 4], resamples=3, progress=lambda *step: seen.append(step))
    assert seen == [(1, 3), (2, 3), (3, 3)]
