"""The base of every validated section of a protocol."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from perk_cli.runtime.errors import suggest


class SettingError(ValueError):
    """A bad setting. `where` is its path below the section being validated, which leads to its line."""

    def __init__(self, message: str, *where: str | int) -> None:
        super().__init__(message)
        self.where = where


class Section(BaseModel):
    """Immutable, with keys in any letter case. An empty value means the default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = {name.lower(): name for name in cls.model_fields}
        clean: dict[str, Any] = {}
        for key, value in data.items():
            name = fields.get(str(key).lower())
            if name is None:
                raise SettingError(f"unknown key. {suggest(str(key), cls.model_fields)}", str(key))
            if name in clean:
                raise SettingError("this key is given twice. Remove one.", str(key))
            clean[name] = value
        return {name: value for name, value in clean.items() if value is not None}


def lower_case(value: Any) -> Any:
    """Text trimmed and in lower case; anything else as it is."""
    return value.strip().lower() if isinstance(value, str) else value
