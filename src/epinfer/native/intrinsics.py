"""What numba lacks: passing a NamedTuple by reference, choosing a function by its class, and calling by address."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import Type, containers, int64, none
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, overload, register_model

from epinfer.arrays import Floats
from epinfer.native.formulas import SIGNATURE
from epinfer.native.jit import INNER, Function

Fields = TypeVar("Fields")


class Reference(Type):
    """The address of a NamedTuple. By value, a tuple of fifty arrays would cost more to pass than a move to make."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"ref{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        if name not in reference.target.fields:
            return None
        field = reference.target[reference.target.fields.index(name)]
        return Reference(field) if isinstance(field, containers.BaseNamedTuple) else field


def _load_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    position = reference.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, address, 0, position)
    return field if isinstance(reference.target[position], containers.BaseNamedTuple) else builder.load(field)


lower_getattr_generic(Reference)(_load_field)


def _by_reference(_: Any, fields: Any) -> Any:
    return Reference(fields)(fields), lambda context, builder, _, args: cgutils.alloca_once_value(builder, args[0])


def dispatched(stub: Function) -> tuple[Function, Callable[[type, Callable[..., Any]], None]]:
    """Let compiled code call a function of five arguments that is chosen by the class of the first, a reference.

    Also returns the function by which to register one for a class.
    """
    registered: dict[type, Callable[..., Any]] = {}

    @overload(stub, jit_options=INNER, strict=False)  # type: ignore[untyped-decorator]
    def choose(first: Any, a: Any, b: Any, c: Any, d: Any) -> Callable[..., Any]:
        chosen = registered[first.target.instance_class]
        return lambda first, a, b, c, d: chosen(first, a, b, c, d)

    return stub, registered.__setitem__


def _fill(_: Any, address: Any, theta: Any, one: Any, others: Any, contact: Any, count: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def start(position: int) -> Any:
            return context.make_array(signature.args[position])(context, builder, args[position]).data

        def row_length(position: int) -> Any:
            array = context.make_array(signature.args[position])(context, builder, args[position])
            return builder.extract_value(array.shape, 1)

        function = builder.inttoptr(args[0], ir.PointerType(SIGNATURE))
        builder.call(function, [*map(start, (1, 2, 3, 4, 6)), row_length(3), row_length(6), args[5]])
        return context.get_dummy_value()

    if all(array.layout == "C" for array in (theta, one, others, contact, out)):
        return none(int64, theta, one, others, contact, int64, out), generate
    return None


if TYPE_CHECKING:

    def by_reference(fields: Fields) -> Fields:
        """A stand-in for a NamedTuple that is cheap to pass on. It lasts until the calling function returns."""

    def fill(
        address: int, theta: Floats, one: Floats, others: Floats, contact: Floats, count: int, out: Floats
    ) -> None:
        """Call a function of `epinfer.native.formulas`, which describes the arguments."""

else:
    by_reference, fill = intrinsic(_by_reference), intrinsic(_fill)
