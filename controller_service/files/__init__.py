"""Readers for users' files: `configs.read_config` and `recordings.read_recording`.

A file is read as its owner saved it. Where it could mean two things, the reader stops with an `InputError` that names
the place and the mend; whatever it skips or assumes, it says in a note.
"""
