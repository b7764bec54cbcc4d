"""The exceptions with which the compiler leaves what it is doing."""

from contextvars import ContextVar

from tensord.errors import CompileError, VerifyError


class Refusal(Exception):
    """The program is outside the subset. It becomes a CompileError once its place is known."""


class NotConstant(Refusal):
    """A value is needed at compile time, and is not known until the function runs."""


class Unreachable(Exception):
    """The path being compiled has ended in the middle of a statement."""


class Restart(Exception):
    """A type that was relied on has widened, so the code emitted so far is void."""


# Set when the code emitted so far is void, but the pass goes on, to learn what else it can.
stale: ContextVar[bool] = ContextVar("stale", default=False)


class NotConstantError(CompileError):
    """A CompileError that may go away if the arguments' values are known."""


class KernelRefused(CompileError, VerifyError):
    """A kernel breaks a rule that the verifier checks."""
