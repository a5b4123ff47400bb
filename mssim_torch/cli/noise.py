"""The flags by which every restoring command is told the noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mssim_torch.cli import text
from mssim_torch.cli.files import Files
from mssim_torch.cli.frames import noise_sample
from mssim_torch.cli.limits import MOST_NOISE
from mssim_torch.cli.numbers import check_numbers
from mssim_torch.functional import checks
from mssim_torch.io.picture import Picture
from mssim_torch.restore.noise.estimate import model_of
from mssim_torch.restore.noise.model import NoiseModel, SensorNoise, white_noise
from mssim_torch.restore.noise.mosaic import is_mosaic


class Noise(NamedTuple):
    """Levels are in the file's units."""

    std: float | None
    sample: Path | None
    gain: float | None
    read_noise: float
    black_level: float
    keep_outliers: bool = False
    mosaic: bool | None = False

    @property
    def is_stated(self) -> bool:
        return self.std is not None or self.gain is not None

    def finder(
        self, files: Files, if_doubtful: str = "a calmer picture would tell it better"
    ) -> Callable[[Path, Picture], NoiseModel]:
        """From a file to the model of its noise, for an image in 0-1."""
        check_numbers(noise_std=self.std, gain=self.gain)
        checks.number("--read-noise", self.read_noise, zero=True)
        checks.number("--black-level", self.black_level, zero=True)
        given = {"--noise-std": self.std, "--noise-from": self.sample, "--gain": self.gain}
        if len(flags := [flag for flag, value in given.items() if value is not None]) > 1:
            raise ValueError(f"pass {flags[0]} or {flags[1]}, not both")
        if self.gain is None and (self.read_noise or self.black_level):
            raise ValueError("--read-noise and --black-level need --gain")
        if self.sample is None:
            return self._stated if self.is_stated else partial(self._estimated, if_doubtful)
        sample = files.opened(self.sample)
        model = self._estimated(if_doubtful, self.sample, sample)

        def in_range_of(_: Path, picture: Picture) -> NoiseModel:
            """Measurements share their unit, though each file has a range of its own."""
            is_measured = sample.is_peak_its_own or picture.is_peak_its_own
            factor = sample.peak / picture.peak if is_measured else 1
            return replace(model.scaled(factor), brightness=factor * model.brightness)

        return in_range_of

    def _stated(self, path: Path, picture: Picture) -> NoiseModel:
        peak = picture.peak
        levels = {"--noise-std": self.std, "--gain": self.gain, "--read-noise": self.read_noise}
        for flag, level in levels.items():
            if level is not None and level > MOST_NOISE * peak:
                raise ValueError(
                    f"{flag} must be at most {MOST_NOISE} times its white of {peak:g}, "
                    f"got {level:g}"
                )
        if self.gain is None:
            assert self.std is not None
            if self.std < 1 and peak >= 255:
                text.note(
                    path,
                    f"--noise-std is in its own units, where white is {peak:g}: "
                    f"for {self.std:g} of white, pass {self.std * peak:.4g}",
                )
            return white_noise([self.std / peak] * picture.colour.shape[-1])
        sensor = SensorNoise(self.gain / peak, self.read_noise / peak, self.black_level / peak)
        planes = picture.tensor().nan_to_num_(0, 0, 0)
        return sensor.model_for(planes.movedim(-3, 0))

    def _estimated(self, if_doubtful: str, path: Path, picture: Picture) -> NoiseModel:
        sample = noise_sample(picture)
        model = model_of(sample, not self.keep_outliers, is_mosaic(sample, self.mosaic))
        text.say(f"{path}: {model.scaled(picture.peak)}")
        if model.outliers:
            text.note(path, "its outliers are replaced; pass --keep-outliers to keep them")
        if model.doubtful:
            text.note(path, f"its noise is hard to tell from detail; {if_doubtful}")
        return model
