"""A Griffe extension that gives each class the signature that it has at run time, as Equinox writes it from fields."""

import importlib
import inspect

import griffe


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        real = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if isinstance(cls.members.get("__init__"), griffe.Function) or not hasattr(real, "__dataclass_fields__"):
            return
        parameters = [
            griffe.Parameter(
                name,
                annotation=inspect.formatannotation(x.annotation) if x.annotation is not x.empty else None,
                kind=griffe.ParameterKind[x.kind.name.lower()],
                default=repr(x.default) if x.default is not x.empty else None,
            )
            for name, x in inspect.signature(real.__init__).parameters.items()
            if name[0] != "_"
        ]
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
