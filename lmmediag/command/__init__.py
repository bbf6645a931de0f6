"""The parts of the ``lmmediag`` command."""
