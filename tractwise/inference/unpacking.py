"""A finished run as the model's variables, without a second copy of its draws."""

from tractwise.arrays import Floats
from tractwise.inference.target import Layout


def unpacked(layout: Layout, kept: Floats) -> dict[str, Floats]:
    """`layout.variables(kept)`, but phi and e are views of `kept`, which is put in the data's order and so used up."""
    named, target = layout.scalars(kept), layout.target
    rows, first_error = layout.areas.argsort(), target.effects + len(target.columns)
    for name, start, size in (("phi", 0, target.effects), ("e", first_error, target.errors)):
        if size:
            named[name] = kept[..., start : start + size]
            for chain in named[name]:
                for draw in chain:
                    draw[:] = draw[rows]
    return named
