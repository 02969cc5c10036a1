"""Counter-based random numbers, so that every pass over a step makes the same draws."""

from .._runtime.compilation import inline_kernel, signed, unsigned


@inline_kernel
def hashed_uniform(index: int, age: int) -> float:
    """A number in (0, 1) that depends only on its arguments."""
    bits = unsigned(index) * unsigned(0x9E3779B97F4A7C15)
    bits += unsigned(age + 1) * unsigned(0xD1B54A32D192ED03)
    bits = (bits ^ (bits >> unsigned(32))) * unsigned(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> unsigned(29))) * unsigned(0x94D049BB133111EB)
    return (float(signed(bits >> unsigned(12))) + 0.5) * 2.0**-52


@inline_kernel
def stratum_uniform(stratum: int, age: int) -> float:
    """The offset of a stratified draw. No step has a negative age, so this is a second stream."""
    return hashed_uniform(stratum, -2 - age)


@inline_kernel
def stratified_state(stratum: int, stride: int, age: int) -> int:
    """The one state that stands for a stratum of ``stride`` consecutive states at this step."""
    return stratum * stride + int(stratum_uniform(stratum, age) * stride)
