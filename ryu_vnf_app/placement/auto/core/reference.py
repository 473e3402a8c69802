"""Passes a named tuple to kernels by its address.

Numba passes a tuple field by field, which for a `Search` is some 250 words in every call. That makes calls
slow, and compiling them slower. A reference has the fields of its tuple, so kernels read the same either way.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):  # type: ignore[misc]
    """The Numba type of a pointer to a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference[{target.instance_class.__name__}]")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        """A tuple within the tuple is reached by reference too."""
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        value.add_attribute("noalias")  # nothing writes to the tuple, so loops need not read its fields again
        return value


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name) if name in kind.target.fields else None


def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    # Calls are now so cheap that LLVM would inline whole call trees, at four times the time to compile.
    if "alwaysinline" not in builder.function.attributes:
        builder.function.attributes.add("noinline")
    address = cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name))
    return address if isinstance(kind.field(name), Reference) else builder.load(address)


def _by_reference(typing_context: Any, fields: Any) -> Any:
    def copy_to_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(fields)(fields), copy_to_stack


register_model(Reference)(_Pointer)
infer_getattr(_Fields)
lower_getattr_generic(Reference)(_read_field)

# The reference is good until the function that took it returns.
by_reference = intrinsic(_by_reference)
