"""What numba lacks: passing a NamedTuple by reference, choosing a function by its class, and calling by address."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from llvmlite import ir
from numba.core import cgutils
from numba.core.types import Type, containers, float64, int64, none
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, overload, register_model

from epinfer._jit.cache import digest, spelled_out
from epinfer._jit.formulas import SIGNATURE
from epinfer._jit.jit import INNER, Function
from epinfer.arrays import Floats

Fields = TypeVar("Fields")


class Reference(Type):
    """The address of a NamedTuple. By value, a tuple of fifty arrays would cost more to pass than a move to make."""

    def __init__(self, target: Any) -> None:
        self.target = target
        # Functions' symbols hold this name, and cached samplers share a process, so it must tell all types apart.
        super().__init__(f"ref{target.instance_class.__name__}{digest(spelled_out(target))}")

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


def _class_of(reference: Reference) -> object:
    return reference.target.instance_class


def field_is_none(reference: Reference, name: str) -> bool:
    return bool(reference.target[reference.target.fields.index(name)] == none)


def dispatched(
    stub: Function, key: Callable[[Reference], object] = _class_of
) -> tuple[Function, Callable[[object, Callable[..., Any]], None]]:
    """Let compiled code call a function that is chosen by the type of its first argument, a reference.

    Also returns the function by which to register one for a `key` of that type, which by default is its class.
    """
    registered: dict[object, Callable[..., Any]] = {}

    @overload(stub, jit_options=INNER, strict=False)  # type: ignore[untyped-decorator]
    def choose(first: Any, *rest: Any) -> Callable[..., Any]:
        chosen = registered[key(first)]
        return lambda first, *rest: chosen(first, *rest)

    return stub, registered.__setitem__


def _call_fill(context: Any, builder: Any, types: Any, args: Any, first: Any, shifted: tuple[int, ...]) -> Any:
    """`types` and `args` are those of `fill`. The arrays at the `shifted` positions start at their column `first`."""

    def array(position: int) -> Any:
        return context.make_array(types[position])(context, builder, args[position])

    starts = [builder.gep(array(at).data, [first]) if at in shifted else array(at).data for at in (1, 2, 3, 4, 6)]
    row_lengths = [builder.extract_value(array(position).shape, 1) for position in (3, 6)]
    builder.call(builder.inttoptr(args[0], ir.PointerType(SIGNATURE)), [*starts, *row_lengths, args[5]])
    return context.get_dummy_value()


def _fill(_: Any, address: Any, theta: Any, one: Any, others: Any, contact: Any, count: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_fill(context, builder, signature.args, args, None, ())

    if all(array.layout == "C" for array in (theta, one, others, contact, out)):
        return none(int64, theta, one, others, contact, int64, out), generate
    return None


def _fill_from(_: Any, address: Any, theta: Any, one: Any, others: Any, first: Any, count: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        types, values = ([*parts[:4], parts[2], *parts[5:]] for parts in (signature.args, args))
        return _call_fill(context, builder, types, values, args[4], (3,))

    if all(array.layout == "C" for array in (theta, one, others, out)):
        return none(int64, theta, one, others, int64, int64, out), generate
    return None


def _fill_part(
    _: Any, address: Any, theta: Any, one: Any, others: Any, contact: Any, count: Any, out: Any, first: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_fill(context, builder, signature.args, args, args[7], (3, 4, 6))

    if all(array.layout == "C" for array in (theta, one, others, contact, out)):
        return none(int64, theta, one, others, contact, int64, out, int64), generate
    return None


def _call_simulator(_: Any, address: Any, theta: Any, keys: Any, place: Any, out: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        passed = [
            *(context.make_array(signature.args[at])(context, builder, args[at]).data for at in range(1, 5)),
            args[5],
        ]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(args[0], ir.PointerType(function)), passed)

    return float64(int64, theta, keys, place, out, int64), generate


if TYPE_CHECKING:

    def by_reference(fields: Fields) -> Fields:
        """A stand-in for a NamedTuple that is cheap to pass on. It lasts until the calling function returns."""

    def fill(
        address: int, theta: Floats, one: Floats, others: Floats, contact: Floats, count: int, out: Floats
    ) -> None:
        """Call a function of `epinfer._jit.formulas`, which describes the arguments."""

    def fill_from(
        address: int, theta: Floats, one: Floats, others: Floats, first: int, count: int, out: Floats
    ) -> None:
        """The same from the column `first` of `others` on, for formulas with no `contact`."""

    def fill_part(
        address: int, theta: Floats, one: Floats, others: Floats, contact: Floats, count: int, out: Floats, first: int
    ) -> None:
        """What `fill` would write in `count` columns of `out`, from `first` on.

        It works on whole vectors, so may read and write up to LANES columns more.
        """

    def call_simulator(address: int, theta: Floats, keys: Any, place: Any, out: Floats, lanes: int) -> float:
        """Call a C function with the starts of four arrays, and a whole number."""

else:
    by_reference, fill, fill_from = intrinsic(_by_reference), intrinsic(_fill), intrinsic(_fill_from)
    fill_part, call_simulator = intrinsic(_fill_part), intrinsic(_call_simulator)
