"""The file format of saved models, which docs/saving.md describes. Internal to the package.

Every file ever written must stay readable. The names of fields are therefore spelt out here, and
never taken from the classes in memory, which are free to change.
"""
