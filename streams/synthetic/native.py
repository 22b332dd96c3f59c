"""The sources' loops over samples, which are written in C++."""

try:
    import streams.synthetic._simulators as simulators
except ModuleNotFoundError:
    raise ImportError(
        "torch-enkbf's C++ simulators are not built here. To work in a checkout, run `make` or `pip install -e .` "
        "in it; to use an installed torch-enkbf, start Python outside the checkout"
    ) from None

__all__ = ["simulators"]
