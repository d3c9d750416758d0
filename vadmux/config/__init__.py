"""Every option, declared once. Nothing here imports NumPy, so the help starts quickly.

A group of options is an `option_group` class whose fields are made by `option`. Commands and the Python API's
settings classes inherit from groups. So a new field becomes a flag, a variable, a key in configuration and
experiment files, a Python keyword and a row of the reference, with no other edit.
"""
