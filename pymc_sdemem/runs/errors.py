"""The error that checkpoints raise."""


class CheckpointError(RuntimeError):
    """A checkpoint belongs to another run, is damaged, is in use, or cannot be written.

    Whatever the checkpoint held before the error, it still holds.
    """
