"""Importing a library without its slow parts that we never use."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands in for a module during an import. What is taken from it imports the real one when called."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *values, **named: getattr(self._real(), name)(*values, **named)

    def _real(self) -> ModuleType:
        self._withdraw()
        return import_module(self.__name__)

    def _withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextmanager
def deferring(modules: Iterable[str]) -> Iterator[None]:
    """Within the block these modules are not loaded, so importers may only take from them what they call."""
    stand_ins = [_Deferred(name) for name in modules if name not in sys.modules]
    sys.modules.update({own.__name__: own for own in stand_ins})
    try:
        yield
    finally:
        for own in stand_ins:
            own._withdraw()


class _Lazy(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def load_on_use(module: str) -> None:
    """Let `from package import module` load nothing until the module is used."""
    package, _, name = module.rpartition(".")
    vars(import_module(package)).setdefault(name, _Lazy(module))
