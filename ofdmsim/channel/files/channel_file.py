"""A channel file, opened for a link: which arrays hold the channel, and how they are to be read."""

import hashlib
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from ofdmsim.channel.files.containers import (
    FORMS,
    PATH,
    PATH_FORMS,
    REALISATION,
    RESPONSE_LAYOUTS,
    RX,
    SUBCARRIER,
    TIME,
    TX,
    Axes,
    Contents,
    Form,
    Labelled,
    Stored,
    as_stated,
    contents_of,
    is_complex,
    labellings,
    read_whole,
)
from ofdmsim.channel.files.response import Band, as_taps
from ofdmsim.errors import SettingError, suggestion, writing_to

MOST_NUMBERS = 10**9  # in one array
MOST_REALISATIONS = 10**7
MOST_PATHS = 2048
MOST_SUBCARRIERS = 2**16
_SMALL = 256  # an array of up to this many numbers is kept in memory
_LOOKED_AT, _LISTED = 200, 12  # arrays, for a message
_DAMAGE = (ValueError, LookupError, EOFError, RuntimeError, zlib.error)


@dataclass(frozen=True)
class Request:
    """What a scenario says of a file, and what its link needs."""

    rx: int
    tx: int | None  # None for the first of however many transmit antennas the file has
    band: Band
    names: tuple[tuple[str, str], ...]  # ours, and the file's own for it
    ignored: tuple[str, ...]
    axes: Axes  # empty if they are to be inferred
    rate_hz: float | None
    spacing_hz: float | None


@dataclass(frozen=True, eq=False)
class ChannelFile:
    path: Path
    digest: str
    tx: int  # how many of its transmit antennas are used, from the first
    gains: Labelled  # of a response, the taps that were fitted to it
    delays: Labelled  # in seconds
    dopplers: Labelled | None  # in Hz, of gains that have no time axis
    rate_hz: float | None  # of its time steps; a response without one has a step for each symbol
    bandwidth_hz: float | None  # over which the channel is valid, if the file states it

    @property
    def realisations(self) -> int:
        return self.gains.length(REALISATION)

    @property
    def steps(self) -> int:
        return self.gains.length(TIME)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(rx, tx, path)"""
        return self.gains.length(RX), self.tx, self.gains.length(PATH)

    @property
    def is_response(self) -> bool:
        return self.gains.length(SUBCARRIER) > 1


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading becomes one line that names the file."""
    try:
        with writing_to(None):
            yield
    except SettingError as error:
        raise SettingError(f"{path}: {error.message}", *(error.key or ("file",))) from None
    except (OSError, zipfile.BadZipFile, *_DAMAGE) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise SettingError(f"{path}: cannot be read: {cause.splitlines()[0]}", "file") from None


