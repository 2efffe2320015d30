"""Pass a named tuple of arrays between kernels as one pointer.

Numba passes a tuple by value, and each array in it as seven numbers or more. A tuple of thirty arrays is then over two
hundred arguments to every function, which is slow both to compile and to call. `by_reference` stores the tuple once,
and gives a pointer that reads like it: `world.people` works on both.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):  # type: ignore[misc]
    """The Numba type of a pointer to a named tuple, whose type is `fields`."""

    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(f"Reference({fields})")

    @property
    def key(self) -> Any:
        """Numba takes two types as equal if their keys are."""
        return self.fields

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        """Name the type briefly in the names of machine code, where the full list of fields would be very long."""
        return f"Reference_{self.fields.instance_class.__name__}", ()


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    """In machine code, a reference is a plain pointer."""

    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.fields).get_value_type().as_pointer())


@infer_getattr
class _FieldType(AttributeTemplate):  # type: ignore[misc]
    """Tell Numba the type of `reference.name`."""

    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        names = reference.fields.fields
        return reference.fields[names.index(name)] if name in names else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    """Write the instructions that load `reference.name`."""
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.fields.fields.index(name)))


@intrinsic
def by_reference(typing_context: Any, fields: Any) -> Any:
    """Give a reference to a named tuple. It is valid until the kernel that called this returns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once_value(builder, args[0])

    return Reference(fields)(fields), emit
