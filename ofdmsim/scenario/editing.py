"""Changes to a document before it is validated: `extends` and `--set`."""

import difflib
from pathlib import Path
from typing import Any

from ofdmsim.errors import InputError, Key, SettingError, suggestion
from ofdmsim.scenario.schema import Settings
from ofdmsim.scenario.sweep import as_range, split_key, with_value
from ofdmsim.scenario.text_file import read_text
from ofdmsim.scenario.yaml_reader import MAX_DEPTH, Document, parse_yaml

_NEVER_LISTS = ("ebn0_db", "snr_db")


def read_scenario(path: Path, extended_by: tuple[Path, ...] = ()) -> Document:
    """Read a file, with the top-level keys of the one that it extends."""
    document = parse_yaml(read_text(path), str(path))
    document.files = (path.absolute(),)
    if not isinstance(document.data, dict):
        found = "is empty" if document.data is None else "does not hold `key: value` lines"
        raise InputError(f"{path}:1: the file {found}; `ofdmsim init` writes examples")
    # Drop a top-level key that only holds anchors, unless it looks like a misspelt setting.
    for key in {key[0] for key in document.aliased if key}:
        if not difflib.get_close_matches(str(key), Settings.model_fields, cutoff=0.8):
            document.data.pop(key, None)
    name = document.data.pop("extends", None)
    if name is None:
        return document
    parent_path, chain = path.parent / str(name), (*extended_by, path.resolve())
    if not parent_path.is_file() or parent_path.resolve() in chain:
        reason = "extends this file in turn" if parent_path.is_file() else "is not a file"
        raise InputError(f"{document.place(('extends',))}: extends: '{parent_path}' {reason}")
    if len(chain) > MAX_DEPTH:
        raise InputError(f"{path}: extends: a chain of more than {MAX_DEPTH} files")
    parent = read_scenario(parent_path, chain)
    inherited = {k: v for k, v in parent.places.items() if k and k[0] not in document.data}
    data, places = parent.data | document.data, inherited | document.places
    return Document(data, document.source, places, files=document.files + parent.files)


def override(document: Document, name: str, value: Any) -> None:
    """Set a dotted key; None removes it. The new value holds at every point.

    A swept key stays swept when given a list or a range, and stops being swept otherwise.
    """
    place, key = f"{document.source}: --set", split_key(document.data, name)
    sweep = document.data.get("sweep")
    sweep = dict(sweep) if isinstance(sweep, dict) else {}
    try:
        _check_override(document.data, key, value)
        is_range = as_range(value) is not None
    except SettingError as error:
        raise InputError(f"{place}: {name}: {error}") from None
    sweeps = is_range or (isinstance(value, list) and (name in sweep or name in _NEVER_LISTS))
    if sweeps and key[0] != "sweep":
        key = ("sweep", name)
    elif sweep and key[0] != "sweep":
        for swept, values in list(sweep.items()):
            if f"{swept}.".startswith(f"{name}."):
                del sweep[swept]
            elif name.startswith(f"{swept}.") and isinstance(values, list):
                section = split_key(document.data, swept)
                inner = key[len(section) :]
                sweep[swept] = [with_value(v, inner, value, section) if v else v for v in values]
        document.data = document.data | {"sweep": sweep}
    document.data = with_value(document.data, key, value)
    document.places = {k: v for k, v in document.places.items() if k[: len(key)] != key}
    for length in range(1, len(key) + 1):
        document.places.setdefault(key[:length], place)


def _check_override(data: dict[str, Any], key: Key, value: Any) -> None:
    """Catch the mistakes that would leave no trace in the scenario."""
    labels = data.get("receivers") if isinstance(data.get("receivers"), dict) else None
    if key[0] == "extends":
        raise SettingError("can be given only in the file")
    if value is None and key[0] not in Settings.model_fields:
        raise SettingError(f"unknown key; {suggestion(key[0], Settings.model_fields)}")
    if labels and key[0] == "receivers" and len(key) > 1 and key[1] not in labels:
        adds = value is not None and key[2:] in ((), ("estimator",))
        if not adds:
            remedy = suggestion(key[1], labels)
            raise SettingError(
                f"there is no receiver '{key[1]}'; {remedy} (or set its estimator first)"
            )
