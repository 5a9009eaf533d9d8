"""``python -m ofcal.pipeline`` is the ``ofcal`` command."""

from .cli import main

main()
