"""The option that turns an estimator into its paper's algorithm (docs/reproduction.md)."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import ModelWrapValidatorHandler, model_validator

from ofdmsim.errors import SettingError
from ofdmsim.estimators.interface import Estimator


class FromPaper(Estimator):
    published: ClassVar[Mapping[str, Any]] = {}  # the options that `as_published` settles

    as_published: bool | None = None
    """The paper's algorithm with its misprints corrected, and none of this project's additions."""

    @model_validator(mode="wrap")
    @classmethod
    def _settle(cls, given: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        options = handler(given)
        if not (options.as_published and isinstance(given, Mapping)):
            return options
        for key, value in cls.published.items():
            if key in given and (getattr(options, key) or None) != (value or None):
                raise SettingError("is not the paper's; remove it, or remove as_published", key)
        return handler({**given, **cls.published})
