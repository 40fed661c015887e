"""A figure that needs no pyplot."""

import io

import matplotlib.figure


def png_of(figure: matplotlib.figure.Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


class Figure(matplotlib.figure.Figure):
    """A notebook shows Matplotlib's own class only after pyplot has chosen a backend."""

    def _repr_png_(self) -> bytes:
        return png_of(self, 100)
