"""The error for a keyword that a public function or class does not take."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import ParamSpec, get_args

_Arguments = ParamSpec("_Arguments")

# What other libraries call our options. Where two are given, the first that is taken is meant.
_OF_PEERS = {
    "window_size": ("win_size", "kernel_size", "filter_size", "window", "win"),
    "sigma": ("win_sigma", "kernel_sigma", "filter_sigma", "gaussian_kernel", "gaussian_weights"),
    "data_range": ("max_val", "value_range", "val_range", "dynamic_range", "L"),
    "k": ("K", "k1", "k2", "K1", "K2"),
    "reduction": ("size_average", "reduce"),
    "scale_weights": ("weights", "betas", "power_factors"),
    "weight": ("weights",),
    "sample_covariance": ("use_sample_covariance",),
    "levels": ("level",),
    "orientations": ("ori",),
    "ssim_weight": ("alpha", "lambda_dssim"),
    "blur": ("kernel", "psf"),
    "noise_std": ("sigma", "sigma_psd"),
    "input": ("preds", "X", "x", "img1"),
    "target": ("Y", "y", "img2"),
}


def keywords_of(function: Callable[..., object]) -> list[str]:
    """With those that an annotation such as `**options: Unpack[Keywords]` names."""
    names = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            names += [
                key for each in get_args(parameter.annotation) for key in each.__annotations__
            ]
        elif name != "self":
            names.append(name)
    return names


def complaint(owner: str, given: Iterable[str], known: Collection[str]) -> str | None:
    """About the first unknown keyword, if there is one."""
    for name in given:
        if name not in known:
            meant = [ours for ours, theirs in _OF_PEERS.items() if name in theirs and ours in known]
            meant += difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {meant[0]!r}?" if meant else f"It takes {', '.join(known)}."
            return f"{owner}() got an unexpected keyword argument {name!r}. {advice}"
    return None


def explain_unknown(function: Callable[..., object], owner: str, given: Iterable[str]) -> None:
    """After a TypeError: raise a clearer one, if an unknown keyword was the cause."""
    if message := complaint(owner, given, keywords_of(function)):
        raise TypeError(message) from None


def explaining_keywords(initialiser: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """For an `__init__`. Python's own message would name the base class that defines it."""

    @wraps(initialiser)
    def initialise(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> None:
        try:
            initialiser(*arguments, **keywords)
        except TypeError:
            explain_unknown(initialiser, type(arguments[0]).__name__, keywords)
            raise

    return initialise
