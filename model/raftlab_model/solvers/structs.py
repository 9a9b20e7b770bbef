"""Records for compiled code, declared as annotated classes so that they can be type-checked."""

from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np


class Struct:
    """Gives its subclass a numpy `dtype`. A field is a number, a Struct, or a fixed array of them.

    An array is written `Annotated[list[float], 8]`. No instance is ever made: compiled code gets
    records of that dtype, which have the same attributes.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = [(name, _dtype(kind)) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype(fields, align=True)


def _dtype(kind: Any) -> np.dtype[Any]:
    found: np.dtype[Any]
    if get_origin(kind) is Annotated:
        array, length = get_args(kind)
        found = np.dtype((_dtype(get_args(array)[0]), (length,)))
    else:
        found = np.dtype(kind)
    return found
