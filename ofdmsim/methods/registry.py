"""From names in a scenario to classes: built-in methods, or plug-ins as `module:Class`."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from ofdmsim.errors import SettingError, canonical, suggestion
from ofdmsim.link.pilot_design import Pilots
from ofdmsim.receiver.interface import Bound, Estimator
from ofdmsim.receiver.plug_ins import import_current, in_use
from ofdmsim.receiver.records import Detector

T = TypeVar("T")


@dataclass(frozen=True)
class Registry(Generic[T]):
    """The methods of one kind. A method's module is imported only when it is asked for."""

    kind: str
    parent: type[T]
    homes: Mapping[str, str]  # each name's `module:Class` within the package

    def built_in(self) -> dict[str, type[T]]:
        return {name: self.find(name) for name in sorted(self.homes)}

    def __contains__(self, name: str) -> bool:
        return name in self.homes

    def spelled(self, name: str) -> str:
        """`BEM-EKF` as `bem_ekf`."""
        return canonical(name, [*self.homes, "none"])

    def find(self, name: str, folder: Path | None = None) -> type[T]:
        """Plug-ins are looked for in `folder` first, where the scenario file lies."""
        if ":" in name:
            return self._plug_in(name, folder)
        if name not in self.homes:
            remedy = suggestion(name, sorted(self.homes))
            raise SettingError(f"unknown {self.kind} '{name}'; {remedy}")
        method: type[T] = pkgutil.resolve_name(f"ofdmsim.{self.homes[name]}")
        return method

    def extended_by(self, method: type) -> list[str]:
        """The built-in methods that a plug-in inherits from."""
        names = {f"ofdmsim.{home}": name for name, home in self.homes.items()}
        parents = (f"{parent.__module__}:{parent.__name__}" for parent in method.__mro__)
        return [names[parent] for parent in parents if parent in names]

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


ESTIMATORS = Registry(
    "estimator",
    Estimator,
    {
        "bem_ekf": "methods.bem_ekf:BemEkf",
        "em": "methods.em:Em",
        "map": "methods.em:BatchMap",
        "joint_ekf": "methods.ofdma.filters:JointEkf",
        "schmidt_ekf": "methods.ofdma.filters:SchmidtEkf",
        "sk_apf": "methods.ofdma.filters:SkApf",
        "rbpf": "methods.random_set.rbpf:Rbpf",
        "kalman": "methods.random_set.kalman:Kalman",
        "genie_kalman": "methods.random_set.kalman:GenieKalman",
        "per_tap": "methods.random_set.kalman:PerTap",
        "soft_ekf": "methods.soft_ekf.receiver:SoftEkf",
        "turbo": "methods.turbo.receiver:Turbo",
        "ls": "methods.baselines:LeastSquares",
        "lmmse": "methods.baselines:Wiener",
        "preamble": "methods.conventional:Preamble",
        "decision_directed": "methods.conventional:DecisionDirected",
        "threshold": "methods.conventional:Threshold",
        "perfect": "methods.baselines:Perfect",
    },
)
DETECTORS = Registry(
    "detector",
    Detector,
    {
        "lmmse": "receiver.detectors.equalisers:LinearMmse",
        "block_lmmse": "receiver.detectors.equalisers:BlockLmmse",
        "ml": "receiver.detectors.search:MaximumLikelihood",
        "qr": "receiver.detectors.search:SuccessiveCancellation",
        "qrd_m": "receiver.detectors.search:QrdM",
        "soft_ic": "receiver.detectors.soft_ic:SoftCancellation",
    },
)
BOUNDS = Registry(
    "bound",
    Bound,
    {
        "crb": "methods.em:MarginalCrb",
        "hcrb": "methods.em:HybridCrb",
        "pcrlb": "methods.random_set.kalman:Pcrlb",
        "matched_filter": "methods.baselines:MatchedFilter",
    },
)
PILOTS = Registry("pilot design", Pilots, {})
