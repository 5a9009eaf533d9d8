"""The exceptions that ofcal raises on purpose. Their messages are written for the user."""


class OfcalError(Exception):
    """A job failed for a reason that the message explains (exit status 1)."""


class InputError(OfcalError):
    """Bad usage or input: the message names the file, the cause and the remedy (exit status 2)."""


class BadFileError(InputError):
    """One event file is truncated, corrupt or foreign; ``--skip-bad-files`` passes over it."""

    def __init__(self, path: str, message: str) -> None:
        super().__init__(path, message)
        self.path = path
        self.message = message

    def __str__(self) -> str:
        return f"{self.path}: {self.message}"
