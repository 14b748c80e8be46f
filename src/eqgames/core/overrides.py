"""Honouring a subclass's override where an inherited fast path would bypass it."""

import inspect
import weakref

# For each class, the methods that it was given here, and so did not write.
_FALLBACKS: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()


def _writers(cls: type, name: str) -> list[type]:
    """The classes that define the method, nearest first."""
    return [c for c in cls.__mro__ if name in vars(c) and name not in _FALLBACKS.get(c, ())]


def overridden_bases(cls: type, name: str) -> tuple[type, ...]:
    """The bases whose version of a method `cls` has replaced; none if it only completes them."""
    writers = _writers(cls, name)
    bases = cls.__mro__[cls.__mro__.index(writers[0]) + 1 :]
    was_abstract = getattr(vars(writers[-1])[name], "__isabstractmethod__", False)
    was_complete = any(hasattr(base, name) and not inspect.isabstract(base) for base in bases)
    return bases if (len(writers) > 2 if was_abstract else was_complete) else ()


def bypasses(cls: type, shortcut: str, name: str) -> bool:
    """Whether `cls` inherits `shortcut` from a base whose method `name` it has replaced."""
    return _writers(cls, shortcut)[0] in overridden_bases(cls, name)


def honour(cls: type, name: str, base: type, *shortcuts: str) -> None:
    """If `cls` replaces a method, drop the older `shortcuts` for `base`'s, which go through it."""
    for shortcut in shortcuts:
        if bypasses(cls, shortcut, name):
            setattr(cls, shortcut, inspect.getattr_static(base, shortcut))
            _FALLBACKS.setdefault(cls, set()).add(shortcut)
