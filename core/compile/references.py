"""Pass a named tuple of arrays between kernels as one pointer.

Numba passes a tuple by value, and each array in it as seven numbers or more. A tuple of thirty arrays is then over two
hundred arguments to every function, which is slow both to compile and to call. `by_reference` stores the tuple once,
and gives a pointer that reads like it: `world.people` works on both. A kernel that is given a reference is
annotated with the tuple's class all the same.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):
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
        """Name the type briefly in the names of machine code, where the full list of fields would be very long.

        The digest keeps apart the code for two tuples of one class whose fields have different types.
        """
        digest = hashlib.sha256(str(self.fields).encode()).hexdigest()[:12]
        return f"Reference_{self.fields.instance_class.__name__}_{digest}", ()


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    """In machine code, a reference is a plain pointer."""

    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.fields).get_value_type().as_pointer())

    def from_argument(self, builder: Any, pointer: Any) -> Any:
        """Promise LLVM that no store to an array changes the tuple, so that a loop need not load its fields again."""
        pointer.add_attribute("noalias")
        return pointer


@infer_getattr
class _FieldType(AttributeTemplate):
    """Tell Numba the type of `reference.name`."""

    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        names = reference.fields.fields
        return reference.fields[names.index(name)] if name in names else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    """Write the instructions that load `reference.name`."""
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, reference.fields.fields.index(name)))


def _referred_type(value_type: Any) -> Any:
    """The type that `by_reference` gives for a value of this type."""
    if isinstance(value_type, types.BaseNamedTuple):
        return Reference(value_type)
    if isinstance(value_type, types.BaseTuple):
        return types.Tuple([_referred_type(member) for member in value_type])
    return value_type


def _emit_references(context: Any, builder: Any, value_type: Any, value: Any) -> Any:
    """Write the instructions that store each named tuple in `value`, and put its address in its place."""
    if isinstance(value_type, types.BaseNamedTuple):
        return cgutils.alloca_once_value(builder, value)
    if isinstance(value_type, types.BaseTuple):
        members = zip(value_type, cgutils.unpack_tuple(builder, value), strict=True)
        references = [_emit_references(context, builder, *member) for member in members]
        return context.make_tuple(builder, _referred_type(value_type), references)
    return value


@intrinsic
def by_reference(typing_context: Any, value: Any) -> Any:
    """Give a reference to a named tuple. It is valid until the kernel that called this returns.

    Given a plain tuple, it does the same for each member. Anything else is given back as it is.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_references(context, builder, value, args[0])

    return _referred_type(value)(value), emit
