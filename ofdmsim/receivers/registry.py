"""From names in a scenario to classes: built in by file name, or plug-ins as `module:Class`."""

import importlib
import pkgutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Generic, TypeVar

from ofdmsim.detectors.interface import Detector
from ofdmsim.errors import SettingError, suggestion
from ofdmsim.estimators.interface import Estimator
from ofdmsim.receivers.plug_ins.importing import import_current
from ofdmsim.receivers.plug_ins.parcel import in_use
from ofdmsim.spelling import canonical

T = TypeVar("T")


@dataclass(frozen=True)
class Registry(Generic[T]):
    """The files of `package` that set the attribute `kind`, in capitals, to a class."""

    kind: str
    package: str
    parent: type[T]

    def built_in(self) -> dict[str, type[T]]:
        found = {name: self._load(name) for name in self._files}
        return {name: method for name, method in found.items() if method}

    def __contains__(self, name: str) -> bool:
        return name in self._files and self._load(name) is not None

    def spelled(self, name: str) -> str:
        """`BEM-EKF` as `bem_ekf`."""
        return canonical(name, [*self._files, "none"])

    def find(self, name: str, folder: Path | None = None) -> type[T]:
        """Plug-ins are looked for in `folder` first, where the scenario file lies."""
        if ":" in name:
            return self._plug_in(name, folder)
        if name in self._files and (method := self._load(name)):
            return method
        raise SettingError(f"unknown {self.kind} '{name}'; {suggestion(name, self.built_in())}")

    @cached_property
    def _files(self) -> list[str]:
        files = pkgutil.iter_modules(importlib.import_module(self.package).__path__)
        return [file.name for file in files if not file.name.endswith("_kernels")]

    def _load(self, name: str) -> type[T] | None:
        return getattr(importlib.import_module(f"{self.package}.{name}"), self.kind.upper(), None)

    def _plug_in(self, name: str, folder: Path | None) -> type[T]:
        module_name, _, class_name = name.partition(":")
        if fixed := in_use(name):
            return fixed
        try:
            module = import_current(module_name, folder).module
        except (Exception, SystemExit) as error:
            raise SettingError(
                f"cannot import plug-in '{module_name}': {type(error).__name__}: {error}"
            ) from error
        method = getattr(module, class_name, None)
        if method is None:
            classes = [key for key, value in vars(module).items() if self._is_method(value)]
            hint = f"; {suggestion(class_name, classes)}" if classes else ""
            raise SettingError(f"module '{module_name}' has no class '{class_name}'{hint}")
        if not self._is_method(method):
            raise SettingError(f"'{name}' must be a subclass of ofdmsim.{self.parent.__name__}")
        return method  # type: ignore[no-any-return]

    def _is_method(self, value: object) -> bool:
        return isinstance(value, type) and issubclass(value, self.parent) and value != self.parent


ESTIMATORS = Registry("estimator", "ofdmsim.estimators", Estimator)
DETECTORS = Registry("detector", "ofdmsim.detectors", Detector)
