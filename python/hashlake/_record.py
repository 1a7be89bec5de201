"""The base class of the records that operations return."""

from typing import Any, NoReturn, dataclass_transform


class _OfDataclass:
    """An attribute that only `dataclasses` reads. Reading it makes the class a real dataclass."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type[Any]) -> Any:
        if owner.__base__ is object:
            raise AttributeError(self.name)
        from dataclasses import dataclass

        return getattr(dataclass(frozen=True, kw_only=True)(owner), self.name)


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Record:
    """A frozen dataclass, whose fields are keyword-only so that a later version can add more.

    A field that is added after a release has a default, for programs that make records themselves.
    The methods are shared, since generating them for each class would double the time to import.
    """

    __dataclass_fields__ = _OfDataclass()
    __dataclass_params__ = _OfDataclass()

    def __init__(self, **values: Any) -> None:
        names, defaults = type(self).__annotations__, vars(type(self))
        if len(values) < len(names):
            values = {name: defaults[name] for name in names if name in defaults} | values
        if values.keys() != names.keys():
            raise TypeError(f"{type(self).__name__} takes exactly {', '.join(names)}")
        vars(self).update((name, values[name]) for name in names)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__qualname__}({values})"

    def __eq__(self, other: object) -> bool:
        return vars(self) == vars(other) if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()))

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"cannot change the field {name!r}")

    __delattr__ = __setattr__
