"""Read a TOML file whose keys may be in any letter case, with errors that name the key."""

import reprlib
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxqn.numerics.checks import unknown_name


class ConfigError(Exception):
    """A mistake in a config, which the command reports without a traceback."""


def resolve_path(config: Path, name: str) -> Path:
    """Return the path of a file that is named relative to a config, with either kind of slash."""
    return config.parent / name.replace("\\", "/")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text := path.read_text("utf-8-sig"))
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not UTF-8, as TOML must be. Save it as UTF-8.") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested hundreds deep. Three levels are enough.") from None
    except ValueError as error:
        hint = " Write a Windows path with / or in single quotes." if "\\" in text else ""
        raise ConfigError(f"{path} is not valid TOML: {error}.{hint}") from None


def is_real(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


def is_count(value: Any) -> bool:
    return is_real(value) and 0 <= value < 2**31 and value == int(value)


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_numbers(value: Any) -> bool:
    """Tell whether a value is a number or a list of them."""
    return is_real(value) or (isinstance(value, list) and bool(value) and all(map(is_real, value)))


def _normalize(name: str) -> str:
    """Make a name comparable, whatever its letter case and whether it uses - or _."""
    return name.strip().lower().replace("-", "_")


class TomlTable:
    """A TOML table with its place in the file, so that an error can give the full key."""

    def __init__(self, entries: Any, place: str = ""):
        if not isinstance(entries, dict):
            raise ConfigError(f"{place} must be a table; got {reprlib.repr(entries)}.")
        self.place = place
        self.entries: dict[str, Any] = {}
        for key, value in entries.items():
            if _normalize(key) in self.entries:
                raise ConfigError(f"{self.path(key)} is given twice, in different spellings.")
            self.entries[_normalize(key)] = value

    def path(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key

    def allow_only(self, keys: Iterable[str]) -> "TomlTable":
        """Raise an error if the table has any other keys than these, and return the table."""
        keys = list(keys)
        for key in self.entries:
            if key not in keys:
                raise ConfigError(
                    f"In {self.place or 'the top level'}: {unknown_name('key', key, keys)}"
                )
        return self

    def get(
        self, key: str, is_valid: Callable[[Any], bool], wanted: str, default: Any = None
    ) -> Any:
        """Return the value of an optional key. `wanted` describes a valid value for the error."""
        if key in self.entries and not is_valid(self.entries[key]):
            raise ConfigError(
                f"{self.path(key)} must be {wanted}; got {reprlib.repr(self.entries[key])}."
            )
        return self.entries.get(key, default)

    def need(self, key: str, is_valid: Callable[[Any], bool], wanted: str) -> Any:
        """Return the value of a required key."""
        if key not in self.entries:
            raise ConfigError(f"{self.path(key)} is missing; it must be {wanted}.")
        return self.get(key, is_valid, wanted)

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        """Return the choice that a key names. Without a default, the key is required."""
        by_spelling = {_normalize(choice): choice for choice in choices}
        wanted = f"one of {', '.join(by_spelling.values())}"
        value = (
            self.get(key, is_text, wanted, default) if default else self.need(key, is_text, wanted)
        )
        if _normalize(value) not in by_spelling:
            raise ConfigError(
                f"In {self.path(key)}: {unknown_name('value', value, by_spelling.values())}"
            )
        return by_spelling[_normalize(value)]

    def build_checked(self, key: str, build: Callable[[], Any]) -> Any:
        """Return `build()`. If the library rejects a value, report that as an error in `key`."""
        try:
            return build()
        except (TypeError, ValueError, OverflowError) as error:
            raise ConfigError(f"In {self.path(key)}: {error}") from None
