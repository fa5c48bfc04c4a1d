"""The addresses that released examples import from, whose names are now in `jaxgrid.extend`."""

import importlib
import importlib.abc
import importlib.machinery
import types
from collections.abc import Sequence

#: What each address offered. One with no names is a package on the way to another.
RELEASED = {
    "jaxgrid.model.formula": (),
    "jaxgrid.model.formula.bound": ("Interval",),
    "jaxgrid.model.parameters": (),
    "jaxgrid.model.parameters.base": ("Breaks", "Parameter", "Place"),
    "jaxgrid.samplers": (),
    "jaxgrid.samplers.driver": ("Sampler",),
    "jaxgrid.samplers.leap": (),
    "jaxgrid.samplers.leap.reactions": ("applied", "draw_events"),
    "jaxgrid.samplers.methods": ("Method",),
    "jaxgrid.samplers.seeding": ("Seeding",),
}


class ReleasedAddresses(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes the module at a released address when it is first imported."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in RELEASED:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=not RELEASED[name])

    def exec_module(self, module: types.ModuleType) -> None:
        extend = importlib.import_module("jaxgrid.extend")
        for name in RELEASED[module.__name__]:
            setattr(module, name, getattr(extend, name))
