"""What the compiler says when it leaves a timestep to PyTorch."""


class Uncompilable(BaseException):
    """It is no `Exception`, so that a rule's own `except` cannot swallow it."""

    def __init__(self, reason: str, remedy: str, place: str = "") -> None:
        super().__init__(reason)
        self.reason, self.remedy = reason, remedy
        self.place = place
        """A file and a line, where the traceback does not tell."""
