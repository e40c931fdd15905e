"""Which methods a user's object really has, wherever and however they were put there."""


def inherits(thing: object, method: str, base: type) -> bool:
    """Whether calling `method` on `thing` runs the code of `base`, on `thing` itself."""
    found = getattr(thing, method)
    return getattr(found, "__func__", None) is getattr(base, method) and found.__self__ is thing


def stands_for(thing: object, shortcut: str, *methods: str) -> bool:
    """Whether `shortcut` was written for the `methods` that `thing` has now.

    A subclass, a mixin or the object itself may have replaced one of them since. A parent's
    shortcut then describes the parent's rule, and not this one.
    """
    homes = [vars(home) for home in (thing, *type(thing).__mro__)]

    def depth(name: str) -> int:
        return next(number for number, members in enumerate(homes) if name in members)

    return all(depth(shortcut) <= depth(method) for method in methods)
