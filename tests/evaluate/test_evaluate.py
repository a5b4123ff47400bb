import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import stats
from skimage import data as photos
from sklearn.isotonic import isotonic_regression

from mssim_torch.evaluate import agreement, evaluate
from mssim_torch.evaluate.agreement import fit_logistic

OPINIONS = [6.5, 5.25, 4.0, 1.125]
PLAIN = "reference,distorted,score\n" + "".join(
    f"reference_images/I01.BMP,distorted_images/i01_0{1 + i % 2}_{i}.bmp,{opinion}\n"
    for i, opinion in enumerate(OPINIONS)
)


@pytest.fixture
def folder(tmp_path):
    """Four noise levels, laid out as TID is."""
    clean = photos.chelsea()[100:140, 200:240]
    for name in ("reference_images", "distorted_images"):
        (tmp_path / name).mkdir()
    Image.fromarray(clean).save(tmp_path / "reference_images/I01.BMP")
    for i in range(4):
        noisy = np.random.default_rng(i).normal(clean, 5 + 10 * i).clip(0, 255).astype(np.uint8)
        Image.fromarray(noisy).save(tmp_path / f"distorted_images/i01_0{1 + i % 2}_{i}.bmp")
    return tmp_path


def from_csv(folder, content, **options):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return evaluate(folder / "table.csv", metrics=["ssim"], **options)


def test_coefficients_against_scipy_and_a_known_logistic():
    random = np.random.default_rng(0)
    scores = random.random(200).round(2)
    exact = -60 * (0.5 - 1 / (1 + np.exp(25 * (scores - 0.7)))) - 10 * scores + 50
    assert agreement(scores, exact, resamples=0).pearson == pytest.approx(1, abs=1e-6)
    opinions = exact + random.normal(0, 5, 200)
    found = agreement(scores, opinions, resamples=300)
    assert found.spearman == pytest.approx(-stats.spearmanr(scores, opinions)[0])
    assert found.kendall == pytest.approx(-stats.kendalltau(scores, opinions)[0])
    interval = stats.bootstrap(
        (scores, opinions),
        lambda a, b: -stats.spearmanr(a, b)[0],
        paired=True,
        n_resamples=300,
        method="percentile",
        random_state=0,
    ).confidence_interval
    assert found.intervals["spearman"] == pytest.approx(interval, abs=0.02)


def test_degenerate_scores():
    assert np.isnan(agreement([1, 1, 1], [1, 2, 3]).spearman)
    assert agreement([20, 30, np.inf], [1, 2, 3], resamples=20).kendall == 1


def test_live_subset(data):
    result = evaluate(data / "live/scores.csv")
    spearman = [result.agreement(name, resamples=0).spearman for name in result.scores]
    assert spearman == pytest.approx([0.940, 0.939, 0.948], abs=0.002)


