"""The base of the drivers whose systems have a description."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from raftlab_records.errors import InputError, choices
from raftlab_testbed.drivers.base import Driver, Timers

if TYPE_CHECKING:
    from raftlab_records.systems.description import System


class DescribedDriver(Driver):
    """Takes its timer rule, defaults, reads and syncs from the description of `name`."""

    name: str
    option_names: tuple[str, ...] = ()

    @property
    def system(self) -> "System":
        # A host's start is timed, so it reads no description unless it needs one.
        from raftlab_records.systems.description import system_named

        return system_named(self.name)

    @cached_property
    def defaults(self) -> Mapping[str, dict[str, Any]]:  # type: ignore[override]
        return self.system.defaults

    @cached_property
    def syncs(self) -> bool:  # type: ignore[override]
        return self.system.profile.syncs

    @cached_property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.system.reads

    def check_options(self, options: dict[str, Any]) -> None:
        """Raises InputError if the [driver] `options` are wrong."""
        for key in options.keys() - self.option_names:
            hint = choices(key, self.option_names) if self.option_names else "It takes none."
            raise InputError(f"has no option driver.{key}. {hint}")

    def timers(self, asked: Timers, options: dict[str, Any]) -> Timers:
        self.check_options(options)
        return rule.checked(asked) if (rule := self.system.timers) else asked