def digest_of(path: Path) -> str:
    """SHA-256. The file is read again only if the system says that it was touched."""
    status = path.stat()
    return _digest(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@cache
def _digest(path: Path, *status: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def open_channel(path: Path, request: Request) -> ChannelFile:
    return _open(path, digest_of(path), request)


@lru_cache(maxsize=8)
def _contents(path: Path, digest: str) -> Contents:
    """An array is unpacked once, however many links read it."""
    return {name: cache(opener) for name, opener in contents_of(path).items()}


@lru_cache(maxsize=64)
def _open(path: Path, digest: str, request: Request) -> ChannelFile:
    arrays = _Arrays(_contents(path, digest), request)
    form, tx = arrays.form(), request.tx or 1
    shifts = arrays.optional("dopplers_hz")
    is_timed = bool(request.rate_hz or arrays.optional("rate_hz") or arrays.find("sampleTimes"))
    gains, delays = _only_reading(arrays, form, request, is_timed and not shifts)
    _require_limits(gains)
    dopplers = _doppler_shifts(gains, shifts, arrays.open(shifts)) if shifts else None
    rate_hz = _rate(arrays, gains, request.rate_hz)
    bandwidth_hz = arrays.positive("bandwidth_hz")
    _refuse_unused(arrays, gains, request, bool(shifts), bool(rate_hz))
    if delays is None:
        gains, delays = as_taps(gains, tx, request.band, request.spacing_hz)
    elif request.spacing_hz:
        raise SettingError("holds paths, not a response; remove this key", "file_spacing_hz")
    return ChannelFile(path, digest, tx, gains, delays, dopplers, rate_hz, bandwidth_hz)


class _Arrays:
    """A file's arrays, found by our names or by those that the scenario gives."""

    def __init__(self, contents: Contents, request: Request) -> None:
        def held(name: str, key: str) -> str:
            for spelling in (name, name.replace(".", "/").lstrip("/")):
                if spelling in contents:
                    return spelling
            remedy = suggestion(name, contents)
            raise SettingError(f"has no array '{name}'; {remedy}", "file_arrays", key)

        self.given = {ours: held(name, ours) for ours, name in request.names}
        ignored = [held(name, "ignore") for name in request.ignored]
        self.contents = {name: one for name, one in contents.items() if name not in ignored}
        self.contents |= {name: contents[name] for name in self.given.values()}
        self.used: set[str] = set()

    def find(self, name: str) -> str | None:
        """In any case, as MATLAB writes both `pathDelays` and `PathDelays`, and in any group."""
        if name in self.contents:
            return name
        found = [own for own in self.contents if _leaf(own) == name.lower()]
        if len(found := [own for own in found if "/" not in own] or found) > 1:
            raise SettingError(
                f"either of '{found[0]}' and '{found[1]}' could be meant; choose in file_arrays, "
                f"as with {{ignore: [{found[1]}]}}"
            )
        return found[0] if found else None

    def optional(self, ours: str) -> str | None:
        return self.given.get(ours) or self.find(ours)

    def open(self, name: str) -> Stored:
        self.used.add(name)
        if not (size := math.prod((array := self.contents[name]()).shape)):
            raise SettingError(f"'{name}' is empty")
        if size > MOST_NUMBERS:
            raise SettingError(
                f"'{name}' has the shape {array.shape}, and the limit is {MOST_NUMBERS:,} numbers; "
                "save a part of it"
            )
        return read_whole(array) if size <= _SMALL else array

    def positive(self, ours: str) -> float | None:
        if (name := self.optional(ours)) is None:
            return None
        stated = self.open(name)
        values = np.ravel(stated[(slice(2),) * len(stated.shape)])
        if len(values) > 1 or np.iscomplexobj(values) or not 0 < values[0] < np.inf:
            raise SettingError(f"'{name}' must be one positive number")
        return float(values[0])

    def form(self) -> Form:
        """With the names that the arrays have in this file."""
        if name := self.given.get("response"):
            return Form(name, None, RESPONSE_LAYOUTS)
        delays = self.given.get("delays_s")
        if name := self.given.get("gains"):
            known = [form for form in PATH_FORMS if form.gains.lower() == _leaf(name)] or PATH_FORMS
            delays = delays or next(filter(None, (self.find(f.delays or "") for f in known)), None)
            if delays is None:
                raise self._unknown(f"has no delays for '{name}'", name)
            return Form(name, delays, tuple(layout for form in known for layout in form.layouts))
        forms = PATH_FORMS if delays else FORMS
        held = [(form, name) for form in forms if (name := self.find(form.gains))]
        whole = [
            Form(name, form.delays and (delays or self.find(form.delays)), form.layouts)
            for form, name in held
            if not form.delays or delays or self.find(form.delays)
        ]
        if len(whole) > 1:
            keys = " or ".join(_keys(form.gains, form.delays) for form in whole)
            raise SettingError(f"holds more than one channel: {self.listing()}; write {keys}")
        if whole:
            return whole[0]
        if held:
            form, name = held[0]
            raise self._unknown(f"has '{name}', but no array '{form.delays}'", name)
        raise self._unknown("has no channel under a known name", None)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the arrays of numbers, the largest first."""
        shapes = {}
        for name, opener in islice(self.contents.items(), _LOOKED_AT):
            with suppress(SettingError):
                shapes[name] = opener().shape
        return dict(sorted(shapes.items(), key=lambda item: -math.prod(item[1])))

    def listing(self) -> str:
        each = [f"'{name}' {shape}" for name, shape in self.shapes().items()]
        more = ", ..." if len(each) > _LISTED else ""
        return (", ".join(each[:_LISTED]) or "no array of numbers") + more

    def _unknown(self, fault: str, gains: str | None) -> SettingError:
        names = list(self.shapes())
        gains = gains or next(iter(names), "NAME")
        delays = next((name for name in names if re.search("delay|tau", _leaf(name))), "NAME")
        return SettingError(
            f"{fault}; it holds {self.listing()}; write {_keys(gains, delays)} or "
            f"{_keys(gains, None)}, with its axes in order, as in file_axes: [realisation, rx, "
            "tx, path or subcarrier, time]"
        )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _keys(gains: str, delays: str | None) -> str:
    names = f"gains: {gains}, delays_s: {delays}" if delays else f"response: {gains}"
    return f"file_arrays: {{{names}}}"


def _only_reading(
    arrays: _Arrays, form: Form, request: Request, is_timed: bool
) -> tuple[Labelled, Labelled | None]:
    """Name the axes so that they fit the antennas and each other, which must leave one way."""
    name, stored = form.gains, arrays.open(form.gains)
    if _leaf(name) == "a" and not is_complex(stored):
        raise SettingError(f"'{name}' is real; join its real and imaginary parts in one array")
    if request.axes:
        if (wrong := SUBCARRIER if form.delays else PATH) in request.axes:
            kind = "paths" if form.delays else "a response"
            raise SettingError(f"'{name}' holds {kind}, so it has no axis '{wrong}'", "file_axes")
        found, expected = [as_stated(name, stored, request.axes)], request.axes
    else:
        found, expected = list(labellings(name, stored, form.layouts)), form.layouts[0].axes

    def keep(fits: Callable[[Labelled], object], fault: str) -> list[Labelled]:
        if not (fitting := list(filter(fits, found))):
            raise SettingError(
                f"{fault}; it holds {arrays.listing()}; if the axes of '{name}' are not those of "
                f"file_axes: [{', '.join(expected)}], write that key with their order"
            )
        return fitting

    def prefer(fits: Callable[[Labelled], bool]) -> list[Labelled]:
        return list(filter(fits, found)) or found

    found = keep(
        lambda one: one.length(RX) == request.rx and request.tx in (None, one.length(TX)),
        f"'{name}' does not fit {request.rx} rx and {request.tx or 1} tx antenna(s)",
    )
    if form.delays:
        label, delays = form.delays, arrays.open(form.delays)
        found = keep(lambda one: one.alike(label, delays), f"'{label}' does not fit '{name}'")
        found = prefer(lambda one: one.length(PATH) > 1)  # several delays are several paths
    else:
        band, spacing_hz = request.band, request.spacing_hz
        found = keep(
            lambda one: band.frequencies(one.length(SUBCARRIER), spacing_hz) is not None,
            f"'{name}' has too few subcarriers for {band.describe(spacing_hz)}",
        )
    if form.delays or is_timed:  # a rate implies a time axis, and paths have none without a rate
        found = prefer(lambda one: (one.length(TIME) > 1) == is_timed)
    if 1 in stored.shape:  # so it was not squeezed
        found = prefer(lambda one: any(one.axes == layout.axes for layout in form.layouts))
    if form.delays:  # an interferer's file has one transmit antenna, if it can be read so
        found = prefer(lambda one: one.length(TX) == (request.tx or 1))
    if len(readings := dict.fromkeys(one.reading for one in found)) > 1:
        keys = " or ".join(f"file_axes: [{', '.join(axes)}]" for axes in list(readings)[:4])
        raise SettingError(
            f"'{name}' can be read in more than one way; it holds {arrays.listing()}; write {keys}"
        )
    return found[0], found[0].alike(label, delays) if form.delays else None


def _require_limits(gains: Labelled) -> None:
    limits = {REALISATION: MOST_REALISATIONS, PATH: MOST_PATHS, SUBCARRIER: MOST_SUBCARRIERS}
    for axis, most in limits.items():
        if (length := gains.length(axis)) > most:
            remedy = "keep the strongest, or save a response" if axis == PATH else "save fewer"
            raise SettingError(
                f"'{gains.name}' has {length:,} {axis}s, and the limit is {most:,}; {remedy}"
            )


def _doppler_shifts(gains: Labelled, name: str, shifts: Stored) -> Labelled:
    if gains.length(TIME) > 1 or gains.length(SUBCARRIER) > 1:
        axis = TIME if gains.length(TIME) > 1 else SUBCARRIER
        raise SettingError(f"has '{name}' and a {axis} axis in '{gains.name}'; keep only one")
    if (labelled := gains.alike(name, shifts)) is None:
        raise SettingError(
            f"'{name}' has the shape {shifts.shape}, which does not fit the {gains.stored.shape} "
            f"of '{gains.name}'"
        )
    return labelled


def _rate(arrays: _Arrays, gains: Labelled, given_hz: float | None) -> float | None:
    steps = gains.length(TIME)
    stated_hz = _stated_rate(arrays, gains) if steps > 1 else None
    if steps == 1 and (name := arrays.optional("rate_hz") or arrays.find("sampleTimes")):
        arrays.used.add(name)
        if TIME not in gains.axes and not arrays.optional("dopplers_hz"):
            raise SettingError(
                f"has '{name}', but no time axis in '{gains.name}' {gains.stored.shape}; name its "
                f"axes in file_axes, or write file_arrays: {{ignore: [{name}]}}"
            )
    if given_hz and (stated_hz or steps == 1):
        reason = f"states its rate, {stated_hz:g} Hz" if stated_hz else "has no time axis"
        raise SettingError(f"{reason}; remove this key", "file_rate_hz")
    if steps > 1 and not (given_hz or stated_hz) and gains.length(SUBCARRIER) == 1:
        raise SettingError(
            f"has {steps} time steps, but no 'rate_hz'; give their rate as file_rate_hz"
        )
    return given_hz or stated_hz


def _stated_rate(arrays: _Arrays, gains: Labelled) -> float | None:
    """As `rate_hz`, or as the `sampleTimes` that MATLAB's channels return with their gains."""
    if (rate_hz := arrays.positive("rate_hz")) or not (name := arrays.find("sampleTimes")):
        return rate_hz
    stated = arrays.open(name)
    if (count := math.prod(stated.shape)) != gains.length(TIME):
        raise SettingError(
            f"'{name}' has {count} times, but '{gains.name}' has {gains.length(TIME)} steps; if "
            f"they are another array's, write file_arrays: {{ignore: [{name}]}}"
        )
    stride = max(1, count // 1000)  # about 1000 times are checked
    times = np.ravel(stated[(slice(None, None, stride),) * len(stated.shape)]).real.astype(float)
    gaps = np.diff(times) / stride
    if not (len(gaps) and np.isfinite(gaps).all() and np.ptp(gaps) < 0.01 * gaps.mean()):
        raise SettingError(f"'{name}' must rise in equal steps")
    return float(1 / gaps.mean())


def _refuse_unused(
    arrays: _Arrays, gains: Labelled, request: Request, has_shifts: bool, has_rate: bool
) -> None:
    """Refuse an array whose name says that it holds a part of the channel that is missing."""
    is_response, is_static = gains.length(SUBCARRIER) > 1, gains.length(TIME) == 1
    missing = [
        (
            is_static and not has_shifts,
            r"dopp|^f_?d(_|max|$)|^nus?(_hz)?$|shift|speed|velocit",
            "Doppler shifts; if each path has one, in Hz, write file_arrays: {dopplers_hz: %s}",
        ),
        (
            not (has_shifts or has_rate),
            r"^((sampl|snap|update)\w*)?rate|^sampl\w*freq|^f_?s(_hz)?$|^(d?t|times?)(_s)?$",
            "the rate or the times of the steps; if so, write file_rate_hz",
        ),
        (
            is_response and not request.spacing_hz,
            r"spacing|^scs|^d(elta_?)?f(_hz)?$|^(f|freqs?|frequencies)(_hz)?$|^bw$|^bandwidth$",
            "the subcarriers' frequencies; if so, write file_spacing_hz",
        ),
        (
            not is_response and not arrays.optional("bandwidth_hz"),
            r"^band_?width",
            "the band in which the channel holds; if so, save it as 'bandwidth_hz'",
        ),
        (True, r"path_?loss|^powers?(_db)?$", "a factor of the gains; if so, multiply it in"),
        (
            not is_complex(gains.stored),
            r"imag|_im$|phase",
            "the other half of the gains; if so, save one complex array",
        ),
    ]
    group = gains.name.rpartition("/")[0]
    for name in arrays.contents:
        if name in arrays.used or name.rpartition("/")[0] not in ("", group):
            continue
        for applies, pattern, meaning in missing:
            if applies and re.search(pattern, _leaf(name)):
                raise SettingError(
                    f"'{name}' would go unused, but looks like {meaning.replace('%s', name)}; "
                    f"else write file_arrays: {{ignore: [{name}]}}"
                )