@pytest.mark.parametrize("listing", ["mos_with_names.txt", "mos.txt"])
def test_tid_folder(folder, listing, mssim):
    rows = sorted((f"I01_0{1 + i % 2}_{i}.BMP", opinion) for i, opinion in enumerate(OPINIONS))
    lines = [f"{opinion} {name}" if "names" in listing else str(opinion) for name, opinion in rows]
    (folder / listing).write_text("\r\n".join([*lines, ""]))
    printed = mssim(
        "evaluate", folder, "--json", "-m", "psnr", "--resamples", 9, "--plot", folder / "plot.png"
    )
    found = [
        (row["distortion"], row["pairs"], row["kendall"]) for row in json.loads(printed.stdout)
    ]
    assert found == [("all", 4, 1), ("01", 2, None), ("02", 2, None)]
    assert (folder / "plot.png").stat().st_size > 5000


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        "sep=;\n"
        + PLAIN.replace(",", ";")
        .replace(".5", ",5")
        .replace(".25", ",25")
        .replace(".0", "")
        .replace(".125", ",125"),
        "Study 3, results\n\n"
        + PLAIN.replace("reference,distorted,score", " Reference , DISTORTED,MOS,").replace(
            "\n", "\n,,\n"
        ),
        PLAIN.replace("/", "\\").replace("\n", "\r"),
        PLAIN.replace("distorted_images/", "C:\\study\\Distorted_Images\\"),
    ],
    ids=range(7),
)
def test_csv_as_spreadsheets_save_it(folder, content):
    expected, result = from_csv(folder, PLAIN), from_csv(folder, content)
    assert result.opinions.tolist() == OPINIONS
    assert result.scores["ssim"].tolist() == expected.scores["ssim"].tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("5.25", "n/a"), "row 3: the score must be a plain number"),
        (PLAIN.replace("5.25", "nan"), "row 3"),
        (PLAIN.replace("5.25", "5,25"), "row 3 has more cells"),
        (PLAIN.replace("5.25", '"5,250"'), "row 3: the score '5,250' is ambiguous"),
        ("\n" + PLAIN.replace("_2.bmp", "_9.bmp"), "row 5: the distorted image .* does not exist"),
        (PLAIN.replace("score", "rating"), "no header row"),
        (PLAIN.replace("score", "mos,dmos"), "could each be the score"),
        (("Étude\n" + PLAIN).encode("cp1252"), "--encoding"),
        ("reference,distorted,score\n", "lists no images"),
    ],
    ids=range(9),
)
def test_bad_csv_names_its_row(folder, content, message):
    with pytest.raises(ValueError, match=message):
        from_csv(folder, content)


def test_distortions_differing_in_case_are_one(folder):
    kinds = ["distortion", "JPEG", "jpeg", "blur", "Jpeg"]
    content = "\n".join(map(",".join, zip(PLAIN.splitlines(), kinds, strict=True)))
    assert from_csv(folder, content).distortions.tolist() == ["JPEG", "JPEG", "blur", "JPEG"]


def test_distortions_differing_in_their_spaces_are_one(folder):
    kinds = [
        "distortion",
        "white\xa0noise",
        "white noise",
        "white\u202f noise",
        "white noise\u200b",
    ]
    content = "\n".join(map(",".join, zip(PLAIN.splitlines(), kinds, strict=True)))
    assert from_csv(folder, content).distortions.tolist() == ["white noise"] * 4


def test_own_metric_and_encoding(folder):
    assert (
        from_csv(folder, ("Étude\n" + PLAIN).encode("cp1252"), encoding="cp1252").opinions.tolist()
        == OPINIONS
    )
    result = evaluate(
        folder / "table.csv", metrics={"l1": lambda x, y: (x - y).abs().mean()}, encoding="cp1252"
    )
    assert result.agreement("l1", resamples=0).spearman == pytest.approx(1)


@settings(max_examples=10)
@given(st.integers(10, 40), st.floats(0.2, 0.8), st.sampled_from([1, -1]), st.floats(0, 0.2))
def test_the_logistic_is_monotone(count, dip, sign, noise):
    scores = np.linspace(0, 1, count)
    opinions = sign * np.abs(scores - dip) + noise * np.random.default_rng(0).normal(size=count)
    steps = np.diff(fit_logistic(scores, opinions)(np.linspace(0, 1, 500)))
    assert (steps >= -1e-9).all() or (steps <= 1e-9).all()
    best = max(isotonic_regression(opinions, increasing=way).std() for way in (True, False))
    best /= opinions.std()  # the correlation of a projection
    line = abs(np.corrcoef(scores, opinions)[0, 1])
    assert line - 1e-9 <= agreement(scores, opinions, resamples=0).pearson <= best + 1e-9


def test_a_v_shape_is_no_agreement():
    t = np.linspace(0, 1, 12)
    assert agreement(t, abs(t - 0.5), resamples=0).pearson == pytest.approx(0.56, abs=0.01)
